"""What fit, prepare, score and compare write and print."""

import re

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.release.answers import INTERVALS
from tests.release.describe import check_manifest, check_partition, files, read_json, table, types
from tests.release.tables import AWKWARD_OPTIONS, EDGES

CONVEX = {"lam": 0.4, "gamma": 0.02, "kappa": 2, "alpha": 0.7, "normalize": False, "tol": 1e-6}
LATENT = {"classes": 3, "coupling": 1.5, "e_step": "paper", "cut_edges": "ignore", "restarts": 0, "seed": 5}
METRICS = ["accuracy", "roc_auc", "average_precision", "log_loss"]


def scores(folder):
    return pd.read_parquet(folder / "scores.parquet")


@pytest.mark.parametrize("name", ["fit", "fit-graph", "fit-warm", "fit-workers", "fit-scheduler"])
def test_every_route_gives_the_same_fit(runs, answers, name):
    out = runs[name].out
    answers.match("llgr scores", table(scores(out), "id"))
    answers.match("llgr coefficients", table(pd.read_csv(out / "coefficients.csv")))
    check_partition(scores(out), EDGES)


def test_fit_writes_the_folder(runs, answers):
    out = runs["fit"].out
    answers.include("model files", files(out))
    pinned = "model objective converged nodes labeled edges lam gamma settings standardized mean_probability"
    check_manifest(answers, "fit.json", out / "fit.json", f"{pinned} spread")
    answers.match("audit", read_json(out / "fit.json")["audit"]["counts"])
    assert runs["fit"].stdout and "<html" in (out / "report.html").read_text(encoding="utf-8")
    assert not (runs["fit-graph"].out / "graph").exists()


def test_table_and_model_flags(runs, answers):
    out = runs["fit-awkward"].out
    answers.match("awkward scores", table(scores(out), "id"))
    answers.match("awkward coefficients", table(pd.read_csv(out / "coefficients.csv")))
    fit = read_json(out / "fit.json")
    answers.match("awkward settings", {key: fit[key] for key in ("settings", "blocks")}, 1e-9)
    assert read_json(out / "graph" / "graph.json")["method"]["seed"] == 3


def test_logit_with_intervals(runs, answers):
    out = runs["fit-logit"].out
    answers.match("logit intervals", table(pd.read_csv(out / "coefficients.csv")), INTERVALS)
    answers.match("logit fit.json intervals", read_json(out / "fit.json")["intervals"], INTERVALS)


@pytest.mark.parametrize("name", ["fit-lcgr", "fit-latent-class"])
def test_latent_flags(runs, answers, name):
    out = runs[name].out
    fit = read_json(out / "fit.json")
    answers.match(name, {key: fit[key] for key in ("model", "settings", "chosen")}, 1e-9)
    answers.match(f"{name} types", [types(scores(out)), types(pd.read_csv(out / "coefficients.csv"))])


def test_lam_auto(runs):
    model = sdcm.load_model(runs["fit-auto"].out)
    assert model.get_params()["lam"] == "auto" and model.lam_ > 0


def test_warm_start(runs):
    cold, warm = (read_json(runs[name].out / "fit.json") for name in ("fit", "fit-warm"))
    assert warm["rounds"] < cold["rounds"]
    graphs = runs["prepare"].out, runs["prepare-warm"].out, runs["fit-warm"].out / "graph"
    carried = [read_json(graph / "graph.json")["method"]["communities_carried"] for graph in graphs]
    assert carried == [False, True, True]


def test_a_fit_that_stops_short_is_written(runs):
    out = runs["fit-short"].out
    assert read_json(out / "fit.json")["converged"] is False and len(scores(out)) == 210


def test_resume_reaches_the_optimum(runs, answers):
    runs["fit-resume"]
    answers.match("llgr scores", table(scores(runs.folder / "resumed"), "id"))
    assert not (runs.folder / "resumed.partial").exists()


def test_prepare(runs, answers):
    out = runs["prepare-awkward"].out
    answers.include("graph files", files(out))
    manifest = check_manifest(answers, "graph.json", out / "graph.json", "nodes edges weighted mean_weight")
    assert (manifest["method"]["seed"], len(manifest["blocks"])) == (3, 2)
    model = sdcm.LLGR(**CONVEX).fit(sdcm.open_graph(out))
    answers.match("awkward scores", table(model.predict_proba(), "id"))


@pytest.mark.parametrize("name", ["score", "score-scheduler"])
def test_score(runs, answers, name):
    out = runs[name].out
    answers.include("score files", files(out))
    answers.match("later scores", table(scores(out), "id"))
    check_manifest(answers, "score.json", out / "score.json", "nodes new_nodes edges converged")


def check_printed(text, expected):
    """Each row's means stand on one line, to three decimals, whatever the layout."""
    lines = [np.array(re.findall(r"\d+\.\d+", line), float) for line in text.splitlines()]
    for name, row in expected[METRICS].iterrows():
        assert any(all((abs(line - mean) < 7e-4).any() for mean in row) for line in lines), name


@pytest.mark.filterwarnings("ignore::sdcm_dask.ConvergenceWarning", "ignore::sdcm_dask.InputWarning")
def test_compare_prints_what_python_gives(runs):
    """Latent fits repeat within one release, so this ties every flag to its keyword."""
    inputs = runs.folder / "awkward.csv", runs.folder / "awkward.parquet"
    graph = sdcm.prepare(*inputs, **AWKWARD_OPTIONS, seed=5)
    models = {
        "llgr": sdcm.LLGR(**CONVEX, max_rounds=2),
        "lcgr": sdcm.LCGR(**CONVEX, **LATENT, max_rounds=2),
    }
    check_printed(runs["compare"].stdout, sdcm.compare(graph, models, folds=2, repeats=2, seed=5).table)


def test_compare_on_a_stored_graph(runs, answers, graph):
    expected = sdcm.compare(graph, {"logit": sdcm.Logit(), "llgr": sdcm.LLGR()}, folds=2).table
    answers.match("compare at defaults", table(expected))
    check_printed(runs["compare-graph"].stdout, expected)
