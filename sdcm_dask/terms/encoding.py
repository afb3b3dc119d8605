"""Encode cleaned columns as the terms of a model, which are the columns of its design matrix."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import msgspec
import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import MAX_TERMS
from sdcm_dask.files.parse import cells
from sdcm_dask.findings import Findings
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.codings import (
    BooleanCoding,
    CategoryCoding,
    Coding,
    GroupCoding,
    NumberCoding,
    coding_terms,
)
from sdcm_dask.terms.formula import Formula
from sdcm_dask.terms.statistics import LevelSummary, NumberSummary, summarise
from sdcm_dask.wording import counted, listed, option

_KNOTS = 5


class Encoding(msgspec.Struct, frozen=True, dict=True, rename={"codings": "columns"}):
    """The terms of a `formula`, then those of single columns. A term's `x` is `x * scale + center` in users' units."""

    codings: tuple[Coding, ...] = ()
    formula: Formula | None = None

    def __post_init__(self) -> None:
        if len(self.terms) > MAX_TERMS:
            counts = Counter(name for names in self.sources for name in names)
            widest = ", ".join(f"{name!r} ({count})" for name, count in counts.most_common(3))
            raise InputError(
                f"The features make {len(self.terms):,} terms, and the limit is {MAX_TERMS:,}. Most come "
                f"from {widest}. List fewer columns in {option('formula' if self.formula else 'features')}."
            )
        if twice := [term for term, count in Counter(["intercept", *self.terms]).items() if count > 1]:
            raise InputError(f"Two terms of the model would be called {twice[0]!r}. Rename that column.")

    @cached_property
    def columns(self) -> list[str]:
        return [*(self.formula.columns if self.formula else ()), *(coding.column for coding in self.codings)]

    @cached_property
    def terms(self) -> list[str]:
        single = (term for coding in self.codings for term in coding_terms(coding))
        return [*(self.formula.terms if self.formula else ()), *single]

    @cached_property
    def sources(self) -> list[tuple[str, ...]]:
        """The columns that each term comes from. Only a formula's terms have several."""
        single = ((coding.column,) for coding in self.codings for _ in coding_terms(coding))
        return [*(self.formula.sources if self.formula else ()), *single]

    @cached_property
    def term_split(self) -> np.ndarray:
        """Terms by columns: each column's share in a term. An interaction is shared equally."""
        shares = np.zeros((len(self.terms), len(self.columns)))
        place = {name: k for k, name in enumerate(self.columns)}
        for row, names in zip(shares, self.sources, strict=True):
            row[[place[name] for name in names]] = 1 / len(names)
        return shares

    @property
    def center(self) -> np.ndarray:
        return self._scaling()[0]

    @property
    def scale(self) -> np.ndarray:
        return self._scaling()[1]

    def _scaling(self) -> tuple[np.ndarray, np.ndarray]:
        center, scale = np.zeros(len(self.terms)), np.ones(len(self.terms))
        if self.formula:
            center[: self._starts[0]], scale[: self._starts[0]] = self.formula.center, self.formula.scale
        for coding, first in zip(self.codings, self._starts, strict=False):
            if isinstance(coding, NumberCoding) and coding.scale and not coding.knots:
                center[first], scale[first] = coding.mean, coding.scale
        return center, scale

    @cached_property
    def _starts(self) -> list[int]:
        first = len(self.formula.terms) if self.formula else 0
        return np.cumsum([first, *(len(coding_terms(coding)) for coding in self.codings)]).tolist()

    def transform(self, table: pa.Table, out: np.ndarray | None = None) -> np.ndarray:
        """Encode a table of the cleaned `columns` as a column-major float32 matrix, rows by terms."""
        if out is None:
            out = np.empty((table.num_rows, len(self.terms)), np.float32, order="F")
        if self.formula:
            self.formula.fill(table, out.T)
        for coding, first, stop in zip(self.codings, self._starts, self._starts[1:], strict=False):
            values = cells.flat(table[coding.column])
            coding.fill(values, out.T[first : stop - coding.missing])
            if coding.missing:
                out[:, stop - 1] = cells.mask(values.is_null(nan_is_null=True))
        return out

    @property
    def groups(self) -> GroupCoding | None:
        """The fixed effects of a fitted model, which are its last term."""
        return last if self.codings and isinstance(last := self.codings[-1], GroupCoding) else None

    @property
    def reported(self) -> "Encoding":
        """Without any fixed effects, which tables do not list."""
        return Encoding(self.codings[:-1], self.formula) if self.groups else self

    def unmarked(self) -> "Encoding":
        """Without marks of missing values, so that a blank gets the column's average effect."""
        codings = (msgspec.structs.replace(coding, missing=False) for coding in self.codings)
        return Encoding(tuple(coding for coding in codings if coding.terms))

    def __add__(self, other: "Encoding") -> "Encoding":
        return Encoding(self.codings + other.codings, self.formula)


