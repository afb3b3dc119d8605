"""The cost of a table of events: `python -m benchmarks.event_speed [columns] [scale] [scorer]`.

`scale` needs about 65 GB of disk.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import sdcm_dask as sdcm
from benchmarks import analyst, scale
from benchmarks.cases import FOLDER
from benchmarks.public_data import EVENT_SETS, find
from benchmarks.timing import in_turns
from sdcm_dask.history.layout import HistoryLayout
from sdcm_dask.history.scan import Stretch, write_history
from sdcm_dask.runtime.tasks import Tasks

_PART_ROWS, _DAYS, _CALLS = 1_000_000, 360, 2000
_OPTIONS = "--id id --label label --time time --label-delay 7d --link-columns card,device --model boosted"


def cpu_timed(work: Callable[[], Any]) -> Callable[[], float]:
    def run() -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return run


def columns_against_duckdb() -> None:
    if (folder := find("handbook")) is None:
        return
    data, table = EVENT_SETS["handbook"], pd.read_parquet(folder / "events.parquet")
    store = (graph := sdcm.prepare(table, **data.options))._store
    stretches = [Stretch(store, block, store.times(block)[0]) for block in store.numbers]
    ours, whole, theirs = in_turns(
        cpu_timed(lambda: write_history(Tasks(), stretches, store.method["values"], f"{graph.path}/scratch")),
        cpu_timed(lambda: sdcm.prepare(table, **data.options)),
        cpu_timed(lambda: analyst.window_columns(table, data)),
        runs=3,
    )
    print(f"CPU seconds on handbook. DuckDB's 18 columns: {theirs:.1f}")
    print(
        f"Our {len(HistoryLayout.of(store.recipe).names)} columns: {ours:.1f}, or {ours / theirs:.2f} of that"
    )
    print(f"All of prepare: {whole:.1f}, or {whole / theirs:.2f} of that")


def synthetic_part(number: int, events: int) -> pd.DataFrame:
    """A card has 20 events on average, and half of all events have one device. One card in 100 is often fraud."""
    rng, ids = np.random.default_rng(number), np.arange(number * _PART_ROWS, (number + 1) * _PART_ROWS)
    card = rng.integers(events // 20, size=len(ids)) + 1
    seconds = (ids + rng.random(len(ids))) * (_DAYS * 86_400 / events)
    is_fraud = rng.random(len(ids)) < np.where(card % 100 == 0, 0.5, 0.002)
    table = {"id": ids, "time": pd.Timestamp("2025-01-01") + pd.to_timedelta(seconds, "s").round("ms")}
    table |= {"card": card, "device": np.where(rng.random(len(ids)) < 0.5, 1, card // 2 + 2)}
    return pd.DataFrame(
        table | {"amount": rng.lognormal(3 + is_fraud / 2), "label": is_fraud.astype(np.int8)}
    )


def synthetic_events(events: int) -> Path:
    folder = FOLDER / f"events-{events}"
    if not (done := folder.with_suffix(".done")).exists():
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(events // _PART_ROWS):
            synthetic_part(number, events).to_parquet(folder / f"part-{number:03}.parquet", index=False)
        done.touch()
    return folder


def ten_times_the_events() -> None:
    rows, limits = {}, ["--workers", "2", "--memory-limit", "3GB"]
    for events in (1_000_000, 10_000_000, 100_000_000):  # The first compiles the kernels.
        rows[events] = scale.measure([synthetic_events(events), *_OPTIONS.split(), *limits])
        print(events, rows[events], file=sys.stderr, flush=True)
    print(pd.DataFrame(rows).to_string())
    print(f"100M over 10M: {rows[100_000_000]['total s'] / rows[10_000_000]['total s']:.1f} times the time")


def measure_scorer(folder: Path, events: int) -> dict[str, float]:
    import lightgbm  # noqa: F401

    later = synthetic_part(events // _PART_ROWS, events).drop(columns="label")
    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    scorer = sdcm.open_scorer(folder, reasons=0)
    found = {"open s": time.perf_counter() - began, "MB": (psutil.Process().memory_info().rss - before) / 1e6}
    for name, one in (("", scorer), ("with reasons, ", sdcm.open_scorer(folder))):
        calls = []
        for row in later.head(_CALLS).to_dict("records"):
            began = time.perf_counter()
            one.score(row)
            calls.append(1e3 * (time.perf_counter() - began))
            one.observe(row)
        found |= {f"{name}median ms": np.median(calls), f"{name}99% ms": np.quantile(calls, 0.99)}
    for name, first, score in (("observed", 100_000, False), ("observed and scored", 400_000, True)):
        began = time.perf_counter()
        for start in range(first, first + 300_000, 10_000):
            scorer.observe(later[start : start + 10_000], score=score)
        found[f"{name} a second"] = 300_000 / (time.perf_counter() - began)
    began = time.perf_counter()
    scorer.save(FOLDER / "event-state")
    return found | {"save s": time.perf_counter() - began}


def scorer_speed(events: int = 10_000_000) -> None:
    """In a new process, whose kernels an earlier one has compiled."""
    if not (folder := FOLDER / f"event-scorer-{events}").exists():
        options = {"id": "id", "label": "label", "time": "time", "label_delay": "7d"}
        graph = sdcm.prepare(synthetic_events(events), **options, link_columns=["card", "device"])
        sdcm.Boosted().fit(graph).save(folder)
    for _ in range(2):
        os.sync()  # Or this run would pay for what the last one saved.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            found = process.submit(measure_scorer, folder, events).result()
    print(pd.Series(found).round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", sdcm.InputWarning)
    parts = {"columns": columns_against_duckdb, "scale": ten_times_the_events, "scorer": scorer_speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
