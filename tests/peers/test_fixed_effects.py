"""Absorbed fixed effects are a term for each group."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import sdcm_dask as sdcm
from tests.helpers import scores_of
from tests.peers.dense import survey

NODES, EDGES = survey()
OPTIONS = {"id": "id", "label": "y", "features": ["x", "kind"]}
LABELED = NODES.dropna()


@pytest.fixture(scope="module")
def graph():
    return sdcm.prepare(NODES, EDGES, **OPTIONS, fixed_effects="school", blocks=3)


def test_a_logit_has_the_estimates_and_errors_of_statsmodels_with_dummies(graph, tmp_path):
    model = sdcm.Logit(alpha=0, intervals=True).fit(graph)
    reference = smf.logit("y ~ C(school) + x + I(1.0 * (kind == 'b'))", LABELED)
    expected, table = reference.fit(disp=0), model.coefficients_[1:]
    assert table["term"].tolist() == ["x", "kind=b"]
    np.testing.assert_allclose(table["estimate"], expected.params[-2:], atol=1e-4)
    np.testing.assert_allclose(table["std_error"], expected.bse[-2:], rtol=1e-3)
    np.testing.assert_allclose(
        table["robust_std_error"], reference.fit(disp=0, cov_type="HC0").bse[-2:], rtol=1e-3
    )
    assert sdcm.regression_table(model).statistics["aic"].iloc[0] == pytest.approx(expected.aic)
    model.save(tmp_path / "model")
    later = NODES.assign(school=NODES["school"][::-1].to_numpy())
    found = scores_of(sdcm.load_model(tmp_path / "model"), later, EDGES)["probability"]
    np.testing.assert_allclose(found, expected.predict(later), atol=1e-4)
    with pytest.warns(sdcm.InputWarning, match=r"without labels in the fit, in \d+ rows \('9'\)"):
        scores_of(model, NODES.replace({"school": {4: 9}}), EDGES)
    assert model.explain(3).parts["part"].tolist() == ["intercept", "x", "kind", "school", "offset"]


def test_llgr_reaches_the_optimum_that_it_has_with_dummies(graph):
    dummies = sdcm.prepare(
        NODES, EDGES, **OPTIONS | {"features": ["x", "kind", "school"]}, categorical=["school"]
    )
    absorbed, plain = (sdcm.LLGR(alpha=1e-7).fit(one) for one in (graph, dummies))
    assert absorbed.objective_ == pytest.approx(plain.objective_, rel=1e-6)
    np.testing.assert_allclose(scores_of(absorbed)["probability"], scores_of(plain)["probability"], atol=1e-3)
    assert "have seen them" in sdcm.LLGR(lam="auto").fit(graph).summary().facts["School effects"]


def test_held_out_labels_do_not_reach_the_groups_effects(graph):
    flipped = NODES.assign(y=NODES["y"].mask(NODES["id"] < 100, 1 - NODES["y"]))
    other = sdcm.prepare(flipped, EDGES, **OPTIONS, fixed_effects="school")
    first, second = (
        scores_of(sdcm.Logit().fit(one, hide=range(100)))["probability"] for one in (graph, other)
    )
    np.testing.assert_allclose(first, second, atol=1e-4)
    assert sdcm.compare(graph, folds=2).table.loc[["Logit", "LLGR"], "roc_auc"].min() > 0.7


@pytest.mark.parametrize(
    "model", [sdcm.Logit(alpha=0, intervals=True), sdcm.LLGR(), sdcm.PeerEffects()], ids=type
)
def test_groups_without_variation_small_groups_and_absorbed_terms_are_named(model):
    nodes = NODES.assign(y=NODES["y"].mask(NODES["town"] == 7, 0), size=NODES["town"] ** 2)
    graph = sdcm.prepare(nodes, EDGES, **OPTIONS | {"features": ["x", "size"]}, fixed_effects="town")
    with pytest.warns(sdcm.InputWarning) as caught:
        model.fit(graph)
    text = " ".join(str(one.message) for one in caught)
    assert "of 'town': " in text and "'7'" in text and "coefficients too large" in text and model.converged_
    assert any("'size' is not estimable" in note for note in model.summary().notes)
    assert scores_of(model)["probability"][nodes["town"] == 7].max() < 1e-3


def test_what_cannot_absorb_them_says_so(graph):
    for model in (sdcm.Boosted(), sdcm.LCGR()):
        with pytest.raises(sdcm.InputError, match="does not absorb fixed effects. Leave out"):
            model.fit(graph)
    with pytest.raises(sdcm.InputError, match="column 'school', is blank for 1 labelled node"):
        sdcm.prepare(
            LABELED.assign(school=LABELED["school"].mask(LABELED["id"] == 1)),
            **OPTIONS,
            fixed_effects="school",
        )
