"""The config's dates and durations, and its columns of times. All are in days, and dates count from 1970 in UTC."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells, dates
from sdcm_dask.files.parse.dates import parse_dates
from sdcm_dask.files.parse.numbers import NO_NUMBER
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import MissingWords, TableOptions
from sdcm_dask.rules import Rule
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.date_rules import DateRule, date_spelling, short_year_rule
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.profiles import Profile, profile_columns
from sdcm_dask.wording import counted, listed, option

Moment = str | date | datetime

_EARLIEST, _LATEST = np.array(["1900-01-02", "2050-01-01"], "datetime64[D]").astype(np.int64)
"""Nothing happened to an account outside these days."""
_EXPORT = "Export times as 2026-03-01 or 2026-03-01 14:30."
_DURATION = re.compile(r"(\d+(?:\.\d+)?) ?(h|hours?|d|days?|w|weeks?)")
_DAYS = {"h": 1 / 24, "d": 1.0, "w": 7.0}
DURATION = Rule(
    lambda value: isinstance(value, str) and bool(_DURATION.fullmatch(value)),
    'a number of hours, days or weeks, such as "60d"',
)


class RowTimes(NamedTuple):
    """A link or edge table's column of times, and the age at which its rows stop counting."""

    column: str
    max_age: float | None


@dataclass(frozen=True)
class Times:
    """The accounts' columns of times, how long an account takes to count as good, and the other tables' times."""

    created: str | None = None
    label_time: str | None = None
    good_after: float | None = None
    links: dict[str, RowTimes] = field(default_factory=dict)
    edges: RowTimes | None = None

    def __bool__(self) -> bool:
        return bool(self.created or self.label_time or self.links or self.edges)


def duration_days(text: str | None) -> float | None:
    found = _DURATION.fullmatch(text or "")
    return float(found[1]) * _DAYS[found[2][0]] if found else None


def moment_days(moment: Moment | None, name: str) -> float:
    """A date stands for its first instant, and None for now. `name` is the option that gave it."""
    try:
        parsed = datetime.now(UTC) if moment is None else datetime.fromisoformat(str(moment))
    except ValueError:
        readings = parse_dates(pa.array([str(moment)]))
        if readings.short_year[0] or np.isnan(readings.year_first[0]):
            raise InputError(f"{name} is {moment!r}. Write it as 2026-03-01, or 2026-03-01T06:00.") from None
        return float(readings.year_first[0])
    return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp() / 86_400


class TimeColumn(NamedTuple):
    """How to read a column that says when things happened."""

    column: str
    dates: DateRule
    missing: MissingWords

    def days(self, table: pa.Table) -> np.ndarray:
        """NaN where the table does not say, or has a date that stands for "never"."""
        days = self.as_written(table)
        return np.where(_is_never(days), np.nan, days)

    def as_written(self, table: pa.Table) -> np.ndarray:
        values = cells.flat(table[self.column])
        if values.null_count == len(values):
            return np.full(len(values), np.nan)
        return self.dates.as_written(values, self.missing)

    def by_end_of_day(self, table: pa.Table) -> np.ndarray:
        """As `days`, but a date without a time of day stands for the end of that day, in the column's own zone."""
        days, values = self.days(table), cells.flat(table[self.column])
        clock = dates.days(pc.local_timestamp(values)) if getattr(values.type, "tz", None) else days
        return days + (clock == np.floor(clock))


def _is_never(days: np.ndarray) -> np.ndarray:
    return dates.is_placeholder(days) | (days < _EARLIEST) | (days >= _LATEST)


def time_columns(
    tasks: Tasks,
    source: Source,
    partitions: Sequence[Partition],
    columns: Sequence[str],
    options: TableOptions,
    findings: Findings,
) -> dict[str, TimeColumn]:
    """How to read these columns as days. Raises `InputError` if one holds anything but dates and Unix times."""
    if not columns:
        return {}
    profiles = profile_columns(tasks, partitions, columns, options.missing_words)
    table = ProfiledTable(source, partitions, profiles, [], options, tasks, findings)
    found = {}
    for name, profile in profiles.items():
        counts = profile.counts
        if counts["other"] or counts["boolean"] or any(map(dates.is_elapsed, profile.types)):
            raise InputError(f"{table.where(name)} has the type {listed(map(str, profile.types))}. {_EXPORT}")
        rule = short_year_rule(name, table, date_spelling(name, table, None))
        found[name] = TimeColumn(name, rule, options.missing_words)
        survey = Profile()
        for part in tasks.run_reading("check-times", _survey, partitions, column=found[name]):
            survey.add(part)
        _report(survey, table.where(name), findings)
    return found


def _survey(partition: Partition, column: TimeColumn) -> Profile:
    """Count the cells that are no time, and those that stand for "never"."""
    survey = Profile()
    for table in partition.read([column.column]):
        values, days = cells.flat(table[column.column]), column.as_written(table)
        survey.record("never", pa.array(np.floor(days[_is_never(days)])))
        survey.counts["dated"] += int(np.isfinite(days).sum())
        if cells.kind_of(values.type) in ("text", "number") and np.isnan(days).any():
            text = cells.present_text(values.filter(np.isnan(days)), column.missing).drop_null()
            text = text.filter(np.isnan(column.dates.as_written(text, MissingWords())))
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
