"""What the stages of a run cost in plain fits, and how much of `prepare` runs side by side."""

import time
from functools import partial

import numpy as np
from distributed import get_task_stream

import sdcm_dask as sdcm
from benchmarks.cases import case, synthetic
from benchmarks.release import COMMIT, HERE, fit_timer, release_folder
from benchmarks.timing import best_of, in_turns, timed
from sdcm_dask.runtime.cluster import cluster


def stages() -> None:
    """The unit is a plain fit of the earlier release: all of `LLGR().fit`, with its scores and the network test."""
    data = synthetic("1M/10M")
    graph = data.prepare(blocks=1)
    models = sdcm.LLGR(), sdcm.LLGR(lam="auto"), sdcm.LLGR(intervals=True), sdcm.LCGR(classes=2)
    works = {repr(model): partial(model.fit, graph) for model in models} | {
        "prepare": partial(data.prepare, 1)
    }
    with fit_timer(release_folder(), data) as earlier:
        unit, *times = in_turns(best_of(earlier, 3), *map(timed, works.values()), runs=3)
    print(f"1M/10M: a plain fit of {COMMIT} takes {unit:.2f} s. In those:")
    for name, taken in zip(works, times, strict=True):
        print(f"  {name} {taken / unit:.1f} ({taken:.1f} s)")


def release() -> None:
    for name, blocks in (("tolokers", 8), ("100k/1M", 1), ("binomial", 8), ("1M/10M", 8)):
        if data := case(name):
            with fit_timer(HERE, data, blocks) as ours, fit_timer(release_folder(), data, blocks) as theirs:
                now, before = in_turns(ours, theirs, runs=7)
            print(
                f"{name} in {blocks}: a plain fit takes {now:.2f} s, {now / before:.2f} times that of {COMMIT}"
            )


def overlap() -> None:
    """From Dask's record of when each task ran, on workers that have prepared a smaller graph before."""
    data = synthetic("10M/100M")
    with cluster(2, "1.5GB"):
        synthetic("1M/10M").prepare(blocks=None)
        with get_task_stream() as stream:
            began, _, ended = time.time(), data.prepare(blocks=None), time.time()
    spans = [span for task in stream.data for span in task["startstops"] if span["action"] == "compute"]
    moments = np.linspace(began, ended, 100_000)
    started, stopped = (
        np.searchsorted(np.sort([span[end] for span in spans]), moments) for end in ("start", "stop")
    )
    print(
        f"10M/100M on two workers: prepare takes {ended - began:.1f} s; one task runs for "
        f"{np.mean(started - stopped == 1):.1%} of it, and none for {np.mean(started == stopped):.1%}"
    )
