"""The communities that an earlier model gave to the nodes of new tables."""

from collections.abc import Sequence

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import find_parts, parquet_schema, read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.node_index import KeyTable

_ENOUGH_KNOWN = 0.8


def saved_scores(model: files.PathLike | None) -> list[str]:
    """The files of a saved model's scores."""
    if model is None:
        return []
    if not (parts := find_parts(f"{files.resolve(model)}/scores.parquet")):
        raise InputError(f"{model} has no scores.parquet to start from. Give the folder of a saved model.")
    return parts


def earlier_communities(
    tasks: Tasks, scores: Sequence[str], checked: CheckedTables, size: int
) -> Handle | None:
    """Each node's community in `scores`, and -1 for a new node or a shared value. These number `size`.

    None if too few are known to start from.
    """
    if not scores:
        return None
    found = tasks.map("match-communities", _match, scores, index=checked.index.shared(tasks))
    community = tasks.one("collect-communities", _collect, found, size)
    return (
        community
        if tasks.run_one("count-known", _known_share, community, checked.n_nodes) >= _ENOUGH_KNOWN
        else None
    )


def _match(part: str, index: KeyTable) -> tuple[np.ndarray, np.ndarray]:
    table = read_parquet(part, [parquet_schema(part).names[0], "community"])
    number = index.lookup(table[0].combine_chunks())
    return number[number >= 0], table["community"].to_numpy()[number >= 0]


def _collect(found: list[tuple[np.ndarray, np.ndarray]], nodes: int) -> np.ndarray:
    community = np.full(nodes, -1, np.int32)
    for number, values in found:
        community[number] = values
    return community


def _known_share(community: np.ndarray, nodes: int) -> float:
    return float(np.mean(community[:nodes] >= 0))
