"""The network test, marginal effects and warm starts of choices and panels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sdcm_dask as sdcm
from tests.choices.helpers import probabilities

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def network_test(model):
    return model._result.manifest.network_test


@pytest.mark.parametrize(
    "model", [sdcm.Logit(intervals=True), sdcm.LLGR(intervals=True)], ids=["logit", "llgr"]
)
def test_one_label_in_three_forms_has_one_network_test_and_the_same_effects(public, model):
    nodes, edges = map(pd.read_csv, public("glasgow_1995"))
    forms = [
        (nodes, {}),
        (nodes, {"alternatives": ["no", "yes"]}),
        (nodes.assign(year=1995), {"period": "year"}),
    ]
    found = []
    for table, options in forms:
        model.fit(sdcm.prepare(table, edges, id="pupil", label="smokes", **options))
        found.append((network_test(model), model.effects_.set_index("term")[["effect", "std_error"]]))
    (test, effects), *others = found
    for other_test, other_effects in others:
        pd.testing.assert_frame_equal(other_effects, effects, rtol=1e-3, atol=1e-6)
        assert other_test is test is None or other_test.z == pytest.approx(test.z, abs=1e-3)


def test_effects_of_features_and_their_errors_agree_with_statsmodels():
    rng = np.random.default_rng(0)
    features = pd.DataFrame(rng.normal(size=(600, 2)) * [1, 5], columns=["a", "b"])
    utility = features.to_numpy() @ [[0, 1, -0.5], [0, 0.1, 0.2]] + rng.gumbel(size=(600, 3))
    nodes = features.assign(id=range(600), mode=np.array(["bike", "bus", "car"])[utility.argmax(1)])
    graph = sdcm.prepare(nodes, id="id", label="mode", alternatives="all")
    found = sdcm.Logit(alpha=0, intervals=True, errors="classical").fit(graph).effects_
    found = found.sort_values(["term", "alternative"])
    expected = sm.MNLogit(utility.argmax(1), sm.add_constant(features)).fit(disp=0).get_margeff()
    np.testing.assert_allclose(found["effect"], expected.margeff.ravel(), atol=1e-5)
    np.testing.assert_allclose(found["std_error"], expected.margeff_se.ravel(), rtol=1e-3)


def test_an_attributes_effect_is_the_change_in_its_alternatives_share(graph):
    model = sdcm.Logit(intervals=True).fit(graph)
    effects = model.effects_.set_index(["term", "alternative"])["effect"]
    assert "on the chance of each alternative of mode" in str(sdcm.regression_table(model, scale="effects"))
    shares = model.predict_shares("cost", alternative="car", plus=0.01).set_index("alternative")
    assert effects["cost", "car"] == pytest.approx(shares.loc["car", "change"] / 0.01, rel=0.01)


def test_an_attribute_of_two_alternatives_has_the_effect_and_error_of_a_logit_on_its_difference():
    rng = np.random.default_rng(0)
    cost = rng.normal(size=(500, 2))
    second = (0.7 + cost @ [1, -1] > rng.logistic(size=500)).astype(int)
    table = pd.DataFrame({"id": np.arange(500).repeat(2), "mode": ["a", "b"] * 500, "cost": cost.ravel()})
    table["chosen"] = np.eye(2, dtype=int)[second].ravel()
    graph = sdcm.prepare(choices=table, id="id", alternative="mode", chosen="chosen")
    found = sdcm.Logit(alpha=0, intervals=True, errors="classical").fit(graph).effects_
    expected = sm.Logit(second, sm.add_constant(cost @ [-1, 1])).fit(disp=0).get_margeff()
    np.testing.assert_allclose(found["effect"], expected.margeff[0], rtol=1e-4)
    np.testing.assert_allclose(found["std_error"], expected.margeff_se[0], rtol=1e-4)


def test_the_network_test_finds_planted_tastes_and_keeps_its_size_without_them():
    travel, rng = sdcm.datasets.travel_choices(300), np.random.default_rng(0)

    def p_value(edges):
        graph = sdcm.prepare(travel.nodes, edges, choices=travel.choices, **travel.options)
        return network_test(sdcm.LLGR().fit(graph)).p_value

    shuffled = [
        p_value(travel.edges[["src", "dst"]].map(rng.permutation(300).__getitem__)) for _ in range(12)
    ]
    assert p_value(travel.edges) < 0.001
    assert np.less(shuffled, 0.05).sum() <= 2 and 0.25 < np.mean(shuffled) < 0.75


def test_a_warm_start_reaches_the_same_fit_sooner(travel, llgr):
    fewer = travel.choices[travel.choices["person"] > 1]
    graph = sdcm.prepare(travel.nodes, travel.edges, choices=fewer, **travel.options)
    cold, warm = sdcm.LLGR().fit(graph), sdcm.LLGR().fit(graph, warm_start=llgr)
    pd.testing.assert_series_equal(probabilities(warm), probabilities(cold), atol=1e-4)
    assert warm.rounds_ < cold.rounds_
