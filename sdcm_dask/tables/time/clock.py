"""How a table tells time: in dates, which are kept as days since 1970 in UTC, or in plain numbers such as steps."""

import math
import re
from datetime import UTC, date, datetime
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse.dates import as_date, numbers_as_days, parse_dates
from sdcm_dask.rules import Rule
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.wording import counted

Moment = str | date | datetime

_DURATION = re.compile(r"(\d+(?:\.\d+)?) ?(s|secs?|seconds?|mins?|minutes?|h|hours?|d|days?|w|weeks?)")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_NAMED_UNITS = {"year": 365.25, "day": 1.0, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}
_MICROSECONDS = 86_400e6  # In a day.
_ROUNDING = 1e-15  # Of a sum of two numbers, as a share of it.

DURATION = Rule(
    lambda value: isinstance(value, str) and bool(_DURATION.fullmatch(value)),
    'a number of hours, days or weeks, such as "60d"',
)


def duration_days(text: str | None) -> float | None:
    found = _DURATION.fullmatch(text or "")
    return float(found[1]) * _SECONDS[found[2][0]] / 86_400 if found else None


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


class Clock(msgspec.Struct, frozen=True):
    """Times that are not `dated` are plain numbers, and so are their durations."""

    dated: bool = True
    tick: float | None = None
    """The days in one unit of a column of Unix times."""
    spelling: Spelling | None = None
    """How the column's dates were written."""

    def exact(self, times: Any) -> Any:
        """Dates to the microsecond, so that one instant is one number however it was written."""
        return np.rint(times * _MICROSECONDS) / _MICROSECONDS if self.dated else times

    def after(self, times: Any, duration: float) -> Any:
        """So much later. Rounding never puts the sum before a row of that very instant."""
        later = times + duration
        return self.exact(later) if self.dated or not duration % 1 else later + _ROUNDING * np.abs(later)

    def duration(self, given: str | float | None, name: str) -> float | None:
        """`name` is the option that gave it."""
        if given is None:
            return None
        amount, days = _as_number(given), duration_days(str(given).strip().lower())
        if self.dated and days is not None:
            return days
        if amount is not None and amount >= 0 and (self.tick or not self.dated or not amount):
            return amount * (self.tick or 1.0)
        wanted = (
            "a number with its unit, such as 30s, 15min, 12h, 7d or 2w"
            if self.dated
            else "a plain number of at least 0, since the times are plain numbers too"
        )
        raise InputError(f"{name} is {given!r}. Give {wanted}.")

    def moment(self, given: Any, name: str) -> float:
        """A date, a Unix time or a plain number, whichever the times are."""
        number = _as_number(given)
        if not self.dated:
            if number is None:
                raise InputError(f"{name} is {given!r}. Give a number, since the times are plain numbers.")
            return number
        if number is not None and (days := float(numbers_as_days(np.array([number]))[0])) > 0:
            return float(self.exact(days))
        return float(self.exact(moment_days(given, name)))

    def text(self, moment: float) -> str:
        return as_date(moment) if self.dated else f"{moment:.12g}"

    def words(self, duration: float) -> str:
        """A duration, roughly, such as `3 hours`. The unit of plain numbers is called a step."""
        unit, amount = "step", duration
        if self.dated:
            fitting = (name for name, days in _NAMED_UNITS.items() if duration >= 1.5 * days)
            unit = next(fitting, "second")
            amount = duration / _NAMED_UNITS[unit]
        return counted(round(amount), unit) if amount >= 0.95 else f"{amount:.2g} {unit}s"


def _as_number(given: Any) -> float | None:
    try:
        number = float(given)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) and not isinstance(given, bool) else None
