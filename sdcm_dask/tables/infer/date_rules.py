"""Decide how to read a column of dates: the order of its numbers, its century, and the dates that mean "never"."""

from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells, dates
from sdcm_dask.files.parse.numbers import as_floats
from sdcm_dask.files.parse.zones import AMBIGUOUS_ZONES
from sdcm_dask.options import MissingWords
from sdcm_dask.tables.infer.baseline import ColumnBaseline, Spelling
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.profiles import DateTally, Profile
from sdcm_dask.wording import counted, listed, option

_YEAR = 365.25
_TYPICAL_AGE = 30
"""In years. Of two centuries, the one that puts a column's middle nearer to this age is chosen."""
_CLEAR_GAP = 10  # Years without a date, which show where a column's hundred years begin.
_DAYS_IN_A_MONTH = 25  # So many different last numbers look like days.


class DateRule(NamedTuple):
    """A placeholder, such as 1970-01-01, is missing unless it lies among the `real` days."""

    order: str = "day_first"
    first_year: int = dates.FIRST_YEAR
    real: tuple[float, float] = (-np.inf, np.inf)

    def days(self, values: pa.Array, missing: MissingWords) -> np.ndarray:
        """Days since 1970, with NaN for the missing ones."""
        found = self.as_written(values, missing)
        if dates.is_elapsed(values.type):
            return found
        outside = (found < self.real[0]) | (found > self.real[1])
        if outside.any():
            never = outside & dates.is_placeholder(found) & ~np.isin(found, self._named(missing.kept))
            found = np.where(never, np.nan, found)
        return found

    def as_written(self, values: pa.Array, missing: MissingWords) -> np.ndarray:
        """As `days`, with the placeholders. The user's own words for a missing date match in any spelling."""
        kind = cells.kind_of(values.type)
        if kind == "text":
            coded = pc.dictionary_encode(cells.present_text(values, missing))
            levels = self._parsed(coded.dictionary)
            if np.isnan(levels).any():
                levels = np.fmin(levels, dates.numbers_as_days(as_floats(coded.dictionary, ".", missing)))
            found = np.append(levels, np.nan)[coded.indices.fill_null(len(levels)).to_numpy()]
        elif kind == "date":
            found = dates.days(values)
        else:
            found = dates.numbers_as_days(as_floats(values, ".", missing))
        return np.where(np.isin(found, self._named(missing.added)), np.nan, found) if missing.added else found

    def _parsed(self, text: pa.Array) -> np.ndarray:
        return np.asarray(getattr(dates.parse_dates(text, self.first_year), self.order))

    def _named(self, words: tuple[str, ...]) -> np.ndarray:
        return self._parsed(pa.array(words, pa.string()))


def trained_date_rule(then: ColumnBaseline) -> DateRule:
    """The rule that reads later dates as training's were read. Its hundred years have training's in their middle."""
    first, last = dates.years_of(np.array([then.least, then.most])).tolist()
    first_year = first - (99 - (last - first)) // 2 if last - first < 100 else dates.FIRST_YEAR
    return DateRule(order_of(then.spelling), first_year, (then.least - _YEAR, then.most + _YEAR))


def infer_dates(column: str, table: ProfiledTable, then: ColumnBaseline | None) -> tuple[Spelling, DateRule]:
    """How a column's dates are written, and the rule that reads them. `then` settles what its cells leave open."""
    profile, where = table.profiles[column], table.where(column)
    spelling = date_spelling(column, table, then.spelling if then else None)
    if then:
        rule = trained_date_rule(then)._replace(order=order_of(spelling))
    else:
        rule = short_year_rule(column, table, spelling)
        short_years = _short_years(profile.dates, spelling)
        years = {
            *profile.dates.years,
            *(rule.first_year + (one - rule.first_year) % 100 for one in short_years),
        }
        rule = rule._replace(real=_real_days(sorted(years)))
    _report_placeholders(profile, rule, where, table)
    return spelling, rule


def date_spelling(column: str, table: ProfiledTable, earlier: Spelling | None) -> Spelling:
    """Raises `InputError` if the cells do not show the order of their numbers, and no `earlier` spelling does."""
    profile, where = table.profiles[column], table.where(column)
    if zoned := profile.examples["ambiguous_zone"]:
        zone = next(name for name in AMBIGUOUS_ZONES if name in zoned[0])
        table.findings.notice(
            f"{where} has times such as {listed(zoned, 1)}. Several zones are called {zone}, and it was read as "
            f"{AMBIGUOUS_ZONES[zone]} time. If another is meant, write its offset, as in 2024-01-31 13:45 +08:00."
        )
    if _year_comes_first(column, table, earlier):
        return Spelling("date", year_first=True)
    month_first = _month_first(profile, where, earlier.month_first if earlier else None)
    return Spelling("date", month_first=month_first, elapsed=any(map(dates.is_elapsed, profile.types)))


