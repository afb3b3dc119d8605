"""Convert the numbers that Stata, SPSS and SAS display as dates and times."""

import re

import numpy as np
import pyarrow as pa

_SECOND, _DAY = 1000, 86_400_000
_SPSS_EPOCH, _EPOCH = np.datetime64("1582-10-14", "ms"), np.datetime64("1960-01-01", "ms")
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_SAS_DATES = (
    r"DATE|NLDATE(MN|W|WN|YM|YQ|YR|YW|L|M|S|MD)?|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN"
    r"|(WEEK|WORD)DAT[EX]|([BE]|IS)8601DA"
)
_WIDTH = r"\d*(\.\d*)?$"  # Nothing else may follow: users name their own formats DATEGRP. or TIMEPT.
_FORMATS: dict[str, list[tuple[str, np.datetime64 | None, int]]] = {
    "Stata": [(r"%-?t?d", _EPOCH, _DAY), (r"%-?t[cC]", _EPOCH, 1)],
    "SPSS": [(r"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR", _SPSS_EPOCH, _SECOND), (r"[DM]?TIME", None, _SECOND)],
    "SAS": [
        (
            rf"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM[A-Z]{{0,3}}|([BE]|IS)8601D[TNXZ]){_WIDTH}",
            _EPOCH,
            _SECOND,
        ),
        (rf"({_SAS_DATES}){_WIDTH}", _EPOCH, _DAY),
        (rf"(TIME|TIMEAMPM|HHMM|MMSS|TOD|([BE]|IS)8601TM){_WIDTH}", None, _SECOND),
    ],
}
"""Each program's display formats, their epoch (None for a duration) and their unit in milliseconds."""


def with_dates(values: pa.Array, program: str, display: str) -> pa.Array:
    """Convert a column to timestamps or durations if its display format says so; else return it as it is."""
    if pa.types.is_string(values.type):
        return values
    if program == "Stata" and (period := re.match(r"%-?t([wmqh])", display)):
        return _period_starts(values, _PERIODS_IN_A_YEAR[period[1]])
    for pattern, epoch, unit in _FORMATS[program]:
        if re.match(pattern, display):
            elapsed = np.rint(_floats(values) * unit).astype("timedelta64[ms]")
            return pa.array(elapsed if epoch is None else epoch + elapsed, from_pandas=True)
    return values


def _period_starts(values: pa.Array, in_a_year: int) -> pa.Array:
    """Convert Stata's weeks, months, quarters or half-years since 1960 to their first days."""
    years, rest = np.divmod(np.floor(_floats(values)), in_a_year)
    months, days = (0, 7 * rest) if in_a_year == 52 else (rest * 12 / in_a_year, 0 * rest)
    month = _EPOCH.astype("datetime64[M]") + (12 * years + months).astype("timedelta64[M]")
    return pa.array(month.astype("datetime64[ms]") + days.astype("timedelta64[D]"), from_pandas=True)


def _floats(values: pa.Array) -> np.ndarray:
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)
