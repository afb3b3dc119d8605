"""Logit and LLGR: fitting, scoring, explaining and saving."""

import logging
import os
import shutil

import dask
import dask.dataframe as dd
import pytest
from distributed import Client
from sklearn.base import clone

import sdcm_dask as sdcm
from tests.release.answers import INTERVALS
from tests.release.describe import check_partition, files, read_json, table, types
from tests.release.tables import EDGES, LATER_EDGES, LATER_NODES, NODES

INTERVAL_COLUMNS = ("corrected", "std_error", "lower", "upper")


def check_llgr(answers, model):
    answers.match("llgr scores", table(model.predict_proba(), "id"))
    answers.match("llgr coefficients", table(model.coefficients_))
    answers.match("llgr facts", [model.objective_, model.converged_, model.lam_, model.gamma_])


def test_llgr(answers, llgr):
    check_llgr(answers, llgr)
    assert isinstance(llgr.predict_proba(), dd.DataFrame) and isinstance(llgr.rounds_, int)
    check_partition(llgr.predict_proba().compute(), EDGES)
    answers.match("llgr history", types(llgr.history_))


def test_logit(answers, graph):
    model = sdcm.Logit(alpha=2).fit(graph)
    answers.match("logit", [table(model.predict_proba(), "id"), table(model.coefficients_), model.objective_])


def test_hidden_labels_and_intervals(answers, held_out):
    answers.match("hidden scores", table(held_out.predict_proba(), "id"))
    answers.match("hidden estimates", table(held_out.coefficients_, unpinned=INTERVAL_COLUMNS))
    answers.match("llgr intervals", table(held_out.coefficients_), INTERVALS)


def test_summary(answers, held_out):
    summary = held_out.summary()
    assert str(summary) and dict(summary.facts) and all(isinstance(note, str) for note in summary.notes)
    answers.match("summary table", [list(summary.table.index), table(summary.table)], INTERVALS)


def test_predict(answers, llgr):
    assert isinstance(llgr.predict(), dd.DataFrame)
    answers.match("labels", table(llgr.predict(), "id"))
    answers.match("later labels", table(llgr.predict(LATER_NODES, LATER_EDGES, threshold=0.8), "id"))


def test_predict_answers_in_the_users_values(answers):
    nodes = NODES.assign(y=NODES["y"].map({1: "bad", 0: "good"}), id=NODES["id"].map("n{}".format))
    edges = EDGES[["src", "dst"]].map("n{}".format)
    model = sdcm.LLGR().fit(sdcm.prepare(nodes, edges, id="id", label="y", positive="bad"))
    answers.match("text labels", table(model.predict(), "id"))


def test_new_tables(answers, llgr):
    scores = llgr.predict_proba(LATER_NODES, LATER_EDGES).compute()
    answers.match("later scores", table(scores, "id"))
    answers.match("new nodes", table(scores[scores["id"] >= 500], "id"))


@pytest.mark.parametrize("name", ["scores", "parts", "neighbors"])
def test_explain(answers, llgr, name):
    frame = getattr(llgr.explain([7, 150], max_neighbors=3), name)
    answers.match(f"explained {name}", table(frame.reset_index()))


def test_save_and_load(answers, graph, tmp_path):
    sdcm.LLGR().fit(graph).save(tmp_path / "model")
    answers.include("model files", files(tmp_path / "model"))
    shutil.rmtree(tmp_path / "model" / "graph")
    loaded = sdcm.load_model(tmp_path / "model")
    assert isinstance(loaded, sdcm.LLGR) and str(loaded.summary())
    check_llgr(answers, loaded)
    answers.match("later scores", table(loaded.predict_proba(LATER_NODES, LATER_EDGES), "id"))


def test_held_out_metrics_are_saved(answers, held_out, tmp_path):
    held_out.save(tmp_path / "model")
    answers.match("held out", read_json(tmp_path / "model" / "fit.json")["held_out"])


def test_warm_start(answers, graph, llgr):
    warm = sdcm.LLGR().fit(graph, warm_start=llgr)
    check_llgr(answers, warm)
    assert warm.rounds_ < llgr.rounds_


def test_checkpoints_are_written_and_removed(answers, graph, tmp_path):
    os.utime(tmp_path, (0, 0))
    with dask.config.set({"sdcm.checkpoint-seconds": 0}):
        check_llgr(answers, sdcm.LLGR().fit(graph, checkpoint=tmp_path / "checkpoints"))
    assert tmp_path.stat().st_mtime > 0 and not files(tmp_path)


def test_the_current_client_gets_the_work(answers, two_workers):
    before = two_workers.scheduler.n_tasks
    with Client(two_workers):
        model = sdcm.LLGR().fit(sdcm.prepare(NODES, EDGES, id="id", label="y", weight="w", blocks=2))
        assert two_workers.scheduler.n_tasks > before
        check_llgr(answers, model)


def test_progress_goes_to_the_logger(caplog):
    with caplog.at_level(logging.INFO, "sdcm_dask"):
        sdcm.Logit().fit(sdcm.prepare(NODES, EDGES, id="id", label="y"))
    assert any(r.name.startswith("sdcm_dask") and r.levelno == logging.INFO for r in caplog.records)


@pytest.mark.parametrize("name", ["LLGR", "LCGR", "Logit", "LatentClassLogit"])
def test_scikit_learn_parameters(answers, name):
    model = clone(getattr(sdcm, name)().set_params(alpha=0.3))
    answers.match(f"parameters of {name}", model.get_params(), 1e-9)
