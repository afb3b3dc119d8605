"""Infer each feature column's type, and convert its cells to that type."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import is_unnamed
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.numbers import as_floats
from sdcm_dask.files.parse.truths import truth_values
from sdcm_dask.options import MissingWords
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.date_rules import DateRule, infer_dates
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.labels import label_key
from sdcm_dask.tables.infer.profiles import NUMBER_KINDS, Profile
from sdcm_dask.terms.codings import CategoryCoding
from sdcm_dask.wording import counted, listed, option

MIN_ROWS_PER_LEVEL = 5
FEW_LEVELS = 10

_TYPES = {"number": pa.float64(), "date": pa.float64(), "boolean": pa.bool_(), "category": pa.string()}
ID_NAME = re.compile(r"(?i:(^|[ _.-])(id|key|index|idx|no|nr|code))$|[a-z]I[dD]$")


@dataclass(frozen=True)
class FeatureRule:
    """How to parse one column as a number, date, boolean or category."""

    column: str
    name: str
    """The name in checked tables: the column's own, or that of a saved encoding."""
    spelling: Spelling
    no_yes: tuple[str, str] | tuple[float, float] | None = None
    """What the words for no and for yes become, in a column that training knew in another spelling."""
    own_words: MissingWords = field(default_factory=MissingWords)
    """Words for missing values in this column alone."""
    dates: DateRule = field(default_factory=DateRule)
    known_levels: CategoryCoding | None = None
    """Those of training. A level that now comes in another type, as 2100 for "02100", is spelled as it was then."""

    @property
    def type(self) -> pa.DataType:
        return _TYPES[self.spelling.kind]

    def apply(self, values: pa.Array, missing: MissingWords) -> pa.Array:
        """Convert a batch of cells to the rule's type, with null for missing values."""
        kind, missing = self.spelling.kind, missing.with_those_of(self.own_words)
        if values.null_count == len(values):
            return pa.nulls(len(values), self.type)
        if self.no_yes or kind == "boolean":
            truths = (
                values if values.type == pa.bool_() else truth_values(cells.present_text(values, missing))
            )
            return pc.if_else(truths, *self.no_yes[::-1]) if self.no_yes else truths
        if kind == "category":
            text = cells.to_nfc(cells.present_text(values, missing))
            if pc.ends_with(text, ".0").true_count:  # Codes that pandas wrote as floats.
                text = pc.replace_substring_regex(text, r"^(-?\d+)\.0$", r"\1")
            return (
                _as_known(text, self.known_levels, values.type == pa.string()) if self.known_levels else text
            )
        if kind == "date":
            floats = self.dates.days(values, missing)
        else:
            floats = as_floats(values, self.spelling.decimal or ".", missing)
        absent = np.isnan(floats)
        return pa.array(floats + 0.0, mask=absent if absent.any() else None)


def _as_known(text: pa.Array, coding: CategoryCoding, is_text: bool) -> pa.Array:
    """Respell each unknown level that is the same number, truth or day as just one of the known ones.

    Text stays as it is among pooled levels, since it may be one of the rare ones of training.
    """
    unknown = pc.unique(
        text.filter(pc.invert(pc.is_in(text, pa.array(coding.levels, pa.string()))))
    ).drop_null()
    if not len(unknown) or (is_text and coding.pooled):
        return text
    keys = [_value_key(level) for level in coding.levels]
    known = {key: level for key, level in zip(keys, coding.levels, strict=True) if keys.count(key) == 1}
    respelled = pa.array([known.get(_value_key(level)) for level in unknown.to_pylist()], pa.string())
    return pc.coalesce(respelled.take(pc.index_in(text, unknown)), text)


def _value_key(level: str) -> str:
    if level.lower() in ("true", "false") or re.fullmatch(r"[-+\d.,e]+", level):
        return label_key(level)
    return re.sub(r"[T ]00:00:00(\.0+)?$", "", level)


