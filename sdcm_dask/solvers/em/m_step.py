"""The M-step: one weighted LLGR problem for each class, on the solver that LLGR uses."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.kernels.gibbs import same_class
from sdcm_dask.kernels.newton.lanes import products
from sdcm_dask.kernels.problem import Edges, Problem
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.admm.algorithm import Point, solve
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.em.state import BlockClasses, Mixture, Posterior

_LEAST_WEIGHT = np.float32(1e-6)  # Keeps the intercept finite in a class that is empty or has one label.


class MStep(NamedTuple):
    """The result of an M-step."""

    coefficients: np.ndarray
    blocks: list[Handle]
    """A `BlockClasses` for each block."""
    objective: float
    converged: bool
    schur: np.ndarray
    """Each class's curvature in W."""


def m_step(mixture: Mixture, posteriors: list[Handle], coefficients: np.ndarray, stop: Stop) -> MStep:
    """Start from `coefficients` and the posteriors' offsets. One class's edge weights exist at a time."""
    tasks, solutions = mixture.tasks, []
    for which, start in enumerate(coefficients):
        offsets = tasks.extract("class-offsets", partial(_row, name="offsets", which=which), posteriors)
        problems = class_problems(mixture, posteriors, which)
        solutions.append(solve(tasks, problems, mixture.penalty, Point(start, offsets), stop))
        del problems
    return MStep(
        np.array([solution.coefficients for solution in solutions]),
        tasks.map("class-state", _with_offsets, posteriors, *(solution.offsets for solution in solutions)),
        sum(solution.objective for solution in solutions),
        all(solution.converged for solution in solutions),
        np.array([solution.schur for solution in solutions]),
    )


def class_problems(mixture: Mixture, posteriors: list[Handle], which: int) -> list[Handle]:
    """The blocks' problems with node weights w_i q(z_i = t) and edge weights a_ij q(z_i = z_j = t)."""
    tasks = mixture.tasks
    halos: list[Handle] = [None] * len(posteriors)
    if len(posteriors) > 1 and not mixture.independent:
        members = tasks.extract("class-halo", partial(_row, name="membership", which=which), posteriors)
        halos = exchange(tasks, mixture.problems, members)
    return tasks.map(
        "class-problem",
        _weighted,
        mixture.problems,
        posteriors,
        halos,
        which=which,
        threads=tasks.threads_each(len(posteriors)),
    )


def _weighted(
    problem: Problem, posterior: Posterior, halo: np.ndarray | None, which: int, threads: int
) -> Problem:
    membership, loss = posterior.state.membership[which], problem.labels
    loss = loss._replace(weights=loss.weights * np.maximum(membership[problem.rows], _LEAST_WEIGHT))
    inner, cut = problem.edges.inner, problem.edges.cut
    if not len(inner.indices) and not len(cut.indices):
        return problem._replace(loss=loss)
    together = same_class(inner, *posterior[2:], which, threads)
    inner = inner.times(np.maximum(together, _LEAST_WEIGHT, out=together))
    if halo is not None:
        together = cut.spread(membership)
        together *= halo[cut.indices]
        cut = cut.times(np.maximum(together, _LEAST_WEIGHT, out=together))
    scale = problem.edges.scale
    degree = scale * products(inner, scale[None], threads)[0]
    return problem._replace(loss=loss, edges=Edges(inner, scale, cut, degree, cut.row_sums(), problem.border))


def _row(posterior: Posterior, name: str, which: int) -> np.ndarray:
    return getattr(posterior.state, name)[which]


def _with_offsets(posterior: Posterior, *offsets: np.ndarray) -> BlockClasses:
    return posterior.state._replace(offsets=np.stack(offsets))
