"""Left-out offsets, the calibration on them, and the gradient of their loss."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import sdcm_dask as sdcm
from sdcm_dask.fitting.cross_fitting.calibration import cross_fit_training
from sdcm_dask.fitting.cross_fitting.folded import cross_fit, fold_problems
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.fitting.tuning import penalties
from sdcm_dask.fitting.tuning.penalties import LeftOutLoss
from sdcm_dask.solvers.problems import load_kind_edges
from tests.helpers import scores_of, small_tables
from tests.links.helpers import linked_tables, prepared

NODES, LINKS = linked_tables(400)
SPEC = sdcm.LLGR()._spec()


@pytest.mark.parametrize("blocks", [1, 3])
def test_a_label_changes_its_own_left_out_offset_by_nothing(blocks):
    with open_training(prepared(NODES, LINKS, blocks=blocks)) as training:
        folded = fold_problems(SPEC, training, 8, draw=1)
        first, *rest = folded.problems
        outcomes = first.labels.outcomes.copy()
        outcomes[5] = 1 - outcomes[5]
        flipped = replace(
            folded, problems=[first._replace(loss=first.labels._replace(outcomes=outcomes)), *rest]
        )
        before, after = (cross_fit(SPEC, one).left_out[0] for one in (folded, flipped))
    assert before[5] == after[5] != 0
    assert abs(before - after).max() > 0.1


@pytest.mark.parametrize(
    ("blocks", "slope", "work"), [(1, None, 1e9), (3, None, 1e9), (1, 1.0, 1e9), (2, None, 5000)]
)
def test_the_gradient_agrees_with_finite_differences(blocks, slope, work, monkeypatch):
    monkeypatch.setattr(penalties, "SAMPLE_WORK", work)
    with open_training(prepared(NODES, LINKS, blocks=blocks)) as training:
        store, folded = training.store, fold_problems(SPEC, training, 4, draw=2)
        edges = [load_kind_edges(block, problem, store) for block, problem in enumerate(folded.problems)]
        if work < 1e9:
            folded, edges = penalties._sample_communities(folded, edges, seed=0)
            assert edges[0].outside.any() and len(folded.problems[0].rows) < 250
        loss, at = LeftOutLoss(folded, edges, 0.05, slope, tol=1e-7), np.array([0.2, 0.5, 2.0])
        steps = np.exp(0.01 * np.eye(3))
        expected = [(loss(at * step) - loss(at / step)) / 0.02 for step in steps]
        loss(at)
        np.testing.assert_allclose(loss.gradient(), expected, rtol=0.01, atol=1e-4)
    assert min(map(abs, expected)) > 0.005


def test_calibration_is_a_logistic_regression_on_the_left_out_offsets():
    graph = prepared(NODES, LINKS)
    with open_training(graph) as training:
        cross = cross_fit_training(SPEC, training)
        [problem], [left_out] = cross.folded.problems, cross.left_out
    peer = LogisticRegression(C=10, tol=1e-10).fit(
        np.c_[problem.features[:, 1], left_out], problem.labels.outcomes
    )
    plain, calibrated = sdcm.LLGR().fit(graph), sdcm.LLGR(calibrate=True).fit(graph)
    assert calibrated.coefficients_["estimate"][1] * NODES["x"].std(ddof=0) == pytest.approx(
        peer.coef_[0, 0], abs=1e-3
    )
    scores = scores_of(calibrated)
    np.testing.assert_allclose(scores["offset"], peer.coef_[0, 1] * scores_of(plain)["offset"], atol=5e-3)
    intercept, slope = calibrated.coefficients_["estimate"]
    features = intercept + slope * NODES.set_index("id")["x"][scores.index]
    np.testing.assert_allclose(logit(scores["probability"]), features + scores["offset"], atol=1e-4)
    assert "held_out_probability" not in scores_of(plain)


def test_held_out_probabilities_do_not_flatter_the_model():
    scores = scores_of(sdcm.LLGR(lam="auto").fit(prepared(NODES, LINKS))).join(NODES.set_index("id")["y"])
    seen, unseen = scores[scores["labeled"]], scores[~scores["labeled"]]
    assert unseen["held_out_probability"].equals(unseen["probability"])
    assert log_loss(seen["y"], seen["held_out_probability"]) > log_loss(seen["y"], seen["probability"]) + 0.1


@pytest.mark.validate
def test_tuning_weighs_down_a_kind_that_is_noise_whatever_the_blocks():
    nodes, links = linked_tables(500)
    with dask.config.set(num_workers=1):  # Threads only slow such small blocks down.
        one, eight = (sdcm.LLGR(lam="auto").fit(prepared(nodes, links, blocks=blocks)) for blocks in (1, 8))
    kinds = one.kinds_.set_index("kind")
    assert kinds["weight"]["device"] == 1 and kinds["weight"]["card"] < 0.1
    assert kinds["loss_without"]["device"] > 0.05 > 0.005 > kinds["loss_without"]["card"]
    assert eight.lam_ == pytest.approx(one.lam_, rel=0.01)
    for name in ("probability", "held_out_probability"):
        np.testing.assert_allclose(scores_of(eight)[name], scores_of(one)[name], atol=5e-3)


def test_given_weights_are_kept_and_calibration_can_be_turned_off():
    graph, weights = prepared(NODES, LINKS), {"device": 1, "card": 0.5}
    model = sdcm.LLGR(lam="auto", kind_weights=weights, calibrate=False).fit(graph)
    assert model.kinds_.set_index("kind")["weight"].to_dict() == pytest.approx(weights)
    scale = model.gamma_ / 0.001
    same = sdcm.LLGR(model.lam_, gamma=model.gamma_, kappa=0.5 * scale, kind_weights=weights).fit(graph)
    np.testing.assert_allclose(scores_of(model)["probability"], scores_of(same)["probability"], atol=1e-5)


def test_many_labels_are_judged_by_evenly_spaced_ones(monkeypatch):
    graph, labels = prepared(NODES, LINKS, blocks=2), NODES["y"].count()
    monkeypatch.setattr("sdcm_dask.outcomes.scores.MOST_JUDGED", labels // 2 - 1)
    model = sdcm.LLGR(calibrate=True).fit(graph)
    blocks = [part.compute().query("labeled")[::3] for part in model.predict_proba().partitions]
    judged = pd.concat(blocks).merge(NODES, on="id")
    quality = model._result.manifest.cross_fit
    assert quality.labels == labels
    assert quality.model["log_loss"] == pytest.approx(log_loss(judged["y"], judged["held_out_probability"]))


def test_without_its_only_kind_of_link_a_model_is_a_plain_logit():
    nodes, links = small_tables(400, 1600)
    graph = sdcm.prepare(nodes, links, id="id", label="y")
    tuned, logit = sdcm.LLGR(lam="auto").fit(graph), sdcm.Logit().fit(graph)
    [chosen] = [trial for trial in tuned._result.manifest.selection if trial["chosen"]]
    expected = logit.objective_ / nodes["y"].count() - chosen["log_loss"]
    assert expected > 0.01 and tuned.kinds_["loss_without"].item() == pytest.approx(expected, abs=2e-3)
