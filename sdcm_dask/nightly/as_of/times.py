"""The config's dates and durations, and its columns of times. All are in days, and dates count from 1970 in UTC."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from typing import NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.rules import Rule
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import FeatureRule, checked_spelling
from sdcm_dask.tables.infer.profiles import profile_columns
from sdcm_dask.tables.options import TableOptions
from sdcm_dask.tables.read.partitions import Partition
from sdcm_dask.tables.read.sources import Source

Moment = str | date | datetime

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
        raise InputError(f"{name} is {moment!r}. Write it as 2026-03-01, or 2026-03-01T06:00.") from None
    return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp() / 86_400


def time_rules(
    tasks: Tasks,
    source: Source,
    partitions: Sequence[Partition],
    columns: Sequence[str],
    options: TableOptions,
    findings: Findings,
) -> dict[str, FeatureRule]:
    """How to read these columns as days. Raises `InputError` if one holds anything but dates."""
    if not columns:
        return {}
    profiles = profile_columns(tasks, partitions, columns, options.missing_words)
    table = ProfiledTable(source, partitions, profiles, [], options, tasks, findings)
    remedy = "; otherwise export them as dates, such as 2026-03-01 or 2026-03-01 14:30"
    return {
        name: FeatureRule(name, name, checked_spelling(name, Spelling("date"), table, remedy))
        for name in columns
    }
