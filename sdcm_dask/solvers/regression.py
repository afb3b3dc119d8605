"""Regressions on the rows of a graph's problems, without its edges."""

from typing import Any

import numpy as np

from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Solution, solve
from sdcm_dask.solvers.admm.stop import Stop

_MOST_ROUNDS = 200


def without_edges(problem: AnyProblem, column: np.ndarray | None = None) -> AnyProblem:
    """The regression on a problem's terms and, with a last coefficient, on `column`."""
    return problem.regression(column)


def regress(
    tasks: Tasks,
    problems: list[Handle],
    alpha: float,
    start: np.ndarray,
    tol: float,
    fixed: list[Handle] | None = None,
    max_rounds: int = _MOST_ROUNDS,
) -> Solution:
    """Fit regressions. `fixed` has a number for each row, which is added to its predictor."""
    problems = tasks.map("fix-offsets", _with_fixed, problems, fixed) if fixed else problems
    return solve(tasks, problems, Penalty(0.0, alpha), Point(start), Stop(tol, min(max_rounds, _MOST_ROUNDS)))


def _with_fixed(problem: Any, fixed: np.ndarray) -> Any:
    return problem._replace(loss=problem.loss._replace(fixed=fixed))
