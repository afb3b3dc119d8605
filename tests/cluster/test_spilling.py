"""Workers write the arrays of results to disk once, and read the same values back."""

import gc
import os
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import sdcm_dask as sdcm
from sdcm_dask.runtime import spilling
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.tasks import Tasks, current_client
from tests.helpers import scores_of, small_tables


def set_room(room, smallest):
    dask.config.set({"sdcm.results-memory": room})
    spilling._SMALLEST = smallest


@pytest.fixture
def room(client):
    """Sets the workers' room for results, and lets small arrays spill too."""
    yield lambda size: client.run(set_room, size, 256)
    client.run(set_room, None, spilling._SMALLEST)


def spilled(client):
    def listed(dask_worker):
        gc.collect()
        return [
            (path.name, os.path.getsize(path)) for path in Path(dask_worker.local_directory).glob("arrays/*")
        ]

    return {file for found in client.run(listed).values() for file in found}


def views(seed):
    table = np.random.default_rng(seed).random((40, 30))
    frozen = np.frombuffer(table.astype(np.float32).tobytes(), np.float32)
    return table, [table[::-3, 5:], table.T, table[:0]], (np.asfortranarray(table > 0.5), frozen, "text")


def layout(value):
    if isinstance(value, np.ndarray):
        return value.tolist(), value.dtype, value.flags.writeable, value.flags.c_contiguous
    return [layout(item) for item in value] if isinstance(value, list | tuple) else value


def test_zeros_spill_as_a_sparse_file_and_a_late_number_is_kept(tmp_path):
    for name, values in {"zeros": np.zeros(1 << 16), "late": np.append(np.zeros(1 << 16), 1.0)}.items():
        memory = spilling._Memory(values)
        memory.spill(str(tmp_path / name))
        np.testing.assert_array_equal(memory.open().view(float), values)
        [file] = (tmp_path / name).iterdir()
        assert name == "late" or 512 * file.stat().st_blocks < values.nbytes


def test_arrays_are_written_once_and_go_with_their_last_result(client, room):
    room("0B")
    tasks = Tasks()
    results = tasks.map("views", views, range(2))
    tasks.gather(results)
    assert tasks.run("other", abs, range(2)) == [0, 1]
    first = spilled(client)
    assert tasks.run("layout", layout, results) == [layout(views(seed)) for seed in range(2)]
    assert sorted(size for _, size in first) == [1200, 1200, 4800, 4800, 9600, 9600]
    results = tasks.map("pass-on", lambda result: result[1], results)
    assert tasks.run("layout", layout, results) == [layout(views(seed)[1]) for seed in range(2)]
    assert spilled(client) <= first
    np.testing.assert_array_equal(
        tasks.shifted(1).run("sum", lambda parts: parts[0], results)[1], views(1)[1][0]
    )
    del results
    for _ in range(200):
        if not (left := spilled(client)):
            break
        time.sleep(0.05)
    assert not left


def test_what_was_used_least_recently_spills_first(client, room):
    room("20kB")
    tasks = Tasks()
    old, used = (tasks.one("fill", np.ones, size) for size in (1000, 1001))
    for handle in (used, old, used):
        tasks.run_one("use", np.sum, handle)
    new = tasks.one("fill", np.ones, 1002)
    assert tasks.run_one("use", np.sum, new) == 1002
    assert [size for _, size in spilled(client)] == [8000]


def test_a_task_spills_others_arrays_and_not_its_own(client, room):
    room("0B")
    tasks = Tasks()
    tasks.gather([other := tasks.one("fill", np.ones, 1000)])
    given = tasks.one("fill", np.ones, 1001)
    assert tasks.run_one("use", np.sum, given) == 1001
    assert [size for _, size in spilled(client)] == [8000]
    assert tasks.run_one("use", np.sum, other) == 1000


@pytest.fixture
def kept_copies(client):
    """Dask's memory manager would drop a result's second copy at a moment of its own choosing."""
    was_running = client.amm.running()
    client.amm.stop()
    yield
    if was_running:
        client.amm.start()


@pytest.mark.usefixtures("kept_copies")
def test_arrays_that_dask_spilled_or_sent_are_not_left_to_it(client, room):
    def evict(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()

    def seen_by_dask(dask_worker):
        return dask_worker.data.fast.total_weight + dask_worker.data.spilled_total.memory

    room("0B")
    tasks = Tasks()
    tasks.gather([result := tasks.one("fill", np.arange, 1e6)])
    client.run(evict)
    assert tasks.run("use", np.sum, [result] * 2) == [np.arange(1e6).sum()] * 2
    assert max(client.run(seen_by_dask).values()) < 1e5
    tasks.run("other", abs, range(2))
    assert [size for _, size in spilled(client)] == [8_000_000] * 2


def test_dask_hears_of_sizes_only_while_that_cannot_make_it_spill(client, room):
    room("20kB")
    tasks = Tasks()
    first, second = (tasks.one("fill", np.ones, 1000) for _ in range(2))
    tasks.gather([first, second])
    sizes = client.nbytes([first.source.key, second.source.key], summary=False)
    assert sorted(size // 1000 for size in sizes.values()) == [0, 8]


def test_a_fit_that_spills_everything_gives_the_same_scores(client, room):
    room("0B")
    graph = sdcm.prepare(*small_tables(600, 2400), id="id", label="y", blocks=3)
    there = sdcm.LLGR().fit(graph)
    with dask.config.set(scheduler="threads"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("sdcm_dask.runtime.tasks.current_client", lambda: None)
        here = sdcm.LLGR().fit(sdcm.prepare(*small_tables(600, 2400), id="id", label="y", blocks=3))
    pd.testing.assert_frame_equal(scores_of(there), scores_of(here), check_exact=True)


def test_a_worker_that_is_slow_to_end_fails_no_run(monkeypatch):
    close = LocalCluster.close

    def slow(self):
        close(self)
        raise TimeoutError

    with monkeypatch.context() as patch:
        patch.setattr(LocalCluster, "close", slow)
        with cluster(1, "1GB"):
            assert Tasks().run_one("work", abs, -1) == 1
    assert current_client() is None
