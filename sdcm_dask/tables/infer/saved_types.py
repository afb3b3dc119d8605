"""Read the feature columns of later tables as training read them."""

from functools import partial
from math import inf

import numpy as np
from pyarrow.types import is_floating

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import caseless
from sdcm_dask.files.parse.dates import FIRST_YEAR, numbers_as_days
from sdcm_dask.files.parse.truths import NO, YES
from sdcm_dask.options import MissingWords
from sdcm_dask.tables.infer.baseline import Baseline, ColumnBaseline, Spelling
from sdcm_dask.tables.infer.date_rules import infer_dates, trained_date_rule
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import FeatureRule, checked_spelling, infer_kind
from sdcm_dask.tables.infer.profiles import Profile
from sdcm_dask.terms.codings import CategoryCoding, Coding
from sdcm_dask.wording import listed

_TEN_YEARS = 3653


def saved_feature_rule(column: str, coding: Coding, baseline: Baseline, table: ProfiledTable) -> FeatureRule:
    """Return the rule for the column that `coding` encodes. Raises `InputError` if it is now of another kind."""
    profile = table.profiles[column]
    where = table.where(column)
    then = baseline.columns.get(coding.column)
    found = infer_kind(profile)
    rule = partial(FeatureRule, column, coding.column, own_words=then.own_words if then else MissingWords())
    # Without a baseline a date is saved as a number, so the cells decide.
    kind = (
        then.spelling.kind if then else "date" if (coding.kind, found) == ("number", "date") else coding.kind
    )
    if profile.counts["other"]:
        raise InputError(f"{where} has type {listed(map(str, profile.types))}; the model expects a {kind}.")
    if _is_yes_or_no(profile):
        if kind == "boolean":
            return rule(Spelling(kind))
        if no_yes := _no_and_yes(coding, then):
            return rule(Spelling(kind), no_yes)
    if (kind, found) == ("date", "number") and profile.numbers:
        if then and _are_days(profile, then):
            return rule(Spelling("number"))
        if then and _are_unix_times(profile, then):
            return rule(Spelling(kind), dates=trained_date_rule(then))
        raise InputError(
            f"{where} held dates in training, and now holds numbers, such as {profile.most:.10g}. A spreadsheet or a "
            "database may have turned them into numbers: export them as dates, such as 2024-01-31."
        )
    if (kind, found) == ("number", "date"):
        shown = listed(profile.examples["text_date"] or map(str, profile.types), 2)
        raise InputError(
            f"{where} held numbers in training, and now holds dates ({shown}). Export them as they were."
        )
    marks = baseline.decimal_marks
    expected = then.spelling if then else Spelling(kind)
    # A column of whole numbers showed no mark of its own, and takes that of the others.
    decimal = expected.decimal or (min(marks) if len(marks) == 1 else None)
    spelling = checked_spelling(column, Spelling(kind, decimal), table)
    if kind == "date":
        spelling, date_rule = infer_dates(column, table, then)
        return rule(
            spelling, dates=date_rule if then else date_rule._replace(first_year=FIRST_YEAR, real=(-inf, inf))
        )
    if spelling.units and expected.units and not set(spelling.units) & set(expected.units):
        table.findings.notice(
            f"{where} is in {listed(spelling.units)}, and was in {listed(expected.units)} in training. Nothing was "
            "converted: if these are different units, convert the column."
        )
    return rule(spelling, known_levels=coding if isinstance(coding, CategoryCoding) else None)


def _is_yes_or_no(profile: Profile) -> bool:
    """Whether every cell is a word for yes or no, a boolean, 0 or 1."""
    counts = profile.counts
    zero_one = profile.least >= 0 and profile.most <= 1 and not counts["fraction"] and not counts["zero_led"]
    digits = counts["typed_number"] + counts["integer"] + counts["."] if zero_one else 0
    return counts["yes_no"] + counts["boolean"] + digits == counts["present"] - counts["none"]


def _no_and_yes(coding: Coding, then: ColumnBaseline | None) -> tuple[str, str] | tuple[float, float] | None:
    """The two values of a column that held a no and a yes in training, as words or as 0 and 1."""
    if not isinstance(coding, CategoryCoding):
        is_indicator = (
            then
            and then.spelling.kind == "number"
            and {then.least, *then.values.quantiles, then.most} == {0, 1}
        )
        return (0.0, 1.0) if is_indicator else None
    no, yes = ([level for level in coding.levels if caseless(level) in words] for words in (NO, YES))
    return (no[0], yes[0]) if len(coding.levels) == 2 and no and yes else None


def _are_days(profile: Profile, then: ColumnBaseline) -> bool:
    """Whether the cells are days since 1970 from about training's period, as `Graph.features` gives dates."""
    near = then.least - _TEN_YEARS < profile.least and profile.most < then.most + _TEN_YEARS
    return near and all(map(is_floating, profile.types))


def _are_unix_times(profile: Profile, then: ColumnBaseline) -> bool:
    """Whether the cells are Unix times, in any unit, from about training's period."""
    first, last = numbers_as_days(np.array([profile.least, profile.most]))
    near = then.least - _TEN_YEARS < first and last < then.most + _TEN_YEARS
    return bool(near and profile.numbers == profile.counts["present"] and not then.spelling.elapsed)