def short_year_rule(column: str, table: ProfiledTable, spelling: Spelling) -> DateRule:
    """The rule for this spelling, whose hundred years keep the column's years of two digits together."""
    profile, this_year = table.profiles[column], date.today().year
    if not (years := _short_years(profile.dates, spelling)):
        return DateRule(order_of(spelling))
    start, span = _shortest_run(years)
    if 100 - span < _CLEAR_GAP:
        first_year = this_year - 99
    else:
        century = round((this_year - _TYPICAL_AGE - start - span / 2) / 100) * 100
        first_year = century + start - (99 - span) // 2
    in_full = sorted(first_year + (year - first_year) % 100 for year in years)
    if in_full[0] < dates.FIRST_YEAR or in_full[-1] > this_year:
        table.findings.notice(
            f"{table.where(column)} has years of two digits ({listed(profile.examples['short_year'], 2)}), which "
            f"were read as {in_full[0]} to {in_full[-1]}. If that is wrong, write the years in full."
        )
    return DateRule(order_of(spelling), first_year)


def order_of(spelling: Spelling) -> str:
    if spelling.year_first:
        return "year_first"
    return "month_first" if spelling.month_first else "day_first"


def _short_years(tally: DateTally, spelling: Spelling) -> set[int]:
    return tally.leading if spelling.year_first else tally.trailing


def _shortest_run(years: set[int]) -> tuple[int, int]:
    """The start and the length of the shortest run, counting on from 99 to 0, that holds all these years."""
    ordered = sorted(years)
    gap, start = max(
        (after - before, after % 100) for before, after in pairwise([*ordered, ordered[0] + 100])
    )
    return start, 100 - gap


def _year_comes_first(column: str, table: ProfiledTable, earlier: Spelling | None) -> bool:
    """Whether 24-01-31 is the last of January, and not a day of 2031."""
    profile, where = table.profiles[column], table.where(column)
    counts, tally = profile.counts, profile.dates
    if counts["year_first"] and counts["year_last"]:
        shown = listed([profile.examples["year_first"][0], profile.examples["year_last"][0]])
        raise InputError(
            f"{where} has dates such as {shown}, and is ambiguous about whether the year comes first or last. Write "
            "them as 2024-01-31."
        )
    if counts["year_first"] or counts["year_last"] or not counts["short_year"]:
        return bool(counts["year_first"])
    if earlier:
        return earlier.year_first
    if _shortest_run(tally.trailing)[1] <= 2 * _shortest_run(tally.leading)[1]:
        return False
    this_year = date.today().year % 100
    nearer = abs(max(tally.leading) - this_year) < abs(max(tally.trailing) - this_year)
    if len(tally.trailing) >= _DAYS_IN_A_MONTH or (nearer and max(tally.leading) <= this_year):
        return True
    table.findings.notice(
        f"{where} has dates such as {listed(profile.examples['short_year'], 2)}, whose last number was read as the "
        "year. If the year comes first, write it in full."
    )
    return False


def _month_first(profile: Profile, where: str, earlier: bool | None) -> bool | None:
    orders = [order for order in ("day_first", "month_first") if profile.counts[order]]
    if len(orders) == 2 or (not orders and profile.counts["either_order"] and earlier is None):
        shown = listed(profile.examples[order][0] for order in orders or ["either_order"])
        raise InputError(
            f"{where} has dates such as {shown}, and is ambiguous about whether the day or the month comes "
            "first. Write them as 2024-01-31."
        )
    return orders == ["month_first"] if orders else earlier


def _real_days(years: list[int]) -> tuple[float, float]:
    """The span of these years, with room for one more step of the size that they usually take."""
    if not years:
        return np.inf, -np.inf
    step = float(np.median(np.diff(years))) if len(years) > 1 else 1.0
    return (years[0] - step - 1970) * _YEAR - 2, (years[-1] + 1 + step - 1970) * _YEAR + 2


def _report_placeholders(profile: Profile, rule: DateRule, where: str, table: ProfiledTable) -> None:
    missing = table.options.missing_words
    for day, rows in profile.dates.placeholders.most_common():
        shown = dates.as_date(day)
        as_cell = pa.array([shown])
        said = f"{where} has {shown} in {counted(rows, 'row')}"
        if np.isnan(rule.as_written(as_cell, missing)[0]) or shown in missing.kept:
            continue
        if np.isnan(rule.days(as_cell, missing)[0]):
            table.findings.notice(
                f'{said}, far from its other dates. That stands for "never", and was read as missing. If it is a '
                f"real date, pass {option('not_missing')} {shown}."
            )
        elif rows >= max(10, 0.05 * profile.counts["present"]) and profile.distinct > 100:
            table.findings.notice(
                f'{said}, which was read as a real date. If it stands for "never", pass {option("na_values")} {shown}.'
            )
