"""Columns of times, and the settings that name them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import structs

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells, dates
from sdcm_dask.files.parse.numbers import NO_NUMBER, as_floats
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import MissingWords, TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.date_rules import DateRule, date_spelling, short_year_rule
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.profiles import Profile, profile_columns
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.wording import counted, listed, option

_EARLIEST, _LATEST = np.array(["1900-01-02", "2050-01-01"], "datetime64[D]").astype(np.int64)
"""Nothing happened to an account outside these days."""
_TICKS = tuple(1 / 86_400 / 1000**power for power in range(4))
"""The days in a second, and in each finer unit of Unix time."""
_EXPORT = "Export times as 2026-03-01 or 2026-03-01 14:30."


class RowTimes(NamedTuple):
    """A link or edge table's column of times, and the age at which its rows stop counting."""

    column: str
    max_age: str | float | None


class TimeColumn(NamedTuple):
    """How to read a column that says when things happened."""

    column: str
    dates: DateRule
    missing: MissingWords
    clock: Clock

    def days(self, table: pa.Table) -> np.ndarray:
        """NaN where the table does not say, or has a date that stands for "never"."""
        days = self.as_written(table)
        return np.where(self.is_never(days), np.nan, self.clock.exact(days))

    def as_written(self, table: pa.Table) -> np.ndarray:
        values = cells.flat(table[self.column])
        if values.null_count == len(values):
            return np.full(len(values), np.nan)
        return self.read(values, self.missing)

    def read(self, values: pa.Array, missing: MissingWords) -> np.ndarray:
        return self.dates.as_written(values, missing) if self.clock.dated else as_floats(values, ".", missing)

    def is_never(self, days: np.ndarray) -> np.ndarray:
        if not self.clock.dated:
            return np.isinf(days)
        return dates.is_placeholder(days) | (days < _EARLIEST) | (days >= _LATEST)

    def at_midnight(self, table: pa.Table) -> np.ndarray:
        """Which times have no time of day, in the column's own zone."""
        values = cells.flat(table[self.column])
        local = (
            dates.days(pc.local_timestamp(values)) if getattr(values.type, "tz", None) else self.days(table)
        )
        return (local == np.floor(local)) & self.clock.dated

    def by_end_of_day(self, table: pa.Table) -> np.ndarray:
        """As `days`, but a date without a time of day stands for the end of that day."""
        return self.days(table) + self.at_midnight(table)


def read_clock(tasks: Tasks, partitions: Sequence[Partition], column: str, options: TableOptions) -> Clock:
    """Numbers are dates if the least and the largest of them read as Unix times in one unit, or as 20260301 does."""
    found = tasks.run_reading(
        "find-clock", _number_range, partitions, column=column, missing=options.missing_words
    )
    ranges = np.array([one for part in found for one in part]).reshape(-1, 3)
    if not len(ranges) or ranges[:, 2].any() or not np.isfinite(ranges[:, 1].max()):
        return Clock()
    ends = np.array([ranges[:, 0].min(), ranges[:, 1].max()])
    first, last = days = dates.numbers_as_days(ends)
    if not (_EARLIEST < first < _LATEST and (ends[1] < 10 * ends[0] or dates.is_placeholder(days)[1])):
        return Clock(dated=False)
    ticks = [tick for tick in _TICKS if np.isclose(ends[0] * tick, first, rtol=1e-9)]
    return Clock(tick=ticks[0] if ticks and last >= first else None)


def _number_range(
    partition: Partition, column: str, missing: MissingWords
) -> list[tuple[float, float, bool]]:
    """For each batch: its least positive number, its largest one, and whether it holds anything but numbers."""
    found = []
    for table in partition.read([column]):
        values = cells.flat(table[column])
        if (kind := cells.kind_of(values.type)) == "empty":
            continue
        if kind not in ("number", "text"):
            return [(np.inf, -np.inf, True)]
        numbers = as_floats(values, ".", missing)
        numbers = numbers[np.isfinite(numbers)]
        if kind == "text" and 2 * len(numbers) < len(cells.present_text(values, missing).drop_null()):
            return [(np.inf, -np.inf, True)]
        found.append((numbers[numbers > 0].min(initial=np.inf), numbers.max(initial=-np.inf), False))
    return found


