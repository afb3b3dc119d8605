"""Multiply vectors on the nodes by the edge weights A of the blocks' problems."""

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
        self.squared = tasks.map("square-edges", _squared, self.edges, repeats=len(store.kinds) > 1)

    def once(self, vectors: list[Handle], squared: bool = False) -> list[Handle]:
        """A times the vectors. With `squared`, each entry of A is squared first."""
        halos = exchange(self.tasks, self.edges, vectors, np.float32)
        edges = self.squared if squared else self.edges
        threads = self.tasks.threads_each(len(vectors))
        return self.tasks.map("neighbour-sums", neighbor_sums, edges, vectors, halos, threads=threads)


def _squared(edges: Edges, repeats: bool) -> Edges:
    """Each weight squared. With `repeats`, several kinds may link a pair, and their weights are added first."""
    inner, cut = (
        part.merged_squares() if repeats else part._replace(weights=part.weights**2)
        for part in (edges.inner, edges.cut)
    )
    return edges._replace(inner=inner, scale=edges.scale**2, cut=cut)
