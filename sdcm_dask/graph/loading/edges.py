"""A block's edges in memory."""

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.border import find_border, number_halo
from sdcm_dask.kernels.sparse import NO_WEIGHTS, BlockEdges, Sparse


def load_edges(block: int, store: Store) -> BlockEdges:
    counts = store.graph_arrays(block, inner_ends=np.uint32, cut_ends=np.uint32)

    def sparse(kind: str) -> Sparse:
        indptr = np.zeros(store.blocks[block].size + 1, np.uint32)
        np.cumsum(counts[f"{kind}_ends"], out=indptr[1:])
        weights = np.empty(indptr[-1], np.float32) if store.weighted else NO_WEIGHTS
        for start, batch in store.batches(kind, block, ["weight"]) if len(weights) else ():
            weights[start : start + len(batch)] = batch[0].to_numpy() / store.mean_weight
        return Sparse(indptr, store.arrays(kind, block, neighbor=np.uint32)["neighbor"], weights)

    far_degrees = store.arrays("cut", block, neighbors=np.int32)["neighbors"]
    cut = sparse("cut")
    far, places = number_halo(cut.indices)
    border = find_border(cut.indptr, places, far, np.array([info.start for info in store.blocks], np.uint32))
    return BlockEdges(
        sparse("inner"), cut._replace(indices=places), far_degrees, store.mean_weight, far, border
    )


def load_halo_positions(block: int, store: Store) -> np.ndarray:
    """As `BlockEdges.far`."""
    return number_halo(store.arrays("cut", block, neighbor=np.uint32)["neighbor"])[0]


def load_kinds(block: int, store: Store) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each inner and of each cut edge end. Both are empty in a graph with one kind."""
    if len(store.kinds) < 2:
        return np.empty(0, np.uint8), np.empty(0, np.uint8)
    return store.arrays("inner", block, kind=np.uint8)["kind"], store.arrays("cut", block, kind=np.uint8)[
        "kind"
    ]
