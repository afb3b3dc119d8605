"""Linear systems in the penalty's matrix, against a dense solve."""

import numpy as np
import pytest

import sdcm_dask as sdcm
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.linear import solve_linear
from sdcm_dask.solvers.problems import Prior, load_problems
from tests.helpers import adjacency, offset_penalty, small_tables

NODES, LINKS = small_tables()
PENALTY = offset_penalty(adjacency(NODES, LINKS))
SEEN = NODES["y"].notna().to_numpy()
AMOUNTS = 40 + 3 * NODES["a"].to_numpy() + 10 * np.random.default_rng(1).normal(size=(4, len(NODES)))


def ids_of(store, block):
    return store.read("nodes", block, ["id"])["id"].to_numpy()


@pytest.mark.parametrize("blocks", [1, 4])
def test_linear_systems_match_a_dense_solve(blocks):
    graph = sdcm.prepare(NODES, LINKS, id="id", label="y", blocks=blocks)
    tasks, store, curvature = Tasks(), graph._store, np.where(SEEN, NODES["b"] ** 2, 0)
    problems = load_problems(tasks, store, Prior(0.001, 0.5, True))

    def on_rows(block, problem: Problem, values):
        return values[ids_of(store, block)[problem.rows]]

    curvatures, *sides = (
        tasks.map("rows", on_rows, store.numbers, problems, values=v) for v in (curvature, *AMOUNTS)
    )
    found = solve_linear(tasks, problems, curvatures, sides, 0.1, Stop(1e-7, 500))
    order = np.concatenate([ids_of(store, block) for block in store.numbers])
    for solution, side in zip(found, AMOUNTS, strict=True):
        expected = np.linalg.solve(2 * PENALTY + np.diag(curvature), side * SEEN)
        np.testing.assert_allclose(
            np.concatenate(tasks.gather(solution.point.offsets)), expected[order], rtol=1e-5, atol=1e-4
        )
