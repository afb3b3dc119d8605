"""Labels from a sample that took every positive, and few of the rest."""

import numpy as np
import pytest
from scipy.special import expit, logit

import sdcm_dask as sdcm
from tests.helpers import scores_of, small_tables

NODES, EDGES = small_tables(6000, 1000)
TRUTH, RNG = expit(1.5 * NODES["b"] - 3.5), np.random.default_rng(5)
FRAUD = RNG.random(6000) < TRUTH
NODES = NODES[["id", "b"]].assign(y=FRAUD.astype(float).where(FRAUD | (RNG.random(6000) < 0.05)))


@pytest.mark.parametrize(
    "model",
    [
        sdcm.Logit(intervals=True),
        sdcm.LLGR(calibrate=True),
        pytest.param(sdcm.Boosted(), marks=pytest.mark.validate),
    ],
    ids=str,
)
def test_the_true_rate_restores_the_true_probabilities(model, tmp_path):
    graph = sdcm.prepare(NODES, EDGES, id="id", label="y")
    biased = scores_of(model.fit(graph)).filter(like="probability")
    model.set_params(base_rate=TRUTH.mean()).fit(graph).save(tmp_path / "model")
    scores = scores_of(model).filter(like="probability")
    assert scores["probability"].mean() == pytest.approx(TRUTH.mean())
    assert (
        np.abs(scores["probability"] - TRUTH).mean()
        < 0.02
        < 0.2
        < np.abs(biased["probability"] - TRUTH).mean()
    )
    assert np.ptp((logit(scores) - logit(biased)).to_numpy()) < 1e-6
    again = scores_of(sdcm.load_model(tmp_path / "model"), NODES, EDGES)
    np.testing.assert_allclose(again.filter(like="probability"), scores, atol=1e-6)


@pytest.mark.validate
def test_a_nightly_run_on_such_labels_says_so(tmp_path):
    config = {
        "out": tmp_path,
        "accounts": {"table": NODES, "id": "id", "label": "y"},
        "edges": {"table": EDGES},
    }
    with pytest.warns(sdcm.InputWarning, match="every probability is too high: set `base_rate` in .model."):
        assert sdcm.run_nightly(config).passed
    assert sdcm.run_nightly(config | {"model": {"base_rate": 0.06}}).passed
