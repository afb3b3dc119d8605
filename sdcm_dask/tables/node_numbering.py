"""Clean the node rows, merge repeats, and number the nodes by the keys of their ids."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.column_names import ARRIVED, CREATED, ID, LABEL, WEIGHT, YOUNG
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import Keys, conform_ids, id_buckets, id_keys, plain_ids
from sdcm_dask.files.partitions import Partition
from sdcm_dask.options import MissingWords
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import narrowed, write_plain
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.infer.labels import OutcomeRule
from sdcm_dask.tables.node_index import KeyShard, NodeIndex, write_keys

PART_ROWS = 450_000
PART_BYTES = 48 << 20


class NodePart(NamedTuple):
    """A Parquet file whose row r is node `start + r`."""

    path: str
    start: int
    rows: int


@dataclass(frozen=True)
class NodeRules:
    """How to convert the user's node rows into rows of the checked table."""

    id: str
    id_type: pa.DataType
    integer_ids: bool
    """Whether the table's own ids are all integers, however they are written."""
    label: OutcomeRule | None
    weight: FeatureRule | None
    features: tuple[FeatureRule, ...]
    missing: MissingWords
    row_bytes: float
    groups: tuple[FeatureRule, ...] = ()
    """The columns that are stored beside the features: those of groups, and the exposure."""
    single: frozenset[str] = frozenset()
    """The numbers that came in single precision, and are stored so."""
    carried: tuple[str, ...] = ()
    """Our own columns in the table, such as `YOUNG`, which are kept as they are."""

    @property
    def columns(self) -> list[str]:
        rules = [rule.column for rule in (self.weight, *self.features, *self.groups) if rule]
        return [
            self.id,
            *([self.label.name] if self.label else []),
            *rules,
            *self.carried,
        ]

    def apply(self, table: pa.Table) -> pa.Table:
        """Convert a batch of the user's rows, and drop those without an id."""
        rows = table.num_rows
        ids = conform_ids(table[self.id], pa.int64()) if self.integer_ids else table[self.id]
        columns = {
            ID: conform_ids(ids, self.id_type),
            LABEL: pa.nulls(rows, pa.float64()),
            WEIGHT: np.ones(rows),
        }
        if self.label:
            columns[LABEL] = pa.array(
                self.label.outcomes(cells.flat(table[self.label.name])), from_pandas=True
            )
        columns |= {name: table[name] for name in self.carried}
        for rule in filter(None, (self.weight, *self.features, *self.groups)):
            columns[rule.name] = rule.apply(cells.flat(table[rule.column]), self.missing)
        cleaned = pa.table(columns)
        return cleaned.filter(cleaned[ID].is_valid()) if cleaned[ID].null_count else cleaned

    def blank_rows(self, ids: pa.Array) -> pa.Table:
        """Make rows for the given ids, with no label and every feature missing."""
        rows = len(ids)
        columns = {
            ID: conform_ids(ids, self.id_type),
            LABEL: pa.nulls(rows, pa.float64()),
            WEIGHT: np.ones(rows),
        }
        for name in self.carried:
            columns[name] = np.zeros(rows, bool) if name == YOUNG else pa.nulls(rows, pa.float64())
        rules = filter(None, (*self.features, *self.groups))
        return pa.table(columns | {rule.name: pa.nulls(rows, rule.type) for rule in rules})


@dataclass(frozen=True)
class Numbering:
    """The numbered node table, its index, and counts of its nodes, labels and repeated rows."""

    parts: list[NodePart]
    index: NodeIndex
    examples: list[tuple[object, str]]
    """Some of the ids with conflicts, each with a column in which its rows differ."""
    nodes: int = 0
    repeats: int = 0
    labeled: int = 0
    total: float = 0
    """The sum of the outcomes."""
    conflicts: int = 0
    """How many ids occur in several rows that differ."""


def number_nodes(
    tasks: Tasks,
    partitions: Sequence[Partition],
    rules: NodeRules,
    folder: str,
    added: Sequence[Partition] = (),
) -> Numbering:
    """Clean the rows, shuffle them into buckets by id, and write each bucket sorted under `folder`.

    `added` are partitions with an `ID` column of extra nodes, which are not in the table and may repeat.
    """
    inputs = [*partitions, *added]
    rows = sum(partition.rows for partition in inputs)
    buckets = bucket_count(rows, rules)
    blank = [i >= len(partitions) for i in range(len(inputs))]
    cleaned = shuffle_by(
        tasks, "clean-nodes", _scatter_rows, buckets, f"{folder}/shuffle", inputs, blank, rules=rules
    )
    results = tasks.run(
        "number-nodes", _sort_bucket, cleaned.buckets, folder=folder, max_rows=1.25 * rows / buckets
    )
    files.remove_soon(f"{folder}/shuffle")

    parts = []
    shards: list[KeyShard | None] = [None] * buckets
    totals: Counter[str] = Counter()
    for bucket, (counts, _) in enumerate(results):
        if counts:
            parts.append(NodePart(f"{folder}/part-{bucket}.parquet", totals["nodes"], counts["nodes"]))
            shards[bucket] = KeyShard(f"{folder}/keys-{bucket}.bin", totals["nodes"])
            totals.update(counts)
    return Numbering(
        parts,
        NodeIndex(tuple(shards), totals["nodes"]),
        [example for _, example in results if example],
        **totals,
    )


