"""What the stages of a run cost in plain fits, and how much of `prepare` runs side by side."""

import time
from functools import partial

import numpy as np
from distributed import get_task_stream

import sdcm_dask as sdcm
from benchmarks.cases import synthetic
from benchmarks.release import COMMIT, HERE, fit_timer, release_folder
from benchmarks.timing import in_turns, seconds
from sdcm_dask.runtime.cluster import cluster


def stages() -> None:
    """A plain fit is all of `LLGR().fit`, with its scores and the network test."""
    data = synthetic("1M/10M")
    graph, models = data.prepare(blocks=1), (sdcm.LLGR(), sdcm.LCGR(classes=2), sdcm.LLGR(intervals=True))
    plain, *others = seconds(
        *(partial(model.fit, graph) for model in models), partial(data.prepare, 1), runs=3
    )
    costs = zip(("LCGR", "intervals", "prepare"), others, strict=True)
    print(f"1M/10M: a plain fit takes {plain:.2f} s. In plain fits:")
    print(*(f"  {name} {taken / plain:.1f} ({taken:.1f} s)" for name, taken in costs), sep="\n")


def release() -> None:
    data = synthetic("1M/10M")
    with fit_timer(HERE, data) as ours, fit_timer(release_folder(), data) as theirs:
        now, before = in_turns(ours, theirs, runs=21)
    print(f"1M/10M: a plain fit takes {now:.2f} s, and {before:.2f} s in {COMMIT}; ratio {now / before:.2f}")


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
