"""The accounts that existed at a moment, with the labels that were known or could be presumed by then."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.linking.shared_values import column_text
from sdcm_dask.nightly.as_of.times import Times, time_rules
from sdcm_dask.report.reasons import as_date
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings, run_reading
from sdcm_dask.tables.columns import ID
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.infer.labels import LabelRule, add_negative_class, label_rule
from sdcm_dask.tables.infer.profiles import Profile, add_labels
from sdcm_dask.tables.node_columns import find_column
from sdcm_dask.tables.options import MissingWords, TableOptions
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.read.partitions import Fragment, Partition, group_fragments, write_fragment
from sdcm_dask.tables.read.sources import Source, open_source
from sdcm_dask.wording import counted

FACTS = ["created", "mature", "presumed", "later_fraud"]
"""For each account: when it was made, whether it has reached `good_after`, whether its label is only presumed, and
whether a positive label came later. The files also have the id, and whether the account `exists` yet."""


class AccountsAsOf(NamedTuple):
    """The table without its columns of times, its `positive` label, files of `FACTS`, and counts of the changes."""

    source: Source
    positive: Any
    facts: list[str]
    counts: Counter[str]
    last_label: float
    """The time of the latest label in the whole table, or minus infinity."""


@dataclass(frozen=True)
class _Reading:
    title: str
    id: str
    label: str
    created: FeatureRule | None
    label_time: FeatureRule | None
    missing: MissingWords
    moment: float
    good_after: float | None

    @property
    def times(self) -> list[str]:
        return [rule.column for rule in (self.created, self.label_time) if rule]

    def days(self, table: pa.Table) -> list[np.ndarray]:
        """When each account was made, and when it got its label. NaN where the table does not say."""
        return [
            rule.apply(cells.flat(table[rule.column]), self.missing).to_numpy(zero_copy_only=False)
            if rule
            else np.full(len(table), np.nan)
            for rule in (self.created, self.label_time)
        ]


def accounts_as_of(
    tasks: Tasks,
    table: Any,
    options: TableOptions,
    times: Times,
    moment: float,
    folder: str,
    findings: Findings,
) -> AccountsAsOf:
    named = {
        "id": options.id,
        "label": options.label,
        "created": times.created,
        "label_time": times.label_time,
    }
    source = open_source(table, "node table", tasks, expected=[name for name in named.values() if name])
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header and a row for each account.")
    id, label, *dated = (
        find_column(source, name, f"`{key}` in [accounts]", findings) for key, name in named.items()
    )
    findings.stop_if_refused()
    assert id and label
    partitions = source.partitions(f"{folder}/staging", tasks, findings)
    rules = time_rules(tasks, source, partitions, list(filter(None, dated)), options, findings)
    created, label_time = (rules.get(name or "") for name in dated)
    reading = _Reading(
        source.title, id, label, created, label_time, options.missing_words, moment, times.good_after
    )

    known = Profile()
    for profile in run_reading(tasks, "known-labels", _known_labels, partitions, reading=reading):
        known.add(profile)
    options = replace(options, label=label)
    options = options if times.good_after is None else add_negative_class(known, options)
    where = f"{source.title}, column {label!r}, as of {as_date(moment)}"
    rule = label_rule(known, options, where, untyped=source.is_untyped(label))

    kept = [name for name in source.columns if name not in reading.times]
    prefixes = [f"{folder}/{k}" for k in range(len(partitions))]
    parts = run_reading(
        tasks, "accounts-as-of", _rewrite, partitions, prefixes, reading=reading, rule=rule, kept=kept
    )
    counts = sum((part.counts for part in parts), Counter[str]())
    _report(counts, reading, findings)
    staged = group_fragments((fragment for part in parts for fragment in part.fragments), len(kept))
    facts, last_label = (
        [path for part in parts for path in part.facts],
        max(part.last_label for part in parts),
    )
    return AccountsAsOf(
        replace(source, columns=kept, staged=staged), _values(rule)[1].as_py(), facts, counts, last_label
    )


def _known_labels(partition: Partition, reading: _Reading) -> Profile:
    profile = Profile()
    for table in partition.read([reading.label, *reading.times]):
        labels = cells.flat(table[reading.label])
        if cells.kind_of(labels.type) == "other":
            raise InputError(
                f"{reading.title} has labels of type {labels.type}. Labels are numbers or words."
            )
        add_labels(profile, labels.filter(~(np.fmax(*reading.days(table)) > reading.moment)))
    return profile


class _Part(NamedTuple):
    fragments: list[Fragment]
    facts: list[str]
    counts: Counter[str]
    last_label: float


def _values(rule: LabelRule) -> pa.Array:
    both = [rule.negative, rule.positive]
    return pa.array(both if type(rule.negative) is type(rule.positive) else list(map(str, both)))


def _rewrite(partition: Partition, prefix: str, reading: _Reading, rule: LabelRule, kept: list[str]) -> _Part:
    part = _Part([], [], Counter(), -np.inf)
    for number, table in enumerate(partition.read([*kept, *reading.times])):
        (created, labeled_at), given = reading.days(table), rule.apply(cells.flat(table[reading.label]))
        exists, later = ~(created > reading.moment), labeled_at > reading.moment
        undated = exists & (given != 0) & np.isnan(labeled_at) & bool(reading.label_time)
        signs, mature = np.where(later, 0, given), np.ones(len(table), bool)
        presumed = doubted = np.zeros(len(table), bool)
        if reading.good_after is not None:
            doubted, mature = undated & (given < 0), created <= reading.moment - reading.good_after
            signs[doubted] = 0
            signs[presumed := mature & (signs == 0)] = -1
        marked = {
            "later_accounts": ~exists,
            "later_labels": exists & later & (given != 0),
            "presumed_good": presumed,
            "undated_accounts": np.isnan(created) & bool(reading.created),
            "undated_labels": undated & ~doubted,
            "undated_negatives": doubted,
        }
        part.counts.update({name: int(rows.sum()) for name, rows in marked.items()})
        part = part._replace(last_label=float(np.nanmax(labeled_at, initial=part.last_label)))
        facts = dict(zip(FACTS, [created, mature, presumed, later & (given > 0)], strict=True))
        part.facts.append(f"{prefix}-{number}-facts.parquet")
        ids = column_text(table, reading.id, reading.title)
        write_parquet(pa.table({ID: ids, "exists": exists, **facts}), part.facts[-1])
        if exists.any():
            labels = _values(rule).take(pa.array((signs > 0).astype(np.int8), mask=signs == 0))
            rows = table.select(kept).set_column(kept.index(reading.label), reading.label, labels)
            part.fragments.append(write_fragment(rows.filter(exists), f"{prefix}-{number}.parquet"))
    return part


def _report(counts: Counter[str], reading: _Reading, findings: Findings) -> None:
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
