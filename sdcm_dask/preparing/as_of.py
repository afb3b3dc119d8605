"""Wind the tables of accounts, links and edges back to one moment."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.link_source import link_columns
from sdcm_dask.graph.links.link_tables import LinkTable
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.accounts import accounts_as_of
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.tables.time.links import Window, account_keys, rows_as_of
from sdcm_dask.tables.time.records import Timing
from sdcm_dask.tables.time.times import RowTimes
from sdcm_dask.wording import link_option, option, reading_kind


@dataclass(frozen=True)
class TablesAsOf:
    """Tables, with the options for reading them. `facts` are files with the accounts' `FACTS`, if those have times."""

    nodes: Any
    edges: Any
    links: dict[str, LinkTable]
    options: TableOptions
    edge_times: RowTimes | None = None
    timing: Timing | None = None
    """If the accounts have the times at which they were made."""
    facts: list[str] = field(default_factory=list)
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each table, the rows that were left out or presumed."""
    last_label: float = -np.inf


def tables_as_of(
    tasks: Tasks, tables: TablesAsOf, clock: Clock, moment: float, folder: str, findings: Findings
) -> TablesAsOf:
    """The tables are rewritten in `folder`, which must stay while they are in use. Those to score have no label."""
    options, counts, accounts = tables.options, dict[str, dict[str, int]](), None

    def wound_back(name: str, source: Source, ids: list[str], time: str | None, max_age: Any) -> Source:
        age = clock.duration(max_age, f"'max_age' of {source.title[0].lower()}{source.title[1:]}")
        window = Window(time, -np.inf if age is None else moment - age, moment, clock)
        source, left_out = rows_as_of(
            tasks, source, ids, window, options, accounts, f"{folder}/{len(counts)}", findings
        )
        counts[name] = dict(left_out)
        return source

    if options.label and (options.created or options.label_time):
        found = accounts_as_of(tasks, tables.nodes, options, clock, moment, f"{folder}/accounts", findings)
        counts["accounts"] = dict(found.counts)
        tables = replace(tables, nodes=found.source, options=replace(options, positive=found.positive))
        tables = replace(tables, facts=found.facts, last_label=found.last_label)
        if options.created:
            tables = replace(tables, timing=found.timing)
            accounts = tasks.one("account-keys", account_keys, found.facts)
    elif options.created:
        source = open_source(tables.nodes, "node table", tasks, expected=[options.created])
        created = source.require(options.created, option("created"))
        tables = replace(tables, nodes=wound_back("accounts", source, [], created, None))

    links = dict(tables.links)
    for name, (table, reading) in tables.links.items():
        if reading.time or accounts is not None:
            with reading_kind(name):
                id = reading.id or str(options.id)
                source = open_source(table, f"{name} table", tasks, expected=[id])
                time = (
                    source.require(reading.time, link_option("time", name))
                    if reading.time and source.columns
                    else None
                )
                others = replace(source, columns=[column for column in source.columns if column != time])
                id, value = link_columns(others, name, id, reading.value)
                source = wound_back(f"links.{name}", source, [id], time, reading.max_age)
                links[name] = LinkTable(source, replace(reading, value=value))

    edges, times = tables.edges, tables.edge_times
    if edges is not None and (times or accounts is not None):
        ends = [name for name in (options.src, options.dst) if name]
        source = open_source(edges, "edge table", tasks, expected=ends)
        ends = list(
            source.all_named(ends if len(ends) == 2 else source.visible_columns[:2], option("src"), findings)
        )
        time = source.named(times.column, "`time` in [edges]", findings) if times else None
        findings.stop_if_refused()
        edges = wound_back("edges", source, ends, time, times.max_age if times else None)
    findings.stop_if_refused()
    return replace(tables, edges=edges, links=links, counts=counts)
