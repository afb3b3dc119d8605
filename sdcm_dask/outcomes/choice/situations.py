"""Bring each chooser's rows together, split them into situations, and find the situations that make no sense."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.column_names import CLUSTER, ID, WEIGHT
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import id_buckets
from sdcm_dask.files.partitions import Partition
from sdcm_dask.outcomes.choice.coding import (
    ALTERNATIVE,
    AVAILABLE,
    COUNT,
    FIRST,
    MAX_ALTERNATIVES,
    ROW,
    SITUATION,
    Filling,
)
from sdcm_dask.outcomes.choice.columns import RowRules
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import narrowed, write_plain
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.node_numbering import NodePart, bucket_count

Fault = tuple[str, str]
"""What was found, and the column that it is about, if any."""


@dataclass
class Survey:
    """What the rows hold. For each fault there is a count of situations, and the id and situation of one."""

    counts: Counter[Fault] = field(default_factory=Counter)
    examples: dict[Fault, tuple[Any, Any]] = field(default_factory=dict)
    rows: int = 0
    situations: int = 0
    has_counts: bool = False
    """Whether `chosen` is anything but 0 or 1."""
    chosen: Counter[int] = field(default_factory=Counter)
    offered: Counter[int] = field(default_factory=Counter)
    """The rows of each alternative, by its place."""
    filled: Counter[tuple[str, int]] = field(default_factory=Counter)
    """Those of them with a value, by column."""
    first_levels: dict[str, str] = field(default_factory=dict)

    def record(self, fault: Fault, table: pa.Table, situation: np.ndarray, flags: np.ndarray) -> None:
        """`situation`, which never falls, and `flags` have a value for each row."""
        if flags.any():
            self.counts[fault] += 1 + int(np.count_nonzero(np.diff(situation[flags])))
            self.examples[fault] = tuple(table[name][int(flags.argmax())].as_py() for name in (ID, SITUATION))

    def add(self, other: "Survey") -> None:
        self.counts, self.chosen = self.counts + other.counts, self.chosen + other.chosen
        self.examples = other.examples | self.examples
        self.rows, self.situations = self.rows + other.rows, self.situations + other.situations
        self.has_counts |= other.has_counts
        self.offered, self.filled = self.offered + other.offered, self.filled + other.filled
        for name, level in other.first_levels.items():
            self.first_levels[name] = min(level, self.first_levels.get(name, level))

    def fillings(self, rules: Sequence[FeatureRule]) -> tuple[Filling, ...]:
        """For each attribute that an alternative, such as "neither", has in none of its rows: 0, or the first level."""
        nothing = {"number": 0.0, "date": 0.0, "boolean": False}
        return tuple(
            Filling(rule.name, place, self.first_levels.get(rule.name, nothing.get(rule.spelling.kind)))
            for rule in rules
            if any(self.filled[rule.name, place] for place in self.offered)
            for place, rows in sorted(self.offered.items())
            if rows > 1 and not self.filled[rule.name, place]
        )


def gather_situations(
    tasks: Tasks, partitions: Sequence[Partition], rules: RowRules, shape: str, folder: str
) -> tuple[list[NodePart], Survey]:
    """Write the available rows, sorted by chooser, situation and alternative, and in `folder`/ids the choosers."""
    buckets = scatter_choosers(tasks, partitions, rules, f"{folder}/shuffle")
    shared = {"shape": shape, "folder": folder, "fillings": rules.fillings, "id": rules.node.id}
    surveys = tasks.run("check-situations", _check_bucket, buckets, single=rules.node.single, **shared)
    total, parts = Survey(), []
    for bucket, survey in enumerate(surveys):
        if survey.rows:
            parts.append(NodePart(f"{folder}/rows/{bucket}.parquet", total.rows, survey.rows))
        total.add(survey)
    files.remove(f"{folder}/shuffle")
    return parts, total


def scatter_choosers(
    tasks: Tasks, partitions: Sequence[Partition], rules: RowRules, folder: str
) -> list[Bucket]:
    """Clean the rows, and shuffle them into buckets by chooser."""
    *starts, rows = np.cumsum([0, *(partition.rows for partition in partitions)]).tolist()
    count = bucket_count(rows, rules.node)
    return shuffle_by(
        tasks, "clean-choices", _scatter, count, folder, partitions, starts, rules=rules
    ).buckets


def _scatter(out: Buckets, partition: Partition, start: int, rules: RowRules) -> None:
    for batch in partition.read(rules.columns):
        table = rules.apply(batch)
        if rules.numbered:
            table = table.append_column(ROW, [np.arange(start, start + len(table))])
        start += len(table)
        out.write(table, id_buckets(table[ID], out.count))


def in_situations(bucket: Bucket) -> tuple[pa.Table, np.ndarray]:
    """A bucket's rows by chooser, situation and alternative, and which of them begin a situation."""
    table = bucket.read().combine_chunks()
    if not len(table):
        return table, np.zeros(0, bool)
    numbered = ROW in table.column_names
    table = table.sort_by([(name, "ascending") for name in (ID, SITUATION, ROW if numbered else ALTERNATIVE)])
    first = _changes(table, ID) | _changes(table, SITUATION)
    if numbered:
        places = np.arange(len(table)) - np.flatnonzero(first)[np.cumsum(first) - 1]
        places = np.minimum(places, MAX_ALTERNATIVES).astype(np.int8)
        table = table.set_column(table.column_names.index(ALTERNATIVE), ALTERNATIVE, [places]).drop_columns(
            [ROW]
        )
    return table, first


