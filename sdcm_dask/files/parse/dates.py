"""Dates and times as days since 1970-01-01 UTC."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.zones import seconds_ahead

_DAY = 86_400
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = pa.array(["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"])
_REWRITES = (
    # Stata's 31jan2024, and SAS's 31JAN2024:13:45:00.
    (r"^(\d\d?)([A-Za-z]{3})(\d{4}|\d\d)(?:[: ](.+))?$", r"\1 \2 \3 \4"),
    # Unix's and Java's Wed Jan 31 13:45:00 CET 2024.
    (r"^(?:[A-Za-z]{3} )?([A-Za-z]{3}) +(\d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$", r"\1 \2 \4 \3"),
)
_ZONE_NAME = r"[a-z]{1,4}|[a-z]+(?:/[a-z_-]+)+"
_DATE = (
    r"^(?i:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{4}|\d{1,2}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ] ?"
    r"(?P<c>\d{4}|\d{1,2})"
    r"(?:,?[T ] *(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r"[ \x{202f}]?(?P<half>[AP]M\b)?"
    # An offset settles the zone, whatever name stands beside it.
    r" ?(?:(?:UTC|GMT|Z)?(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?"
    rf" ?(?:{_ZONE_NAME}|\[.+\]|\(.+\))?|Z\[.+\]|[\[(]?(?P<zone>{_ZONE_NAME})[\])]?)?)?)$"
)
NO_DATE = r"0+[-/.]0+[-/.]0+(?:[T ][0:.]+Z?)?|(?i:[+-]?infinity)"
"""What MySQL and PostgreSQL write in place of a date."""
FIRST_YEAR = 1969
"""By the common rule, a year of two digits is one of the hundred that begin with this."""

_PLACEHOLDERS = np.array(
    [
        *("1582-10-14", "1601-01-01", "1753-01-01", "1800-01-01", "1899-12-30", "1900-01-01", "1904-01-01"),
        *("1960-01-01", "1970-01-01", "2038-01-19", "2049-12-31", "2079-06-06", "2099-01-01", "2099-12-31"),
        *("2106-02-07", "2149-06-06", "2199-12-31", "2262-04-11", "2299-12-31", "1677-09-21"),
    ],
    "datetime64[D]",
).astype(np.int64)
"""The first and last days of common date types, which databases and statistics programs write for "never"."""
_FIRST_REAL, _LAST_REAL = np.array(["1000-01-01", "2999-01-01"], "datetime64[D]").astype(np.int64)


class DateReadings(NamedTuple):
    """Text as days, read in each order of its three numbers. Each is NaN where that order gives no date.

    They agree if the order is plain, as where the year has four digits and comes first.
    """

    day_first: np.ndarray
    month_first: np.ndarray
    year_first: np.ndarray
    short_year: np.ndarray
    """Whether the year has two digits."""


def days(values: pa.Array) -> np.ndarray:
    """Convert dates, timestamps, times of day or durations to days; NaN where null."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    ticks = values.view(pa.int64() if values.type.bit_width == 64 else pa.int32())
    seconds, rest = np.divmod(ticks.fill_null(0).to_numpy(), _PER_SECOND[values.type.unit])
    return np.where(
        cells.mask(values.is_null()), np.nan, (seconds + rest / _PER_SECOND[values.type.unit]) / _DAY
    )


def parse_dates(text: pa.Array, first_year: int = FIRST_YEAR) -> DateReadings:
    """Parse text as days. A year of two digits is one of the hundred that begin with `first_year`."""
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    found = pc.extract_regex(pc.utf8_rtrim(text, " "), _DATE)
    if found.null_count == len(found):
        nothing = np.full(len(text), np.nan)
        return DateReadings(nothing, nothing, nothing, np.zeros(len(text), bool))
    parts = _DateParts(found)
    *orders, short_year = _calendar_days(parts, first_year)
    clock, named = _clock_seconds(parts), parts.text("zone")
    local = [one * _DAY + clock for one in orders]
    day_first, month_first, year_first = ((one - seconds_ahead(named, one)) / _DAY for one in local)
    return DateReadings(day_first, month_first, year_first, short_year)


class _DateParts:
    """The groups of `_DATE` in each cell."""

    def __init__(self, found: pa.StructArray) -> None:
        self._groups = dict(zip((field.name for field in found.type), found.flatten(), strict=True))

    def text(self, name: str) -> pa.Array:
        return self._groups[name]

    def number(self, name: str) -> np.ndarray:
        digits = cells.blank_out(self.text(name), pc.invert(cells.matches(self.text(name), r"[\d.]+")))
        return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def month_word(self, name: str) -> np.ndarray:
        start = pc.utf8_slice_codeunits(pc.ascii_lower(self.text(name)), 0, 3)
        return pc.index_in(start, _MONTHS).cast(pa.float64()).to_numpy(zero_copy_only=False) + 1

    def equals(self, name: str, value: str) -> np.ndarray:
        return cells.mask(pc.equal(pc.ascii_lower(self.text(name)), value))

    def length(self, name: str) -> np.ndarray:
        return pc.binary_length(self.text(name)).fill_null(0).to_numpy()


