"""Fit a logit in which the log-odds of weakly linked nodes are flatter.

What the controls do not know of a node's offset is noise, and noise flattens a logit. A node with few links has more
of it. So its log-odds are divided by sqrt(1 + t / h), where h says how firmly its links hold it, and t is chosen by
the likelihood. Otherwise, any feature that goes with the number of links would seem to have an effect.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.admm.algorithm import Solution
from sdcm_dask.solvers.regression import regress

_NOISES = (0.2, 0.5, 1.5, 5.0, 15.0)
_LEAST_HOLD, _COMPONENT_HOLD = 0.1, 5.0  # In mean degrees. The second is LLGR's default kappa over its lam.
_TOL = 1e-5


class Attenuated(NamedTuple):
    """Regressions with each row times its factor, and their optimum."""

    problems: list[Handle]
    factors: Sequence[Handle | None]
    solution: Solution


def fit_attenuated(data: FitData, regressions: list[Handle], start: np.ndarray) -> Attenuated:
    tasks, store, alpha = data.tasks, data.store, data.penalty.alpha
    mean = sum(tasks.run("sum-degrees", _degree_sum, data.problems)) / store.size
    holds = tasks.map("node-holds", _holds, store.numbers, data.problems, store=store, mean=mean or 1.0)
    best = Attenuated(regressions, [None] * len(regressions), regress(tasks, regressions, alpha, start, _TOL))
    for noise in _NOISES if mean else ():
        factors = tasks.map("attenuation", _factors, holds, noise=noise)
        flattened = tasks.map("attenuate", _scaled, regressions, factors)
        found = regress(tasks, flattened, alpha, best.solution.coefficients, _TOL)
        if found.objective >= best.solution.objective:
            break
        best = Attenuated(flattened, factors, found)
    return best


def _degree_sum(problem: Problem) -> float:
    return float(problem.edges.inner_degree.sum() + problem.edges.cut_degree.sum())


def _holds(block: int, problem: Problem, store: Store, mean: float) -> np.ndarray:
    sizes = store.arrays("nodes", block, component_size=np.float64)["component_size"][problem.rows]
    degrees = (problem.edges.inner_degree + problem.edges.cut_degree)[problem.rows]
    return degrees / mean + _LEAST_HOLD + _COMPONENT_HOLD / sizes


def _factors(holds: np.ndarray, noise: float) -> np.ndarray:
    """A node of the mean degree keeps about its size, so that the ridge keeps its meaning."""
    return np.sqrt((1 + noise) / (1 + noise / holds))


def _scaled(problem: AnyProblem, factors: np.ndarray) -> AnyProblem:
    return problem.scaled(factors)
