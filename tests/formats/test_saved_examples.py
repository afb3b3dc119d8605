"""Graphs and models of every format version still open. The examples are synthetic, and never change."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.graph import store
from sdcm_dask.results import result
from tests.helpers import scores_of

HERE = Path(__file__).parent
EXAMPLES = sorted(HERE.glob("v*/*/fit.json"))


@pytest.fixture(params=EXAMPLES, ids=lambda path: "-".join(path.parts[-3:-1]))
def folder(request, tmp_path):
    return shutil.copytree(request.param.parents[1], tmp_path / "saved") / request.param.parent.name


def test_the_current_versions_have_an_example():
    assert (HERE / f"v{max(store.FORMAT_VERSION, result.FORMAT_VERSION)}" / "llgr" / "fit.json") in EXAMPLES


def test_a_saved_model_summarises_scores_explains_and_saves(folder, tmp_path):
    model, saved = (
        sdcm.load_model(folder),
        pd.read_parquet(folder / "scores.parquet").set_index("id").sort_index(),
    )
    if isinstance(model, sdcm.Boosted):
        np.testing.assert_array_equal(
            model.importance_["part"], pd.read_csv(folder / "importance.csv")["part"]
        )
    else:
        written = pd.read_csv(folder / "coefficients.csv")
        pd.testing.assert_frame_equal(model.coefficients_[written.columns], written)
        assert "kind=q" in str(model.summary())
    links = {table.stem[:-1]: table for table in folder.parent.glob("devices.csv")}
    rescored = scores_of(model, folder.parent / "nodes.csv", folder.parent / "edges.csv", links=links)
    pd.testing.assert_frame_equal(rescored, saved, atol=1e-6, check_index_type=False)
    assert model.explain("n7").scores["probability"]["n7"] == saved["probability"]["n7"]
    model.save(tmp_path / "again")
    assert str(sdcm.load_model(tmp_path / "again").summary()) == str(model.summary())


@pytest.mark.parametrize("manifest", [path for path in EXAMPLES if path.parent.name == "llgr"])
def test_a_saved_graph_fits_to_the_saved_model(manifest):
    saved, graph = sdcm.load_model(manifest.parent), sdcm.open_graph(manifest.parent / "graph")
    assert sdcm.LLGR(**saved.get_params()).fit(graph).lam_ == pytest.approx(saved.lam_, rel=1e-3)
    for start in (None, saved):
        refit = sdcm.LLGR(**saved.get_params() | saved._result.manifest.chosen).fit(graph, warm_start=start)
        assert refit.objective_ == pytest.approx(saved.objective_, rel=1e-6)


@pytest.mark.parametrize("example", sorted(HERE.glob("choices_v*")), ids=lambda path: path.name)
def test_a_saved_model_of_choices_scores_and_its_graph_fits(example):
    model, keys = sdcm.load_model(example / "llgr"), ["person", "trip", "mode"]
    written = pd.read_csv(example / "llgr/coefficients.csv").select_dtypes(float)
    pd.testing.assert_frame_equal(model.coefficients_[written.columns], written)
    scores = model.predict_proba(
        example / "nodes.csv", example / "edges.csv", choices=example / "choices.csv"
    ).compute()
    saved, found = (
        table.set_index(keys).sort_index()
        for table in (pd.read_parquet(example / "llgr/choices.parquet"), scores)
    )
    np.testing.assert_allclose(found["probability"], saved["probability"], atol=1e-6)
    assert sdcm.LLGR().fit(sdcm.open_graph(example / "llgr/graph")).objective_ == pytest.approx(
        model.objective_, rel=1e-6
    )


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@pytest.mark.parametrize("example", sorted(HERE.glob("events_v*")), ids=lambda path: path.name)
def test_a_saved_model_of_events_and_its_saved_scorer_go_on(example):
    model, table = sdcm.load_model(example / "boosted"), pd.read_csv(example / "events.csv")
    saved = pd.read_parquet(example / "boosted/scores.parquet").set_index("id")["probability"]
    np.testing.assert_allclose(scores_of(model, table)["probability"][saved.index], saved, atol=1e-6)
    event = {"id": 1000, "t": 201, "payer": "p1", "card": "c1", "amount": 20}
    reopened, fresh = (sdcm.open_scorer(example / name) for name in ("scorer", "boosted"))
    fresh.observe(table[table["t"] > 180].drop(columns=["y", "known"]))
    found = [scorer.score(event)["probability"][0] for scorer in (reopened, fresh)]
    assert found == pytest.approx([0.554585] * 2, abs=1e-6)


@pytest.mark.parametrize("example", sorted(HERE.glob("peers_v*")), ids=lambda path: path.name)
def test_a_saved_model_of_peer_effects_answers_and_its_graph_fits(example):
    model, written = sdcm.load_model(example), pd.read_csv(example / "coefficients.csv")
    pd.testing.assert_frame_equal(model.coefficients_[written.columns], written)
    found = model.what_if(range(20), choice=1, intervals=False)["change"]
    assert found[2] == pytest.approx(13.78497, abs=1e-4)
    with pytest.warns(sdcm.InputWarning, match="weakly identified"):
        refit = sdcm.PeerEffects(intervals=False).fit(sdcm.open_graph(example / "graph"))
    np.testing.assert_allclose(refit.coefficients_["estimate"], written["estimate"], atol=1e-3)


@pytest.mark.parametrize(
    "example", sorted(HERE.glob("outcomes_v*/*/fit.json")), ids=lambda path: path.parent.name
)
def test_a_saved_model_of_another_outcome_scores_and_its_graph_fits(example):
    model, folder = sdcm.load_model(example.parent), example.parent
    written = pd.read_csv(folder / "coefficients.csv").select_dtypes(float)
    pd.testing.assert_frame_equal(model.coefficients_[written.columns], written)
    if (folder / "choices.parquet").exists():
        saved, keys = pd.read_parquet(folder / "choices.parquet"), ["person", "trip", "mode"]
        found = model.predict_proba(choices=folder.parent / "choices.csv").compute()
    else:
        saved, keys = pd.read_parquet(folder / "scores.parquet"), ["id"]
        found = model.predict_proba(folder.parent / "nodes.csv", folder.parent / "edges.csv").compute()
    saved, found = (table.set_index(keys).sort_index().select_dtypes(float) for table in (saved, found))
    pd.testing.assert_frame_equal(found, saved, rtol=1e-5, atol=1e-6, check_index_type=False)
    refit = type(model)(**model.get_params()).fit(sdcm.open_graph(folder / "graph"))
    assert refit.objective_ == pytest.approx(model.objective_, rel=1e-6)


def test_a_new_process_can_open_a_graph_before_anything_else():
    program = "import sys, sdcm_dask as sdcm; print(sdcm.open_graph(sys.argv[1]).n_nodes)"
    folder = HERE / "outcomes_v3/count/graph"
    assert subprocess.check_output([sys.executable, "-c", program, folder], text=True) == "60\n"