def fit_encoding(tasks: Tasks, paths: Sequence[str], columns: Sequence[str]) -> Encoding:
    """Fit an encoding to cleaned columns in Parquet files. Constant and empty columns are left out."""
    return encoding_of(summarise(tasks, paths, columns))


def fit_splines(
    tasks: Tasks,
    paths: Sequence[str],
    columns: Sequence[str],
    spared: Sequence[Sequence[str]],
    room: int,
    findings: Findings,
) -> Encoding:
    """As `fit_encoding`, with splines for as many columns as fit in `room` terms.

    The groups of columns in `spared` go without splines first, one whole group at a time, then the last columns.
    """
    codings = {coding.column: coding for coding in _codings(summarise(tasks, paths, columns, quantiles=True))}
    terms = wanted = sum(len(coding_terms(coding)) for coding in codings.values())
    straight = []
    for group in [*spared, *([name] for name in reversed(columns))]:
        if terms <= room:
            break
        for name in group:
            if isinstance(coding := codings.get(name), NumberCoding) and coding.knots:
                codings[name] = msgspec.structs.replace(coding, knots=())
                terms -= len(coding.terms) - len(codings[name].terms)
                straight.append(name)
    if straight:
        findings.notice(
            f"Splines of every column would make {wanted + MAX_TERMS - room:,} terms, and the limit is "
            f"{MAX_TERMS:,}. So {counted(len(straight), 'column')} got none: {listed(straight)}. To choose, list "
            f"fewer in {option('features')}."
        )
    return Encoding(tuple(codings.values()))


def encoding_of(summaries: dict[str, NumberSummary | LevelSummary]) -> Encoding:
    """Build an encoding from column summaries, leaving out the columns that give no term."""
    return Encoding(_codings(summaries))


def _codings(summaries: dict[str, NumberSummary | LevelSummary]) -> tuple[Coding, ...]:
    codings = (_coding(name, summary) for name, summary in summaries.items() if summary.known)
    return tuple(coding for coding in codings if coding_terms(coding))


def _coding(name: str, summary: NumberSummary | LevelSummary) -> Coding:
    missing = summary.known < summary.rows
    if isinstance(summary, LevelSummary):
        kept = summary.kept()
        rest = summary.known - sum(kept.values())
        shares = tuple(count / summary.known for count in (*kept.values(), rest) if count)
        return CategoryCoding(name, missing, tuple(kept), shares, pooled=rest > 0)
    if summary.boolean:
        return BooleanCoding(name, missing, summary.mean)
    if not np.isfinite(summary.squares):
        raise InputError(
            f"The feature {name!r} has values too large to compute with ({summary.largest:g}). Rescale it."
        )
    scale = 0.0 if summary.least == summary.most else float(np.sqrt(summary.squares / summary.rows))
    return NumberCoding(name, missing, summary.mean, scale, summary.knots(_KNOTS))
