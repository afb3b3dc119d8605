"""A bounded sample of an edge table, with what each column's values say about it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import as_integers, canonical_text, plain_ids
from sdcm_dask.files.partitions import Partition
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_index import NodeIndex

MISSING_CODE = r"0|-\d{1,4}|9+[789]|7{2,}|8{2,}|[.-]|\.[a-z]|(?i:none|n/?a|nan|null|#n/a|<na>|missing)"
"""What surveys write in place of a nomination."""

_PARTITIONS = 3
_ROWS = 5000
_DATE = r"\d{4}-\d\d(-\d\d.*)?|\d\d?[/.]\d\d?[/.]\d{2,4}.*"


@dataclass(frozen=True)
class ColumnSample:
    """Some values of one column, as text, and which of them are ids of nodes."""

    values: pa.Array
    known: np.ndarray
    counts_rows: bool
    """Whether each of the first values is one more than the value above it."""

    @property
    def distinct(self) -> int:
        return pc.count_distinct(self.values).as_py()

    @property
    def distinct_nodes(self) -> int:
        return pc.count_distinct(self.values.filter(self.known)).as_py()

    @property
    def unique(self) -> bool:
        return self.distinct == len(self.values)

    @property
    def blank(self) -> np.ndarray:
        """Which values are blank, or are a code for a missing value and no node's id."""
        return (
            cells.mask(pc.or_(self.values.is_null(), cells.matches(self.values, MISSING_CODE))) & ~self.known
        )

    @property
    def node_share(self) -> float:
        """The share of the values that are nodes, leaving out blanks."""
        return float(self.known.sum() / max((~self.blank).sum(), 1))

    @property
    def holds_nodes(self) -> bool:
        return self.node_share > 0.5

    @property
    def holds_dates(self) -> bool:
        return 2 * cells.matches(self.values, _DATE).true_count > len(self.values)


def sample_columns(
    tasks: Tasks, partitions: Sequence[Partition], names: Sequence[str], index: NodeIndex
) -> dict[str, ColumnSample]:
    """Sample the same rows of each column, from the first, middle and last partitions."""
    filled = [partition for partition in partitions if partition.rows]
    chosen = [filled[i] for i in np.unique(np.linspace(0, len(filled) - 1, _PARTITIONS).astype(int))]
    return tasks.run_reading("sample-edges", _sample, [tuple(chosen)], names=tuple(names), index=index)[0]


def id_text(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Spell values as ids, with null for those that cannot be ids."""
    try:
        return canonical_text(plain_ids(values))
    except InputError:
        return pa.nulls(len(values), pa.string())


def are_nodes(tasks: Tasks, index: NodeIndex, ids: pa.Array) -> np.ndarray:
    return tasks.run_one("look-up-ids", index.lookup, ids) >= 0


def _sample(
    partitions: Sequence[Partition], names: Sequence[str], index: NodeIndex
) -> dict[str, ColumnSample]:
    pieces: dict[str, list[pa.Array]] = {name: [] for name in names}
    counts_rows = {}
    for partition in partitions:
        table = next(partition.read(names))
        rows = np.sort(np.random.default_rng(0).choice(len(table), min(len(table), _ROWS), replace=False))
        for name in names:
            pieces[name].append(id_text(cells.flat(table[name]).take(rows)))
            if name not in counts_rows:
                first = as_integers(id_text(table[name][:_ROWS]))
                steps = np.diff(first.fill_null(0).to_numpy())
                counts_rows[name] = len(first) > 2 and not first.null_count and bool((steps == 1).all())
    values = [pa.concat_arrays(pieces[name]) for name in names]
    known = np.split(index.lookup(pa.concat_arrays(values)) >= 0, len(names))
    return {name: ColumnSample(values[i], known[i], counts_rows[name]) for i, name in enumerate(names)}
