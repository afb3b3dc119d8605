"""The result depends on the seed and the blocks, and not on where or in how many goes it was computed."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import dask
import pytest
from distributed import Client, LocalCluster

from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.em import e_step
from tests.latent.helpers import assert_same_fit, prepared, small_planted, solved


class Steps:
    """Takes the place of the progress display, and presses Ctrl-C in iteration `last`."""

    def __init__(self, last=None):
        self.last, self.seen = last, []

    def step(self, status):
        self.seen.append(status)
        if len(self.seen) == self.last:
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def graph():
    return prepared(small_planted(), 2)


@pytest.fixture(scope="module")
def undisturbed(graph):
    return solved(graph, restarts=0)


@pytest.fixture
def eager_checkpoints(tmp_path):
    with dask.config.set({"sdcm.checkpoint-seconds": 0}):
        yield lambda: Checkpoints(Tasks(), str(tmp_path), {})


@pytest.mark.parametrize("independent", [False, True])
def test_a_resumed_fit_is_the_undisturbed_one(eager_checkpoints, independent):
    graph, whole = prepared(small_planted()), Steps()
    options = {"independent": independent, "restarts": 1}
    expected = solved(graph, progress=whole, **options)
    second_start = next(k for k, status in enumerate(whole.seen) if status.startswith("start 2"))
    # In the first start's trial, in the second's, and in the last iteration.
    for last in (3, second_start + 3, len(whole.seen)):
        with pytest.raises(KeyboardInterrupt):
            solved(graph, progress=Steps(last), checkpoints=eager_checkpoints(), **options)
        rest, checkpoints = Steps(), eager_checkpoints()
        assert_same_fit(solved(graph, progress=rest, checkpoints=checkpoints, **options), expected)
        assert rest.seen == whole.seen[-len(rest.seen) :]
        assert len(rest.seen) <= len(whole.seen) - last + 2
        checkpoints.clear()


def test_fits_in_threads_leave_each_other_alone(graph, undisturbed):
    with ThreadPoolExecutor(2) as pool:
        for fitted in pool.map(lambda _: solved(graph, restarts=0), range(2)):
            assert_same_fit(fitted, undisturbed)


@pytest.mark.validate
def test_a_cluster_gives_the_same_fit(graph, eager_checkpoints, request):
    short = {"restarts": 0, "stop": (1e-2, 2)}
    expected = solved(graph, **short)
    request.getfixturevalue("client")
    assert_same_fit(solved(graph, checkpoints=eager_checkpoints(), **short), expected)


@pytest.mark.validate
@pytest.mark.parametrize("workers", [1, 2])
def test_a_worker_killed_while_sampling(graph, undisturbed, eager_checkpoints, monkeypatch, workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        victim, calls, exchange = min(client.run(os.getpid).values()), count(1), e_step.exchange

        def exchange_and_kill(*args):
            halo = exchange(*args)
            if next(calls) == 11:
                os.kill(victim, signal.SIGKILL)
            return halo

        monkeypatch.setattr(e_step, "exchange", exchange_and_kill)
        assert_same_fit(solved(graph, restarts=0, checkpoints=eager_checkpoints()), undisturbed)
        pids = client.run(os.getpid).values()
        assert victim not in pids
        assert not any(client.run(lambda: "sklearn" in sys.modules).values())
