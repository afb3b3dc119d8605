"""Read a table of events: each row's time, its shared values, and when its label arrived."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from msgspec import structs

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import ARRIVED, LABEL, TIME, value_column
from sdcm_dask.files.parse import cells
from sdcm_dask.files.partitions import Fragment, Partition, group_fragments, write_fragment
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables, check_tables
from sdcm_dask.graph.links.event_values import cell_values
from sdcm_dask.graph.store import Recipe
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.preparing.plan import Plan
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.labels import LabelRule, add_negative_class, yes_no_rule
from sdcm_dask.tables.link_columns import link_roles, without_columns
from sdcm_dask.tables.time.accounts import LabelRows, usual_delay
from sdcm_dask.tables.time.records import Role, Timing
from sdcm_dask.tables.time.times import TimeColumn, read_clock, time_columns
from sdcm_dask.wording import counted, listed, option

_DELAYS_MEASURED = 200_000


class EventTable(NamedTuple):
    """The checked rows have the columns `TIME`, `ARRIVED` and a value for each role, and their labels as given."""

    checked: CheckedTables
    roles: tuple[Role, ...]
    timing: Timing
    span: tuple[float, float]
    """The times of the first and the last event."""


@dataclass(frozen=True)
class _EventReading:
    title: str
    options: TableOptions
    time: TimeColumn
    label_time: TimeColumn | None
    roles: tuple[Role, ...]
    kept: list[str]
    as_of: float


class _Rewritten(NamedTuple):
    fragments: list[Fragment]
    counts: Counter[str]
    examples: dict[str, list]
    times: list[float]
    """The first and the last of each fragment."""


class _EventLabels(LabelRule):
    """Events have a check of their own for features that give the label away."""

    has_classes = False


def read_event_table(tasks: Tasks, table: Any, plan: Plan, folder: str, findings: Findings) -> EventTable:
    """If the plan has a recipe, the table is read as training's was, and may lack the labels."""
    recipe = plan.recipe
    source, options, roles = _open(tasks, table, plan.options, recipe, findings)
    partitions = source.partitions(f"{folder}/staging", tasks, findings)
    earlier, time = recipe.timing if recipe else None, str(options.time)
    clock = read_clock(tasks, partitions, time, options)
    if earlier:
        if earlier.clock.dated and not clock.dated:
            raise InputError(
                f"{source.title}, column {time!r}, holds plain numbers, and held dates in training. Give dates."
            )
        clock = earlier.clock
    timed = list(filter(None, (time, options.label_time)))
    columns = time_columns(tasks, source, partitions, timed, options, findings, clock)
    clock = columns[time].clock
    as_of = np.inf if options.as_of is None else clock.moment(options.as_of, option("as_of"))
    good_after, label_delay = [
        clock.duration(getattr(options, name), option(name)) for name in ("good_after", "label_delay")
    ]
    others = source.columns if recipe else without_columns(source, [role.column for role in roles], options)
    kept = [name for name in others if name not in timed]
    roles = () if plan.without_links else roles
    reading = _EventReading(
        source.title, options, columns[time], columns.get(options.label_time or ""), roles, kept, as_of
    )
    prefixes = [f"{folder}/timed/{k}" for k in range(len(partitions))]
    parts = tasks.run_reading("read-times", _rewrite, partitions, prefixes, reading=reading)
    counts = sum((part.counts for part in parts), Counter[str]())
    _report(parts, counts, reading, findings)
    times = [time for part in parts for time in part.times]
    carried = [TIME, ARRIVED, *map(value_column, range(len(roles)))]
    staged = group_fragments(
        (fragment for part in parts for fragment in part.fragments), len(kept) + len(carried)
    )
    checked = check_tables(
        replace(source, columns=[*kept, *carried], staged=staged),
        None,
        options,
        folder,
        tasks,
        like=recipe.trained if recipe else None,
        find_rule=partial(_label_rule, recipe),
    )
    files.remove(f"{folder}/timed")
    files.remove(f"{folder}/staging")
    as_of = max(times) if options.as_of is None else as_of
    by_day = counts["label_times"] > 0 and not counts["label_hours"] and counts["event_hours"] > 0
    timing = Timing(clock, as_of, 0.0, good_after, label_delay, earlier.labels_by_day if earlier else by_day)
    age = earlier.mature_age if earlier else _mature_age(tasks, checked, timing, findings)
    age = age if timing.good_after is None else timing.good_after
    return EventTable(checked, roles, structs.replace(timing, mature_age=age), (min(times), max(times)))


def _open(
    tasks: Tasks, table: Any, given: TableOptions, recipe: Recipe | None, findings: Findings
) -> tuple[Source, TableOptions, tuple[Role, ...]]:
    source = open_source(table, "table of events", tasks, expected=list(filter(None, (given.id, given.time))))
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header and a row for each event.")
    if recipe and not source.find(given.label or ""):
        given = replace(given, label=None, label_time=None)
    options = replace(given, **source.roles(given, ("time", "label_time"), findings))
    if options.id is None:
        findings.refuse(
            f"Name the id column with {option('id')}, out of {listed(source.visible_columns, 20)}."
        )
    options = replace(options, **source.roles(options, ("id", "label"), findings))
    roles = link_roles(source, options, findings)
    for name in filter(None, (options.time, options.label_time)):
        if name in without_columns(source, [name], options) or name == options.label:
            findings.refuse(
                f"{source.title} has {name!r} as a time, so it cannot be a feature or anything else too. The time of "
                "day and the day of the week are features already."
            )
    findings.stop_if_refused()
    return source, options, roles


