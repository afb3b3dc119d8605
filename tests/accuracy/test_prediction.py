"""Held-out accuracy on public graphs, and where the graph says nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score

import sdcm_dask as sdcm
from benchmarks import accuracy, public_data
from benchmarks.accuracy import by_id


def test_tolokers_at_defaults(public):
    folder = public("tolokers")[0].parent
    graph = public_data.prepare(folder)
    labels = by_id(graph.labels())["banned"]
    scores = [
        roc_auc_score(
            labels[split == "test"], accuracy.probabilities(sdcm.LLGR(), graph, split)[split == "test"]
        )
        for split in accuracy.make_splits(folder, labels)
    ]
    assert np.mean(scores) >= 0.785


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
    assert capsys.readouterr().err.count("is absent") == len(public_data.OPTIONS)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("tolokers", {"roc_auc": 86.1}),
        ("yelpchi", {"roc_auc": 85.5, "average_precision": 51}),
        *((name, {}) for name in ("us_counties", "twitch_de", "sichuan_telecom", "reddit", "glasgow_1997")),
    ],
)
def test_boosted_is_level_with_the_best_of_its_peers(name, least):
    if not (folder := public_data.find(name)):
        pytest.skip("the public data is absent")
    by_model = accuracy.evaluate(folder).groupby("model")
    means, noise = (
        by_model.mean(),
        by_model.sem()["roc_auc"]["Boosted"] * name.startswith(("reddit", "glasgow")),
    )
    assert means["roc_auc"]["Boosted"] >= means["roc_auc"][accuracy.PEERS].max() - max(0.5, 2 * noise)
    assert all(means[metric]["Boosted"] >= value for metric, value in least.items())
