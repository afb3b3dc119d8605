"""Which values of a column are the alternatives, and which of them is the reference."""

from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.tables.choices.coding import MAX_ALTERNATIVES
from sdcm_dask.tables.infer.labels import LabelRule, label_key, label_rule, user_value
from sdcm_dask.tables.infer.profiles import Profile
from sdcm_dask.tables.options import TableOptions, option
from sdcm_dask.tables.parse import cells
from sdcm_dask.wording import listed


class Alternatives(NamedTuple):
    """The `rule` gives each cell its alternative's place plus 1, or 0 for a blank."""

    values: tuple[Any, ...]
    rule: LabelRule


def yes_or_no(profile: Profile, options: TableOptions, where: str, untyped: bool) -> Alternatives:
    rule = label_rule(profile, options, where, untyped=untyped)
    places = {key: 1 + (sign > 0) for key, sign in rule.signs.items()}
    return Alternatives((rule.negative, rule.positive), LabelRule(rule.name, None, None, places))


def find_alternatives(
    column: str,
    profile: Profile,
    options: TableOptions,
    where: str,
    untyped: bool,
    known: tuple[Any, ...] | None,
) -> Alternatives:
    """Those that occur. A model's `known` ones, or a list in the options, must hold them all."""
    if profile.counts["other"]:
        raise InputError(
            f"{where} has values of type {listed(map(str, profile.types))}. Alternatives are numbers or words."
        )
    blank = {label_key(value) for value in (options.unlabeled, *options.na_values) if value is not None}
    spellings: dict[str, Counter] = defaultdict(Counter)
    for value, count in profile.values.items():
        if label_key(value) not in blank and (
            value in options.not_missing or not cells.means_missing(str(value))
        ):
            spellings[label_key(value)][value] += count
    found = {key: user_value(spelled, key, untyped) for key, spelled in spellings.items()}
    named = known or (() if tuple(options.alternatives) == ("all",) else options.alternatives)
    if others := [value for key, value in found.items() if named and key not in map(label_key, named)]:
        remedy = (
            "The model knows only those."
            if known
            else f"List them too, or name one in {option('unlabeled')}."
        )
        raise InputError(
            f"{where} has {listed(others)}, and the alternatives are {listed(named, 20)}. {remedy}"
        )
    if not known and (absent := [value for value in named if label_key(value) not in found]):
        raise InputError(f"{where} never has {listed(absent)}. Leave that out of {option('alternatives')}.")
    values = known or _in_order(list(found.values()))
    if not 2 <= len(values) <= MAX_ALTERNATIVES:
        number = f"more than {MAX_ALTERNATIVES} alternatives" if len(values) > 1 else "under two alternatives"
        raise InputError(
            f"{where} has {number} ({listed(values)}), and a choice has from 2 to {MAX_ALTERNATIVES}. Check the "
            "column, or merge rare alternatives."
        )
    return Alternatives(
        values, LabelRule(column, None, None, {label_key(one): k for k, one in enumerate(values, 1)})
    )


def _in_order(values: list[Any]) -> tuple[Any, ...]:
    """Whole numbers stay numbers if all are. Numbers sort as numbers, and anything else as text."""
    values = [int(value) if isinstance(value, float) and value.is_integer() else value for value in values]
    values = values if {type(value) for value in values} in ({int}, {bool}) else list(map(str, values))
    with suppress(ValueError):
        return tuple(sorted(values, key=float))
    return tuple(sorted(values))


def place_of(value: Any, alternatives: tuple[Any, ...], argument: str) -> int:
    """The place of the alternative that a user gave as `argument`."""
    keys = list(map(label_key, alternatives))
    if label_key(value) not in keys:
        raise InputError(
            f"{argument} is {value!r}. Name one of the alternatives: {listed(alternatives, 20)}."
        )
    return keys.index(label_key(value))
