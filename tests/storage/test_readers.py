"""Fits, frames, copies and pickles whose folder is replaced, or loses its first owner."""

import copy
import gc
import pickle
import shutil
import time

import dask
import pandas as pd
import pytest
from distributed import Client, Event

import sdcm_dask as sdcm
from sdcm_dask.fitting import training_data, write
from sdcm_dask.runtime import scratch
from tests.helpers import scores_of, sdcm_here
from tests.storage.helpers import LINKS, NODES, fitted, other_graph, prepared


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder of this test's temporary folders."""
    fitted()  # The shared model's own folders lie elsewhere.
    monkeypatch.setattr(scratch, "_kept", set())
    (folder := tmp_path / "temporary").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


def before_calling(patch, module, name, action):
    function = getattr(module, name)

    def later(*arguments, **keywords):
        patch.setattr(module, name, function)
        action()
        return function(*arguments, **keywords)

    patch.setattr(module, name, later)


@pytest.mark.parametrize("step", [(training_data, "load_problems"), (write, "write_scores")])
def test_a_graph_that_is_prepared_again_stops_its_fit(tmp_path, monkeypatch, step):
    prepared(path=tmp_path / "graph", blocks=2)
    before_calling(monkeypatch, *step, lambda: other_graph(path=tmp_path / "graph", blocks=2))
    run = sdcm_here("fit", tmp_path / "graph", "--out", tmp_path / "model")
    assert (run.exit_code, "was replaced" in run.stderr) == (2, True)
    assert not (tmp_path / "model").exists()


def test_it_also_stops_cross_validation(tmp_path, monkeypatch):
    graph = prepared(path=tmp_path / "graph")
    before_calling(monkeypatch, training_data, "load_problems", lambda: other_graph(path=graph.path))
    with pytest.raises(sdcm.InputError, match="was replaced"):
        sdcm.cross_validate(sdcm.Logit(), graph, folds=2)


def test_the_same_graph_prepared_again_changes_nothing(tmp_path, monkeypatch):
    graph, expected = prepared(path=tmp_path / "graph", blocks=2), scores_of(fitted())
    before_calling(monkeypatch, write, "write_scores", lambda: prepared(path=graph.path, blocks=2))
    pd.testing.assert_frame_equal(scores_of(sdcm.Logit().fit(graph)), expected)


def test_a_frame_never_reads_what_replaced_its_folder(tmp_path):
    fitted().save(tmp_path / "model")
    model, graph = sdcm.load_model(tmp_path / "model"), sdcm.open_graph(tmp_path / "model" / "graph")
    frames = model.predict_proba(), model.predict(), graph.features(), graph.labels()
    fitted().save(tmp_path / "model")
    assert [len(frame.compute()) for frame in frames] == [len(NODES)] * 4
    sdcm.Logit().fit(other_graph(blocks=3)).save(tmp_path / "model")
    for frame in frames:
        with pytest.raises(sdcm.InputError, match="was replaced"):
            frame.compute()


def test_links_never_stand_for_what_replaced_them(tmp_path):
    first, second = (
        sdcm.link_accounts(
            {"card": NODES[["id"]].assign(card=NODES["id"] // size)}, id="id", path=tmp_path / "e"
        )
        for size in (2, 3)
    )
    assert len(pd.read_parquet(second)) == second.n_edges
    with pytest.raises(sdcm.InputError, match="were replaced"):
        prepared(links=first)


def test_a_deep_copy_keeps_the_temporary_folders_as_long_as_it_lives(temporary):
    model = sdcm.LLGR().fit(prepared())
    expected, twin = scores_of(model), copy.deepcopy(model)
    del model
    gc.collect()
    pd.testing.assert_frame_equal(scores_of(twin), expected)
    assert len(twin.explain([5]).scores) == 1
    del twin
    gc.collect()
    assert not list(temporary.glob("sdcm-*"))


def test_a_pickle_outlives_its_model_and_says_when_its_process_has_ended(temporary):
    model = sdcm.LLGR().fit(prepared())
    expected, pickled, frame = scores_of(model), pickle.dumps(model), pickle.dumps(model.predict_proba())
    del model
    gc.collect()
    pd.testing.assert_frame_equal(scores_of(pickle.loads(pickled)), expected)
    assert len(pickle.loads(frame).compute()) == len(NODES)
    shutil.rmtree(temporary)
    with pytest.raises(sdcm.InputError, match=r"call `model.save\(path\)` before you pickle"):
        pickle.loads(pickled).predict_proba()


def test_a_model_that_is_pickled_after_saving_needs_no_temporary_folder(temporary, tmp_path):
    model = sdcm.LLGR().fit(prepared())
    model.save(tmp_path / "model")
    expected, pickled = scores_of(model), pickle.dumps(copy.deepcopy(model))
    del model
    gc.collect()
    assert not list(temporary.glob("sdcm-*"))
    pd.testing.assert_frame_equal(scores_of(pickle.loads(pickled)), expected)
    assert len(pickle.loads(pickled).explain([5]).scores) == 1


@pytest.fixture
def one_thread():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **options) as client:
        yield client


def test_a_persisted_frame_keeps_its_folder_until_its_futures_go(temporary, one_thread):
    scores, gate = fitted().predict_proba(NODES, LINKS), Event()
    busy = one_thread.submit(gate.wait, 30)
    scores = scores.persist()  # Its tasks start when the worker is free.
    gc.collect()
    time.sleep(0.6)
    gate.set()
    assert busy.result()
    pd.testing.assert_series_equal(
        scores.compute().set_index("id")["probability"].sort_index(), scores_of(fitted())["probability"]
    )
    assert len(list(temporary.glob("sdcm-*"))) == 1  # A lost worker's partitions would be read again.
    del scores, busy
    gc.collect()
    deadline = time.monotonic() + 10
    while list(temporary.glob("sdcm-*")) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not list(temporary.glob("sdcm-*"))
