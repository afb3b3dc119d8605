"""Fits inside tasks, scripts without a guard, and clusters that are adaptive, asynchronous or locked down."""

import asyncio
import logging
import subprocess
import sys
import time

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_client, get_task_stream, worker_client

import sdcm_dask as sdcm
from sdcm_dask.runtime import stranded
from sdcm_dask.runtime import tasks as tasks_module
from sdcm_dask.runtime.memory import block_budget
from sdcm_dask.runtime.tasks import Tasks
from tests.helpers import scores_of, sdcm_here, small_tables

NODES, LINKS = small_tables()
THREADS = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "processes": False,
    "protocol": "tcp",
    "threads_per_worker": 1,
}

UNGUARDED = """
import sys
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.tasks import Tasks, current_client

print("started", flush=True)
def double(x):
    return 2 * x
spec = __spec__
with cluster(workers=1):
    current_client().restart()
    print(Tasks().run("double", double, [1, 2]))
print(__spec__ is spec)
"""


def fit_and_score():
    graph = sdcm.prepare(dd.from_pandas(NODES, npartitions=2), LINKS, id="id", label="y", blocks=2)
    return scores_of(sdcm.LLGR(tol=1e-3).fit(graph), NODES, LINKS)


@pytest.fixture(scope="module")
def expected():
    return fit_and_score()


def with_a_client():
    get_client()
    return fit_and_score()


def seceded():
    with worker_client():
        return fit_and_score()


@pytest.mark.parametrize(("job", "spreads"), [(with_a_client, False), (seceded, True)])
def test_a_fit_inside_a_task_finishes_on_one_thread(expected, job, spreads):
    with LocalCluster(n_workers=1, **THREADS) as local, Client(local) as client, get_task_stream() as stream:
        scores = client.submit(job).result(timeout=120)
    pd.testing.assert_frame_equal(scores, expected, atol=1e-9)
    assert any(str(task["key"]).startswith("admm-update") for task in stream.data) == spreads


def test_a_fit_too_large_for_its_task_uses_the_cluster(expected, monkeypatch):
    monkeypatch.setattr("sdcm_dask.fitting.training_data.held_bytes", lambda _: 1e12)
    with LocalCluster(n_workers=1, **THREADS) as local, Client(local) as client, get_task_stream() as stream:
        scores = client.submit(fit_and_score).result(timeout=120)
    pd.testing.assert_frame_equal(scores, expected, atol=1e-9)
    assert any(str(task["key"]).startswith("admm-update") for task in stream.data)


@pytest.mark.parametrize(
    "arguments", [["script.py"], pytest.param(["-m", "script"], marks=pytest.mark.validate)]
)
@pytest.mark.validate
def test_our_workers_do_not_run_the_script_again(tmp_path, arguments):
    (tmp_path / "script.py").write_text(UNGUARDED)
    run = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert run.stdout.splitlines() == ["started", "[2, 4]", "True"], run.stderr


def test_an_adaptive_cluster_is_planned_from_the_worker_that_it_starts(caplog):
    with LocalCluster(n_workers=0, memory_limit="3GB", **THREADS) as local, Client(local):
        local.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        with caplog.at_level(logging.INFO, "sdcm_dask"):
            assert block_budget(Tasks()) == pytest.approx(0.3 * (3e9 - 350e6))
    assert "Waiting for a worker" in caplog.text


def test_an_asynchronous_client_is_refused_with_a_remedy_that_works():
    async def main():
        async with (
            LocalCluster(n_workers=1, asynchronous=True, **THREADS) as local,
            Client(local, asynchronous=True),
        ):
            with pytest.raises(sdcm.InputError, match="asynchronous.*asyncio.to_thread"):
                sdcm.prepare(NODES, LINKS, id="id", label="y")
            return await asyncio.to_thread(sdcm.prepare, NODES, LINKS, id="id", label="y")

    assert asyncio.run(main()).n_nodes == len(NODES)


@pytest.mark.parametrize(("protocol", "advice"), [("tls", "tls.ca-file"), ("nonsense", "dask scheduler")])
def test_an_address_that_cannot_be_used_is_explained(tmp_path, protocol, advice):
    with LocalCluster(n_workers=0, **THREADS) as local:
        address = local.scheduler_address.replace("tcp", protocol)
        run = sdcm_here(
            "prepare", "n", "e", "--id=id", "--label=y", "--out", tmp_path, "--scheduler", address
        )
    assert (run.exit_code, advice in run.stderr) == (2, True)
    assert dd.from_pandas(NODES, npartitions=2)["id"].count().compute() == len(NODES)


def _changed(dask_scheduler):
    raise AttributeError("unrunnable")


@pytest.mark.parametrize("fault", ["none", "forbidden", "changed"])
def test_tasks_outlive_all_workers_whatever_the_scheduler_allows(monkeypatch, fault):
    monkeypatch.setattr(tasks_module, "_PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(tasks_module, "_WORKER_LIST_SECONDS", 1e6)
    if fault == "changed":
        monkeypatch.setattr(stranded, "_release_stranded", _changed)
    blocked = {"blocked_handlers": ["run_function"] * (fault == "forbidden")}
    with LocalCluster(n_workers=1, scheduler_kwargs=blocked, **THREADS) as local, Client(local):
        tasks = Tasks()
        assert tasks.run("slow", time.sleep, [0.2]) == [None]
        assert tasks.gather(start_between_workers(local, tasks)) == [1, 2]


def test_tasks_that_will_never_start_are_an_error(monkeypatch):
    monkeypatch.setattr(tasks_module, "_PATIENCE_SECONDS", 0.02)
    monkeypatch.setattr(tasks_module, "_WORKER_LIST_SECONDS", 1e6)
    monkeypatch.setattr(stranded, "_release_stranded", lambda: None)
    with LocalCluster(n_workers=1, **THREADS) as local, Client(local):
        tasks = Tasks()
        with pytest.raises(TimeoutError, match="workers are idle"):
            tasks.gather(start_between_workers(local, tasks))


def start_between_workers(local, tasks):
    """Submit tasks after the only worker has gone and before another comes."""
    local.scale(0)
    while local.scheduler.workers:
        time.sleep(0.01)
    handles = tasks.map("absolute", abs, [-1, -2])
    while len(local.scheduler.unrunnable) + len(local.scheduler.queued) < 2:
        time.sleep(0.01)
    local.scale(1)
    return handles
