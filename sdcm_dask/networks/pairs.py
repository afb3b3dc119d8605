"""The plain list of pairs that edges in other shapes become, and ids for nodes known only by position."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.parquet import ParquetLayout
from sdcm_dask.files.parse.ids import as_integers
from sdcm_dask.files.partitions import Fragment, Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.networks.sample import id_text
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_table import NodeTable
from sdcm_dask.wording import listed

PAIR_ENDS = ("src", "dst")


def staged_pairs(title: str, fragments: Sequence[Fragment]) -> Source:
    """Open scratch files of pairs as an edge table."""
    columns = list(fragments[0].stored if fragments else PAIR_ENDS)
    return Source(title, columns, [ParquetLayout(columns, list(fragments))])


def ids_in_row_order(what: str, size: int, nodes: NodeTable, tasks: Tasks, findings: Findings) -> pa.Array:
    """Return the node table's ids from top to bottom. `what` starts the messages, and `size` must fit."""
    rows = sum(partition.rows for partition in nodes.partitions)
    if size != rows:
        raise InputError(
            f"{what} for {size:,} nodes without their ids, but the node table has {rows:,} rows. Label the "
            "nodes with their ids, or give a node table with one row for each, in the same order."
        )
    ids = pa.concat_arrays(tasks.run_reading("read-ids", _ids, nodes.partitions, column=nodes.rules.id))
    if _are_shuffled_positions(ids):
        raise InputError(
            f"{what} without ids, and the node table's column {nodes.options.id!r} numbers the nodes out of order "
            f"({listed(ids[:4].to_pylist(), 3)}), so either order could be meant. Label the nodes with their ids."
        )
    findings.notice(
        f"{what} without ids, so its nodes were taken in the node table's row order "
        f"({listed(ids[:4].to_pylist(), 3)}). If the order differs, label the nodes with their ids."
    )
    return ids


def _are_shuffled_positions(ids: pa.Array) -> bool:
    numbers = as_integers(ids).fill_null(-1).to_numpy()
    positions = np.arange(len(numbers)) + (0 not in numbers)
    return np.array_equal(np.sort(numbers), positions) and not np.array_equal(numbers, positions)


def _ids(partition: Partition, column: str) -> pa.Array:
    parts = [id_text(table[column]) for table in partition.read([column])]
    return pa.concat_arrays([pa.array([], pa.string()), *parts])
