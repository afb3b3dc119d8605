"""Accuracy on synthetic and public data. `pytest -m validate -s tests/latent` prints the figures."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import sdcm_dask as sdcm
from tests.latent.helpers import default_recovery, prepared, scores, wrong_start_recovery

pytestmark = pytest.mark.validate


def cross_validated(model, graph, **folds):
    table = sdcm.cross_validate(model, graph, **folds)
    assert table["converged"].all()
    return 100 * table["accuracy"].mean()


@pytest.mark.parametrize("blocks", [1, 8])
@pytest.mark.parametrize("classes", [2, 3, 5])
def test_planted_classes_on_ten_seeds(classes, blocks):
    found = {default_recovery: [], wrong_start_recovery: []}
    for seed in range(10):
        data = sdcm.datasets.planted_classes(classes, seed)
        graph = prepared(data, blocks)
        for fit, results in found.items():
            results.append(fit(data, graph, classes))
    for fit, results in found.items():
        lost, rand_index = np.transpose(results)
        passed = np.count_nonzero((lost <= 2.5) & (rand_index >= 0.9))
        print(
            f"\nK={classes}, {blocks} blocks, {fit.__name__}: {passed} of 10; points lost {lost.mean():.1f}, "
            f"at most {lost.max():.1f}; adjusted Rand index at least {rand_index.min():.3f}"
        )
        assert passed >= 9


@pytest.mark.parametrize("beta", [1e-4, 1e-3, 5e-3, 1e-2])
def test_the_papers_connectivity_design(beta):
    graphs = [prepared(sdcm.datasets.paper_connectivity(beta, seed)) for seed in range(3)]
    accuracy = np.mean([cross_validated(sdcm.LCGR(), graph) for graph in graphs])
    print(f"\nbeta={beta}: {accuracy:.1f}%")
    assert accuracy >= 95


@pytest.mark.parametrize(("zero_mean", "least"), [(False, 95), (True, 85)])
def test_the_papers_preference_design(zero_mean, least):
    graphs = [prepared(sdcm.datasets.paper_preferences(10, zero_mean, seed)) for seed in range(3)]
    accuracy = np.mean([cross_validated(sdcm.LCGR(), graph) for graph in graphs])
    print(f"\nzero_mean={zero_mean}: {accuracy:.1f}%")
    assert accuracy >= least


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
def test_glasgow_1997(public):
    features = ["age", "sex", "money", "romantic", "family_smoking"]
    graph = sdcm.prepare(
        *public("glasgow_1997"), id="pupil", label="smokes", positive="yes", features=features
    )
    accuracy = cross_validated(sdcm.LCGR(), graph, folds=3, repeats=20)
    print(f"\nGlasgow 1997: {accuracy:.1f}%")
    assert accuracy >= 74


def test_tolokers_in_eight_blocks(public):
    nodes, edges = public("tolokers")
    graph = sdcm.prepare(nodes, edges, id="id", label="banned", blocks=8)
    banned = pd.read_parquet(nodes).set_index("id")["banned"]
    splits, found = pd.read_parquet(nodes.with_name("splits.parquet")).set_index("id"), []
    for _, split in splits.items():
        test, hidden = split.index[split == "test"], split.index[split != "train"]
        models = [model.fit(graph, hide=hidden) for model in (sdcm.LLGR(), sdcm.LCGR())]
        assert all(model.converged_ for model in models)
        found.append(
            [100 * roc_auc_score(banned[test], scores(model)["probability"][test]) for model in models]
        )
    (llgr, lcgr), spread = np.mean(found, axis=0), np.std(found, axis=0)
    print(f"\nTolokers ROC-AUC: LLGR {llgr:.1f}, LCGR {lcgr:.1f}, deviations {spread.round(1)}")
    assert lcgr >= llgr - 1.5


def test_tolokers_from_the_command_line(public, tmp_path):
    command = [
        Path(sys.executable).with_name("sdcm"),
        "fit",
        *public("tolokers"),
        "--out",
        tmp_path / "model",
    ]
    options = ["--id=id", "--label=banned", "--model=lcgr", "--classes=2", "--blocks=8", "--workers=2"]
    subprocess.run([*command, *options], check=True, capture_output=True)
    model = sdcm.load_model(tmp_path / "model")
    assert model.converged_
    assert len(model.shares_) == 2
