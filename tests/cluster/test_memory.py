"""Budgets follow the container, the threads and the curvature matrices."""

import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import sdcm_dask as sdcm
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.graph.sizing import consensus_bytes, matrix_bytes, plan_blocks, task_bytes
from sdcm_dask.runtime import host
from sdcm_dask.runtime.cluster import cluster, room_for
from sdcm_dask.runtime.memory import Demand, block_budget, require_memory
from sdcm_dask.runtime.tasks import Tasks, current_client
from sdcm_dask.solvers import block_sums
from tests.helpers import small_tables

MB = 10**6
LARGE = 10_000_000, 200_000_000, 10, False


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Writes the files of made-up control groups, which stand in for this process's."""
    monkeypatch.setattr(host, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(host, "_OWN_CGROUPS", tmp_path / "own")

    def write(own, contents):
        (tmp_path / "own").write_text(own)
        for name, text in contents.items():
            (tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "groups" / name).write_text(f"{text}\n")

    return write


@pytest.fixture
def container(cgroups):
    return lambda limit, used: cgroups("0::/", {"memory.max": limit * MB, "memory.current": used * MB})


def wide_tables(columns):
    nodes, links = small_tables(400, 1200)
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(400, columns - 2))).add_prefix("x")
    return pd.concat([nodes, extra], axis=1), links


@pytest.fixture(scope="module")
def wide_graph():
    return sdcm.prepare(*wide_tables(150), id="id", label="y", blocks=40)


@pytest.mark.parametrize(
    ("own", "folder", "limit", "usage", "prefix"),
    [
        ("0::/", "", "memory.max", "memory.current", ""),
        ("0::/slurm/job/step", "slurm/job/", "memory.high", "memory.current", ""),
        (
            "4:memory:/docker/a\n1:cpu:/",
            "memory/",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
        ),
        ("4:memory:/job\n0::/", "memory/job/", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_a_container_limits_memory_and_cached_files_are_free(cgroups, own, folder, limit, usage, prefix):
    stat = f"anon 5\n{prefix}active_file {100 * MB}\n{prefix}inactive_file {200 * MB}"
    cgroups(own, {folder + limit: 900 * MB, folder + usage: 800 * MB, folder + "memory.stat": stat})
    assert host.host_memory() == (900 * MB, 400 * MB, 400 * MB)


def test_a_group_without_a_limit_changes_nothing(cgroups):
    total = host.host_memory().total
    cgroups("0::/", {"memory.max": "max", "memory/memory.limit_in_bytes": 2**63 - 4096})
    assert host.host_memory().total == total


def test_blocks_are_planned_for_the_container_its_use_and_the_threads(container):
    container(1000, 100)
    for threads in (1, 8):
        with dask.config.set(num_workers=threads):
            assert 250 * MB < threads * task_bytes(*LARGE) / plan_blocks(Tasks(), *LARGE) <= 300 * MB
            assert plan_blocks(Tasks(), 200_000, 4_000_000, 10, False) == 1
    container(1000, 800)
    assert block_budget(Tasks(), alone=True) == pytest.approx(120 * MB)


def test_many_threads_do_not_multiply_the_blocks_of_a_wide_table(container):
    container(1000, 100)
    with dask.config.set(num_workers=64):
        assert plan_blocks(Tasks(), 50_000, 500_000, 900, False) * matrix_bytes(900) <= 300 * MB


def test_fewer_tasks_run_at_once_when_memory_is_short(container, wide_graph):
    with dask.config.set(num_workers=8):
        with open_training(wide_graph) as training:
            assert training.tasks.slots == 8
        container(1000, 985)
        with open_training(wide_graph) as training:
            assert training.tasks.slots == 1


def test_a_container_too_small_for_workers_starts_none(container):
    container(600, 200)
    with room_for(300 * MB, Demand(MB), MB):
        assert current_client() is None
    with (
        pytest.raises(sdcm.InputError, match="only 400 MB, under a limit of 600 MB"),
        room_for(1e9, Demand(0), 0),
    ):
        pass
    with pytest.raises(sdcm.InputError, match="200 MB of the 400 MB.*fewer --workers"), cluster(workers=2):
        pass


@pytest.mark.filterwarnings("ignore::sdcm_dask.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [sdcm.LLGR(max_rounds=3), sdcm.LLGR(alpha=0, max_rounds=3)],
    ids=["ridge", "no ridge"],
)
@pytest.mark.validate
def test_the_budget_covers_what_the_curvature_takes(wide_graph, model, monkeypatch):
    monkeypatch.setattr(block_sums, "_WAVE_BYTES", 4 * matrix_bytes(150))
    with dask.config.set(num_workers=1):
        model.fit(wide_graph)  # Loads the kernels.
        tracemalloc.start()
        model.fit(wide_graph)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 0.7 < peak / consensus_bytes(40, 150, on_worker=False) < 1.2


def test_too_much_curvature_is_refused_with_advice_that_helps(container, wide_graph):
    container(1000, 995)
    with pytest.raises(sdcm.InputError, match=r"40 x 150\^2.*fewer --blocks, or fewer terms"):
        sdcm.LLGR().fit(wide_graph)
    container(1000, 970)
    with pytest.raises(sdcm.InputError, match=r"300 x 150\^2.*fewer --blocks"):
        sdcm.prepare(*wide_tables(150), id="id", label="y", blocks=300)


def test_a_workers_threads_count():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, memory_limit="3GB", **options) as local,
        Client(local),
    ):
        require_memory(Tasks(), Demand(800 * MB, tasks=2))
        with pytest.raises(sdcm.InputError, match="4440 MB.*4 such tasks at once"):
            require_memory(Tasks(), Demand(800 * MB, tasks=9))


def test_workers_without_a_limit_share_their_machine(container):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp"}
    container(2000, 0)
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **options) as local, Client(local):
        assert block_budget(Tasks()) == pytest.approx(0.3 * (1000 - 350) * MB)
