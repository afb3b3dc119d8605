import os

import pytest

import sdcm_dask as sdcm
from tests.release.answers import Answers
from tests.release.command_lines import Runs
from tests.release.tables import EDGES, HIDDEN, NODES


@pytest.fixture(scope="session")
def answers():
    answers = Answers(recording=os.environ.get("SDCM_RECORD_RELEASE") == "1")
    yield answers
    if answers.recording:
        answers.write()


@pytest.fixture(scope="session")
def graph():
    return sdcm.prepare(NODES, EDGES, id="id", label="y", weight="w")


@pytest.fixture(scope="session")
def llgr(graph):
    return sdcm.LLGR().fit(graph)


@pytest.fixture(scope="session")
def held_out(graph):
    return sdcm.LLGR(0.3, intervals=True).fit(graph, hide=HIDDEN)


@pytest.fixture(scope="session")
def path(graph):
    return sdcm.lam_path(sdcm.LLGR(), graph, [3, 0.1, 0.01], folds=2, seed=1, hide=HIDDEN)


@pytest.fixture(scope="session")
def runs(tmp_path_factory, two_workers):
    return Runs(tmp_path_factory.mktemp("commands"), two_workers)
