"""Before a graph of nodes is checked: apply its times, summarise its events, and turn link columns into link tables."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.files.partitions import group_fragments
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.link_tables import LinkReading, LinkTable
from sdcm_dask.options import TIMES
from sdcm_dask.outcomes.yes_no import require_yes_or_no
from sdcm_dask.preparing.as_of import TablesAsOf, tables_as_of
from sdcm_dask.preparing.event_summaries import EventSource, with_event_summaries
from sdcm_dask.preparing.plan import Plan
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.link_columns import link_roles, without_columns
from sdcm_dask.tables.time.clock import Clock, moment_days
from sdcm_dask.tables.time.times import latest_time, read_clock, time_columns
from sdcm_dask.wording import link_option, listed, option, reading_kind


class StagedTables(NamedTuple):
    nodes: Any
    edges: Any
    plan: Plan
    remembered: dict[str, Any]
    """Fields of the recipe."""


def check_time_options(plan: Plan, edges: Any) -> None:
    """Refuse, before any work, options about time that do not go together."""
    options = plan.options
    given = [name for name in TIMES if getattr(options, name) not in (None, ())]
    if plan.events:
        given.append("events")
    if given and plan.outcome_type.folders:
        require_yes_or_no(plan.outcome_type, option(given[0]), "For choices or periods, leave it out.")
    if options.time:
        remedy = f"For another outcome, give each row's time as {option('created')}."
        require_yes_or_no(plan.outcome_type, option("time"), remedy)
    if options.good_after is not None:
        remedy = f"For another outcome, say how long labels take in {option('label_delay')}."
        require_yes_or_no(plan.outcome_type, option("good_after"), remedy)
    if options.time and options.created:
        raise InputError(
            f"Give {option('time')} if the rows are events, or {option('created')} if they are accounts, and not both."
        )
    if options.time:
        others = {
            "An edge table": edges is not None,
            option("links"): plan.links,
            option("events"): plan.events,
        }
        others |= {
            option("neighbor_hops"): plan.store.neighbor_hops,
            option("warm_start"): plan.earlier_scores,
            option("fixed_effects"): options.fixed_effects,
            option("directed"): options.directed,
        }
        if unsuited := [name for name, value in others.items() if value]:
            raise InputError(
                f"{unsuited[0]} does not go with {option('time')}, where events are linked by the columns in "
                f"{option('link_columns')} alone. Leave it out or, if the rows are accounts, give their time as "
                f"{option('created')}."
            )
    elif not options.created and (
        name := next((one for one in ("good_after", "label_delay") if one in given), None)
    ):
        raise InputError(
            f"{option(name)} counts from each row's time. Name that in {option('time')} or {option('created')}."
        )


def stage_tables(
    tasks: Tasks, nodes: Any, edges: Any, plan: Plan, folder: str, findings: Findings
) -> StagedTables:
    """Tables that need none of this come back as they are. The others are rewritten in `folder`."""
    options = plan.options
    if plan.recipe and options.as_of is None:  # A table to score then needs no times of its own.
        options = replace(options, created=None)
        plan = replace(plan, options=options)
    has_times = [options.created, options.label_time, options.as_of is not None, plan.events]
    dated = any([*has_times, *(link.reading.time for link in plan.links.values())])
    if not dated and not options.link_columns:
        return StagedTables(nodes, edges, plan, {})
    expected = list(filter(None, (options.id, options.label)))
    source = _opened(tasks, nodes, "node table", expected, f"{folder}/nodes", findings)
    if options.id is None:
        raise InputError(
            f"Name the id column with {option('id')}, out of {listed(source.visible_columns, 20)}."
        )
    tables, remembered = TablesAsOf(source, edges, plan.links, options, timing=plan.timing), dict[str, Any]()
    if dated:
        tables, events = _with_sources(tasks, tables, plan, folder, findings)
        clock, moment = _find_moment(tasks, tables, events, plan, findings)
        if not plan.wound_back:
            tables = tables_as_of(tasks, tables, clock, moment, f"{folder}/as-of", findings)
            for name in ("later_accounts", "later_labels", "presumed_good"):
                findings.count(name, tables.counts.get("accounts", {}).get(name, 0))
        tables, summaries = with_event_summaries(
            tasks, tables, events, plan.recipe, clock, moment, folder, findings
        )
        remembered = {"timing": tables.timing, "event_tables": summaries}
    tables = _with_link_columns(tables, plan, findings)
    findings.stop_if_refused()
    plan = replace(plan, options=tables.options, links=dict(sorted(tables.links.items())))
    return StagedTables(tables.nodes, tables.edges, plan, remembered)


def _opened(
    tasks: Tasks, table: Any, role: str, expected: list[str], folder: str, findings: Findings
) -> Source:
    """A source that can be read again and again, whose text is parsed once."""
    source = open_source(table, role, tasks, expected=expected)
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header and rows.")
    return replace(source, staged=source.partitions(folder, tasks, findings))


def _with_sources(
    tasks: Tasks, tables: TablesAsOf, plan: Plan, folder: str, findings: Findings
) -> tuple[TablesAsOf, dict[str, EventSource]]:
    """Open the other tables that have times."""
    id, links, events = str(tables.options.id), dict(tables.links), {}
    for number, (name, (table, reading)) in enumerate(tables.links.items()):
        if reading.time:
            with reading_kind(name):
                source = _opened(
                    tasks, table, f"{name} table", [reading.id or id], f"{folder}/links-{number}", findings
                )
            links[name] = LinkTable(source, reading)
    for number, (name, given) in enumerate(plan.events.items()):
        source = _opened(
            tasks, given.table, f"{name} table", [given.id or id], f"{folder}/events-{number}", findings
        )
        events[name] = given._replace(table=source)
    return replace(tables, links=links), events


def _find_moment(
    tasks: Tasks, tables: TablesAsOf, events: dict[str, EventSource], plan: Plan, findings: Findings
) -> tuple[Clock, float]:
    """Without `as_of`, the tables are as of the latest time in them, or now if that is earlier."""
    options = tables.options
    if plan.wound_back:
        clock = plan.timing.clock if plan.timing else Clock()
        return clock, clock.moment(options.as_of, option("as_of"))
    named = [
        (tables.nodes, options.created, option("created")),
        (tables.nodes, options.label_time, option("label_time")),
    ]
    named += [
        (link.table, link.reading.time, link_option("time", name)) for name, link in tables.links.items()
    ]
    named += [(one.table, one.time, link_option("time", name)) for name, one in events.items()]
    dated = [(source, source.require(column, purpose)) for source, column, purpose in named if column]
    if not dated:
        if options.as_of is not None:
            raise InputError(
                f"{option('as_of')} needs to know when things happened. Name the column of times in "
                f"{option('time')} or {option('created')}."
            )
        return Clock(), np.inf
    clock = read_clock(tasks, dated[0][0].staged, dated[0][1], options)
    if options.as_of is not None:
        return clock, clock.moment(options.as_of, option("as_of"))
    latest = -np.inf
    for source, name in dated:
        column = time_columns(tasks, source, source.staged, [name], options, findings, clock)[name]
        is_label = source is tables.nodes and name == source.find(options.label_time or "")
        latest = max(latest, latest_time(tasks, source.staged, column, by_day=is_label))
    now = moment_days(None, "now") if clock.dated else np.inf
    if not np.isfinite(latest):
        raise InputError(
            f"{dated[0][0].title}, column {dated[0][1]!r}, is blank in every row. Fill the times in."
        )
    return clock, min(latest, now)


def _with_link_columns(tables: TablesAsOf, plan: Plan, findings: Findings) -> TablesAsOf:
    """The node table is read again for each link column, as a link table of its kind."""
    source, options = tables.nodes, tables.options
    roles = link_roles(source, options, findings)
    id = source.named(options.id, option("id"), findings)
    findings.stop_if_refused()
    assert id is not None
    links, earlier = dict(tables.links), plan.recipe.links if plan.recipe else {}
    kinds = [] if plan.without_links else list(dict.fromkeys(role.kind for role in roles))
    for kind, name in zip(kinds, plan.recipe.options.link_columns if plan.recipe else kinds, strict=True):
        if name in links:
            raise InputError(
                f"{name!r} is in both {option('link_columns')} and {option('links')}. Give it once."
            )
        fragments = [
            fragment.with_column_as(role.column, kind)
            for role in roles
            if role.kind == kind
            for partition in source.staged
            for fragment in partition.fragments
        ]
        table = replace(source, columns=[id, kind], staged=group_fragments(fragments, 2))
        links[name] = LinkTable(table, replace(earlier.get(name, LinkReading()), id=id, value=kind))
    if plan.recipe is None:
        source = replace(source, columns=without_columns(source, [role.column for role in roles], options))
    return replace(tables, nodes=source, links=links, options=replace(options, link_columns=kinds))
