"""Held-out accuracy on public graphs, and where the graph says nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss

import sdcm_dask as sdcm
from benchmarks import accuracy, public_data
from pipelines.boost_existing_model import by_id


def test_tolokers_at_defaults(public):
    folder = public("tolokers")[0].parent
    graph = public_data.prepare(folder)
    labels = by_id(graph.labels())["banned"]
    scores = [
        accuracy.roc_auc(accuracy.probabilities(sdcm.LLGR(), graph, split), labels, split, "test")
        for split in accuracy.make_splits(folder, labels)
    ]
    assert np.mean(scores) >= 78.5


def excess_log_loss(seed, **settings):
    """Over the true model's, on a synthetic graph with a quarter of its nodes alone and a quarter in pairs."""
    rng, size = np.random.default_rng(seed), 20_000
    features = rng.standard_normal((size, 3))
    truth = expit(features @ [1.0, -0.7, 0.4] - 2)
    nodes = pd.DataFrame(features, columns=list("abc")).assign(id=range(size), label=rng.random(size) < truth)
    pairs, core = (
        np.arange(size // 2, 3 * size // 4).reshape(-1, 2),
        rng.integers(size // 2, size=(2 * size, 2)),
    )
    graph = sdcm.prepare(
        nodes, pd.DataFrame(np.vstack([pairs, core]), columns=["src", "dst"]), id="id", label="label"
    )
    hide = np.flatnonzero(rng.random(size) < 0.3)
    fitted = by_id(sdcm.LLGR(**settings).fit(graph, hide=hide).predict_proba())["probability"]
    return log_loss(nodes["label"][hide], fitted[hide]) - log_loss(nodes["label"][hide], truth[hide])


@pytest.mark.parametrize("seed", range(3))
def test_lone_nodes_and_pairs_do_not_explain_their_labels_away(seed):
    assert excess_log_loss(seed) <= 0.015


def test_absent_data_is_skipped(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SDCM_DATA", str(tmp_path))
    monkeypatch.setattr("sys.argv", ["accuracy"])
    accuracy.main()
    assert capsys.readouterr().err.count("is absent") == 3


@pytest.mark.validate
def test_tolokers_matches_graph_neural_networks(public):
    means = accuracy.evaluate(public("tolokers")[0].parent).mean()
    assert means[accuracy.RICH] >= 83.5
    assert means["trees + LLGR"] >= 85.0


@pytest.mark.validate
@pytest.mark.parametrize("name", ["us_counties", "twitch_de"])
def test_the_boosted_pipeline_beats_its_trees(public, name):
    scores = accuracy.evaluate(public(name)[0].parent)
    gain = scores["trees + LLGR"] - scores["trees"]
    assert gain.mean() > 2 * gain.sem()
