import shutil
from types import SimpleNamespace

import dask.sizeof
import pytest

import sdcm_dask as sdcm
from sdcm_dask.graph.sizing import plan_blocks, task_bytes
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.problems import Prior, load_problem
from tests.helpers import SAMPLE, small_tables


def test_blocks_are_planned_from_the_workers_memory(client):
    small, large = (10_000, 100_000, 10, False), (10_000_000, 200_000_000, 10, False)
    assert plan_blocks(Tasks(), *small) == 1
    blocks = plan_blocks(Tasks(), *large)
    assert blocks % 2 == 0 and 0.1 * 3e9 < task_bytes(*large) / blocks < 0.3 * 3e9


def test_a_block_too_large_for_the_workers_is_refused_with_the_figure(client, monkeypatch):
    graph = sdcm.prepare(*small_tables(), id="id", label="y")
    monkeypatch.setattr("sdcm_dask.graph.sizing.task_bytes", lambda *_: 4e9)
    with pytest.raises(
        sdcm.InputError, match="limit is 3,000 MB, and this needs at least 5440 MB.*more --blocks"
    ):
        sdcm.LLGR().fit(graph)


def test_too_little_disk_is_refused(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(sdcm.InputError, match="GB free, and this needs about"):
        sdcm.prepare(*small_tables(), id="id", label="y")


def test_dask_knows_a_blocks_size_so_that_it_can_spill():
    graph = sdcm.prepare(*SAMPLE, id="account_id", label="is_fraud")
    problem = load_problem(0, None, graph._store, Prior(0.001, 0.5, True))
    assert dask.sizeof.sizeof(problem) > problem.features.nbytes + problem.edges.inner.indices.nbytes


@pytest.mark.validate
def test_workers_import_only_what_their_tasks_need(client):
    client.restart()  # Other tests have grown trees on these workers.
    sdcm.LLGR(intervals=True).fit(
        sdcm.prepare(*small_tables(), id="id", label="y", blocks=2), hide=[5]
    ).explain(5)
    loaded = client.run(lambda: {"sklearn", "networkx"} & set(__import__("sys").modules))
    assert not any(loaded.values())
