"""Standard errors and the bias correction, against statsmodels and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import sdcm_dask as sdcm
from tests.helpers import adjacency, offset_penalty

TERMS = ["age", "spend"]


def precision(size, edges, lam, gamma):
    return 2 * offset_penalty(adjacency(pd.DataFrame({"id": range(size)}), edges), lam, gamma)


@pytest.fixture(scope="module")
def lattice():
    """A synthetic triangular lattice with offsets from the prior. A fifth of the labels are missing."""
    rng, side = np.random.default_rng(0), 20
    grid = np.arange(side**2).reshape(side, side)
    ends = [(grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1]), (grid[1:, 1:], grid[:-1, :-1])]
    edges = pd.concat(pd.DataFrame({"src": a.ravel(), "dst": b.ravel()}) for a, b in ends)
    root = np.linalg.cholesky(precision(side**2, edges, 0.3, 0.01))
    age, spend = rng.normal(40, 10, side**2), rng.exponential(100, side**2)
    log_odds = (age - 40) / 8 - spend / 200 + np.linalg.solve(root.T, rng.standard_normal(side**2))
    label = np.where(rng.random(side**2) < 0.8, rng.random(side**2) < expit(log_odds), np.nan)
    weight = rng.integers(1, 4, side**2)
    return pd.DataFrame(
        {"id": grid.ravel(), "label": label, "age": age, "spend": spend, "weight": weight}
    ), edges


def prepare(lattice, **options):
    return sdcm.prepare(*lattice, id="id", label="label", features=TERMS, **options)


def dense_intervals(nodes, edges, lam, gamma, alpha):
    """The corrected estimate and its standard errors, from the exact inverse of the whole Hessian."""
    size, seen, label = len(nodes), nodes["label"].notna().to_numpy(), nodes["label"].fillna(0).to_numpy()
    design = np.column_stack([np.eye(size), np.ones(size), nodes[TERMS]])
    penalty = np.diag(np.append(np.zeros(size + 1), 2 * alpha * nodes[TERMS].var(ddof=0)))
    penalty[:size, :size] = precision(size, edges, lam, gamma)
    points, masses = np.polynomial.hermite_e.hermegauss(40)
    masses, solution, variance = masses / masses.sum(), np.zeros(design.shape[1]), np.zeros(size)
    for _ in range(25):
        p = expit((design @ solution)[:, None] + np.outer(np.sqrt(variance), points))
        hessian = design.T * (seen * (p * (1 - p) @ masses)) @ design + penalty
        step = np.linalg.solve(hessian, design.T @ (seen * (p @ masses - label)) + penalty @ solution)
        solution, variance = solution - step, np.diag(np.linalg.inv(hessian[:size, :size]))
    assert np.abs(step).max() < 1e-5
    return solution[size:], np.sqrt(np.diag(np.linalg.inv(hessian))[size:])


@pytest.mark.parametrize("sample_weight", [None, "weight"])
def test_logit_matches_statsmodels_and_weights_are_frequencies(lattice, sample_weight):
    model = sdcm.Logit(alpha=0, intervals=True).fit(prepare(lattice, sample_weight=sample_weight, blocks=2))
    rows = lattice[0].dropna()
    rows = rows.loc[rows.index.repeat(rows[sample_weight] if sample_weight else 1)]
    peer = sm.Logit(rows["label"], sm.add_constant(rows[TERMS])).fit(disp=False)
    table = model.summary().table
    np.testing.assert_allclose(table["corrected"], peer.params, rtol=1e-3)
    np.testing.assert_allclose(table["std_error"], peer.bse, rtol=1e-4)
    np.testing.assert_allclose(table[["lower", "upper"]], peer.conf_int(), rtol=1e-3)
    np.testing.assert_allclose(table["odds_ratio"][1:], np.exp(peer.params[1:]), rtol=1e-4)
    np.testing.assert_allclose(table["marginal_effect"][1:], peer.get_margeff().margeff, rtol=1e-3)


@pytest.mark.parametrize("lam", [1, 0.1])
def test_llgr_matches_a_dense_computation(lattice, lam):
    corrected, std_error = dense_intervals(*lattice, lam, gamma=0.01, alpha=0.05)
    table = sdcm.LLGR(lam, gamma=0.01, intervals=True).fit(prepare(lattice)).coefficients_
    np.testing.assert_allclose(table["corrected"], corrected, rtol=0.01)
    np.testing.assert_allclose(table["std_error"], std_error, rtol=0.01)
    assert table["estimate"][1] < 0.92 * corrected[1]


def test_blocks_do_not_change_the_intervals(lattice):
    one, four = (sdcm.LLGR(intervals=True).fit(prepare(lattice, blocks=n)).coefficients_ for n in (1, 4))
    pd.testing.assert_frame_equal(one, four, rtol=2e-3)


@pytest.mark.validate
def test_a_cluster_gives_the_same_intervals(lattice, request):
    here = sdcm.LLGR(intervals=True).fit(prepare(lattice, blocks=2)).coefficients_
    request.getfixturevalue("client")
    there = sdcm.LLGR(intervals=True).fit(prepare(lattice, blocks=2)).coefficients_
    pd.testing.assert_frame_equal(here, there, rtol=1e-6)
