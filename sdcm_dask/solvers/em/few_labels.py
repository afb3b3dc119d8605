"""Two corrections of what the sampler sees, without which one class swallows groups that have few labels.

Edges between communities mostly join classes at random, so together they pull every group toward the largest class.
And a node's offsets have absorbed its label in every class, so that the label hardly tells the classes apart.
"""

import numpy as np

from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.kernels import gibbs
from sdcm_dask.kernels.newton.lanes import neighbor_sums
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.em.state import BlockClasses, Mixture

_FEW = 0.5


def has_few_labels(labeled: int, nodes: int) -> bool:
    """With more, the labels outweigh both faults, and the sampler sees the model as it is."""
    return labeled < _FEW * nodes


def outward_weights(
    tasks: Tasks, problems: list[Handle], communities: list[Handle], far_rescale: list[Handle] | None
) -> list[Handle]:
    """Each node's sum of the normalised weights e_ij of its edges to other communities."""
    absent = [None] * len(problems)
    far = absent if far_rescale is None else exchange(tasks, problems, communities)
    return tasks.map("outward-weights", _outward, problems, communities, far, far_rescale or absent)


def chance_pulls(mixture: Mixture, blocks: list[Handle]) -> np.ndarray | None:
    """How strongly an edge of weight 1 to a random other community pulls toward each class."""
    if mixture.outward is None:
        return None
    held = np.sum(mixture.tasks.run("outward-shares", _outward_mass, blocks, mixture.outward), axis=0)
    return mixture.classes.coupling * held / held.sum() if held.any() else None


def with_neighbors_offsets(mixture: Mixture, blocks: list[Handle]) -> list[Handle]:
    """With each offset where the neighbours in its class would put it, if the node had no label."""
    tasks = mixture.tasks
    halos = exchange(tasks, mixture.problems, tasks.extract("class-halo", _pulls, blocks))
    return tasks.map(
        "neighbours-offsets",
        _moved,
        mixture.problems,
        blocks,
        halos,
        lam=mixture.penalty.lam,
        threads=tasks.threads_each(len(blocks)),
    )


def _outward(
    problem: Problem, communities: np.ndarray, far: np.ndarray | None, far_rescale: np.ndarray | None
) -> np.ndarray:
    (inner, scale, cut), rescale = problem.edges[:3], gibbs.rescale(problem.edges)
    total = scale * (inner.where(inner.spread(communities) != communities[inner.indices]) @ (scale * rescale))
    if far is not None and far_rescale is not None:
        total += cut.where(cut.spread(communities) != far[cut.indices]) @ far_rescale
    return (rescale * total).astype(np.float32)


def _outward_mass(state: BlockClasses, outward: np.ndarray) -> np.ndarray:
    return state.membership.astype(np.float64) @ outward


def _pulls(state: BlockClasses) -> np.ndarray:
    """The offsets times the class probabilities, then those probabilities."""
    return np.vstack([state.membership * state.offsets, state.membership], dtype=np.float32)


def _moved(problem: Problem, state: BlockClasses, halo: np.ndarray, lam: float, threads: int) -> BlockClasses:
    pulled, held = np.split(neighbor_sums(problem.edges, _pulls(state), halo, threads), 2)
    held = lam * held + problem.gamma
    return state._replace(offsets=np.divide(lam * pulled, held, out=np.zeros(held.shape), where=held > 0))
