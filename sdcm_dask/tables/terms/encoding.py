"""Encode cleaned columns as the terms of a model, which are the columns of its design matrix."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.columns import MAX_TERMS, counted, listed
from sdcm_dask.tables.options import option
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.terms.statistics import LevelSummary, NumberSummary, summarise

OTHER = "(other)"
_DEGREE = 3
_KNOTS = 5


class NumberCoding(msgspec.Struct, frozen=True, tag_field="kind", tag="number"):
    """Encodes a number as one standardised term, or as B-splines on `knots`; as no term if `scale` is 0."""

    kind: ClassVar[str] = "number"
    column: str
    missing: bool
    mean: float
    scale: float
    knots: tuple[float, ...] = ()

    @property
    def terms(self) -> list[str]:
        if self.knots:
            return [f"{self.column}:spline{i}" for i in range(1, len(self.knots) + _DEGREE)]
        return [self.column] if self.scale else []

    def fill(self, values: pa.Array, out: np.ndarray) -> None:
        numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if (absent := np.isnan(numbers)).any():
            numbers = np.where(absent, self.mean, numbers)
        if self.knots:
            from scipy.interpolate import BSpline

            inner, steps = np.array(self.knots), np.arange(1, _DEGREE + 1)
            below = inner[0] - (inner[1] - inner[0]) * steps[::-1]
            above = inner[-1] + (inner[-1] - inner[-2]) * steps
            basis = BSpline(np.concatenate([below, inner, above]), np.eye(len(out)), _DEGREE)
            out[:] = basis(np.clip(numbers, inner[0], inner[-1])).T
        elif self.scale:
            np.multiply(numbers - self.mean, 1 / self.scale, out=out[0])


class BooleanCoding(msgspec.Struct, frozen=True, tag_field="kind", tag="boolean"):
    """Encodes a boolean as one 0/1 term, unless it is constant. `share` of its known values are true."""

    kind: ClassVar[str] = "boolean"
    column: str
    missing: bool
    share: float

    @property
    def terms(self) -> list[str]:
        return [self.column] if 0 < self.share < 1 else []

    def fill(self, values: pa.Array, out: np.ndarray) -> None:
        out[:] = values.cast(pa.float64()).fill_null(0.0 if self.missing else self.share).to_numpy()


class CategoryCoding(msgspec.Struct, frozen=True, tag_field="kind", tag="category"):
    """Encodes a category as a 0/1 term for each level but the first.

    If `pooled`, an extra last term, and the last of `shares`, stand for all the levels not listed.
    """

    kind: ClassVar[str] = "category"
    column: str
    missing: bool
    levels: tuple[str, ...]
    shares: tuple[float, ...]
    pooled: bool = False

    @property
    def terms(self) -> list[str]:
        return [f"{self.column}={level}" for level in (*self.levels, *[OTHER] * self.pooled)[1:]]

    def codes(self, values: pa.Array) -> np.ndarray:
        """Return each value's position in `levels`, or `len(levels)` for a null or any other value."""
        levels = pa.array(self.levels, pa.string())
        return pc.index_in(values.cast(pa.string()), levels).fill_null(len(levels)).to_numpy()

    def fill(self, values: pa.Array, out: np.ndarray) -> None:
        codes = self.codes(values)
        out[:] = codes == np.arange(1, len(out) + 1)[:, None]
        neutral = np.array(self.shares[1:])[:, None]
        if not self.pooled:
            out[:, codes == len(self.levels)] = neutral
        if values.null_count:
            out[:, cells.mask(values.is_null())] = 0 if self.missing else neutral


Coding = NumberCoding | BooleanCoding | CategoryCoding


def coding_terms(coding: Coding) -> list[str]:
    """A column's terms, then its missing-value indicator if training had missing values."""
    return coding.terms + [f"{coding.column}:missing"] * coding.missing


class Encoding(msgspec.Struct, frozen=True, dict=True, rename={"codings": "columns"}):
    """The codings of all feature columns. A term's value `x` is `x * scale + center` in the user's units."""

    codings: tuple[Coding, ...] = ()

    def __post_init__(self) -> None:
        if len(self.terms) > MAX_TERMS:
            widest = ", ".join(f"{name!r} ({count})" for name, count in Counter(self.sources).most_common(3))
            raise InputError(
                f"The features make {len(self.terms):,} terms, and the limit is {MAX_TERMS:,}. Most come "
                f"from {widest}. List fewer columns in {option('features')}."
            )
        if twice := [term for term, count in Counter(["intercept", *self.terms]).items() if count > 1]:
            raise InputError(f"Two terms of the model would be called {twice[0]!r}. Rename that column.")

    @cached_property
    def columns(self) -> list[str]:
        return [coding.column for coding in self.codings]

    @cached_property
    def terms(self) -> list[str]:
        return [term for coding in self.codings for term in coding_terms(coding)]

    @cached_property
    def sources(self) -> list[str]:
        """The column that each term comes from."""
        return [coding.column for coding in self.codings for _ in coding_terms(coding)]

    @property
    def center(self) -> np.ndarray:
        return self._scaling()[0]

    @property
    def scale(self) -> np.ndarray:
        return self._scaling()[1]

    def _scaling(self) -> tuple[np.ndarray, np.ndarray]:
        center, scale = np.zeros(len(self.terms)), np.ones(len(self.terms))
        for coding, first in zip(self.codings, self._starts, strict=False):
            if isinstance(coding, NumberCoding) and coding.scale and not coding.knots:
                center[first], scale[first] = coding.mean, coding.scale
        return center, scale

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(len(coding_terms(coding)) for coding in self.codings)]).tolist()

    def transform(self, table: pa.Table, out: np.ndarray | None = None) -> np.ndarray:
        """Encode a table of the cleaned `columns` as a column-major float32 matrix, rows by terms."""
        if out is None:
            out = np.empty((table.num_rows, len(self.terms)), np.float32, order="F")
        for coding, first, stop in zip(self.codings, self._starts, self._starts[1:], strict=False):
            values = cells.flat(table[coding.column])
            coding.fill(values, out.T[first : stop - coding.missing])
            if coding.missing:
                out[:, stop - 1] = cells.mask(values.is_null(nan_is_null=True))
        return out

    def __add__(self, other: "Encoding") -> "Encoding":
        return Encoding(self.codings + other.codings)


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
