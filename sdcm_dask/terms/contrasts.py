"""What each marginal effect compares: two levels, or a number and the same number a little higher.

A column has one effect however many terms it enters, since all of them change with it.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.files.parse import cells
from sdcm_dask.terms.codings import BooleanCoding, CategoryCoding, Coding, NumberCoding
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.terms.formula import Formula

_STEP, _LEAST_STEP = 1e-6, 1e-9  # Of a value, and of its column's size.


class ColumnTerms(NamedTuple):
    """The `encoding` of the terms that come from one column, and their `places` among all terms."""

    column: str
    encoding: Encoding
    places: list[int]

    def of(self, table: pa.Table, values: pa.Array | None = None, **held: Any) -> np.ndarray:
        """Terms by rows, with other `values` in the column. `held` are the arguments of `Formula.fill`."""
        if values is not None:
            table = table.set_column(table.column_names.index(self.column), self.column, values)
        terms = np.empty((len(self.places), len(table)))
        if self.encoding.formula:
            self.encoding.formula.fill(table, terms, **held)
        else:
            self.encoding.transform(table, terms.T)
        return terms

    def at(self, table: pa.Table, value: Any) -> np.ndarray:
        return self.of(table, pa.repeat(pa.scalar(value, table.schema.field(self.column).type), len(table)))


class Slope(NamedTuple):
    """The derivative in a number, whose values are about `size`."""

    name: str
    terms: ColumnTerms
    size: float
    constant: float | None = None
    """The derivative of the column's one term, if that is linear in it."""

    def derivatives(self, table: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """The terms' derivatives, and the column's values. Where one is missing, it is NaN and they are 0."""
        values = cells.flat(table[self.terms.column]).to_numpy(zero_copy_only=False)
        if self.constant is not None:
            derivatives = np.zeros((len(self.terms.places), len(values)))
            derivatives[0] = self.constant * ~np.isnan(values)
            return derivatives, values
        step = np.fmax(_STEP * np.abs(values), _LEAST_STEP * self.size)
        above, below = (
            self.terms.of(table, pa.array(values + move, from_pandas=True), unmoved=table)
            for move in (step, -step)
        )
        return (above - below) / (2 * step), values


class Change(NamedTuple):
    """The change from the value `low` to `high`: of the column, or else of a formula's `factor`.

    A `high` of None is a missing value, which is compared with the value that stands in for it.
    """

    name: str
    terms: ColumnTerms
    high: Any
    low: Any
    factor: str | None = None

    def ends(self, table: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """The terms after the change, and before it."""
        if self.factor:
            after, before = (self.terms.of(table, levels={self.factor: one}) for one in (self.high, self.low))
        elif self.high is None:
            after = self.terms.at(table, None)
            before = np.vstack([after[:-1], np.zeros(len(table))])
        else:
            after, before = self.terms.at(table, self.high), self.terms.at(table, self.low)
        return after, before


def contrasts(encoding: Encoding, own: Encoding, binary: Collection[str]) -> list[Slope | Change]:
    """`own` has the codings of a formula's columns, and the numbers in `binary` are always 0 or 1."""
    found: list[Slope | Change] = []
    if encoding.formula:
        found += _of_formula(encoding.formula, dict(zip(own.columns, own.codings, strict=True)), binary)
    for coding in encoding.codings:
        places = [k for k, sources in enumerate(encoding.sources) if sources == (coding.column,)]
        terms = ColumnTerms(coding.column, Encoding((coding,)), places)
        found += [*_of_column(terms, coding, binary), *_of_blank(terms, coding.missing)]
    return found


def _of_column(terms: ColumnTerms, coding: Coding, binary: Collection[str]) -> Iterator[Slope | Change]:
    name = coding.column
    if isinstance(coding, CategoryCoding):
        first, *others = coding.coded_levels
        yield from (Change(f"{name}={level}", terms, level, first) for level in others)
    elif isinstance(coding, BooleanCoding):
        if coding.terms:
            yield Change(name, terms, True, False)
    elif isinstance(coding, NumberCoding) and coding.terms:
        constant = None if terms.encoding.formula or coding.knots else 1 / coding.scale
        slope = Slope(name, terms, abs(coding.mean) + coding.scale, constant)
        yield Change(name, terms, 1.0, 0.0) if name in binary else slope


def _of_blank(terms: ColumnTerms, marked: bool) -> list[Change]:
    return [Change(f"{terms.column}:missing", terms, None, None)] if marked else []


def _of_formula(
    formula: Formula, codings: dict[str, Coding], binary: Collection[str]
) -> Iterator[Slope | Change]:
    """A category that an expression makes, such as I(age > 30), has its own effects, unless its columns' cover it."""
    covered, made = set[str](), dict[str, ColumnTerms]()
    for name, coding in ((name, codings[name]) for name in formula.columns):
        part, places = formula.narrowed(name)
        made[name] = terms = ColumnTerms(name, Encoding(formula=part), places)
        factors = [factor for factor in formula.factors if name in factor.columns]
        is_number = isinstance(coding, NumberCoding)
        plain = next(
            (factor for factor in factors if factor.is_column and factor.levels and not is_number), None
        )
        if plain and plain.levels:
            values = [
                level == "True" if isinstance(coding, BooleanCoding) else level
                for level in plain.levels.levels
            ]
            pairs = zip(plain.names(reduced=True), values[1:], strict=True)
            yield from (Change(term, terms, value, values[0]) for term, value in pairs)
            covered.add(name)
        elif any(factor.levels is None for factor in factors):
            yield from _of_column(terms, coding, binary)
            covered |= {name} if name in binary or not is_number else set()
        yield from _of_blank(terms, name in formula.marked)
    for factor in formula.factors:
        if factor.levels and not covered.issuperset(factor.columns):
            first, *others = factor.levels.levels
            for term, level in zip(factor.names(reduced=True), others, strict=True):
                yield Change(term, made[factor.columns[0]], level, first, factor.name)
