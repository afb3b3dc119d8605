"""The test of whether the network matters, and what the summary and the report say after it."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import sdcm_dask as sdcm
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.inference.network_test import network_test
from tests.helpers import adjacency, edge_weights, small_tables
from tests.links.helpers import linked_tables, prepared


def found(model):
    return model._result.manifest.network_test


@pytest.mark.parametrize("blocks", [1, 4])
def test_z_is_that_of_dense_algebra(blocks):
    nodes, edges = small_tables(300, 1200)
    seen = nodes["y"].notna().to_numpy()
    x, y = np.c_[np.ones(300), nodes[["a", "b"]]][seen], nodes["y"][seen].to_numpy()
    p = LogisticRegression(C=1e6, tol=1e-9).fit(x, y).predict_proba(x)[:, 1]
    a, e, h = edge_weights(adjacency(nodes, edges)).toarray()[np.ix_(seen, seen)], y - p, p * (1 - p)
    bias = -np.trace(np.linalg.solve(x.T * h @ x, (x.T * h) @ a @ (x.T * h).T))
    v = e**2 / np.sqrt(3) + h * (1 - 1 / np.sqrt(3))
    test = found(sdcm.LLGR(alpha=1e-6).fit(sdcm.prepare(nodes, edges, id="id", label="y", blocks=blocks)))
    assert test.z == pytest.approx((e @ a @ e - bias) / np.sqrt(2 * v @ a**2 @ v), abs=0.01)


def saved(graph, folder, **settings):
    model = sdcm.LLGR(**settings).fit(graph)
    model.save(folder)
    return (
        str(model.summary()),
        (folder / "report.html").read_text(),
        json.loads((folder / "fit.json").read_text()),
    )


@pytest.mark.validate
def test_no_claim_is_made_about_shuffled_links(tmp_path):
    nodes, links = linked_tables(600)
    summary, page, fit = saved(prepared(nodes, links), tmp_path / "real", lam="auto")
    assert fit["network_test"]["p_value"] < 1e-6
    assert summary.splitlines()[1].split()[:2] == ["Network", "matters:"]
    assert "calibration slope" in summary and "  Logit  " in summary
    assert (
        page.index("Does the network matter?")
        < page.index("How well does it predict?")
        < page.index("raises")
    )

    shuffled = links["device"].assign(id=np.random.default_rng(0).permutation(links["device"]["id"]))
    summary, page, fit = saved(prepared(nodes, {"device": shuffled}), tmp_path / "shuffled")
    assert fit["network_test"]["p_value"] > 0.05
    assert "no evidence" in summary.splitlines()[1] and "--lam auto" in summary
    assert "from the network" not in summary + page and "it raises" not in page.lower()


def test_latent_classes_are_tested_too():
    data = sdcm.datasets.planted_classes(nodes=600, groups=6, edges=3000)
    graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    assert found(sdcm.LCGR(restarts=0).fit(graph)).p_value < 1e-3
    assert found(sdcm.Logit().fit(graph)) is None


def test_the_network_matters_in_glasgow_1997(public):
    graph = sdcm.prepare(*public("glasgow_1997"), id="pupil", label="smokes")
    assert found(sdcm.LLGR().fit(graph)).p_value < 0.05


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@pytest.mark.parametrize("labeled", [1, 0.05])
@pytest.mark.parametrize("shared_values", [False, True])
def test_it_rejects_at_its_level_without_offsets(labeled, shared_values):
    rng, spec, runs = np.random.default_rng(0), sdcm.LLGR()._spec(), 500
    nodes, links = linked_tables(6000)
    edges = small_tables(6000, 30_000)[1][["src", "dst"]].map("a{}".format)
    nodes = nodes.assign(y=pd.Series(np.arange(6000) % 2).where(rng.random(6000) < labeled))
    with open_training(prepared(nodes, links) if shared_values else prepared(nodes, None, edges)) as training:
        [problem], _ = training.problems(spec)
        chance, rejected = expit(problem.features[:, 1] - 1), 0
        for _ in range(runs):
            problem.labels.outcomes[:] = rng.random(len(chance)) < chance
            rejected += network_test(training.data(spec), np.zeros(2), latent=False).rejects
    print(f"rejected in {rejected / runs:.1%}")
    assert 0.03 <= rejected / runs <= 0.07
