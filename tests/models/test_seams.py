"""What later models build on: another family, several observations of a node, and linear systems."""

import numpy as np
import pytest

import sdcm_dask as sdcm
from sdcm_dask.fitting.fit import fit_result, record
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.store import Observations, Store
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.logistic import LOGISTIC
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
"""Four measurements of each node."""


class Gaussian(Family):
    def derivatives(self, outcomes, weights, eta):
        return weights @ (eta - outcomes) ** 2 / 2, weights * (eta - outcomes), weights

    def log_likelihood(self, outcomes, eta):
        return -((eta - outcomes) ** 2) / 2

    def probability(self, eta):
        return eta

    def start(self, mean):
        return mean

    def metrics(self, outcomes, weights, predicted):
        return {"squared_error": np.average((predicted - outcomes) ** 2, weights=weights)}


def ids_of(store, block):
    return store.read("nodes", block, ["id"])["id"].to_numpy()


def fit_amounts(blocks, amounts, weight=1.0, hide=None):
    """Fit the Gaussian family to a row of `amounts` for each observation of the labelled nodes."""

    class Measured(Store):
        def observations(self, block):
            node = super().observations(block).node
            outcome = amounts[:, ids_of(self, block)[node]].T.ravel()
            return Observations(node.repeat(len(amounts)), outcome, np.full(len(outcome), weight))

    graph = sdcm.prepare(NODES, LINKS, id="id", label="y", blocks=blocks)
    spec = Spec.of("llgr", sdcm.LLGR(tol=1e-7).get_params(), Gaussian())
    return fit_result(spec, sdcm.Graph(Measured(**vars(graph._store))), hide, None, None, record)


def dense_means(result, amounts, seen=SEEN):
    encoding = result.recipe.encoding
    terms = (NODES[["a", "b"]].to_numpy() - encoding.center) / encoding.scale
    design = np.column_stack([np.ones(len(NODES)), terms, np.eye(len(NODES))])
    hessian = len(amounts) * design[seen].T @ design[seen]
    hessian[1:3, 1:3] += 2 * 0.05 * np.eye(2)
    hessian[3:, 3:] += 2 * PENALTY
    return design @ np.linalg.solve(hessian, design[seen].T @ amounts.sum(0)[seen])


def fitted_means(result):
    model = sdcm.LLGR()
    model._fit = result
    return model.predict_proba().compute().sort_values("id")["probability"]


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("rows", [1, 4])
def test_a_gaussian_family_matches_a_dense_solve(blocks, rows):
    result = fit_amounts(blocks, AMOUNTS[:rows])
    assert result.manifest.converged and result.manifest.blocks == blocks
    np.testing.assert_allclose(fitted_means(result), dense_means(result, AMOUNTS[:rows]), atol=1e-4)


def test_held_out_observations_are_judged_by_the_family():
    hidden = NODES["id"].to_numpy() % 3 == 0
    result = fit_amounts(4, AMOUNTS, hide=NODES["id"][hidden])
    errors = (AMOUNTS - dense_means(result, AMOUNTS, SEEN & ~hidden))[:, SEEN & hidden]
    assert result.manifest.held_out["squared_error"] == pytest.approx((errors**2).mean(), rel=1e-5)


@pytest.mark.parametrize("blocks", [1, 4])
def test_repeated_rows_converge_as_fast_as_their_weight(blocks):
    repeated = fit_amounts(blocks, AMOUNTS)
    weighted = fit_amounts(blocks, AMOUNTS.mean(0, keepdims=True), weight=len(AMOUNTS))
    assert repeated.manifest.converged and repeated.manifest.rounds <= weighted.manifest.rounds + 1
    np.testing.assert_allclose(fitted_means(repeated), fitted_means(weighted), atol=1e-4)


@pytest.mark.parametrize("blocks", [1, 4])
def test_linear_systems_match_a_dense_solve(blocks):
    graph = sdcm.prepare(NODES, LINKS, id="id", label="y", blocks=blocks)
    tasks, store, curvature = Tasks(), graph._store, np.where(SEEN, NODES["b"] ** 2, 0)
    problems = load_problems(tasks, store, LOGISTIC, Prior(0.001, 0.5, True))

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
