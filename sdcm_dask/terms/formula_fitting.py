"""Fit a formula to the numbered nodes, part by part: its transforms, its levels and the scale of its terms."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import MAX_TERMS, caseless
from sdcm_dask.runtime.formats.parquet import parquet_batches, read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.codings import CategoryCoding
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.terms.expressions import as_level, as_truth, compared_levels, parse
from sdcm_dask.terms.formula import TRUTHS, Factor, Formula
from sdcm_dask.terms.formula_text import WrittenFactor, WrittenFormula
from sdcm_dask.terms.statistics import LevelSummary, NumberSummary, summarise
from sdcm_dask.wording import listed, option

_BATCH_CELLS = 1 << 21


def fit_formula(
    tasks: Tasks,
    paths: Sequence[str],
    written: WrittenFormula,
    given: Encoding,
    orders: Mapping[str, Sequence[str]],
) -> Formula:
    """`given` encodes the columns one by one, and `orders` has the levels of the ordered categories."""
    if flat := [name for name in written.columns if name not in given.columns]:
        raise InputError(f"The column {flat[0]!r} is constant or empty. Leave it out of {option('formula')}.")
    for one in written.factors:
        _check_compared_levels(one.factor, given)
    learned = tasks.run_reading("learn-transforms", _learn, paths[:1], written=written.factors)[0]
    factors, discrete = [factor for factor, _ in learned], [is_discrete for _, is_discrete in learned]
    check_values(tasks, paths, factors)
    read = partial(_factor_columns, factors=factors, discrete=discrete)
    names = [f"{k}.{part}" for k, factor in enumerate(factors) for part in range(len(factor.means) or 1)]
    summaries = summarise(tasks, paths, names, read=read)
    marked = [c.column for c in given.codings if c.missing]
    for k, (factor, one) in enumerate(zip(factors, written.factors, strict=True)):
        if isinstance(summary := summaries[f"{k}.0"], LevelSummary):
            order = one.order or orders.get(factor.name, ())
            levels = _coding(one, summary, order, marked=bool(set(marked) & set(factor.columns)))
            factors[k] = replace(factor, levels=levels)
        else:
            parts: list[Any] = [summaries[f"{k}.{part}"] for part in range(len(factor.means))]
            factors[k] = replace(factor, means=tuple(part.mean for part in parts))
    formula = Formula(tuple(factors), written.products(discrete), tuple(marked))
    Encoding(formula=formula)  # Refuses too many terms.
    return _standardised(tasks, paths, formula)


def check_values(tasks: Tasks, paths: Sequence[str], factors: Sequence[Factor]) -> None:
    """Raise `InputError` if a factor cannot be computed on some row."""
    if computed := [factor for factor in factors if not factor.is_column]:
        problems = tasks.run("check-formula", _problem, paths, factors=computed)
        if found := next(filter(None, problems), None):
            raise InputError(found)


def _problem(path: str, factors: Sequence[Factor]) -> str | None:
    try:
        for factor in factors:
            factor.evaluate(read_parquet(path, list(factor.columns)))
    except InputError as error:
        return str(error)
    return None


def _check_compared_levels(factor: Factor, given: Encoding) -> None:
    for name, value in compared_levels(parse(factor.expression)):
        coding = given.codings[given.columns.index(name)]
        if isinstance(coding, CategoryCoding) and as_level(value) not in coding.levels:
            raise _no_such_level(name, value, coding.levels)


def _no_such_level(name: str, value: Any, levels: Sequence[str]) -> InputError:
    return InputError(
        f"The formula names the level {value!r} of {name!r}. Choose one of {listed(levels, 20)}."
    )


def _learn(path: str, written: list[WrittenFactor]) -> list[tuple[Factor, bool]]:
    """Each factor with what it learns from a part, which is a random sample, and whether it is a category."""
    found = []
    for one in written:
        factor = replace(one.factor, learned=[])
        values, known = factor.evaluate(read_parquet(path, list(factor.columns)))
        if not known.any():
            raise InputError(
                f"Hardly any row has all the columns of {factor.name}. Leave it out of the formula."
            )
        discrete = one.categorical or isinstance(values, pa.Array) or values.dtype == bool
        width = 1 if isinstance(values, pa.Array) or values.ndim == 1 else values.shape[1]
        if discrete and width > 1:
            raise InputError(f"{factor.name} makes several terms, so it cannot stand inside C().")
        found.append((replace(factor, means=() if discrete else (0.0,) * width), discrete))
    return found


def _factor_columns(path: str, names: list[str], factors: list[Factor], discrete: list[bool]) -> pa.Table:
    """A column for each part of each factor, with nulls where it is missing."""
    columns: dict[str, Any] = {}
    for k, (factor, is_discrete) in enumerate(zip(factors, discrete, strict=True)):
        table = read_parquet(path, list(factor.columns))
        unfilled = (np.nan,) * len(factor.means)
        parts = [factor.as_text(table)] if is_discrete else replace(factor, means=unfilled).parts(table)
        columns |= {f"{k}.{part}": values for part, values in enumerate(parts)}
    return pa.table(columns).select(names)


def _coding(
    written: WrittenFactor, summary: LevelSummary, order: Sequence[Any], marked: bool
) -> CategoryCoding:
    """The levels in the given `order`, or else sorted, as numbers if they all are. The reference comes first."""
    name, levels = written.factor.name, sorted(summary.counts)
    if not summary.complete:
        raise InputError(
            f"{name!r} has over {MAX_TERMS:,} levels. Group them, or leave it out of the formula."
        )
    if len(levels) < 2:
        raise InputError(f"{name} is {listed(levels)} in every row. Leave it out of {option('formula')}.")
    with suppress(ValueError):
        levels = sorted(levels, key=float)
    first = [level for value in order if (level := _level(value, levels))]
    if written.order and (unlisted := [level for level in levels if level not in first]):
        raise InputError(f"The formula's levels of {name!r} lack {listed(unlisted)}. List them all.")
    if written.reference is not None:
        if (reference := _level(written.reference, levels)) is None:
            raise _no_such_level(name, written.reference, levels)
        first.insert(0, reference)
    levels = list(dict.fromkeys([*first, *levels]))
    return CategoryCoding(
        name, marked, tuple(levels), tuple(summary.counts[one] / summary.known for one in levels)
    )


def _level(value: Any, levels: list[str]) -> str | None:
    """The level that a user's value names."""
    text = str(as_truth(value)) if tuple(levels) == TRUTHS else as_level(value)
    alike = [text] if text in levels else [level for level in levels if caseless(level) == caseless(text)]
    return alike[0] if len(alike) == 1 else None


