"""Regressions on the rows of a graph's problems, without its edges."""

import numpy as np

from sdcm_dask.kernels.choices.problem import AnyProblem, ChoiceProblem
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.problem import Edges, Penalty, Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Solution, solve
from sdcm_dask.solvers.admm.stop import Stop

_MOST_ROUNDS = 200


def regression(features: np.ndarray, loss: Loss) -> Problem:
    """A problem in which each row is a node whose offset keeps its starting value."""
    rows, nodes = len(features), max(len(features), 1)
    return Problem(
        features,
        np.arange(rows, dtype=np.uint32),
        loss,
        Edges.none(nodes),
        np.zeros(nodes),
        np.zeros(nodes, bool),
    )


def without_edges(problem: AnyProblem, column: np.ndarray | None = None) -> AnyProblem:
    """The `regression` on a problem's terms and, as a last term, on `column`."""
    if isinstance(problem, ChoiceProblem):
        return problem.regression(column)
    features = problem.features
    if column is not None:
        features = np.vstack([problem.columns, column], dtype=np.float32).T
    return regression(features, problem.labels)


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
    offsets = fixed and tasks.map("fix-offsets", _as_offsets, problems, fixed)
    problems = tasks.map("fix-offsets", _with_fixed, problems, fixed) if fixed else problems
    return solve(
        tasks, problems, Penalty(0.0, alpha), Point(start, offsets), Stop(tol, min(max_rounds, _MOST_ROUNDS))
    )


def _as_offsets(problem: AnyProblem, fixed: np.ndarray) -> np.ndarray:
    """A row of a yes/no regression is a node, and so its offset holds the fixed part."""
    return fixed if isinstance(problem, Problem) and len(fixed) else problem.zero_offsets()


def _with_fixed(problem: AnyProblem, fixed: np.ndarray) -> AnyProblem:
    return (
        problem if isinstance(problem, Problem) else problem._replace(loss=problem.loss._replace(fixed=fixed))
    )
