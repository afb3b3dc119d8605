"""The accounts that existed at a moment, with the labels that were known or could be presumed by then."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import ARRIVED, CREATED, ID, YOUNG
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import column_text, id_keys
from sdcm_dask.files.parse.numbers import as_floats
from sdcm_dask.files.partitions import Fragment, Partition, group_fragments, write_fragment
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.options import MissingWords, TableOptions
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.labels import LabelRule, add_negative_class, label_rule
from sdcm_dask.tables.infer.profiles import Profile, add_labels
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.tables.time.records import Timing
from sdcm_dask.tables.time.times import TimeColumn, time_columns
from sdcm_dask.wording import counted, option

FACTS = ["created", "mature", "presumed", "later_fraud"]
"""For each account: when it was made, whether it is old enough to train on, whether its label is only presumed, and
whether a positive label came later. The files also have the id, and whether the account `exists` yet."""
_NEARLY_ALL = 0.95


class LabelRows(NamedTuple):
    """Rows with a label: the hash of the account's id, the label's sign, and when the account and the label came."""

    key: np.ndarray
    sign: np.ndarray
    created: np.ndarray
    arrived: np.ndarray


class Verdicts(NamedTuple):
    """By sorted key: the sign of each account's label at the moment, or 0, and whether a positive one came later."""

    key: np.ndarray
    sign: np.ndarray
    later_fraud: np.ndarray
    arrived: np.ndarray
    mature_age: float
    """The age in days from which an account's label trains a model."""

    def of(self, keys: np.ndarray) -> tuple[np.ndarray, ...]:
        places = np.searchsorted(self.key, keys)
        found = places < np.searchsorted(self.key, keys, "right")
        places[~found] = len(self.key)
        columns = (self.sign, 0), (self.later_fraud, False), (self.arrived, np.nan)
        return tuple(np.append(values, blank)[places] for values, blank in columns)


def decide_labels(parts: list[LabelRows], moment: float, good_after: float | None) -> Verdicts:
    """The label that arrived last holds. One without a time is the oldest, and a positive one wins a tie."""
    rows = LabelRows(*map(np.concatenate, zip(*parts, strict=True)))
    known = ~(rows.arrived > moment)
    keys, account = np.unique(rows.key, return_inverse=True)
    order = np.lexsort((rows.sign, np.nan_to_num(rows.arrived, nan=-np.inf), account))
    order = order[known[order]]
    last = order[np.diff(account[order], append=-1) != 0]
    sign = np.zeros(len(keys), np.int8)
    sign[account[last]] = rows.sign[last]
    arrived = np.full(len(keys), np.nan)
    arrived[account[last]] = rows.arrived[last]
    later_fraud = np.bincount(account, ~known & (rows.sign > 0), len(keys)) > 0
    decided = LabelRows(*(values[last] for values in rows))
    age = usual_delay(decided, moment) if good_after is None else good_after
    return Verdicts(keys, sign, later_fraud & (sign <= 0), arrived, age)


def usual_delay(labels: LabelRows, moment: float) -> float:
    """The time within which nearly all labels of each class came. It leaves at least half of each class mature."""
    delays, ages = [0.0], [np.inf]
    for sign in (-1, 1):
        dated = (labels.sign == sign) & (labels.created <= moment) & ~np.isnan(labels.arrived)
        if dated.any():
            delays.append(float(np.quantile((labels.arrived - labels.created)[dated], _NEARLY_ALL)))
            ages.append(moment - float(np.median(labels.created[dated])))
    return min(max(delays), min(ages))


class _YesOrNo(NamedTuple):
    """Every row of an account gets the label that holds for it."""

    rule: LabelRule

    @property
    def positive(self) -> Any:
        return self._values[1].as_py()

    def apply(self, values: pa.Array) -> np.ndarray:
        return self.rule.apply(values)

    def written(self, _values: pa.Array, signs: np.ndarray, _is_last: np.ndarray) -> pa.Array:
        return self._values.take(pa.array((signs > 0).astype(np.int8), mask=signs == 0))

    @property
    def _values(self) -> pa.Array:
        both = [self.rule.negative, self.rule.positive]
        return pa.array(both if type(both[0]) is type(both[1]) else list(map(str, both)))


