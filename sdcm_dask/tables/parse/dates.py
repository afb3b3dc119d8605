"""Dates and times as days since 1970-01-01 UTC."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.tables.parse import cells

_DAY = 86_400
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = pa.array(["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"])
_UNSPACED = (
    r"^(\d\d?)([A-Za-z]{3})(\d{4}|\d\d)(?:[: ](.+))?$"  # Stata's 31jan2024, and SAS's 31JAN2024:13:45:00.
)
_DATE = (
    r"^(?i:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{4}|\d{1,2}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ] ?"
    r"(?P<c>\d{4}|\d{1,2})"
    r"(?:,?[T ] *(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r"[ \x{202f}]?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?)$"
)


def days(values: pa.Array) -> np.ndarray:
    """Convert dates, timestamps, times of day or durations to days; NaN where null."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    ticks = values.view(pa.int64() if values.type.bit_width == 64 else pa.int32())
    seconds, rest = np.divmod(ticks.fill_null(0).to_numpy(), _PER_SECOND[values.type.unit])
    return np.where(
        cells.mask(values.is_null()), np.nan, (seconds + rest / _PER_SECOND[values.type.unit]) / _DAY
    )


def parse_dates(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Parse text as days twice: with the day before the month, and after it. NaN where that gives no date.

    The two agree if the order is unambiguous: the year comes first, the month is a word, or the
    separators are dots.
    """
    text = pc.replace_substring_regex(text, _UNSPACED, r"\1 \2 \3 \4")
    found = pc.extract_regex(pc.utf8_rtrim(text, " "), _DATE)
    if found.null_count == len(found):
        return np.full(len(text), np.nan), np.full(len(text), np.nan)
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))

    def number(name: str) -> np.ndarray:
        digits = cells.blank_out(parts[name], pc.invert(cells.matches(parts[name], r"[\d.]+")))
        return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def month_word(name: str) -> np.ndarray:
        start = pc.utf8_slice_codeunits(pc.ascii_lower(parts[name]), 0, 3)
        return pc.index_in(start, _MONTHS).cast(pa.float64()).to_numpy(zero_copy_only=False) + 1

    def equal(name: str, value: str) -> np.ndarray:
        return cells.mask(pc.equal(pc.ascii_lower(parts[name]), value))

    def digits(name: str) -> np.ndarray:
        return pc.binary_length(parts[name]).fill_null(0).to_numpy()

    a, b, c, a_word, b_word = number("a"), number("b"), number("c"), month_word("a"), month_word("b")
    year_first = a >= 100
    year = np.where(year_first, a, np.where(digits("c") == 2, c + np.where(c < 69, 2000, 1900), c))
    version = equal("mark", ".") & ~year_first & (digits("c") < 4) & (digits("a") + digits("b") < 4)  # 1.2.10
    year[version] = np.nan
    b = np.fmin(b, b_word)
    day_first = _civil_days(year, b, np.where(year_first, c, a))
    month_first = _civil_days(year, np.fmin(a, a_word), b)
    month_first = np.where(year_first | (b_word > 0) | equal("mark", "."), day_first, month_first)
    day_first = np.where(a_word > 0, month_first, day_first)

    hour, minute, second, zone_hour, zone_minute = (
        np.nan_to_num(number(name)) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    hour = np.where(equal("half", ""), hour, hour % 12 + 12 * equal("half", "pm"))
    zone = np.where(equal("sign", "-"), -1, 1) * (3600 * zone_hour + 60 * zone_minute)
    seconds = np.where((hour <= 24) & (minute < 60), 3600 * hour + 60 * minute + second - zone, np.nan)
    return (day_first * _DAY + seconds) / _DAY, (month_first * _DAY + seconds) / _DAY


def _civil_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Convert calendar dates to days since 1970; NaN for a date that does not exist."""
    valid = (year >= 1000) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = (start.astype("datetime64[D]").astype(np.int64) for start in (months, months + 1))
    return np.where(valid & (day <= following - first), first + day - 1, np.nan)
