"""Summarise a table with many rows for each node, such as orders or claims, into features as of one moment."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import is_unnamed
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import column_text
from sdcm_dask.files.partitions import Fragment, Partition, batched, group_fragments, write_fragment
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.event_values import NO_KEY, keys_of
from sdcm_dask.graph.store import Recipe
from sdcm_dask.history.ledger import shard_of
from sdcm_dask.options import MissingWords, TableOptions
from sdcm_dask.preparing.as_of import TablesAsOf
from sdcm_dask.rules import LIST, TEXT
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.date_rules import date_spelling, short_year_rule
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import ID_NAME, FeatureRule, checked_spelling, infer_kind
from sdcm_dask.tables.infer.profiles import profile_columns
from sdcm_dask.tables.settings import TABLE, read_settings
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.tables.time.records import EventSummary
from sdcm_dask.tables.time.times import TimeColumn, time_columns
from sdcm_dask.wording import counted, link_option, listed, option

_KEYS = {"table": TABLE.as_required(), "id": TEXT, "time": TEXT, "columns": LIST}
_KEY, _AGE = "__key__", "__age__"
_BUCKET_ROWS = 500_000
_DAYS = (7.0, 30.0)
_FEW_LEVELS = 8
_ALL_DISTINCT = 0.9


class EventSource(NamedTuple):
    """A user's table of events, its columns of the node's id and of times, and the others to use, if not all."""

    table: Any
    id: str | None
    time: str | None
    columns: Sequence[str] | None


def event_sources(events: Any, earlier: Mapping[str, EventSummary] | None = None) -> dict[str, EventSource]:
    """Check the user's `events`. Tables to score are those that training had, and are read as the `earlier` ones."""
    if events is not None and not (isinstance(events, Mapping) and all(map(TEXT.accepts, events))):
        raise InputError(
            f"{option('events')} names each table of events: "
            f"{{'orders': {{'table': 'orders.csv', 'time': 'placed_at'}}}}."
        )
    if earlier is not None and set(events or ()) != set(earlier):
        raise InputError(
            f"The model was fitted with the events {listed(earlier, 20) or 'of no table'}, and is given those of "
            f"{listed(events or (), 20) or 'no table'}. Give the same tables in {option('events')}."
        )
    findings, found = Findings(), {}
    for name, given in sorted((events or {}).items()):
        section = given if isinstance(given, Mapping) else {"table": given}
        found[name] = EventSource(**read_settings(section, _KEYS, f"The table of events {name!r}", findings))
        if earlier:
            found[name] = found[name]._replace(
                id=found[name].id or earlier[name].id, time=found[name].time or earlier[name].time
            )
    findings.stop_if_refused()
    return found


@dataclass(frozen=True)
class _Summarising:
    """`rules` read the columns of the `summary`."""

    name: str
    title: str
    summary: EventSummary
    rules: tuple[FeatureRule, ...]
    time: TimeColumn | None
    moment: float
    missing: MissingWords

    def rows(self, table: pa.Table) -> pd.DataFrame:
        """A batch as numbers, and keys in place of text. Any other date counts as 1 once it has come."""
        ids = column_text(table, self.summary.id, self.title)
        found = {
            _KEY: keys_of(ids),
            _AGE: self.moment - self.time.days(table) if self.time else np.zeros(len(ids)),
        }
        for rule in self.rules:
            values = rule.apply(cells.flat(table[rule.column]), self.missing)
            if rule.spelling.kind == "category":
                found[rule.name] = keys_of(values)
                continue
            found[rule.name] = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
            if rule.spelling.kind == "date" and not rule.spelling.elapsed:
                found[rule.name] = (found[rule.name] <= self.moment).astype(np.float64)
        return pd.DataFrame(found)

    def features(self, rows: pd.DataFrame, nodes: np.ndarray) -> dict[str, np.ndarray]:
        """For the keys `nodes`. One without any event has counts and sums of 0, and blanks elsewhere."""
        unit = "d" if self.time and self.time.clock.dated else ""
        by_node, summary = rows.groupby(_KEY), self.summary
        recent = {f"last_{span:.3g}{unit}": rows[rows[_AGE] <= span].groupby(_KEY) for span in summary.spans}
        sums = {"count": by_node.size()} | {f"count_{name}": part.size() for name, part in recent.items()}
        others: dict[str, pd.Series] = {}
        if self.time:
            since = "days_since" if unit else "time_since"
            others |= {f"{since}_first": by_node[_AGE].max(), f"{since}_last": by_node[_AGE].min()}
        for name, spelling in summary.numbers.items():
            sums[f"{name}_sum"], others[f"{name}_mean"] = by_node[name].sum(), by_node[name].mean()
            sums |= {f"{name}_sum_{span}": part[name].sum() for span, part in list(recent.items())[-1:]}
            if spelling.kind == "number":
                others[f"{name}_max"] = by_node[name].max()
        for name, levels in summary.levels.items():
            sums[f"{name}_distinct"] = rows[rows[name] != NO_KEY].groupby(_KEY)[name].nunique()
            for level, key in zip(levels, keys_of(pa.array(levels, pa.string())), strict=True):
                others[f"{name}_{level}_share"] = (rows[name] == key).groupby(rows[_KEY]).mean()
        found = {name: values.reindex(nodes, fill_value=0) for name, values in sums.items()}
        found |= {name: values.reindex(nodes) for name, values in others.items()}
        return {f"{self.name}_{name}": values.to_numpy(np.float64) for name, values in found.items()}