def _standardised(tasks: Tasks, paths: Sequence[str], formula: Formula) -> Formula:
    """Terms that hold a number get mean 0 and deviation 1. Products of levels alone stay 0 or 1."""
    center, scale = np.zeros(len(formula.terms)), np.ones(len(formula.terms))
    parts = tasks.run("summarise-terms", _term_summaries, paths, formula=formula) if formula.terms else []
    for k, factors in enumerate(formula.term_factors):
        if any(factor.levels is None for factor in factors):
            total = NumberSummary(0, boolean=False)
            for part in parts:
                total.add(part[k])
            if not np.isfinite(total.squares):
                raise InputError(
                    f"The term {formula.terms[k]} has values too large to compute with. Rescale it."
                )
            center[k] = total.mean
            scale[k] = np.sqrt(total.squares / total.rows) if total.least < total.most else 1
    return replace(formula, center=tuple(center.tolist()), scale=tuple(scale.tolist()))


def _term_summaries(path: str, formula: Formula) -> list[NumberSummary]:
    totals = [NumberSummary(0, boolean=False) for _ in formula.terms]
    for _, batch in parquet_batches(path, formula.columns, _BATCH_CELLS // len(totals)):
        terms = np.empty((len(totals), len(batch)))
        with np.errstate(all="ignore"):
            formula.fill(pa.Table.from_batches([batch]), terms)
        for total, values in zip(totals, terms, strict=True):
            total.add(NumberSummary.of(pa.array(values)))
    return totals
