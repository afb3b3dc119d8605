"""The rounds that ADMM needs on wide graphs, such as grids and maps, and the bytes that a round moves."""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from distributed import Worker, get_task_stream

import sdcm_dask as sdcm
from benchmarks.cases import case, synthetic
from benchmarks.public_data import find
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.tasks import current_client

LAMS = (0.01, 0.1, 1, 10, 100)
BLOCKS = 16


def graphs() -> Iterator[tuple[str, Callable[[int], sdcm.Graph]]]:
    """Each graph's name, and a function that prepares it in so many blocks."""
    if counties := case("us_counties"):
        yield "us_counties", counties.prepare
    if folder := find("lucas_houses"):
        nodes = pd.read_parquet(folder / "nodes.parquet")
        nodes = nodes.assign(log_price=np.log(nodes["price"].astype(float))).drop(columns=["price", "avalue"])
        options = {"id": "id", "label": "log_price", "outcome": "continuous"}
        yield (
            "lucas_houses",
            lambda blocks: sdcm.prepare(nodes, folder / "edges.parquet", blocks=blocks, **options),
        )
    yield "grid", synthetic("grid").prepare


def measure(split: sdcm.Graph, whole: sdcm.Graph, lam: float) -> dict[str, object]:
    """The optimum is that of one block, with a thousandth of the usual tolerance."""
    optimum, began = sdcm.LLGR(lam=lam, tol=1e-7).fit(whole).objective_, time.perf_counter()
    model = sdcm.LLGR(lam=lam).fit(split)
    near = np.flatnonzero(model.history_["objective"] - optimum < 1e-6 * abs(optimum))
    return {
        "rounds to a 1e-6 gap": near[0] if len(near) else None,
        "rounds to stop": model.rounds_,
        "seconds": round(time.perf_counter() - began, 1),
    }


def wide_graphs() -> None:
    for name, prepare in graphs():
        split, whole = prepare(BLOCKS), prepare(1)
        table = pd.DataFrame({lam: measure(split, whole, lam) for lam in LAMS}, dtype=object)
        print(f"{name} in {BLOCKS} blocks, by lam\n{table}", flush=True)


def _sent(dask_worker: Worker) -> int:
    return dask_worker.transfer_outgoing_bytes_total


def _counters() -> np.ndarray:
    """The bytes that workers have sent, and the CPU seconds of the scheduler's thread, which the client shares."""
    client = current_client()
    return np.array([sum(client.run(_sent).values()), client.run_on_scheduler(_thread_seconds)])


def _thread_seconds() -> float:
    return time.thread_time()


def traffic() -> None:
    """Graphs of 1M nodes. Fits of 8 and of 2 rounds are subtracted, so that only the rounds count."""
    for name, blocks in (("grid", 32), ("1M/10M", 4), ("1M/10M", 32), ("1M/10M", 256)):
        graph, totals = synthetic(name).prepare(blocks), []
        with cluster(2, "6GB"), warnings.catch_warnings(action="ignore", category=sdcm.ConvergenceWarning):
            for rounds in (2, 2, 8):  # The first only warms the workers up.
                before = _counters()
                with get_task_stream() as stream:
                    model = sdcm.LLGR(lam=0.01, max_rounds=rounds).fit(graph)
                totals.append([model.rounds_, *(_counters() - before), len(stream.data)])
        rounds, moved, scheduling, tasks = np.diff(totals, axis=0)[-1]
        cut = graph._store.cut_edges
        print(
            f"{name} in {graph.n_blocks} blocks, {cut:,} cut edges: a round has {tasks / rounds:.0f} tasks, and moves "
            f"{moved / rounds / 1e6:.2f} MB between two workers, {moved / rounds / cut:.1f} bytes a cut edge; "
            f"the scheduler takes {1e3 * scheduling / tasks:.1f} ms a task"
        )