def feature_rule(column: str, table: ProfiledTable) -> FeatureRule | None:
    """Infer how to read a column for training. Returns None if the column is better left out."""
    profile, options, where = table.profiles[column], table.options, table.where(column)
    counts = profile.counts
    chosen = options.features is not None or column in options.categorical

    def skip(reason: str) -> None:
        table.findings.notice(f"{where} was skipped: {reason}.")
        table.findings.count("skipped_columns", 1)

    if counts["other"]:
        reason = f"values of type {listed(map(str, profile.types))} cannot be features"
        if chosen:
            raise InputError(f"{where} is not usable: {reason}. Leave it out of {option('features')}.")
        skip(reason)
        return None
    if is_unnamed(column) and not chosen:
        if counts["present"]:
            skip(f"it has no header, like a row number. To use it, list it in {option('features')}")
        return None
    kind = "category" if column in options.categorical else infer_kind(profile)
    if kind == "number" and column in table.declared_categories:
        if counts["fraction"]:
            table.findings.notice(
                f"{where} is stored as categories, but was read as numbers, because it has fractions. If they are "
                f"levels, list it in {option('categorical')}."
            )
        else:
            kind = "category"
    if kind == "category" and not chosen and _mostly_unique(profile):
        skip(
            f"it is text with about {profile.distinct:,} levels in {counts['present']:,} rows, like a name. "
            f"To use it, list it in {option('categorical')}"
        )
        return None
    remedy = (
        f"; if the column is a category, list it in {option('categorical')}; to leave it out, list the others in "
        f"{option('features')}"
    )
    rule = FeatureRule(column, column, checked_spelling(column, Spelling(kind), table, remedy))
    if kind == "date":
        spelling, date_rule = infer_dates(column, table, None)
        return replace(rule, spelling=spelling, dates=date_rule)
    if (
        kind == "category"
        and counts["missing_word"]
        and _may_be_a_level(profile, table.source.is_untyped(column))
    ):
        words = profile.examples["missing_word"]
        table.findings.notice(
            f"{where} has {listed(words)} in {counted(counts['missing_word'], 'row')}, which was read as missing. If "
            f"it is a level of its own, pass {option('not_missing')} {','.join(words)}."
        )
    if kind == "number" and counts["zero_led"]:
        table.findings.notice(
            f"{where} was read as numbers, but has leading zeros "
            f"({listed(profile.examples['zero_led'], 2)}). If these are codes, list it in "
            f"{option('categorical')}."
        )
    if kind == "number" and not chosen and _looks_like_id(column, profile):
        table.findings.notice(
            f"{where} looks like another id, with a different whole number in each row, but is used as a "
            f"feature. To leave it out, list the others in {option('features')}."
        )
    return rule


def infer_kind(profile: Profile) -> str:
    counts = profile.counts
    present = counts["present"] - counts["none"]
    truths, dates = counts["boolean"] + counts["truth"], counts["date"] + counts["text_date"]
    if not present:
        return "category" if counts["none"] else "number"
    if truths == present:
        return "boolean"
    if dates and 2 * (dates + counts["no_date"]) > present:
        return "date"
    words_mean_missing = len(profile.examples["word"]) <= 2 and (
        counts["fraction"] or profile.distinct > FEW_LEVELS
    )
    return (
        "number" if 2 * profile.numbers >= present or (profile.numbers and words_mean_missing) else "category"
    )


def checked_spelling(column: str, expected: Spelling, table: ProfiledTable, remedy: str = "") -> Spelling:
    """Return how a column of the `expected` kind is written. `expected` settles its decimal mark.

    Raises `InputError`, with `remedy` among the ways out, if some cells are not of that kind.
    """
    profile, where, kind = table.profiles[column], table.where(column), expected.kind
    counts = profile.counts
    if kind == "category":
        return Spelling(kind)
    zero_one = profile.least >= 0 and profile.most <= 1 and not counts["fraction"]
    accepted = {
        "number": (*NUMBER_KINDS, "boolean"),
        "date": ("date", "text_date", "no_date"),
        "boolean": ("boolean", "truth", *(("typed_number", "integer", ".") if zero_one else ())),
    }[kind]
    if invalid := counts["present"] - counts["none"] - sum(counts[cell] for cell in accepted):
        text_kinds = ("word", "truth", "text_date", "no_date", "integer", ".", ",", "either")
        examples = [value for cell in text_kinds if cell not in accepted for value in profile.examples[cell]]
        shown = listed(examples or map(str, profile.types))
        raise InputError(
            f"{where} holds {kind}s, but also {counted(invalid, 'other value')}: {shown}. If they mean a "
            f"missing value, list them in {option('na_values')}{remedy}."
        )
    if kind == "date":
        return Spelling(kind)
    if counts["infinite"]:
        raise InputError(
            f"{where} has {counted(counts['infinite'], 'infinite value')}. Mend them, or count them as "
            f"missing with {option('na_values')} inf,-inf."
        )
    if 0 < counts["percent"] < profile.numbers:
        table.findings.notice(
            f"{where} has a percent sign in only some cells; the signs were ignored, so 7% is 7."
        )
    if len(signs := profile.examples["currency"]) > 1:
        table.findings.notice(
            f"{where} has amounts in different units ({listed(signs)}), which were not converted. If they "
            "are different currencies, convert them to one."
        )
    units = (*sorted(signs), "%") if counts["percent"] else tuple(sorted(signs))
    return Spelling(kind, table.decimal(column, expected.decimal) if kind == "number" else None, units=units)


def _may_be_a_level(profile: Profile, untyped: bool) -> bool:
    """Whether a word such as NA may be meant: the column marks missing values otherwise, or holds such codes."""
    codes = [word for word in profile.examples["word"] if re.fullmatch("[A-Z]{2,5}", word)]
    return (
        not untyped
        or bool(profile.counts["blank"])
        or (bool(codes) and "NA" in profile.examples["missing_word"])
    )


def _mostly_unique(profile: Profile) -> bool:
    rows, levels = profile.counts["present"], profile.distinct
    return rows < MIN_ROWS_PER_LEVEL * levels and (levels > FEW_LEVELS or 3 < levels == rows)


def _looks_like_id(column: str, profile: Profile) -> bool:
    rows = profile.counts["present"]
    nearly_all = (0.95 if rows > 5000 else 0.99) * rows
    if profile.counts["fraction"] or rows < FEW_LEVELS or profile.distinct < nearly_all:
        return False
    return bool(ID_NAME.search(column)) or profile.most - profile.least < 1.1 * rows or rows >= 1000
