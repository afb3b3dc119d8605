"""Marginal effects and sandwich errors, against statsmodels, dense algebra and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sdcm_dask as sdcm
from benchmarks import intervals, public_data
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.inference.controls import with_controls
from sdcm_dask.inference.data import FitData
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.solvers.admm.stop import Stop
from tests.helpers import adjacency, edge_weights

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def logit(table, **options):
    return sdcm.Logit(alpha=0, intervals=True).fit(sdcm.prepare(table, id="id", label="y", **options))


def peer(table, formula, cluster):
    rows = table.dropna()
    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": rows[cluster]}} if cluster else {"cov_type": "HC0"}
    )
    return smf.logit(f"y ~ {formula}", rows).fit(disp=False, **errors), rows


@pytest.mark.parametrize("cluster", [None, "school"])
def test_logit_matches_statsmodels(survey, cluster):
    formula = "sex + works + age + money"
    model, (theirs, rows) = (
        logit(survey[0], formula=formula, cluster=cluster, blocks=3),
        peer(survey[0], formula, cluster),
    )
    ours, classical = model.coefficients_, smf.logit(f"y ~ {formula}", rows).fit(disp=False)
    np.testing.assert_allclose(ours["estimate"], theirs.params, atol=1e-4)
    np.testing.assert_allclose(ours["std_error" if cluster else "robust_std_error"], theirs.bse, rtol=1e-4)
    np.testing.assert_allclose(ours["classical_std_error"], classical.bse, rtol=1e-4)
    np.testing.assert_allclose(ours["p_value"], (theirs if cluster else classical).pvalues, atol=1e-3)
    effects, expected = model.effects_, theirs.get_margeff(dummy=True).summary_frame().to_numpy()
    assert list(effects) == ["term", "effect", "std_error", "lower", "upper", "z", "p_value"]
    columns = ["effect", "std_error", "z", "p_value", "lower", "upper"]
    np.testing.assert_allclose(effects[columns], expected, rtol=1e-3, atol=1e-4)
    statistics = sdcm.regression_table(model).statistics.iloc[0]
    np.testing.assert_allclose(
        statistics[["labels", "log_likelihood", "aic", "bic"]],
        [theirs.nobs, theirs.llf, theirs.aic, theirs.bic],
        1e-6,
    )


def test_a_column_has_one_effect_through_all_its_terms(survey):
    formula = "age * C(track, Treatment('mid')) + I(age ** 2) + bs(money, df=4) * dating + I(works * age)"
    theirs, rows = peer(survey[0], formula, None)
    effects = logit(rows, formula=formula).effects_.set_index("term")
    inside = rows["money"].clip(rows["money"].min() + 1e-6, rows["money"].max() - 1e-6)
    changes = {
        "age": ({"age": rows["age"] + 1e-4}, {"age": rows["age"] - 1e-4}, 2e-4),
        "track=high": ({"track": "high"}, {"track": "mid"}, 1),
        "track=low": ({"track": "low"}, {"track": "mid"}, 1),
        "money": ({"money": inside + 1e-6}, {"money": inside - 1e-6}, 2e-6),
        "dating": ({"dating": True}, {"dating": False}, 1),
        "works": ({"works": 1}, {"works": 0}, 1),
    }
    assert set(effects.index) == set(changes)
    for term, (high, low, step) in changes.items():

        def effect(params, high=high, low=low, step=step):
            original, theirs._results.params = theirs._results.params, params
            found = (theirs.predict(rows.assign(**high)) - theirs.predict(rows.assign(**low))).mean() / step
            theirs._results.params = original
            return found

        assert effects.loc[term, "effect"] == pytest.approx(effect(theirs.params.to_numpy()), abs=2e-4)
        if term in ("age", "dating"):
            gradient = sm.tools.numdiff.approx_fprime(theirs.params.to_numpy(), effect, 1e-6).ravel()
            error = np.sqrt(gradient @ theirs.cov_params().to_numpy() @ gradient)
            assert effects.loc[term, "std_error"] == pytest.approx(error, rel=5e-3)


def test_splines_and_blanks_without_a_formula(survey):
    table = survey[0].assign(age=survey[0]["age"].mask(survey[0]["id"] % 5 == 0))
    graph = sdcm.prepare(table, id="id", label="y", features=["age", "track"], splines=True)
    model = sdcm.Logit(intervals=True).fit(graph)
    effects, seen = (
        model.effects_.set_index("term")["effect"],
        table[table["y"].notna() & table["age"].notna()],
    )
    assert list(effects.index) == ["age", "age:missing", "track=low", "track=mid"]
    up, down = (
        model.predict_proba(seen.assign(age=seen["age"] + step))["probability"].mean().compute()
        for step in (0.01, -0.01)
    )
    assert effects["age"] == pytest.approx((up - down) / 0.02, rel=2e-3)


def test_survey_weights_have_no_scale(survey):
    table = survey[0].assign(w=1 + survey[0]["id"] % 3)
    small, large = (
        logit(table.assign(w=table["w"] * k), formula="age + sex", sample_weight="w") for k in (1, 500)
    )
    pd.testing.assert_frame_equal(small.effects_, large.effects_, atol=1e-4)


def test_what_the_labels_cannot_tell_is_not_estimable(survey):
    table = survey[0].assign(y=survey[0]["y"].mask(survey[0]["track"] == "mid"))
    graph = sdcm.prepare(table, survey[1], id="id", label="y", formula="age + track")
    model = sdcm.LLGR(intervals=True).fit(graph)
    assert model.effects_["effect"].isna().tolist() == [False, False, True]
    assert model.coefficients_["estimable"].tolist() == [True, True, True, False]
    for shown in (model.summary(), sdcm.Logit().fit(graph).summary(), sdcm.regression_table(model)):
        assert "track=mid not estimable" in " ".join(str(shown).split())
    absent = logit(
        table, formula="age + C(track, Treatment('mid')) + sqrt(money * works)"
    ).effects_.set_index("term")
    assert list(absent.index[absent["effect"].notna()]) == ["age", "money", "works"]
    assert logit(table, formula="sqrt(school)").effects_["effect"].isna().all()


def test_clusters_must_be_known_and_several(survey):
    with pytest.raises(
        sdcm.InputError, match="column 'school', is blank for 1 labelled node, such as 1.*--missing"
    ):
        logit(survey[0].assign(school=survey[0]["school"].mask(survey[0]["id"] == 1)), cluster="school")
    with pytest.raises(sdcm.InputError, match="the same 'school'"):
        logit(survey[0].assign(school="a"), cluster="school")
    graph = sdcm.prepare(survey[0], id="id", label="y", cluster="track")
    assert "track" not in graph.features() and not any("__" in name for name in graph.features())
    assert "only 3 clusters" in str(sdcm.Logit(intervals=True).fit(graph).summary())


def test_controls_are_the_means_one_and_two_steps_away(survey):
    table, links = survey
    graph = sdcm.prepare(table, links, id="id", label="y", features=["age", "school"], blocks=3)
    with open_training(graph) as training:
        problems, _ = training.problems(sdcm.LLGR()._spec())
        given = training.tasks, training.store, problems, [None] * 3
        found = with_controls(FitData(*given, None, True, Penalty(0.1, 0.05), Stop(1e-6, 100), True, None))
    ids = np.concatenate(
        [training.store.read("nodes", k)["id"].to_numpy()[one.rows] for k, one in enumerate(problems)]
    )
    near = edge_weights(adjacency(table, links)).toarray()
    far = near / np.maximum(near.sum(0), 1e-9) @ near * (1 - np.eye(600))
    age = (table["age"] - table["age"].mean()).to_numpy() / table["age"].std(ddof=0)
    expected = np.array([weights @ age / np.maximum(weights.sum(1), 1e-9) for weights in (far, near)])
    np.testing.assert_allclose(
        np.vstack([one.features for one in found.problems])[:, 3::2], expected.T[ids], atol=1e-5
    )


def test_a_term_that_neighbours_share_keeps_its_effect(survey):
    table, links = survey
    within = links[links["src"] // 20 == links["dst"] // 20]
    graph = sdcm.prepare(table, within, id="id", label="y", formula="age + school", cluster="school")
    model = sdcm.LLGR(intervals=True).fit(graph)
    assert model.effects_["std_error"].between(0, 0.02).all()
    assert "nearly the same 'school'" in str(model.summary())


def test_blocks_and_shared_values(survey):
    links = {"school": survey[0][["id", "school"]]}
    one, three = (
        sdcm.LLGR(intervals=True).fit(
            sdcm.prepare(survey[0], links=links, id="id", label="y", formula="age + sex", blocks=n)
        )
        for n in (1, 3)
    )
    pd.testing.assert_frame_equal(one.effects_, three.effects_, rtol=0.01, atol=1e-3)
    assert one.effects_["z"][0] > 5


def test_the_counties_effects_do_not_depend_on_lam(public):
    graph = public_data.prepare(public("us_counties")[0].parent)
    firm, loose = (sdcm.LLGR(lam, intervals=True).fit(graph).effects_.dropna() for lam in (1, 0.03))
    assert (
        (firm["effect"] - loose["effect"]).abs() < np.minimum(firm["std_error"], loose["std_error"])
    ).all()


def test_a_short_simulation_removes_most_confounding():
    table = intervals.coverage(
        intervals.simulate(intervals.design("confounded-groups", None), ["Logit", "LLGR"], 2)
    )
    assert abs(table["bias"]["LLGR"]) < 0.3 * table["bias"]["Logit"]


@pytest.mark.validate
@pytest.mark.parametrize("name", intervals.UNCONFOUNDED)
def test_intervals_cover(public, name):
    table = intervals.coverage(
        intervals.simulate(intervals.design(name, lambda n: public(n)[0].parent), ["LLGR"], 300)
    )
    assert 92 <= table["all"]["LLGR"] <= 98
    assert table["worst"]["LLGR"] >= 89
