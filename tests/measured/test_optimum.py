"""The three outcomes against statsmodels, and against their objectives written out for SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from statsmodels.miscmodels.ordinal_model import OrderedModel

import sdcm_dask as sdcm
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.ordered import Cumulative, OrderedProblem
from tests.helpers import adjacency, offset_penalty, scores_of
from tests.measured.planted import LABELS, LINKS, NODES, graph_of, plain_loss, planted, prepare

ROWS = NODES.dropna()


def statsmodels_fit(outcome, rows, terms, **errors):
    if outcome == "continuous":
        return sm.OLS(rows["amount"], sm.add_constant(terms)).fit(**errors)
    if outcome == "count":
        return sm.Poisson(rows["cases"], sm.add_constant(terms), exposure=rows["people"]).fit(
            disp=0, **errors
        )
    return OrderedModel(rows["grade"], terms, distr="logit").fit(
        method="bfgs", gtol=1e-8, maxiter=500, disp=0
    )


def separate_optimum(outcome, groups=False):
    terms = NODES[["a", "b"]].to_numpy()
    constants = pd.get_dummies(NODES["group"]).to_numpy(float) if groups else np.ones((len(NODES), 1))
    design = np.column_stack([(terms - terms.mean(0)) / terms.std(0), constants, np.eye(len(NODES))])
    penalty = np.zeros((design.shape[1],) * 2)
    penalty[:2, :2], penalty[-len(NODES) :, -len(NODES) :] = (
        0.05 * np.eye(2),
        offset_penalty(adjacency(NODES, LINKS)),
    )
    cuts, seen = 2 * (outcome == "ordinal"), design[ROWS.index]

    def objective(point):
        widths, rest = np.exp(point[:cuts]), point[cuts:]
        loss, slopes, of_cuts = plain_loss(outcome, ROWS, seen @ rest, np.cumsum(widths))
        of_widths = np.cumsum(of_cuts[::-1])[::-1] * widths
        return loss + rest @ penalty @ rest, np.append(of_widths, seen.T @ slopes + 2 * penalty @ rest)

    limits = {"ftol": 0, "gtol": 1e-9, "maxiter": 5000, "maxcor": 40}
    found = minimize(objective, np.zeros(cuts + design.shape[1]), jac=True, method="L-BFGS-B", options=limits)
    return found.fun, found.x[cuts : cuts + 2] / terms.std(0)


@pytest.mark.parametrize("outcome", LABELS)
def test_glm_matches_statsmodels(outcome):
    model = sdcm.GLM(alpha=0, intervals=True, errors="classical").fit(graph_of(outcome, 8))
    table, peer = model.coefficients_.set_index("term"), statsmodels_fit(outcome, ROWS, ROWS[["a", "b"]])
    np.testing.assert_allclose(table.loc[["a", "b"], "estimate"], peer.params[["a", "b"]], rtol=1e-3)
    np.testing.assert_allclose(table.loc[["a", "b"], "std_error"], peer.bse[["a", "b"]], rtol=1e-3)
    first = "0.0/1.0" if outcome == "ordinal" else "const"
    np.testing.assert_allclose(
        table.iloc[0][["estimate", "std_error"]], [peer.params[first], peer.bse[first]], rtol=1e-3
    )
    statistics = sdcm.regression_table(model).statistics.iloc[0]
    np.testing.assert_allclose(statistics[["log_likelihood", "aic"]], [peer.llf, peer.aic], rtol=1e-6)
    scores = scores_of(model).loc[ROWS["id"]]
    predicted = scores.filter(regex="^probability_") if outcome == "ordinal" else scores["prediction"]
    np.testing.assert_allclose(predicted, peer.predict(), rtol=1e-3)


@pytest.mark.parametrize("outcome", ["continuous", "count"])
def test_robust_and_clustered_errors_match_statsmodels(outcome):
    table = sdcm.GLM(alpha=0, intervals=True).fit(prepare(outcome, cluster="group")).coefficients_
    robust = statsmodels_fit(outcome, ROWS, ROWS[["a", "b"]], cov_type="HC0")
    clustered = statsmodels_fit(
        outcome, ROWS, ROWS[["a", "b"]], cov_type="cluster", cov_kwds={"groups": ROWS["group"]}
    )
    np.testing.assert_allclose(table["robust_std_error"], robust.bse, rtol=1e-3)
    np.testing.assert_allclose(table["std_error"], clustered.bse, rtol=1e-3)


def test_effects_match_statsmodels_and_differences():
    effects = sdcm.GLM(alpha=0, intervals=True).fit(graph_of("count")).effects_.set_index("term")
    peer = statsmodels_fit("count", ROWS, ROWS[["a", "b"]])
    np.testing.assert_allclose(effects["effect"], peer.params[["a", "b"]] * peer.predict().mean(), rtol=1e-3)
    effects = sdcm.GLM(alpha=0, intervals=True, errors="classical").fit(graph_of("ordinal")).effects_
    peer = statsmodels_fit("ordinal", ROWS, terms := ROWS[["a", "b"]])

    def effect(parameters):
        moved = [
            peer.model.predict(parameters, terms.to_numpy() + np.array([step, 0])) for step in (1e-4, -1e-4)
        ]
        return (moved[0] - moved[1]).mean(0) / 2e-4

    point = peer.params.to_numpy()
    gradient = np.array(
        [(effect(point + step) - effect(point - step)) / 2e-4 for step in 1e-4 * np.eye(len(point))]
    )
    own = effects.query("term == 'a'")
    np.testing.assert_allclose(own["effect"], effect(point), rtol=1e-3)
    np.testing.assert_allclose(
        own["std_error"], np.sqrt(np.diag(gradient.T @ peer.cov_params() @ gradient)), rtol=5e-3
    )


@pytest.mark.parametrize("outcome", LABELS)
def test_llgr_reaches_a_separate_optimum(outcome):
    objective, slopes = separate_optimum(outcome)
    for blocks in (1, 8):
        model = sdcm.LLGR().fit(graph_of(outcome, blocks))
        assert model.objective_ == pytest.approx(objective, rel=1e-6)
        unit = ROWS["amount"].std(ddof=0) if outcome == "continuous" else 1
        np.testing.assert_allclose(model.coefficients_["estimate"][-2:], unit * slopes, rtol=1e-3)


@pytest.mark.parametrize("outcome", LABELS)
def test_fixed_effects_are_a_term_for_each_group(outcome):
    graph = prepare(outcome, fixed_effects="group", blocks=2)
    table = sdcm.GLM(alpha=0, intervals=True, errors="classical").fit(graph).coefficients_.set_index("term")
    dummies = pd.get_dummies(ROWS["group"], drop_first=True, prefix="g", dtype=float)
    peer = statsmodels_fit(outcome, ROWS, ROWS[["a", "b"]].join(dummies))
    np.testing.assert_allclose(table.loc[["a", "b"], "estimate"], peer.params[["a", "b"]], rtol=1e-3)
    np.testing.assert_allclose(table.loc[["a", "b"], "std_error"], peer.bse[["a", "b"]], rtol=0.02)
    assert sdcm.LLGR().fit(graph).objective_ == pytest.approx(separate_optimum(outcome, True)[0], rel=1e-5)


@pytest.mark.parametrize("make", [sdcm.GLM, sdcm.LLGR])
def test_two_ordered_levels_are_a_yes_or_no(make):
    nodes = NODES.assign(grade=(NODES["grade"] > 1).where(NODES["grade"].notna()).astype(float))
    ordered = make().fit(prepare("ordinal", nodes))
    plain = make().fit(sdcm.prepare(nodes, LINKS, id="id", label="grade", features=["a", "b"]))
    assert ordered.objective_ == pytest.approx(plain.objective_, rel=1e-8)
    np.testing.assert_allclose(
        scores_of(ordered)["probability_1"], scores_of(plain)["probability"], atol=1e-4
    )


def test_a_held_out_prediction_of_glm_is_the_fit_without_that_row():
    scores = scores_of(sdcm.GLM(alpha=0).fit(graph_of("continuous"))).loc[ROWS["id"]]
    residuals = statsmodels_fit("continuous", ROWS, ROWS[["a", "b"]]).get_influence().resid_press
    np.testing.assert_allclose(
        ROWS["amount"].to_numpy() - scores["held_out_prediction"], residuals, atol=1e-3
    )


def test_the_units_of_a_label_or_an_exposure_change_nothing_else():
    usual = scores_of(sdcm.LLGR().fit(graph_of("continuous")))
    moved = scores_of(
        sdcm.LLGR().fit(prepare("continuous", NODES.assign(amount=1e-9 * NODES["amount"] + 0.01)))
    )
    np.testing.assert_allclose(
        (moved[["prediction", "upper"]] - 0.01) * 1e9, usual[["prediction", "upper"]], rtol=1e-4
    )
    usual = scores_of(sdcm.LLGR().fit(graph_of("count")))
    moved = scores_of(sdcm.LLGR().fit(prepare("count", NODES.assign(people=1e8 * NODES["people"]))))
    np.testing.assert_allclose(moved["prediction"], usual["prediction"], rtol=1e-3)


def test_a_rare_level_that_most_blocks_lack():
    nodes, links = planted(400, 1500)
    nodes["grade"] = 2 * nodes["grade"]
    nodes.loc[0, "grade"] = 3
    one, many = (sdcm.LLGR().fit(prepare("ordinal", nodes, links, blocks=blocks)) for blocks in (1, 8))
    assert many.converged_
    assert many.objective_ == pytest.approx(one.objective_, rel=1e-6)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(2, 6), st.integers(0, 1000))
def test_the_ordered_gradient_and_curvature_are_those_of_its_loss(levels, seed):
    random = np.random.default_rng(seed)
    features = np.column_stack([np.ones(30), random.normal(size=(30, 2))]) * random.uniform(0.5, 2, (30, 1))
    loss = Loss(
        Cumulative(levels), random.integers(levels, size=30).astype(np.int8), random.uniform(0, 2, 30)
    )
    problem = OrderedProblem.of_rows(np.asfortranarray(features, np.float32), loss)
    point = np.concatenate([[0.3], random.uniform(0.2, 2, levels - 2), random.normal(size=2)])

    def slopes(function):
        return np.array(
            [(function(point + h) - function(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
        )

    gradient = slopes(lambda at: loss.derivatives(problem.log_odds(at))[0])
    np.testing.assert_allclose(problem.row_gradients(point).sum(0), gradient, atol=1e-5)
    np.testing.assert_allclose(
        problem.information(point), slopes(lambda at: problem.row_gradients(at).sum(0)), atol=1e-4
    )
