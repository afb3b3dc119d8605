"""From a config to a night's graph: wind the tables back to a moment, link the accounts, and prepare."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdcm_dask.files.column_names import ID
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.join import align
from sdcm_dask.graph.links.accounts import Links, link_accounts
from sdcm_dask.graph.links.link_source import ROW_COUNTS, link_columns
from sdcm_dask.graph.store import Store
from sdcm_dask.nightly.config import Config
from sdcm_dask.options import OPTIONS, split_options
from sdcm_dask.preparing.graph import Graph
from sdcm_dask.preparing.prepare import prepare
from sdcm_dask.runtime.scratch import require_shared
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.time.accounts import FACTS, accounts_as_of
from sdcm_dask.tables.time.links import Window, account_keys, rows_as_of
from sdcm_dask.tables.time.times import RowTimes
from sdcm_dask.wording import reading_kind


@dataclass(frozen=True)
class Inputs:
    """A config whose tables are those of one moment. `facts` are files with the accounts' `FACTS`, if it has times."""

    config: Config
    facts: list[str] = field(default_factory=list)
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each table, the rows that were left out or presumed."""
    last_label: float = -np.inf

    def link_pairs(self, path: str | None) -> Links | None:
        config = self.config
        return link_accounts(config.links, id=config.options["id"], path=path) if config.pairs else None

    def prepare(self, pairs: Links | None, warm_start: str | None, path: str | None) -> Graph:
        config = self.config
        links: Any = None if pairs else self.config.links or None
        where: dict[str, Any] = {"seed": config.seed, "warm_start": warm_start, "path": path}
        return prepare(config.accounts, pairs or config.edges, links=links, **where | config.options)

    def prepare_without_graph(self, path: str) -> Graph:
        own = {
            name: value
            for name, value in self.config.options.items()
            if OPTIONS[name].section == "accounts" and name != "neighbor_hops"
        }
        return prepare(self.config.accounts, path=path, **own)

    def facts_by_block(self, tasks: Tasks, store: Store, folder: str) -> list[Handle]:
        """For each block, a table of its nodes' `FACTS`; or None, if the accounts have no times."""
        return (
            align(tasks, store, self.facts, ID, FACTS, folder)[0]
            if self.facts
            else [None] * len(store.blocks)
        )


def inputs_as_of(tasks: Tasks, config: Config, moment: float, folder: str) -> Inputs:
    """The tables are rewritten in `folder`, which must stay while they are in use."""
    times = config.times
    findings = Findings()
    inputs = Inputs(config)
    accounts = None
    require_shared(tasks, folder)
    options = split_options(config.options)[0]
    if times.created or times.label_time:
        found = accounts_as_of(tasks, config.accounts, options, times, moment, f"{folder}/accounts", findings)
        config = replace(config, accounts=found.source, options=config.options | {"positive": found.positive})
        inputs = Inputs(config, found.facts, {"accounts": dict(found.counts)}, found.last_label)
        accounts = tasks.one("account-keys", account_keys, found.facts) if times.created else None

    def wound_back(
        name: str, source: Source, ids: list[str], time: str | None, rows: RowTimes | None
    ) -> Source:
        window = Window(
            time, -np.inf if rows is None or rows.max_age is None else moment - rows.max_age, moment
        )
        place = f"{folder}/{len(inputs.counts)}"
        source, counts = rows_as_of(tasks, source, ids, window, options, accounts, place, findings)
        inputs.counts[name] = dict(counts)
        return source

    def link_as_of(name: str, kind: dict[str, Any], rows: RowTimes | None) -> dict[str, Any]:
        source = open_source(kind["table"], f"{name} table", tasks, expected=[kind["id"]])
        time = None
        if rows and source.columns:
            time = source.named(rows.column, f"`time` in [links.{name}]", findings)
        findings.stop_if_refused()
        others = replace(source, columns=[column for column in source.columns if column != time])
        columns = link_columns(others, name, kind["id"], kind["value"])
        return kind | {
            "table": wound_back(f"links.{name}", source, [columns[0]], time, rows),
            "value": columns[1],
        }

    links: dict[str, dict[str, Any]] = dict(config.links)
    for name, kind in config.links.items():
        if name in times.links or times.created:
            with reading_kind(name):
                links[name] = link_as_of(name, kind, times.links.get(name))
    edges = config.edges
    if edges is not None and (times.edges or times.created):
        named = {end: config.options[end] for end in ("src", "dst")} | {
            "time": times.edges and times.edges.column
        }
        source = open_source(edges, "edge table", tasks, expected=[name for name in named.values() if name])
        src, dst, time = (source.named(name, f"`{key}` in [edges]", findings) for key, name in named.items())
        findings.stop_if_refused()
        edges = wound_back("edges", source, [str(src), str(dst)], time, times.edges)
    findings.stop_if_refused()
    findings.warn()
    return replace(inputs, config=replace(config, links=links, edges=edges))


def value_counts(store: Store) -> dict[str, dict[str, int]]:
    """What each link table held, in the words of `Links.kinds`."""
    return {
        kind.name: {count: store.audit.counts[f"links.{kind.name}.{count}"] for count in ROW_COUNTS}
        | {"shared_values": kind.values}
        for kind in store.kinds
        if kind.name in store.recipe.links
    }
