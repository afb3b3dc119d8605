"""How recent each table's rows are, and when each account last did anything."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.files.parse.ids import column_text
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.event_values import keys_of
from sdcm_dask.nightly.config import Config
from sdcm_dask.options import split_options
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.tables.time.times import TimeColumn, time_columns
from sdcm_dask.wording import reading_kind

_WINDOW_DAYS, _WINDOW_SHARE = (
    56.0,
    0.2,
)  # Before a table's newest row; a share of the moment for plain numbers.
_BINS = 56 * 24


class TimedTable(NamedTuple):
    """A column of times in one of the user's tables. A row is an activity of the accounts in the columns `ids`."""

    name: str
    partitions: Sequence[Partition]
    time: TimeColumn
    ids: list[str]


def timed_tables(tasks: Tasks, config: Config, clock: Clock, folder: str) -> list[TimedTable]:
    """The tables were checked before, so nothing that is found here is reported again."""
    times, options, found = config.times, split_options(config.options)[0], list[TimedTable]()
    id, findings = str(options.id), Findings()
    named: list[tuple[str, Any, dict[str | None, list[Any]]]] = [
        ("accounts", config.accounts, {times.label_time: [], times.time or times.created: [id]})
    ]
    named += [
        (name, config.links[name]["table"], {rows.column: [config.links[name]["id"]]})
        for name, rows in times.links.items()
    ]
    named += [(name, one.table, {one.time: [one.id or id]}) for name, one in config.events.items()]
    if times.edges:
        named.append(("edge", config.edges, {times.edges.column: [options.src, options.dst]}))
    for name, table, columns in named:
        if not (given := {column: ids for column, ids in columns.items() if column}):
            continue
        with reading_kind(name):
            source = open_source(table, f"{name} table", tasks, expected=list(given))
            partitions = source.partitions(f"{folder}/{len(found)}", tasks, findings)
            for column, ids in given.items():
                header, *headers = (source.require(one, "the config") for one in (column, *ids))
                rule = time_columns(tasks, source, partitions, [header], options, findings, clock)[header]
                found.append(TimedTable(name, partitions, rule, headers))
    return found


def measure_freshness(tasks: Tasks, tables: list[TimedTable], moment: float) -> list[dict[str, Any]]:
    """For each column of times that has any: its `newest` time, and its `rate` and `longest_gap` before that."""
    records = []
    for table in tables:
        shared = {"column": table.time, "moment": moment}
        ends = np.array(tasks.run_reading("time-range", _time_range, table.partitions, **shared)).reshape(
            -1, 2
        )
        first, newest = ends[:, 0].min(initial=np.inf), ends[:, 1].max(initial=-np.inf)
        if not first < newest:
            continue
        window = min(_WINDOW_DAYS if table.time.clock.dated else _WINDOW_SHARE * abs(moment), newest - first)
        edges = np.linspace(newest - window, newest, _BINS + 1)
        bins = tasks.run_reading("time-bins", _by_bin, table.partitions, column=table.time, edges=edges)
        counts = np.sum([one[0] for one in bins], axis=0)
        firsts, lasts = (
            reduce([one[k] for one in bins], axis=0)[counts > 0] for k, reduce in ((1, np.min), (2, np.max))
        )
        gaps = firsts - np.append(edges[0], lasts[:-1])
        records.append(
            {"table": table.name, "column": table.time.column, "newest": float(newest), "moment": moment}
            | {
                "rate": float(counts.sum() / window),
                "longest_gap": float(gaps.max()),
                "window": float(window),
            }
        )
    return records


def _time_range(partition: Partition, column: TimeColumn, moment: float) -> tuple[float, float]:
    times = np.concatenate([np.empty(0), *(column.days(table) for table in partition.read([column.column]))])
    return times[times <= moment].min(initial=np.inf), times[times <= moment].max(initial=-np.inf)


def _by_bin(partition: Partition, column: TimeColumn, edges: np.ndarray) -> np.ndarray:
    """Each bin's number of rows, its first time and its last."""
    found = np.array([[0.0], [np.inf], [-np.inf]]).repeat(_BINS, axis=1)
    for table in partition.read([column.column]):
        times = column.days(table)
        times = times[(times >= edges[0]) & (times <= edges[-1])]
        bins = np.minimum(np.searchsorted(edges, times, "right") - 1, _BINS - 1)
        found[0] += np.bincount(bins, minlength=_BINS)
        np.minimum.at(found[1], bins, times)
        np.maximum.at(found[2], bins, times)
    return found


def latest_activity(tasks: Tasks, tables: list[TimedTable], ids: pa.Array, moment: float) -> np.ndarray:
    """The time of each account's last row in any table, up to the moment; or NaN."""
    latest = np.full(len(ids), np.nan)
    for table in filter(lambda one: one.ids, tables):
        shared = {"ids": table.ids, "time": table.time, "wanted": keys_of(ids), "moment": moment}
        for found in tasks.run_reading("latest-activity", _latest_of, table.partitions, **shared):
            latest = np.fmax(latest, found)
    return latest


def _latest_of(
    partition: Partition, ids: list[str], time: TimeColumn, wanted: np.ndarray, moment: float
) -> np.ndarray:
    latest, places = np.full(len(wanted), np.nan), pd.Index(wanted)
    for table in partition.read([*ids, time.column]):
        for column in ids:
            rows = places.get_indexer(pd.Index(keys_of(column_text(table, column, "The table"))))
            times = time.days(table.filter(rows >= 0))
            np.fmax.at(latest, rows[rows >= 0], np.where(times <= moment, times, np.nan))
    return latest