def bucket_count(rows: int, rules: NodeRules) -> int:
    return max(math.ceil(rows / PART_ROWS), math.ceil(rows * rules.row_bytes / PART_BYTES), 1)


def _scatter_rows(out: Buckets, partition: Partition, blank: bool, rules: NodeRules) -> None:
    step = max(int(PART_BYTES / rules.row_bytes), 1)
    for batch in partition.read([ID] if blank else rules.columns):
        for start in range(0, batch.num_rows, step):
            rows = batch.slice(start, step)
            table = narrowed(rules.blank_rows(rows[ID]) if blank else rules.apply(rows), rules.single)
            out.write(table, id_buckets(table[ID], out.count))


def _sort_bucket(bucket: Bucket, folder: str, max_rows: float) -> tuple[dict, tuple | None]:
    """Write a bucket's distinct rows and their keys. Return its counts for `Numbering`, and one conflict."""
    merger = _Merger()
    held: list[pa.RecordBatch] = []
    for batch in bucket.pieces():
        if sum(map(len, held)) > max_rows:  # Only repeated ids fill a bucket this far, so merge them.
            held = merger.distinct(held)[0].to_batches()
        held += [batch] if len(batch) else []
    if not held:
        return {}, None
    table, keys = merger.distinct(held)
    write_keys(keys, f"{folder}/keys-{bucket.number}.bin")
    write_plain(table, f"{folder}/part-{bucket.number}.parquet", nullable=False)
    counts = {"nodes": table.num_rows, "repeats": merger.repeats, "conflicts": merger.conflicts.size}
    counts |= label_counts(table)
    return counts, merger.example


def label_counts(table: pa.Table) -> dict[str, Any]:
    return {"labeled": pc.count(table[LABEL]).as_py(), "total": pc.sum(table[LABEL], min_count=0).as_py()}


def _with_shared_labels(table: pa.Table, order: np.ndarray, repeated: np.ndarray) -> pa.Table:
    """Give a node's rows without a label that of its other rows, as a join with chargebacks leaves them."""
    labels, node = table[LABEL].to_numpy().copy(), np.append(0, np.cumsum(~repeated))
    given = np.full(node[-1] + 1, np.nan)
    blank = np.isnan(ordered := labels[order])
    given[node[~blank]] = ordered[~blank]
    labels[order] = np.where(blank, given[node], ordered)
    return table.set_column(table.column_names.index(LABEL), LABEL, pa.array(labels, from_pandas=True))


def _with_earliest_times(table: pa.Table, order: np.ndarray, repeated: np.ndarray) -> pa.Table:
    """Give all of a node's rows the earliest time at which one of them says that it was made, or got its label."""
    firsts, node = np.flatnonzero(np.append(True, ~repeated)), np.append(0, np.cumsum(~repeated))
    for name in {CREATED, ARRIVED}.intersection(table.column_names):
        times = table[name].to_numpy().copy()
        times[order] = np.fmin.reduceat(times[order], firsts)[node]
        table = table.set_column(table.column_names.index(name), name, pa.array(times, from_pandas=True))
    return table


class _Merger:
    """Keeps one row for each id, and remembers the ids whose rows differ."""

    def __init__(self) -> None:
        self.repeats = 0
        self.conflicts = np.empty(0, np.uint64)
        self.example: tuple[object, str] | None = None

    def distinct(self, batches: list[pa.RecordBatch]) -> tuple[pa.Table, Keys]:
        """Return one row for each id, sorted by key, and the keys. Empties `batches` to free their memory."""
        table = pa.Table.from_batches(batches).combine_chunks()
        batches.clear()
        high, low = id_keys(plain_ids(table[ID]))
        order = np.argsort(high)
        high = high[order]
        repeated = high[1:] == high[:-1]
        if low.size:
            low = low[order]
            if (repeated & (low[1:] != low[:-1])).any():
                finer = np.lexsort((low, high))
                order, low = order[finer], low[finer]
            repeated &= low[1:] == low[:-1]
        if (pairs := np.flatnonzero(repeated)).size:
            self.repeats += pairs.size
            table = _with_earliest_times(_with_shared_labels(table, order, repeated), order, repeated)
            differing = self._differing(table, order[pairs], order[pairs + 1])
            self.conflicts = np.union1d(self.conflicts, high[pairs[differing]])
        first = np.append(True, ~repeated)
        return table.take(order[first]), Keys(high[first], low[first] if low.size else low)

    def _differing(self, table: pa.Table, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        differing = np.zeros(before.size, bool)
        for name in table.column_names[1:]:
            one, other = (cells.flat(table[name].take(rows)) for rows in (before, after))
            one_is_null = pc.xor(one.is_null(), other.is_null())
            differs = cells.mask(pc.not_equal(one, other)) | cells.mask(one_is_null)
            if self.example is None and differs.any():
                self.example = table[ID][before[differs.argmax()]].as_py(), name
            differing |= differs
        return differing