def with_event_summaries(
    tasks: Tasks,
    tables: TablesAsOf,
    events: dict[str, EventSource],
    recipe: Recipe | None,
    clock: Clock,
    moment: float,
    folder: str,
    findings: Findings,
) -> tuple[TablesAsOf, dict[str, EventSummary]]:
    """The node table with each table's features, which also join any that `features` lists."""
    summaries = {}
    for number, (name, given) in enumerate(events.items()):
        earlier = recipe.event_tables[name] if recipe else None
        plan = _plan(tasks, name, given, tables.options, earlier, clock, moment, findings)
        nodes = _joined(tasks, tables, given.table, plan, f"{folder}/summary-{number}", findings)
        options, summaries[name] = tables.options, plan.summary
        if options.features is not None and not recipe:
            options = replace(
                options, features=[*options.features, *nodes.columns[len(tables.nodes.columns) :]]
            )
        tables = replace(tables, nodes=nodes, options=options)
    return tables, summaries


def _plan(
    tasks: Tasks,
    name: str,
    given: EventSource,
    options: TableOptions,
    earlier: EventSummary | None,
    clock: Clock,
    moment: float,
    findings: Findings,
) -> _Summarising:
    source, partitions = given.table, given.table.staged
    id = source.require(given.id or str(options.id), link_option("id", name))
    time = source.require(given.time, link_option("time", name)) if given.time else None
    if time is None:
        findings.notice(
            f"{source.title} has no {link_option('time', name)}, so every row counts, whenever it happened, and there "
            "are no features of recency. Name its column of times."
        )
    others = [one for one in source.visible_columns if one not in (id, time) and not is_unnamed(one)]
    named = (
        [*earlier.numbers, *earlier.levels] if earlier else others if given.columns is None else given.columns
    )
    columns = source.all_named(
        map(str, named), "the saved model" if earlier else link_option("columns", name), findings
    )
    findings.stop_if_refused()
    for header in [source.find(one) for one in (options.label, options.label_time) if one]:
        if columns.pop(header, None):
            findings.notice(
                f"{source.title} has the column {header!r}, as the labels do, so it was left out of the features."
            )
    profiles = profile_columns(tasks, partitions, list(columns), options.missing_words) if columns else {}
    table = ProfiledTable(source, partitions, profiles, [], options, tasks, findings)
    rules = tuple(filter(None, (_rule(header, own, table, earlier) for header, own in columns.items())))
    timed = time_columns(tasks, source, partitions, [time] if time else [], options, findings, clock).get(
        time or ""
    )
    if earlier:
        summary = structs.replace(earlier, id=id, time=time)
    else:
        few = [
            rule
            for rule in rules
            if rule.spelling.kind == "category" and profiles[rule.column].distinct <= _FEW_LEVELS
        ]
        seen = (
            tasks.run_reading("find-levels", _levels, partitions, rules=few, missing=options.missing_words)
            if few
            else []
        )
        summary = EventSummary(
            id,
            time,
            {rule.name: rule.spelling for rule in rules if rule.spelling.kind != "category"},
            {
                rule.name: tuple(sorted({level for part in seen for level in part.get(rule.name, ())})[1:])
                for rule in rules
                if rule.spelling.kind == "category"
            },
            () if timed is None else _DAYS if clock.dated else (abs(moment) / 50, abs(moment) / 12),
        )
    return _Summarising(name, source.title, summary, rules, timed, moment, options.missing_words)


