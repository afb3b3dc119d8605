"""Read a label that is a number, and the exposure of a count. A cell that cannot be one is refused by its row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import EXPOSURE
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.numbers import as_floats
from sdcm_dask.files.partitions import Partition
from sdcm_dask.options import MissingWords
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.infer.labels import OutcomeRule
from sdcm_dask.tables.infer.profiles import profile_columns
from sdcm_dask.wording import counted, listed, option

Array = np.ndarray


@dataclass(frozen=True)
class AmountRule:
    """How to read a column of numbers. The `missing` words mean no number."""

    name: str
    decimal: str
    missing: MissingWords
    has_classes = False

    def outcomes(self, values: pa.Array) -> Array:
        return as_floats(values, self.decimal, self.missing) + 0.0


class Fault(NamedTuple):
    """`marks` finds its rows from the numbers of a column and of any other that was given."""

    what: str
    marks: Callable[..., Array]
    remedy: str


_INFINITE = Fault("infinite value", np.isinf, "Mend or blank those cells.")
_NOT_COUNTS = (
    Fault(
        "negative count",
        lambda counts: counts < 0,
        "Mend those cells or, if that value means no answer, name it in {unlabeled}.",
    ),
    Fault(
        "fractional count",
        lambda counts: counts % 1 > 0,
        "For a rate, give the whole count, and what it is out of in {exposure}. For an amount, pass {continuous}.",
    ),
)
_NOT_EXPOSURES = (
    _INFINITE._replace(marks=lambda exposures, *_: np.isinf(exposures)),
    Fault(
        "negative exposure",
        lambda exposures, *_: exposures < 0,
        "Give the exposure itself, and not its logarithm.",
    ),
)
_NOT_WITH_COUNTS = (
    Fault(
        "zero exposure",
        lambda exposures, counts: (exposures == 0) & (counts > 0),
        "Those rows have cases, which need an exposure above 0. Mend it, or blank the count.",
    ),
    Fault(
        "blank exposure",
        lambda exposures, counts: np.isnan(exposures) & ~np.isnan(counts),
        "Those rows have a count. Fill in the exposure, or blank the count.",
    ),
)


def amount_rule(table: ProfiledTable) -> AmountRule:
    """For a continuous label."""
    options = table.options
    unlabeled = () if options.unlabeled is None else (str(options.unlabeled),)
    remedy = f"If that means no answer, name it in {option('unlabeled')} or {option('na_values')}."
    rule = _number_rule(
        table, str(options.label), options.missing_words.with_those_of(MissingWords(unlabeled)), remedy
    )
    _refuse_faults(table, [rule], (_INFINITE,))
    return rule


def count_rule(table: ProfiledTable) -> AmountRule:
    _refuse_faults(table, [rule := amount_rule(table)], _NOT_COUNTS)
    return rule


def exposure_rule(table: ProfiledTable, label: OutcomeRule | None) -> FeatureRule:
    remedy = f"If that means unknown, name it in {option('na_values')}."
    rule = _number_rule(table, str(table.options.exposure), table.options.missing_words, remedy)
    if label:
        _refuse_faults(table, [rule, label], _NOT_EXPOSURES + _NOT_WITH_COUNTS)
    else:
        _refuse_faults(table, [rule], _NOT_EXPOSURES)
    return FeatureRule(rule.name, EXPOSURE, Spelling("number", rule.decimal))


def _number_rule(table: ProfiledTable, name: str, missing: MissingWords, remedy: str) -> AmountRule:
    profile = profile_columns(table.tasks, table.partitions, [name], missing)[name]
    counts = profile.counts
    if others := counts["present"] - profile.numbers - counts["boolean"] - counts["none"]:
        words = [
            word for kind in ("word", "truth", "text_date", "no_date") for word in profile.examples[kind]
        ]
        shown = f"such as {listed(words, 3)}" if words else f"of type {listed(map(str, profile.types))}"
        raise InputError(
            f"{table.where(name)} must hold numbers, and has {counted(others, 'other cell')}, {shown}. {remedy}"
        )
    if len(currencies := profile.examples["currency"]) > 1 or 0 < counts["percent"] < profile.numbers:
        units = listed(currencies) if len(currencies) > 1 else "percentages and plain numbers"
        raise InputError(f"{table.where(name)} mixes {units}. Write all its numbers in one unit.")
    decimal = replace(table, profiles=table.profiles | {name: profile}).decimal(name)
    return AmountRule(name, decimal or ".", missing)


def _refuse_faults(table: ProfiledTable, rules: list[OutcomeRule], faults: tuple[Fault, ...]) -> None:
    """The first of the `rules` is that of the column to name."""
    id, starts = str(table.options.id), np.cumsum([1, *(partition.rows for partition in table.partitions)])
    find = partial(_find_faults, id=id, rules=rules, faults=faults)
    by_partition = table.tasks.run_reading("check-numbers", find, table.partitions, starts[:-1].tolist())
    for fault, by_batch in zip(faults, zip(*by_partition, strict=True), strict=True):
        if found := [one for batches in by_batch for one in batches]:
            _, row, node, value = found[0]
            remedy = fault.remedy.format(
                unlabeled=option("unlabeled"),
                exposure=option("exposure"),
                continuous=option("outcome", "continuous"),
            )
            shown = "" if np.isnan(value) else f"{value:g}, "
            raise InputError(
                f"{table.where(rules[0].name)} has {counted(sum(one[0] for one in found), fault.what)}. The first is "
                f"{shown}in row {row:,} below the header, where {id!r} is {node!r}. {remedy}"
            )


def _find_faults(
    partition: Partition, start: int, id: str, rules: list[OutcomeRule], faults: tuple[Fault, ...]
) -> list[list[tuple]]:
    """For each fault and each batch with it: how many rows have it, and the first one's number, id and value."""
    found: list[list[tuple]] = [[] for _ in faults]
    for table in partition.read(list(dict.fromkeys([id, *(rule.name for rule in rules)]))):
        numbers = [rule.outcomes(cells.flat(table[rule.name])) for rule in rules]
        for own, fault in zip(found, faults, strict=True):
            if len(rows := np.flatnonzero(fault.marks(*numbers))):
                own.append((len(rows), start + rows[0], table[id][rows[0]].as_py(), numbers[0][rows[0]]))
        start += len(table)
    return found
