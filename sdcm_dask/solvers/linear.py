"""Linear systems on the graph, solved as quadratic problems by the one solver."""

from collections.abc import Iterable, Iterator

import numpy as np

from sdcm_dask.kernels.family import Quadratic
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Solution, Variant, solve_variants
from sdcm_dask.solvers.admm.stop import Stop


def solve_linear(
    tasks: Tasks,
    problems: list[Handle],
    curvatures: list[Handle],
    right_sides: Iterable[list[Handle]],
    lam: float,
    stop: Stop,
) -> Iterator[Solution]:
    """Solve (Q + H) b = r for each right-hand side r, and yield solutions whose `offsets` are b.

    Q = 2 lam L + 2 diag(gamma) is the Hessian of the problems' penalty, and H = diag(curvatures). In each
    block, the curvatures and r have a value for each row of the problem, and a node's rows are added up.
    """
    variants = (
        Variant(tasks.map("linear-system", Quadratic, right_side, curvatures), Point(np.empty(0)))
        for right_side in right_sides
    )
    return solve_variants(
        tasks, tasks.map("drop-terms", _without_terms, problems), variants, Penalty(lam, 0.0), stop
    )


def _without_terms(problem: Problem) -> Problem:
    return problem._replace(features=np.empty((len(problem.rows), 0), np.float32))
