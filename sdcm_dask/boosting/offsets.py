"""LLGR's offsets as the trees see them, and each kind of link's part in them."""

import numpy as np

from sdcm_dask.graph.loading.edges import load_kinds
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit

Array = np.ndarray


def with_left_out(problem: Problem, offsets: Array, left_out: Array) -> Array:
    """Each labelled node's offset is replaced by its left-out one."""
    offsets = offsets.copy()
    offsets[problem.rows] = left_out
    return offsets


def offsets_as_fit(columns: Array, slope: float) -> BlockFit:
    """The scores' offsets: the last of the graph's columns, calibrated."""
    return BlockFit(slope * columns[-1:].astype(np.float64) + 0.0, np.ones((1, columns.shape[1]), np.float32))


def kind_pulls(
    tasks: Tasks, store: Store, problems: list[Handle], offsets: list[Handle], lam: float
) -> list[Handle]:
    """For each block, kinds by nodes. Without a label, a node's offset is the sum of its neighbours' pulls."""
    shared = {"halo": exchange(tasks, offsets), "store": store, "lam": lam}
    return tasks.map("kind-pulls", _pulls, store.numbers, problems, offsets, **shared)


def _pulls(block: int, problem: Problem, offsets: Array, halo: Array, store: Store, lam: float) -> Array:
    edges = problem.edges
    kinds = load_kinds(block, store)
    sums = []
    for kind in range(len(store.kind_names)):
        inner, cut = (
            sparse.where(of_ends == kind) if len(of_ends) else sparse
            for sparse, of_ends in zip((edges.inner, edges.cut), kinds, strict=True)
        )
        sums.append(edges.scale * (inner @ (edges.scale * offsets)) + cut @ halo)
    pulls = lam * np.array(sums) / (lam * (edges.inner_degree + edges.cut_degree) + problem.gamma)
    return pulls[:, : store.blocks[block].nodes].astype(np.float32)
