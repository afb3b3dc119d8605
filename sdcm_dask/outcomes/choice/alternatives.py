"""Which values of a column are the alternatives, and which of them is the reference."""

from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.coding import MAX_ALTERNATIVES, UNNAMED, ChoiceCoding
from sdcm_dask.tables.infer.labels import (
    LabelRule,
    keys_apart,
    label_key,
    label_rule,
    literal_key,
    user_value,
)
from sdcm_dask.tables.infer.profiles import Profile
from sdcm_dask.wording import listed, option


class Alternatives(NamedTuple):
    """The `rule` gives each cell its alternative's place plus 1, or 0 for a blank."""

    values: tuple[Any, ...]
    rule: LabelRule


def no_and_yes(profile: Profile, options: TableOptions, where: str, untyped: bool) -> Alternatives:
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
    present = {
        value: count
        for value, count in profile.values.items()
        if label_key(value) not in blank
        and (value in options.not_missing or not cells.means_missing(str(value)))
    }
    named = known or (() if tuple(options.alternatives) == ("all",) else options.alternatives)
    key_of = label_key if keys_apart(present) and keys_apart(named) else literal_key
    spellings: dict[str, Counter] = defaultdict(Counter)
    for value, count in present.items():
        spellings[key_of(value)][value] += count
    found = {key: user_value(spelled, key, untyped) for key, spelled in spellings.items()}
    if others := [value for key, value in found.items() if named and key not in map(key_of, named)]:
        remedy = (
            "The model knows only those."
            if known
            else f"List them too, or name one in {option('unlabeled')}."
        )
        raise InputError(
            f"{where} has {listed(others)}, and the alternatives are {listed(named, 20)}. {remedy}"
        )
    if not known and (absent := [value for value in named if key_of(value) not in found]):
        raise InputError(f"{where} never has {listed(absent)}. Leave that out of {option('alternatives')}.")
    values = known or _in_order(list(found.values()))
    if not 2 <= len(values) <= MAX_ALTERNATIVES:
        number = f"more than {MAX_ALTERNATIVES} alternatives" if len(values) > 1 else "under two alternatives"
        raise InputError(
            f"{where} has {number} ({listed(values)}), and a choice has from 2 to {MAX_ALTERNATIVES}. Check the "
            "column, or merge rare alternatives."
        )
    return Alternatives(
        values, LabelRule(column, None, None, {key_of(one): k for k, one in enumerate(values, 1)}, key_of)
    )


def numbered_alternatives(places: Collection[int], known: ChoiceCoding | None, title: str) -> Alternatives:
    """1, 2 and so on, for a table that names none, and whose situations have rows at these `places`."""
    count = max(places, default=0) + 1
    most = len(known.alternatives) if known else MAX_ALTERNATIVES
    if count > most or (count < 2 and not known):
        size = f"a situation of more than {most} rows" if count > most else "only one row in each situation"
        raise InputError(
            f"{title} has {size}, and each row is one of 2 to {most} alternatives. Name the column that tells "
            f"situations apart in {option('situation')}."
        )
    return Alternatives(tuple(range(1, count + 1)), LabelRule(UNNAMED, None, None, {}))


def _in_order(values: list[Any]) -> tuple[Any, ...]:
    """Whole numbers stay numbers if all are. Numbers sort as numbers, and anything else as text."""
    values = [int(value) if isinstance(value, float) and value.is_integer() else value for value in values]
    if {type(value) for value in values} in ({int}, {bool}) and max(values) < 2**63:
        return tuple(sorted(values))
    values = list(map(str, values))
    with suppress(ArithmeticError):
        return tuple(sorted(values, key=lambda value: (Decimal(value), value)))
    return tuple(sorted(values))


def place_of(value: Any, alternatives: tuple[Any, ...], argument: str) -> int:
    """The place of the alternative that a user gave as `argument`."""
    key_of = label_key if keys_apart(alternatives) else literal_key
    keys = list(map(key_of, alternatives))
    if key_of(value) not in keys:
        raise InputError(
            f"{argument} is {value!r}. Name one of the alternatives: {listed(alternatives, 20)}."
        )
    return keys.index(key_of(value))