def time_columns(
    tasks: Tasks,
    source: Source,
    partitions: Sequence[Partition],
    columns: Sequence[str],
    options: TableOptions,
    findings: Findings,
    clock: Clock,
) -> dict[str, TimeColumn]:
    """How to read these columns. Raises `InputError` if one holds anything but times of the `clock`'s sort."""
    if not columns:
        return {}
    profiles = profile_columns(tasks, partitions, columns, options.missing_words)
    table = ProfiledTable(source, partitions, profiles, [], options, tasks, findings)
    found = {}
    for name, profile in profiles.items():
        counts = profile.counts
        if counts["other"] or counts["boolean"] or any(map(dates.is_elapsed, profile.types)):
            raise InputError(f"{table.where(name)} has the type {listed(map(str, profile.types))}. {_EXPORT}")
        if not clock.dated and (counts["date"] or counts["text_date"]):
            raise InputError(
                f"{table.where(name)} holds dates, and the other times are plain numbers. Write them all one way."
            )
        spelling = date_spelling(name, table, clock.spelling)
        rule = short_year_rule(name, table, spelling)
        found[name] = TimeColumn(name, rule, options.missing_words, structs.replace(clock, spelling=spelling))
        survey = Profile()
        for part in tasks.run_reading("check-times", _survey, partitions, column=found[name]):
            survey.add(part)
        _report(survey, table.where(name), findings)
    return found


def latest_time(tasks: Tasks, partitions: Sequence[Partition], column: TimeColumn, by_day: bool) -> float:
    """Minus infinity if the column is blank. `by_day` lets a date alone stand for the end of its day."""
    return max(
        tasks.run_reading("latest-time", _latest, partitions, column=column, by_day=by_day), default=-np.inf
    )


def _latest(partition: Partition, column: TimeColumn, by_day: bool) -> float:
    read = column.by_end_of_day if by_day else column.days
    return float(max(np.nanmax(read(table), initial=-np.inf) for table in partition.read([column.column])))


def _survey(partition: Partition, column: TimeColumn) -> Profile:
    """Count the cells that are no time, and those that stand for "never"."""
    survey = Profile()
    for table in partition.read([column.column]):
        values, days = cells.flat(table[column.column]), column.as_written(table)
        survey.record("never", pa.array(np.floor(days[column.is_never(days) & np.isfinite(days)])))
        survey.counts["dated"] += int(np.isfinite(days).sum())
        if cells.kind_of(values.type) in ("text", "number") and np.isnan(days).any():
            text = cells.present_text(values.filter(np.isnan(days)), column.missing).drop_null()
            text = text.filter(np.isnan(column.read(text, MissingWords())))
            zeros = cells.matches(text, dates.NO_DATE)
            survey.record("no date", text.filter(zeros))
            survey.record("other", text.filter(pc.invert(pc.or_(zeros, pc.is_in(text, NO_NUMBER)))))
    return survey


def _report(survey: Profile, where: str, findings: Findings) -> None:
    if others := survey.counts["other"]:
        found = (
            f"holds dates, but also {counted(others, 'other value')}"
            if survey.counts["dated"]
            else f"has {counted(others, 'value')} that cannot be read as a date or a Unix time"
        )
        raise InputError(
            f"{where} {found}: {listed(survey.examples['other'])}. If they mean a missing value, list them in "
            f"{option('na_values')}. {_EXPORT}"
        )
    if rows := survey.counts["never"] + survey.counts["no date"]:
        shown = listed([*map(dates.as_date, survey.examples["never"]), *survey.examples["no date"]], 3)
        findings.notice(
            f'{where} has {shown} in {counted(rows, "row")}. That stands for "never", and counts as blank.'
        )