def _calendar_days(parts: _DateParts, first_year: int) -> DateReadings:
    """The days of the three numbers or words a, b and c, without the time of day."""
    a, c = parts.number("a"), parts.number("c")
    a_word, b_word = parts.month_word("a"), parts.month_word("b")
    b, dotted = np.fmin(parts.number("b"), b_word), parts.equals("mark", ".")
    long_first = (parts.length("a") == 4) & ~np.isnan(a)
    short_year = ~long_first & (parts.length("c") == 2)
    version = dotted & (parts.length("a") + parts.length("b") < 4)  # Such as 1.2.10.

    def in_full(year: np.ndarray) -> np.ndarray:
        return np.where(short_year & ~version, first_year + (year - first_year) % 100, np.nan)

    last_year = np.where(parts.length("c") == 4, c, in_full(c))
    day_first = _civil_days(last_year, b, a)
    month_first = _civil_days(last_year, np.fmin(a, a_word), b)
    month_first = np.where((b_word > 0) | dotted, day_first, month_first)
    day_first = np.where(a_word > 0, month_first, day_first)
    leading_year = np.where(long_first, a, np.where(parts.length("a") == 2, in_full(a), np.nan))
    year_first = _civil_days(leading_year, b, c)
    day_first, month_first = (np.where(long_first, year_first, one) for one in (day_first, month_first))
    return DateReadings(day_first, month_first, year_first, short_year)


def _clock_seconds(parts: _DateParts) -> np.ndarray:
    """The time of day, less the offset from UTC if one is written."""
    hour, minute, second, zone_hour, zone_minute = (
        np.nan_to_num(parts.number(name)) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    hour = np.where(parts.equals("half", ""), hour, hour % 12 + 12 * parts.equals("half", "pm"))
    zone = np.where(parts.equals("sign", "-"), -1, 1) * (3600 * zone_hour + 60 * zone_minute)
    return np.where((hour <= 24) & (minute < 60), 3600 * hour + 60 * minute + second - zone, np.nan)


def numbers_as_days(numbers: np.ndarray) -> np.ndarray:
    """Read Unix times in seconds to nanoseconds, and digits such as 20240131 or 20240131134500.

    The unit is the one that gives a time after 1979. A number of 0 or less is the epoch. Any other is NaN.
    """
    with np.errstate(all="ignore"):
        thousands = np.clip(np.floor(np.log10(numbers / 3e8) / 3), 0, 3)
    found = np.where(numbers >= 1e8, numbers / 1000**thousands / _DAY, np.where(numbers <= 0, 0.0, np.nan))
    for clock_digits, latest in ((0, 99991231), (4, 21000000), (6, 21000000)):
        date, clock = np.divmod(np.nan_to_num(numbers, posinf=0, neginf=0), 10**clock_digits)
        clock = clock * 10 ** (6 - clock_digits)
        written = _civil_days(date // 10_000, date // 100 % 100, date % 100)
        seconds = 3600 * (clock // 10_000) + 60 * (clock // 100 % 100) + clock % 100
        fits = (date >= 19000101) & (date <= latest) & ~np.isnan(written) & (seconds < _DAY)
        found = np.where(fits, written + seconds / _DAY, found)
    return found


def is_placeholder(days: np.ndarray) -> np.ndarray:
    """Which days are of those that stand for "never", in any time zone."""
    nearest = np.isin(np.floor(days), _PLACEHOLDERS) | np.isin(np.floor(days + 0.55), _PLACEHOLDERS)
    return nearest | (days < _FIRST_REAL) | (days >= _LAST_REAL)


def years_of(days: np.ndarray) -> np.ndarray:
    return (
        np.floor(days).astype(np.int64).astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)
        + 1970
    )


def as_date(days: float) -> str:
    """Days since 1970 as a date, with the time of day if there is one."""
    moment = datetime(1970, 1, 1) + timedelta(seconds=round(_DAY * min(max(days, -719_162), 2_932_896)))
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def is_elapsed(type: pa.DataType) -> bool:
    """Whether a type holds durations or times of day, which are no dates."""
    return bool(pa.types.is_duration(type) or pa.types.is_time(type))


def _civil_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Convert calendar dates to days since 1970; NaN for a date that does not exist."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = (start.astype("datetime64[D]").astype(np.int64) for start in (months, months + 1))
    return np.where(valid & (day <= following - first), first + day - 1, np.nan)