def _rule(header: str, name: str, table: ProfiledTable, earlier: EventSummary | None) -> FeatureRule | None:
    """Ids and text count by their distinct values. A column with another value in each row says nothing more."""
    profile = table.profiles[header]
    if earlier:
        spelling = earlier.numbers.get(name, Spelling("category"))
    elif profile.counts["other"] or not profile.counts["present"]:
        table.findings.notice(
            f"{table.where(header)} was skipped: it is blank, or holds neither numbers nor text."
        )
        return None
    else:
        is_id = ID_NAME.search(header) and not profile.counts["fraction"]
        spelling = Spelling("category" if is_id else infer_kind(profile))
        if spelling.kind == "category" and profile.distinct > max(
            _ALL_DISTINCT * profile.counts["present"], _FEW_LEVELS
        ):
            return None
    rule = FeatureRule(header, name, checked_spelling(header, spelling, table))
    if spelling.kind != "date":
        return rule
    spelling = date_spelling(header, table, spelling if earlier else None)
    return replace(
        rule,
        spelling=spelling,
        dates=short_year_rule(header, table, spelling)._replace(real=(np.inf, -np.inf)),
    )


def _levels(partition: Partition, rules: list[FeatureRule], missing: MissingWords) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {rule.name: set() for rule in rules}
    for table in partition.read([rule.column for rule in rules]):
        for rule in rules:
            found[rule.name].update(
                pc.unique(rule.apply(cells.flat(table[rule.column]), missing)).drop_null().to_pylist()
            )
    return found


def _joined(
    tasks: Tasks, tables: TablesAsOf, source: Source, plan: _Summarising, folder: str, findings: Findings
) -> Source:
    nodes = tables.nodes
    id = nodes.require(str(tables.options.id), option("id"))
    count = math.ceil(
        max(sum(part.rows for part in (*nodes.staged, *(source.staged or ()))), 1) / _BUCKET_ROWS
    )
    events = shuffle_by(tasks, "spread-events", _spread_events, count, folder, source.staged or [], plan=plan)
    shared = {"columns": nodes.columns, "id": id, "title": nodes.title}
    accounts = shuffle_by(tasks, "spread-nodes", _spread_nodes, count, folder, nodes.staged, **shared)
    if not events.buckets[0].paths:
        raise InputError(f"{source.title} has no rows. Check the export.")
    prefixes = [f"{folder}/joined-{k}" for k in range(count)]
    found = tasks.run("summarise-events", _summarise, accounts.buckets, events.buckets, prefixes, plan=plan)
    fragments = [fragment for part, _ in found for fragment in part]
    counts = sum([*events.results, *(counts for _, counts in found)], Counter[str]())
    if counts["undated"]:
        findings.notice(
            f"{source.title}, column {plan.summary.time!r}, is blank in {counted(counts['undated'], 'row')}, which "
            "were left out. Fill the times in."
        )
    if counts["unknown"]:
        said = (
            f"{source.title} has {counted(counts['unknown'], 'row')} whose {plan.summary.id!r} is blank, "
            "or is not in the node table"
        )
        if counts["unknown"] > counts["known"]:
            raise InputError(f"{said}. Write the ids as the node table does.")
        findings.notice(f"{said}, which were skipped.")
    columns = list(fragments[0].stored) if fragments else nodes.columns
    return replace(nodes, columns=columns, staged=group_fragments(fragments, len(columns)))


def _spread_events(out: Buckets, partition: Partition, plan: _Summarising) -> Counter[str]:
    counts, summary = Counter[str](), plan.summary
    for table in partition.read(
        [summary.id, *filter(None, [summary.time]), *(rule.column for rule in plan.rules)]
    ):
        rows = plan.rows(table)
        counts["undated"] += int(rows[_AGE].isna().sum())
        rows = rows[rows[_AGE] >= 0]
        out.write(
            pa.table({name: rows[name].to_numpy() for name in rows}),
            shard_of(rows[_KEY].to_numpy(), out.count),
        )
    return counts


def _spread_nodes(out: Buckets, partition: Partition, columns: list[str], id: str, title: str) -> None:
    for table in partition.read(columns):
        keys = keys_of(column_text(table, id, title))
        out.write(table.append_column(_KEY, [keys]), shard_of(keys, out.count))


def _summarise(
    nodes: Bucket, events: Bucket, prefix: str, plan: _Summarising
) -> tuple[list[Fragment], Counter[str]]:
    rows, fragments = events.read().to_pandas(), list[Fragment]()
    is_known = np.zeros(len(rows), bool)
    for table in batched(pa.Table.from_batches([piece]) for piece in nodes.pieces()):
        keys, table = table[_KEY].to_numpy(), table.drop_columns(_KEY)
        is_known |= rows[_KEY].isin(keys).to_numpy()
        for name, values in plan.features(rows, keys).items():
            if name in table.column_names:
                raise InputError(
                    f"The node table has the column {name!r}, as the summary of {plan.name!r} does. Rename it."
                )
            table = table.append_column(name, pa.array(values, from_pandas=True))
        fragments.append(write_fragment(table, f"{prefix}-{len(fragments)}.parquet"))
    return fragments, Counter(known=int(is_known.sum()), unknown=int((~is_known).sum()))