def _rewrite(partition: Partition, prefix: str, reading: _EventReading) -> _Rewritten:
    options, found = reading.options, _Rewritten([], Counter(), {}, [])
    timed = [rule.column for rule in (reading.time, reading.label_time) if rule]

    def note(name: str, table: pa.Table, rows: np.ndarray) -> None:
        found.counts[name] += int(rows.sum())
        if rows.any():
            found.examples.setdefault(name, cells.examples(cells.flat(table[options.id].filter(rows)), 3))

    for table in partition.read([*reading.kept, *timed, *(role.column for role in reading.roles)]):
        times = reading.time.days(table)
        note("blank_times", table, np.isnan(times))
        found.counts["later_events"] += int((times > reading.as_of).sum())
        if not (exists := times <= reading.as_of).any():
            continue
        if not exists.all():
            table, times = table.filter(exists), times[exists]
        arrived = np.full(len(table), np.nan)
        if reading.label_time:
            arrived, at_midnight = reading.label_time.days(table), reading.label_time.at_midnight(table)
            early = np.where(
                at_midnight, arrived + 1 <= times, arrived < times
            )  # A date alone lasts all day.
            note("early_labels", table, early)
            dated = ~early & (arrived <= reading.as_of)
            found.counts.update(label_times=int(dated.sum()), label_hours=int((dated & ~at_midnight).sum()))
            found.counts["event_hours"] += int((~reading.time.at_midnight(table)).sum())
            arrived[early] = np.nan
        columns = {name: table[name] for name in reading.kept}
        columns |= {TIME: times, ARRIVED: pa.array(arrived, from_pandas=True)}
        for number, role in enumerate(reading.roles):
            values = cell_values(table[role.column], options, f"{reading.title}, column {role.column!r},")
            columns[value_column(number)] = values.text
            found.counts[f"lists.{role.column}"] += values.lists
        found.fragments.append(write_fragment(pa.table(columns), f"{prefix}-{len(found.fragments)}.parquet"))
        found.times.extend([float(times.min()), float(times.max())])
    return found


def _report(
    parts: list[_Rewritten], counts: Counter[str], reading: _EventReading, findings: Findings
) -> None:
    options, title = reading.options, reading.title

    def rows(name: str) -> str:
        ids = [id for part in parts for id in part.examples.get(name, ())]
        return f"{counted(counts[name], 'row')} ({options.id} {listed(ids, 3)})"

    if counts["blank_times"]:
        raise InputError(
            f"{title}, column {options.time!r}, is blank in {rows('blank_times')}. An event is scored as of its time: "
            "fill the times in, or remove those rows."
        )
    if not any(part.fragments for part in parts):
        moment = "" if options.as_of is None else f" as of {reading.time.clock.text(reading.as_of)}"
        raise InputError(f"{title} has no events{moment}. Check the export, and any {option('as_of')}.")
    if counts["early_labels"]:
        findings.notice(
            f"{title}, column {options.label_time!r}, is before the event's own {options.time!r} in "
            f"{rows('early_labels')}. No label is known before its event, so those times count as blank. Check the "
            "export, and the time zones of both columns."
        )
    for role in reading.roles:
        if lists := counts[f"lists.{role.column}"]:
            findings.notice(
                f"{title}, column {role.column!r}, has several values in {counted(lists, 'row')}, of which only the "
                "first is used. To use them all, give each a column, and join those in "
                f"{option('link_columns')}, as in card+other_card."
            )
    findings.count("later_events", counts["later_events"])


def _label_rule(recipe: Recipe | None, table: ProfiledTable) -> LabelRule:
    """A later table need not hold both classes, and with `good_after` no table needs negative labels."""
    options, profile = table.options, table.profiles[str(table.options.label)]
    if recipe:
        known = yes_or_no(recipe)
        profile.values.update([known.negative, known.positive])
        options = replace(options, positive=known.positive)
    elif options.good_after is not None:
        options = add_negative_class(profile, options)
    return _EventLabels(**vars(yes_no_rule(replace(table, options=options))))


def arrival_times(table: pa.Table, timing: Timing, wait: float) -> np.ndarray:
    """When the label of each checked row arrives, or NaN if it has none. One without a time takes the `wait`."""
    times = table[TIME].to_numpy()
    given = timing.label_moments(table[ARRIVED].to_numpy(), times)
    arrived = np.where(np.isnan(given), timing.clock.after(times, wait), given)
    return np.where(np.isnan(table[LABEL].to_numpy()), np.nan, arrived)


def _mature_age(tasks: Tasks, checked: CheckedTables, timing: Timing, findings: Findings) -> float:
    """The time within which nearly all labels came, and at least the `label_delay`."""
    options = checked.options
    if options.label_time is None and timing.label_delay is None and timing.good_after is None:
        findings.notice(
            f"Each label of {options.label!r} was taken to be known right after its event. If labels come later, as "
            f"chargebacks do, every figure is too good: give {option('label_time')} or {option('label_delay')}."
        )
    if options.label_time is None:
        return timing.label_delay or 0.0
    paths = [part.path for part in checked.node_parts if part.start < _DELAYS_MEASURED]
    return max(tasks.run_one("measure-delays", _usual_delay, paths, timing), timing.label_delay or 0.0)


def _usual_delay(paths: list[str], timing: Timing) -> float:
    """Among the first rows, which are a random sample."""
    table = pa.concat_tables(read_parquet(path, [LABEL, TIME, ARRIVED]) for path in paths).slice(
        0, _DELAYS_MEASURED
    )
    arrived = arrival_times(table, timing, np.nan)
    known = arrived <= timing.as_of
    signs = 2 * table[LABEL].to_numpy()[known] - 1
    return usual_delay(
        LabelRows(np.empty(0), signs, table[TIME].to_numpy()[known], arrived[known]), timing.as_of
    )
