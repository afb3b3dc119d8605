"""Fit a logit in which the log-odds of weakly linked nodes are flatter.

What the controls do not know of a node's offset is noise, and noise flattens a logit. A node with few links has more
of it. So its log-odds are divided by sqrt(1 + t / h), where h says how firmly its links hold it, and t is chosen by
the likelihood. Otherwise, any feature that goes with the number of links would seem to have an effect.
"""

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Solution
from sdcm_dask.solvers.regression import regress

_NOISES = (0.2, 0.5, 1.5, 5.0, 15.0)
_LEAST_HOLD, _COMPONENT_HOLD = 0.1, 5.0  # In mean degrees. The second is LLGR's default kappa over its lam.
_TOL = 1e-5


def fit_attenuated(
    tasks: Tasks,
    store: Store,
    linked: list[Handle],
    regressions: list[Handle],
    alpha: float,
    start: np.ndarray,
) -> tuple[list[Handle], Solution]:
    """The `regressions` with each row times its factor, and their optimum. `linked` has their rows' edges."""
    mean = sum(tasks.run("sum-degrees", _degree_sum, linked)) / store.size
    holds = tasks.map("node-holds", _holds, store.numbers, linked, store=store, mean=mean or 1.0)
    best = regressions, regress(tasks, regressions, alpha, start, _TOL)
    for noise in _NOISES if mean else ():
        flattened = tasks.map("attenuate", _attenuated, regressions, holds, noise=noise)
        found = regress(tasks, flattened, alpha, best[1].coefficients, _TOL)
        if found.objective >= best[1].objective:
            break
        best = flattened, found
    return best


def _degree_sum(problem: Problem) -> float:
    return float(problem.edges.inner_degree.sum() + problem.edges.cut_degree.sum())


def _holds(block: int, problem: Problem, store: Store, mean: float) -> np.ndarray:
    sizes = store.arrays("nodes", block, component_size=np.float64)["component_size"][problem.rows]
    degrees = (problem.edges.inner_degree + problem.edges.cut_degree)[problem.rows]
    return degrees / mean + _LEAST_HOLD + _COMPONENT_HOLD / sizes


def _attenuated(problem: Problem, holds: np.ndarray, noise: float) -> Problem:
    """A node of the mean degree keeps about its size, so that the ridge keeps its meaning."""
    factors = np.sqrt((1 + noise) / (1 + noise / holds))
    return problem._replace(features=np.multiply(problem.columns, factors, dtype=np.float32).T)
