import gc
import json
import os
import shutil

import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.runtime import files
from tests.helpers import folder_bytes, scores_of, small_tables

NODES, LINKS = small_tables()


def prepared(nodes=NODES, **options):
    return sdcm.prepare(nodes, LINKS, id="id", label="y", **options)


@pytest.mark.parametrize(
    "model", [sdcm.LLGR(intervals=True), sdcm.LCGR(), sdcm.Logit(), sdcm.LatentClassLogit()]
)
def test_a_saved_model_is_whole_wherever_it_is_moved(model, tmp_path):
    model.fit(prepared(blocks=2)).save(tmp_path / "first")
    loaded = sdcm.load_model(shutil.move(tmp_path / "first", tmp_path / "moved"))
    assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
    assert str(loaded.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(scores_of(loaded), scores_of(model))
    pd.testing.assert_frame_equal(loaded.explain([5]).parts, model.explain([5]).parts)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "moved" / "coefficients.csv"), model.coefficients_)
    loaded.save(tmp_path / "moved")
    assert len(loaded.explain([5]).scores) == 1


def test_a_model_works_without_its_graph(tmp_path):
    model = sdcm.LLGR().fit(prepared(path=tmp_path / "graph"))
    model.save(tmp_path / "model")
    assert not (tmp_path / "model" / "graph").exists()
    shutil.rmtree(tmp_path / "graph")
    loaded = sdcm.load_model(tmp_path / "model")
    pd.testing.assert_frame_equal(scores_of(loaded, NODES, LINKS), scores_of(model), atol=1e-9)
    loaded.save(tmp_path / "copy")
    with pytest.raises(sdcm.InputError, match="needs the model's graph, which is gone"):
        loaded.explain([5])


def test_a_replaced_model_is_not_read_by_mistake(tmp_path):
    sdcm.LLGR().fit(prepared()).save(tmp_path / "model")
    loaded = sdcm.load_model(tmp_path / "model")
    sdcm.Logit().fit(prepared()).save(tmp_path / "model")
    with pytest.raises(sdcm.InputError, match="was replaced"):
        loaded.predict_proba()


def test_temporary_folders_live_as_long_as_their_readers():
    graph = prepared()
    model = sdcm.LLGR().fit(graph)
    folders, scores, features = [graph.path, model._result.folder], model.predict_proba(), graph.features()
    del graph, model
    gc.collect()
    assert len(scores.compute()) == len(features.compute()) == len(NODES)
    del scores, features
    gc.collect()
    assert not any(map(os.path.exists, folders))


def test_a_write_that_fails_halfway_leaves_the_earlier_model(tmp_path, monkeypatch):
    sdcm.Logit().fit(prepared()).save(tmp_path / "model")
    before, model, copy = folder_bytes(tmp_path), sdcm.LLGR().fit(prepared(blocks=3)), files.copy

    def copy_until_full(source, target):
        if target.endswith("scores.parquet/part-00001.parquet"):
            raise OSError("No space left on device")
        copy(source, target)

    monkeypatch.setattr(files, "copy", copy_until_full)
    with pytest.raises(OSError, match="No space"):
        model.save(tmp_path / "model")
    assert folder_bytes(tmp_path) == before


def test_only_our_own_folder_is_replaced(tmp_path):
    model = sdcm.Logit().fit(prepared())
    model.save(tmp_path / "model")
    (tmp_path / "model" / "notes.txt").write_text("mine")
    with pytest.raises(sdcm.InputError, match="notes.txt"):
        model.save(tmp_path / "model")
    assert (tmp_path / "model" / "notes.txt").read_text() == "mine"


def test_a_newer_format_and_a_wrong_folder_are_refused(tmp_path):
    with pytest.raises(sdcm.InputError, match="not a saved model"):
        sdcm.load_model(tmp_path)
    (tmp_path / "fit.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(sdcm.InputError, match="Upgrade"):
        sdcm.load_model(tmp_path)


def test_a_term_is_no_formula_in_a_spreadsheet(tmp_path):
    sdcm.Logit().fit(prepared(NODES.rename(columns={"a": "=1+1"}))).save(tmp_path / "model")
    assert "\n'=1+1," in (tmp_path / "model" / "coefficients.csv").read_text()
    assert sdcm.load_model(tmp_path / "model").coefficients_["term"][1] == "=1+1"
