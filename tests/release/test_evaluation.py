"""cross_validate, compare and lam_path."""

import pytest

import sdcm_dask as sdcm
from tests.release.describe import table
from tests.release.tables import HIDDEN


def test_cross_validate(answers, graph):
    folds = sdcm.cross_validate(sdcm.LLGR(0.3), graph, folds=3, repeats=2, seed=2, hide=HIDDEN)
    answers.match("cross_validate", table(folds))


def test_compare(answers, graph):
    models = {"plain": sdcm.Logit(), "network": sdcm.LLGR()}
    found = sdcm.compare(graph, models, folds=2, repeats=2, seed=1, hide=HIDDEN)
    answers.match("compare", [table(found.folds), table(found.table.reset_index())])


def test_lam_path(answers, path):
    answers.match("lam_path", table(path.table))
    answers.match("lam_path models", [[model.lam_, model.objective_] for model in [*path.models, path.best]])


@pytest.mark.filterwarnings("ignore::sdcm_dask.ConvergenceWarning")
def test_compare_takes_four_models_by_default(answers, graph):
    answers.include("compared by default", list(sdcm.compare(graph, folds=2).table.index))
