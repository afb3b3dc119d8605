"""Which exception or warning each mistake gives."""

import pytest
from sklearn.exceptions import NotFittedError

import sdcm_dask as sdcm
from tests.release.tables import EDGES, LATER_EDGES, NODES

MISTAKES = {
    "no such column": lambda *_: sdcm.prepare(NODES, EDGES, id="id", label="absent"),
    "one class": lambda *_: sdcm.prepare(NODES.assign(y=1), EDGES, id="id", label="y"),
    "negative weight": lambda *_: sdcm.prepare(NODES, EDGES.assign(w=-1), id="id", label="y", weight="w"),
    "no graph": lambda graph, model, folder: sdcm.open_graph(folder),
    "no model": lambda graph, model, folder: sdcm.load_model(folder),
    "negative lam": lambda graph, *_: sdcm.LLGR(-1).fit(graph),
    "one fold": lambda graph, *_: sdcm.cross_validate(sdcm.LLGR(), graph, folds=1),
    "path without lam": lambda graph, *_: sdcm.lam_path(sdcm.Logit(), graph),
    "no such id": lambda graph, model, _: model.explain([9999]),
    "missing feature": lambda graph, model, _: model.predict_proba(NODES.drop(columns="a"), EDGES).compute(),
    "no such colour": lambda graph, model, _: sdcm.plots.network(model, "absent"),
    "no held-out curve": lambda graph, model, _: sdcm.plots.precision_recall(model),
    "no held-out bins": lambda graph, model, _: sdcm.plots.calibration(model),
    "no links": lambda *_: sdcm.link_accounts({}, id="id"),
    "no accounts": lambda graph, model, folder: sdcm.run_nightly({"out": str(folder / "out")}),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_input_error(graph, llgr, tmp_path, name):
    with pytest.raises(sdcm.InputError):
        MISTAKES[name](graph, llgr, tmp_path)


def test_a_folder_of_other_files_is_not_replaced(llgr, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    with pytest.raises(sdcm.InputError):
        llgr.save(tmp_path)
    assert (tmp_path / "mine.txt").read_text() == "mine"


def test_not_fitted():
    with pytest.raises(NotFittedError):
        sdcm.LLGR().predict_proba()


def test_input_warning():
    with pytest.warns(sdcm.InputWarning):
        assert sdcm.prepare(NODES, LATER_EDGES, id="id", label="y").n_edges == len(EDGES)


def test_convergence_warning(graph):
    with pytest.warns(sdcm.ConvergenceWarning):
        assert sdcm.LLGR(max_rounds=1).fit(graph).converged_ is False
