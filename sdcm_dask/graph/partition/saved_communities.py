"""The communities that an earlier model gave to the nodes of new tables."""

from collections.abc import Sequence

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.disk_arrays import DiskArray, scatter
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import find_parts, parquet_schema, read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_index import NodeIndex

_ENOUGH_KNOWN = 0.8


def saved_scores(model: files.PathLike | None) -> list[str]:
    """The files of a saved model's scores."""
    if model is None:
        return []
    if not (parts := find_parts(f"{files.resolve(model)}/scores.parquet")):
        raise InputError(f"{model} has no scores.parquet to start from. Give the folder of a saved model.")
    return parts


def earlier_communities(
    tasks: Tasks, scores: Sequence[str], checked: CheckedTables, size: int, folder: str
) -> DiskArray | None:
    """Each node's community in `scores`, and -1 for a new node or a shared value. These number `size`.

    None if too few are known to start from.
    """
    if not scores:
        return None
    known = scatter(tasks, "match-communities", _match, size, folder, scores, index=checked.index)
    if known.count < _ENOUGH_KNOWN * checked.n_nodes:
        return None
    return known.combined(tasks, "collect-communities", np.maximum, -1, folder)


def _match(part: str, index: NodeIndex) -> tuple[np.ndarray, np.ndarray]:
    """The scores may have several rows for a node."""
    table = read_parquet(part, [parquet_schema(part).names[0], "community"])
    number, first = np.unique(index.lookup(table[0].combine_chunks()), return_index=True)
    return number[number >= 0], table["community"].to_numpy()[first[number >= 0]]