def _changes(table: pa.Table, name: str) -> np.ndarray:
    """Which rows differ from the one before."""
    values = cells.flat(table[name])
    if not values.null_count and pa.types.is_primitive(values.type):
        numbers = values.to_numpy(zero_copy_only=False)
        return np.append(True, numbers[1:] != numbers[:-1])
    now, before = values[1:], values[:-1]
    return np.append(
        True, cells.mask(pc.not_equal(now, before)) | cells.mask(pc.xor(now.is_null(), before.is_null()))
    )


def _check_bucket(
    bucket: Bucket, shape: str, folder: str, id: str, fillings: Sequence[Filling], single: frozenset[str]
) -> Survey:
    table, first = in_situations(bucket)
    survey = Survey()
    if not len(table):
        return survey
    choosers = pa.table({id: table[ID].filter(_changes(table, ID))})
    write_plain(choosers, f"{folder}/ids/{bucket.number}.parquet")
    for name, place, value in fillings:
        if name in table.column_names:
            absent = pc.and_(pc.equal(table[ALTERNATIVE], place), table[name].is_null())
            table = table.set_column(
                table.column_names.index(name), name, pc.if_else(absent, value, table[name])
            )
    table, first = (_long_rows if shape == "table" else _single_rows)(table, first, survey)
    counts, alternative = table[COUNT].to_numpy(), table[ALTERNATIVE].to_numpy()
    survey.rows, survey.situations = len(table), int(first.sum())
    survey.chosen.update(_by_place(alternative[counts > 0]))
    table = narrowed(table.append_column(FIRST, [first]), single)
    write_plain(table, f"{folder}/rows/{bucket.number}.parquet", nullable=False)
    return survey


def _single_rows(table: pa.Table, first: np.ndarray, survey: Survey) -> tuple[pa.Table, np.ndarray]:
    """A row that is repeated counts once."""
    situation = np.cumsum(first)
    differs = np.any([_changes(table, name) for name in table.column_names if name != COUNT], axis=0)
    survey.record(("conflict", ""), table, situation, differs & ~first)
    survey.record(("repeat", ""), table, situation, ~differs)
    table = table.filter(first)
    counts = np.where(table[ALTERNATIVE].to_numpy() >= 0, 1.0, np.nan)
    return table.set_column(table.column_names.index(COUNT), COUNT, [counts]), np.ones(len(table), bool)


def _long_rows(table: pa.Table, first: np.ndarray, survey: Survey) -> tuple[pa.Table, np.ndarray]:
    situation, counts = np.cumsum(first) - 1, table[COUNT].to_numpy()
    given = table[AVAILABLE].to_numpy() if AVAILABLE in table.column_names else np.ones(len(table))
    available, known = given > 0, ~np.isnan(counts)
    offered, answered, total = (
        np.bincount(situation, values)[situation]
        for values in (available, available & known, np.nan_to_num(counts))
    )
    survey.has_counts = bool((known & (counts != 0) & (counts != 1)).any())
    faults = {
        "no alternative": table[ALTERNATIVE].to_numpy() < 0,
        "twice": ~first & ~_changes(table, ALTERNATIVE),
        "no availability": np.isnan(given),
        "unavailable": (given == 0) & (counts > 0),
        "nothing offered": offered == 0,
        "partly blank": (answered > 0) & (answered < offered),
        "no choice": (answered == offered) & (offered > 0) & (total == 0),
        "several": total > 1,
        "one offered": offered == 1,
    }
    for name, flags in faults.items():
        survey.record((name, ""), table, situation, flags)
    if not available.all():
        table, situation = table.filter(available), situation[available]
        first = np.diff(situation, prepend=-1) > 0
    places = table[ALTERNATIVE].to_numpy()
    survey.offered.update(rows_offered := _by_place(places))
    for name in table.column_names if len(table) else ():
        if not name.startswith("__") or name in (WEIGHT, CLUSTER):
            blank = cells.mask(cells.flat(table[name]).is_null())
            survey.record(("varies", name), table, situation, _changes(table, name) & ~first)
            survey.record(("blank", name), table, situation, blank)
            filled = _by_place(places[~blank]) if blank.any() else rows_offered
            survey.filled.update({(name, place): rows for place, rows in filled.items()})
            if table[name].type == pa.string() and not blank.all():
                survey.first_levels[name] = pc.min(table[name]).as_py()
    return table.drop_columns([AVAILABLE] if AVAILABLE in table.column_names else []), first


def _by_place(places: np.ndarray) -> dict[int, int]:
    return {place: rows for place, rows in enumerate(np.bincount(places[places >= 0]).tolist()) if rows}
