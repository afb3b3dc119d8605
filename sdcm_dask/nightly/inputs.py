"""From a config to a night's graph: wind the tables back to a moment, link the accounts, and prepare."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdcm_dask.files.column_names import ID
from sdcm_dask.findings import Findings
from sdcm_dask.graph.join import align
from sdcm_dask.graph.links.accounts import Links, link_accounts
from sdcm_dask.graph.links.link_source import ROW_COUNTS
from sdcm_dask.graph.links.link_tables import LinkReading, LinkTable, link_tables
from sdcm_dask.graph.partition.saved_communities import saved_scores
from sdcm_dask.graph.store import Store
from sdcm_dask.nightly.config import Config
from sdcm_dask.options import OPTIONS, split_options
from sdcm_dask.preparing.as_of import TablesAsOf, tables_as_of
from sdcm_dask.preparing.graph import Graph
from sdcm_dask.preparing.plan import Plan
from sdcm_dask.preparing.prepare import prepare_planned
from sdcm_dask.runtime.scratch import require_shared
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.time.accounts import FACTS
from sdcm_dask.tables.time.clock import Clock, Moment
from sdcm_dask.tables.time.records import Timing
from sdcm_dask.tables.time.times import RowTimes


@dataclass(frozen=True)
class Inputs:
    """A config whose tables are those of one moment. `facts` are files with the accounts' `FACTS`, if it has times."""

    config: Config
    facts: list[str] = field(default_factory=list)
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each table, the rows that were left out or presumed."""
    last_label: float = -np.inf
    timing: Timing | None = None

    def link_pairs(self, path: str | None) -> Links | None:
        config = self.config
        return link_accounts(config.links, id=config.options["id"], path=path) if config.pairs else None

    def prepare(self, pairs: Links | None, warm_start: str | None, path: str | None) -> Graph:
        config = self.config
        links = link_tables(None if pairs else config.links or None, {})
        earlier = saved_scores(None if config.times.time else warm_start)
        plan = Plan(*split_options(config.options), config.seed, earlier, links=links)
        return prepare_planned(config.accounts, pairs or config.edges, self._in_time(plan), path)

    def prepare_without_graph(self, path: str) -> Graph:
        config = self.config
        own = {name: value for name, value in config.options.items() if OPTIONS[name].section != "edges"}
        options, layout = split_options(own | {"neighbor_hops": 0})
        return prepare_planned(
            config.accounts, None, self._in_time(Plan(options, layout, without_links=True)), path
        )

    def _in_time(self, plan: Plan) -> Plan:
        return replace(
            plan, events=self.config.events, wound_back=bool(self.config.times), timing=self.timing
        )

    def facts_by_block(self, tasks: Tasks, store: Store, folder: str) -> list[Handle]:
        """For each block, a table of its nodes' `FACTS`; or None, if the accounts have no times."""
        if not self.facts:
            return [None] * len(store.blocks)
        return align(
            tasks, store, self.facts, ID, ["later_fraud"] if store.recipe.history else FACTS, folder
        )[0]


def inputs_as_of(tasks: Tasks, config: Config, clock: Clock, moment: float, folder: str) -> Inputs:
    """The tables are rewritten in `folder`, which must stay while they are in use."""
    require_shared(tasks, folder)
    findings, times = Findings(), config.times
    config = replace(config, options=config.options | {"as_of": clock.text(moment)})
    if times.time:  # `prepare` leaves later events out by itself.
        return Inputs(config)
    links = {
        name: LinkTable(kind["table"], LinkReading().with_settings(kind | _time_keys(times.links.get(name))))
        for name, kind in config.links.items()
    }
    given = TablesAsOf(config.accounts, config.edges, links, split_options(config.options)[0], times.edges)
    found = tables_as_of(tasks, given, clock, moment, folder, findings)
    findings.warn()
    kinds = {
        name: config.links[name] | {"table": one.table, "value": one.reading.value}
        for name, one in found.links.items()
    }
    options = config.options | {"positive": found.options.positive}
    config = replace(config, accounts=found.nodes, links=kinds, edges=found.edges, options=options)
    return Inputs(config, found.facts, found.counts, found.last_label, found.timing)


def _time_keys(times: RowTimes | None) -> dict[str, Any]:
    return {"time": times.column, "max_age": times.max_age} if times else {}


def value_counts(store: Store) -> dict[str, dict[str, int]]:
    """What each link table or link column held, in the words of `Links.kinds`."""
    if history := store.recipe.history:
        filled = {role.column: store.audit.counts[f"links.{role.column}.rows"] for role in history.roles}
        return {
            name: {"rows": store.nodes, "rows_without_id": 0, "blank_rows": store.nodes - rows}
            for name, rows in filled.items()
        }
    return {
        kind.name: {count: store.audit.counts[f"links.{kind.name}.{count}"] for count in ROW_COUNTS}
        | {"shared_values": kind.values}
        for kind in store.kinds
        if kind.name in store.recipe.links
    }


def night_moment(as_of: Moment | float | None, name: str) -> tuple[Clock, float]:
    """A moment to the second, which is now by default. A small number says that the times are plain numbers."""
    is_plain = bool(re.fullmatch(r"-?\d{1,7}(\.\d+)?", str(as_of)))
    clock = Clock(dated=not is_plain)
    moment = clock.moment(as_of, name)
    return clock, moment if is_plain else float(clock.exact(math.floor(moment * 86_400 + 1e-3) / 86_400))
