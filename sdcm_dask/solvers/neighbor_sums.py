"""Multiply vectors on the nodes by the edge weights A of the blocks' problems."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter

import numpy as np

from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.newton.lanes import neighbor_sums
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.runtime.tasks import Handle, Tasks


class NeighborSums:
    """Each block has its part of the vectors as the rows of an array."""

    def __init__(self, tasks: Tasks, store: Store, problems: list[Handle]) -> None:
        self.tasks, self.edges = tasks, tasks.map("take-edges", attrgetter("edges"), problems)
        self.square = partial(_squared, repeats=len(store.kinds) > 1)
        """Squares a block's weights. Tasks do that for themselves, so that no second set of edges is kept."""

    def once(self, vectors: list[Handle], squared: bool = False) -> list[Handle]:
        """A times the vectors. With `squared`, each entry of A is squared first."""
        halos = exchange(self.tasks, self.edges, vectors, np.float32)
        shared = {
            "change": self.square if squared else None,
            "threads": self.tasks.threads_each(len(vectors)),
        }
        return self.tasks.map("neighbour-sums", _sums, self.edges, vectors, halos, **shared)


def _sums(
    edges: Edges, vectors: np.ndarray, halo: np.ndarray, change: Callable[[Edges], Edges] | None, threads: int
) -> np.ndarray:
    return neighbor_sums(change(edges) if change else edges, vectors, halo, threads)


def _squared(edges: Edges, repeats: bool) -> Edges:
    """Each weight squared. With `repeats`, several kinds may link a pair, and their weights are added first."""
    inner, cut = (
        part.merged_squares() if repeats else part._replace(weights=part.weights**2)
        for part in (edges.inner, edges.cut)
    )
    return edges._replace(inner=inner, scale=edges.scale**2, cut=cut)
