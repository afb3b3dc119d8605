"""Bring each chooser's rows together, split them into situations, and find the situations that make no sense."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.runtime import files, shuffle
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import run_reading
from sdcm_dask.tables.choices.coding import ALTERNATIVE, AVAILABLE, COUNT, FIRST, SITUATION
from sdcm_dask.tables.choices.columns import RowRules
from sdcm_dask.tables.columns import CLUSTER, ID, WEIGHT
from sdcm_dask.tables.node_numbering import PART_BYTES, PART_ROWS, NodePart
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import id_buckets
from sdcm_dask.tables.read.partitions import Partition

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

    def record(self, fault: Fault, table: pa.Table, situation: np.ndarray, flags: np.ndarray) -> None:
        """`situation` and `flags` have a value for each row."""
        if flags.any():
            self.counts[fault] += len(np.unique(situation[flags]))
            self.examples[fault] = tuple(table[name][int(flags.argmax())].as_py() for name in (ID, SITUATION))

    def add(self, other: "Survey") -> None:
        self.counts, self.chosen = self.counts + other.counts, self.chosen + other.chosen
        self.examples = other.examples | self.examples
        self.rows, self.situations = self.rows + other.rows, self.situations + other.situations
        self.has_counts |= other.has_counts


def gather_situations(
    tasks: Tasks, partitions: Sequence[Partition], rules: RowRules, shape: str, folder: str
) -> tuple[list[NodePart], Survey]:
    """Write the available rows, sorted by chooser, situation and alternative, and in `folder`/ids the choosers."""
    rows = sum(partition.rows for partition in partitions)
    buckets = max(math.ceil(rows / PART_ROWS), math.ceil(rows * rules.node.row_bytes / PART_BYTES), 1)
    prefixes = [f"{folder}/shuffle/{k}" for k in range(len(partitions))]
    written = run_reading(
        tasks, "clean-choices", _scatter, partitions, prefixes, rules=rules, buckets=buckets
    )
    shared = {"paths": tuple(path for group in written for path in group), "shape": shape, "folder": folder}
    total, parts = Survey(), []
    for bucket, survey in enumerate(
        tasks.run("check-situations", _check_bucket, range(buckets), id=rules.node.id, **shared)
    ):
        parts += [NodePart(f"{folder}/rows/{bucket}.parquet", total.rows, survey.rows)] * bool(survey.rows)
        total.add(survey)
    files.remove(f"{folder}/shuffle")
    return parts, total


def _scatter(partition: Partition, prefix: str, rules: RowRules, buckets: int) -> list[str]:
    paths: list[str] = []
    for batch in partition.read(rules.columns):
        table = rules.apply(batch)
        paths.append(f"{prefix}-{len(paths)}.arrow")
        shuffle.write_buckets(table, id_buckets(table[ID], buckets), buckets, paths[-1])
    return paths


def _changes(table: pa.Table, name: str) -> np.ndarray:
    """Which rows differ from the one before."""
    values = cells.flat(table[name])
    now, before = values[1:], values[:-1]
    return np.append(
        True, cells.mask(pc.not_equal(now, before)) | cells.mask(pc.xor(now.is_null(), before.is_null()))
    )


def _check_bucket(bucket: int, paths: Sequence[str], shape: str, folder: str, id: str) -> Survey:
    table, survey = shuffle.read_bucket(paths, bucket).combine_chunks(), Survey()
    if not len(table):
        return survey
    table = table.sort_by([(name, "ascending") for name in (ID, SITUATION, ALTERNATIVE)])
    new_chooser = _changes(table, ID)
    write_parquet(pa.table({id: table[ID].filter(new_chooser)}), f"{folder}/ids/{bucket}.parquet")
    first = new_chooser | _changes(table, SITUATION)
    table, first = (_long_rows if shape == "table" else _single_rows)(table, first, survey)
    counts, alternative = table[COUNT].to_numpy(), table[ALTERNATIVE].to_numpy()
    survey.rows, survey.situations = len(table), int(first.sum())
    survey.chosen.update(
        dict(enumerate(np.bincount(alternative[(counts > 0) & (alternative >= 0)]).tolist()))
    )
    write_parquet(table.append_column(FIRST, [first]), f"{folder}/rows/{bucket}.parquet", compression="none")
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
    table, situation = table.filter(available), situation[available]
    first = np.diff(situation, prepend=-1) > 0
    for name in (
        name for name in table.column_names if not name.startswith("__") or name in (WEIGHT, CLUSTER)
    ):
        if len(table):
            survey.record(("varies", name), table, situation, _changes(table, name) & ~first)
            survey.record(("blank", name), table, situation, cells.mask(cells.flat(table[name]).is_null()))
    return table.drop_columns([AVAILABLE] if AVAILABLE in table.column_names else []), first