class _AnyValue(NamedTuple):
    """Any label has the sign 1, and stays as it is in the row that had arrived last. The outcome reads it later."""

    options: TableOptions
    positive: Any = None

    def apply(self, values: pa.Array) -> np.ndarray:
        unlabeled = () if self.options.unlabeled is None else (str(self.options.unlabeled),)
        missing = self.options.missing_words.with_those_of(MissingWords(unlabeled))
        if cells.kind_of(values.type) == "number":
            return (~np.isnan(as_floats(values, ".", missing))).astype(np.int8)
        return cells.mask(cells.present_text(values, missing).is_valid()).astype(np.int8)

    def written(self, values: pa.Array, _signs: np.ndarray, is_last: np.ndarray) -> pa.Array:
        return cells.blank_out(values, pa.array(~is_last))


AsOfRule = _YesOrNo | _AnyValue


class AccountsAsOf(NamedTuple):
    """The table without its columns of times, its `positive` label, files of `FACTS`, and counts of the changes."""

    source: Source
    positive: Any
    facts: list[str]
    counts: Counter[str]
    last_label: float
    """The time of the latest label in the whole table, or minus infinity."""
    timing: Timing


@dataclass(frozen=True)
class _Reading:
    title: str
    id: str
    label: str
    created: TimeColumn | None
    label_time: TimeColumn | None
    moment: float
    good_after: float | None
    label_delay: float | None

    @property
    def times(self) -> list[str]:
        return [rule.column for rule in (self.created, self.label_time) if rule]

    def days(self, table: pa.Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """When each account was made and when its label came, or NaN; and which labels are older than their account.

        Such a label's time is a placeholder, and counts as blank.
        """
        unknown = np.full(len(table), np.nan)
        created = self.created.days(table) if self.created else unknown
        arrived = self.label_time.by_end_of_day(table) if self.label_time else unknown
        early = arrived < created - 1
        arrived = np.where(early, np.nan, arrived)
        if self.label_delay is not None:
            arrived = np.where(np.isnan(arrived), created + self.label_delay, arrived)
        return created, arrived, early

    def is_doubted(self, signs: np.ndarray, arrived: np.ndarray) -> np.ndarray:
        """With `good_after`, a negative label without a time is a zero that was filled in, and counts as blank."""
        return (signs < 0) & np.isnan(arrived) & (self.label_time is not None and self.good_after is not None)


def accounts_as_of(
    tasks: Tasks,
    table: Any,
    options: TableOptions,
    clock: Clock,
    moment: float,
    folder: str,
    findings: Findings,
) -> AccountsAsOf:
    roles = ("id", "label", "created", "label_time")
    expected = [name for role in roles if (name := getattr(options, role))]
    source = open_source(table, "node table", tasks, expected=expected)
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header and a row for each account.")
    id, label, *dated = source.roles(options, roles, findings).values()
    findings.stop_if_refused()
    partitions, columns = source.partitions(f"{folder}/staging", tasks, findings), list(filter(None, dated))
    rules = time_columns(tasks, source, partitions, columns, options, findings, clock)
    created, label_time = (rules.get(name or "") for name in dated)
    good_after, label_delay = (
        clock.duration(getattr(options, name), option(name)) for name in ("good_after", "label_delay")
    )
    reading = _Reading(source.title, id, label, created, label_time, moment, good_after, label_delay)

    rule: AsOfRule = _AnyValue(options)
    if options.outcome is None:
        known = Profile()
        for profile in tasks.run_reading("known-labels", _known_labels, partitions, reading=reading):
            known.add(profile)
        options = replace(options, label=label)
        options = options if good_after is None else add_negative_class(known, options)
        where = f"{source.title}, column {label!r}, as of {clock.text(moment)}"
        rule = _YesOrNo(label_rule(known, options, where, untyped=source.is_untyped(label)))

    labeled = tasks.map("label-rows", _label_rows, partitions, reading=reading, rule=rule)
    verdicts = tasks.one("decide-labels", decide_labels, labeled, moment, good_after)
    kept = [name for name in source.columns if name not in reading.times]
    prefixes = [f"{folder}/{k}" for k in range(len(partitions))]
    shared = {"reading": reading, "rule": rule, "verdicts": verdicts, "kept": kept}
    parts = tasks.run_reading("accounts-as-of", _rewrite, partitions, prefixes, **shared)
    counts = sum((part.counts for part in parts), Counter[str]())
    _report(counts, reading, findings)
    staged = group_fragments((fragment for part in parts for fragment in part.fragments), len(kept))
    facts = [path for part in parts for path in part.facts]
    last_label = max(part.last_label for part in parts)
    return AccountsAsOf(
        replace(source, columns=[*kept, YOUNG, CREATED, ARRIVED], staged=staged),
        rule.positive,
        facts,
        counts,
        last_label,
        Timing(clock, moment, parts[0].mature_age, good_after, label_delay),
    )


def _known_labels(partition: Partition, reading: _Reading) -> Profile:
    profile = Profile()
    for table in partition.read([reading.id, reading.label, *reading.times]):
        column_text(table, reading.id, reading.title)  # Refuses ids that cannot be matched.
        labels = cells.flat(table[reading.label])
        if cells.kind_of(labels.type) == "other":
            raise InputError(
                f"{reading.title} has labels of type {labels.type}. Labels are numbers or words."
            )
        add_labels(profile, labels.filter(~(np.fmax(*reading.days(table)[:2]) > reading.moment)))
    return profile


def _label_rows(partition: Partition, reading: _Reading, rule: AsOfRule) -> LabelRows:
    pieces = []
    for table in partition.read([reading.id, reading.label, *reading.times]):
        created, arrived, _ = reading.days(table)
        signs = rule.apply(cells.flat(table[reading.label]))
        keys = id_keys(column_text(table, reading.id, reading.title))
        labeled = (signs != 0) & ~reading.is_doubted(signs, arrived)
        pieces.append([values[labeled] for values in (keys.high, signs, created, arrived)])
    return LabelRows(*map(np.concatenate, zip(*pieces, strict=True)))


class _Part(NamedTuple):
    fragments: list[Fragment]
    facts: list[str]
    counts: Counter[str]
    last_label: float
    mature_age: float


def _rewrite(
    partition: Partition, prefix: str, reading: _Reading, rule: AsOfRule, verdicts: Verdicts, kept: list[str]
) -> _Part:
    part = _Part([], [], Counter(), -np.inf, verdicts.mature_age)
    for number, table in enumerate(partition.read([*kept, *reading.times])):
        ids = column_text(table, reading.id, reading.title)
        given = rule.apply(cells.flat(table[reading.label]))
        created, arrived, early = reading.days(table)
        signs, later_fraud, decided = verdicts.of(id_keys(ids).high)
        exists = ~(created > reading.moment)
        mature_since = reading.moment - verdicts.mature_age
        mature, young = created <= mature_since, (signs != 0) & (created > mature_since)
        presumed = mature & (signs == 0) & (reading.good_after is not None)
        signs[presumed] = -1
        doubted = exists & reading.is_doubted(given, arrived)
        marked = {
            "later_accounts": ~exists,
            "later_labels": exists & (arrived > reading.moment) & (given != 0),
            "presumed_good": presumed,
            "young_labels": exists & young,
            "early_labels": exists & early & (given != 0),
            "undated_accounts": np.isnan(created) & bool(reading.created),
            "undated_labels": exists & (given != 0) & np.isnan(arrived) & ~doubted & bool(reading.label_time),
            "undated_negatives": doubted,
        }
        part.counts.update({name: int(rows.sum()) for name, rows in marked.items()})
        part = part._replace(last_label=float(np.nanmax(arrived[given != 0], initial=part.last_label)))
        facts = dict(zip(FACTS, [created, mature, presumed, later_fraud], strict=True))
        part.facts.append(f"{prefix}-{number}-facts.parquet")
        write_parquet(pa.table({ID: ids, "exists": exists, **facts}), part.facts[-1])
        if exists.any():
            is_last = (signs != 0) & ((arrived == decided) | (np.isnan(arrived) & np.isnan(decided)))
            labels = rule.written(cells.flat(table[reading.label]), signs, is_last)
            rows = table.select(kept).set_column(kept.index(reading.label), reading.label, labels)
            for name, values in ((YOUNG, young), (CREATED, created), (ARRIVED, decided)):
                rows = rows.append_column(name, pa.array(values, from_pandas=True))
            part.fragments.append(write_fragment(rows.filter(exists), f"{prefix}-{number}.parquet"))
    return part


def _report(counts: Counter[str], reading: _Reading, findings: Findings) -> None:
    if counts["early_labels"] and reading.label_time:
        findings.notice(
            f"{reading.title}, column {reading.label_time.column!r}, is before the account was made for "
            f"{counted(counts['early_labels'], 'label')}. Those times count as blank. Check the export."
        )
    for name, rule, noun, fate in (
        (
            "undated_accounts",
            reading.created,
            "account",
            "They exist at every date, and are never presumed good.",
        ),
        (
            "undated_labels",
            reading.label_time,
            "label",
            "They count as known at every date, which flatters a backtest.",
        ),
        (
            "undated_negatives",
            reading.label_time,
            "negative label",
            "They count as blank, so `good_after` decides.",
        ),
    ):
        if counts[name] and rule:
            findings.notice(
                f"{reading.title}, column {rule.column!r}, is blank for {counted(counts[name], noun)}. {fate}"
            )
