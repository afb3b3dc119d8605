import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import accuracy_score, average_precision_score, log_loss, roc_auc_score

import sdcm_dask as sdcm
from sdcm_dask.fitting.folds import fold_trainings
from sdcm_dask.fitting.training_data import open_training
from tests.helpers import scores_of, small_tables

NODES, LINKS = small_tables(300, 1200)


def prepared(nodes=NODES, **options):
    return sdcm.prepare(nodes, LINKS, id="id", label="y", **options)


def fold_ids(graph, folds, seed):
    ids = graph.features().compute()["id"].to_numpy()
    with open_training(graph) as training:
        return [sorted(ids[np.concatenate(fold.tested)]) for fold in fold_trainings(training, folds, seed)]


def test_folds_are_stratified_seeded_and_the_same_for_any_blocks():
    folds = fold_ids(prepared(), 4, seed=1)
    assert sorted(np.concatenate(folds)) == list(NODES["id"][NODES["y"].notna()])
    for label in (0, 1):
        assert np.ptp([(NODES["y"][fold] == label).sum() for fold in folds]) <= 1
    assert folds == fold_ids(prepared(blocks=5), 4, seed=1)
    assert folds != fold_ids(prepared(), 4, seed=2)


def test_cross_validation_equals_hiding_each_fold():
    graph = prepared()
    table = sdcm.cross_validate(sdcm.LLGR(), graph, folds=3, seed=5)
    for row, ids in zip(table.itertuples(), fold_ids(graph, 3, seed=5), strict=True):
        truth, p = NODES["y"][ids], scores_of(sdcm.LLGR().fit(graph, hide=ids))["probability"][ids]
        expected = accuracy_score(truth, p >= 0.5), roc_auc_score(truth, p), average_precision_score(truth, p)
        assert (row.accuracy, row.roc_auc, row.average_precision) == pytest.approx(expected)
        assert row.log_loss == pytest.approx(log_loss(truth, p))


@pytest.mark.validate
def test_folds_side_by_side_on_a_cluster_give_the_same_table(two_workers):
    graph = prepared()
    alone = sdcm.cross_validate(sdcm.LLGR(), graph, folds=3, repeats=2)
    with two_workers.get_client():
        pd.testing.assert_frame_equal(sdcm.cross_validate(sdcm.LLGR(), graph, folds=3, repeats=2), alone)


@pytest.mark.parametrize("model", [sdcm.LLGR(lam="auto"), sdcm.LCGR(), sdcm.LatentClassLogit()])
def test_flipping_hidden_labels_changes_no_prediction(model):
    hide = NODES["id"][100:180]
    flipped = NODES.assign(y=NODES["y"].mask(NODES["id"].isin(hide), 1 - NODES["y"]))
    first, second = (scores_of(model.fit(prepared(nodes), hide=hide)) for nodes in (NODES, flipped))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_auto_falls_back_to_logit_when_labels_ignore_the_graph():
    nodes, links = small_tables(3000, 9000)
    nodes["y"] = np.random.default_rng(1).logistic(size=3000) < nodes["b"]
    models = {"auto": sdcm.LLGR(lam="auto"), "default": sdcm.LLGR(), "logit": sdcm.Logit()}
    loss = sdcm.compare(sdcm.prepare(nodes, links, id="id", label="y"), models, folds=3).table["log_loss"]
    assert loss["auto"] < loss["logit"] + 0.002 < loss["default"]


def test_auto_keeps_the_graph_when_it_matters():
    model = sdcm.LLGR(lam="auto").fit(prepared())
    assert model.lam == "auto"
    assert model.gamma_ < 1
    assert (
        model.objective_
        == sdcm.LLGR(model.lam_, gamma=model.gamma_, kappa=model.kappa_).fit(prepared()).objective_
    )


def test_a_path_equals_cold_fits():
    graph, lams = prepared(), [3, 0.3, 0.03]
    path = sdcm.lam_path(sdcm.LLGR(), graph, lams, folds=3)
    for lam, model, loss in zip(lams, path.models, path.table["log_loss"], strict=True):
        assert model.objective_ == pytest.approx(sdcm.LLGR(lam).fit(graph).objective_, rel=1e-7)
        assert loss == pytest.approx(
            sdcm.cross_validate(sdcm.LLGR(lam), graph, folds=3)["log_loss"].mean(), abs=1e-4
        )
    assert path.best.lam == lams[path.table["log_loss"].argmin()]


def test_compare_has_the_four_models_and_the_majority_class():
    table = sdcm.compare(prepared(), folds=3).table
    assert list(table.index) == ["Majority class", "Logit", "Latent-class logit", "LLGR", "LCGR"]
    rate = NODES["y"].mean()
    assert table["accuracy"]["Majority class"] == pytest.approx(max(rate, 1 - rate), abs=0.01)
    alone = sdcm.cross_validate(sdcm.LLGR(), prepared(), folds=3)["roc_auc"]
    assert list(table.loc["LLGR", ["roc_auc", "roc_auc_std"]]) == pytest.approx([alone.mean(), alone.std()])


def test_compare_pairs_each_model_with_logit_on_the_same_folds():
    table = sdcm.compare(prepared(), {"mine": sdcm.LLGR()}, folds=4).table
    mine, logit = (sdcm.cross_validate(model, prepared(), folds=4) for model in (sdcm.LLGR(), sdcm.Logit()))
    gaps = mine["log_loss"] - logit["log_loss"]
    assert list(table.index) == ["Majority class", "mine"]
    assert table["log_loss_vs_logit"]["mine"] == pytest.approx(gaps.mean())
    assert table["log_loss_vs_logit_error"]["mine"] == pytest.approx(gaps.std() * np.sqrt(1 / 4 + 1 / 3))


def test_too_few_labels_for_the_folds_are_refused():
    with pytest.raises(sdcm.InputError, match="5 folds need 5 labels of each class"):
        sdcm.cross_validate(sdcm.LLGR(), prepared(NODES.assign(y=NODES["id"] < 3)))
