"""What Boosted learns, and that no label reaches its own held-out score."""

import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, roc_auc_score

import sdcm_dask as sdcm
from sdcm_dask.boosting import training
from tests.helpers import scores_of, small_tables


def held_out_roc_auc(model, shop):
    truth = shop.nodes.set_index("id")["fraud"][shop.hidden]
    return roc_auc_score(truth, scores_of(model)["probability"][shop.hidden])


def test_it_finds_what_linear_models_cannot(shop):
    linear = sdcm.LLGR().fit(shop.graph, hide=shop.hidden)
    assert held_out_roc_auc(shop.model, shop) > max(0.83, held_out_roc_auc(linear, shop) + 0.15)
    assert f"ROC-AUC {held_out_roc_auc(shop.model, shop):.3f}" in shop.model.summary().facts["Held out"]
    assert shop.model.summary().facts["Network"].startswith("matters")
    assert set(shop.model.importance_["part"][:2]) == {"age", "the others with the same device"}
    kinds = shop.model.kinds_.set_index("kind")["importance"]
    assert kinds["device"] > 10 * kinds["edges"] and shop.model._result.manifest.boosting.unused == ["edges"]


def test_held_out_probabilities_are_as_good_as_those_of_hidden_labels(shop):
    scores = scores_of(shop.model).join(shop.nodes.set_index("id")["fraud"])
    seen, hidden = scores[scores["labeled"]], scores.loc[shop.hidden]
    loss = log_loss(seen["fraud"], seen["held_out_probability"])
    assert loss == pytest.approx(log_loss(hidden["fraud"], hidden["probability"]), abs=0.06)
    assert loss > log_loss(seen["fraud"], seen["probability"]) + 0.05
    assert f"log loss {loss:.3f}" in shop.model.summary().facts["Cross-fitted"]
    assert hidden["held_out_probability"].equals(hidden["probability"])


def test_flipping_hidden_labels_changes_no_score(shop):
    nodes = shop.nodes.assign(
        fraud=shop.nodes["fraud"].mask(shop.nodes["id"].isin(shop.hidden), 1 - shop.nodes["fraud"])
    )
    flipped = sdcm.Boosted().fit(shop.prepare(nodes, blocks=2), hide=shop.hidden)
    pd.testing.assert_frame_equal(scores_of(flipped), scores_of(shop.model), check_exact=True)


@pytest.mark.validate
def test_a_cluster_gives_the_same_scores(shop, client):
    model = sdcm.Boosted().fit(shop.graph, hide=shop.hidden)
    pd.testing.assert_frame_equal(scores_of(model), scores_of(shop.model), check_exact=True)


@pytest.mark.parametrize("size", [pytest.param(5, marks=pytest.mark.validate), 100])
def test_random_labels_on_cliques_cannot_be_predicted(size, capfd):
    rng, ids = np.random.default_rng(0), np.arange(3000)
    nodes = pd.DataFrame(
        {"id": ids, "x": rng.normal(size=3000 // size)[ids // size], "y": rng.integers(2, size=3000)}
    )
    pairs = nodes[["id"]].assign(clique=ids // size).pipe(lambda rows: rows.merge(rows, on="clique"))
    model = sdcm.Boosted().fit(
        sdcm.prepare(nodes, pairs.query("id_x < id_y")[["id_x", "id_y"]], id="id", label="y")
    )
    assert roc_auc_score(nodes["y"], scores_of(model)["held_out_probability"]) == pytest.approx(
        0.5, abs=0.035
    )
    assert model.summary().facts["Network"].startswith("no evidence")
    assert "LightGBM" not in "".join(capfd.readouterr())


@pytest.mark.validate
def test_a_sample_of_the_common_label_is_weighted_back(monkeypatch):
    nodes, edges = small_tables(6000, 6000)
    nodes["y"] = np.random.default_rng(0).logistic(size=6000) < 2 * nodes["b"].abs() - 5
    monkeypatch.setattr(training, "_MOST_ROWS", 1500)
    model = sdcm.Boosted().fit(sdcm.prepare(nodes, edges, id="id", label="y"))
    assert "the trees saw a sample of 1," in model.summary().facts["Blend"]
    scores = scores_of(model)["held_out_probability"]
    assert scores.mean() == pytest.approx(nodes["y"].mean(), rel=0.1)
    assert roc_auc_score(nodes["y"], scores) > 0.75


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@pytest.mark.parametrize(("features", "edges"), [([], 60), (["b"], 0), ([], 0)])
def test_it_fits_without_features_or_edges_and_with_three_positives(features, edges, tmp_path):
    nodes, links = small_tables(40, 60)
    nodes = nodes[["id", *features]].assign(y=nodes["id"] < 3)
    model = sdcm.Boosted().fit(sdcm.prepare(nodes, links[:edges], id="id", label="y"))
    model.save(tmp_path / "model")
    assert scores_of(model, nodes, links[:edges])["probability"].mean() == pytest.approx(3 / 40, abs=0.03)
    assert model.explain(5).parts["contribution"].sum() == pytest.approx(
        model.explain(5).scores["log_odds"][5]
    )


@pytest.mark.validate
def test_compare_judges_it_on_the_same_folds(shop):
    table = sdcm.compare(
        sdcm.prepare(shop.nodes, links=shop.links, id="id", label="fraud"), {"trees": sdcm.Boosted()}, folds=2
    ).table
    assert table["roc_auc"]["trees"] > 0.78 and table["roc_auc_vs_logit"]["trees"] > 0.15


def test_a_missing_library_is_named_with_the_remedy(shop, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(sdcm.InputError, match="needs LightGBM.*libgomp1"):
        sdcm.Boosted().fit(shop.graph)
