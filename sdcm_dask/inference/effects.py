"""Average marginal effects on the probability, over the labelled nodes, with errors by the delta method.

The size of a log-odds coefficient depends on how much of a node's own noise its offset is said to hold, which yes/no
labels cannot tell. These effects do not. With offsets, they come from a logit on the terms and on `controls`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.controls import fit_attenuated, with_controls
from sdcm_dask.inference.data import FitData, features_of
from sdcm_dask.inference.nested_terms import nested_notice
from sdcm_dask.inference.sandwich import Regression, Sandwich, sandwich
from sdcm_dask.inference.units import std_errors
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.threads import each_in_threads, totals
from sdcm_dask.manifest import Effect, Effects
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.terms.contrasts import Change, Slope
from sdcm_dask.wording import listed, option

ENOUGH_CLUSTERS = 30
_PIECES_AT_ONCE = 8
_ENOUGH_LABELS = 5  # Of the rarer class, for each coefficient.
_MOSTLY_NESTED = 0.25  # An effect has no clustered error if this share of it comes through nested terms.


class EffectRows(ABC):
    """Some rows of a regression, with the columns that change. Each outcome works out how its probabilities respond.

    `slope` and `level` give a weighted sum over the rows, with a line for each probability that is reported. A line
    has the sum itself, and then its gradient in the coefficients.
    """

    features: pa.Table
    weights: np.ndarray

    @abstractmethod
    def slope(self, places: list[int], derivatives: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the probability's derivative, when the terms at `places` have these `derivatives` in a column."""

    @abstractmethod
    def level(self, places: list[int], terms: np.ndarray) -> np.ndarray:
        """Of the probability, when the terms at `places` are these."""

    @abstractmethod
    def class_counts(self) -> np.ndarray:
        """For each class of outcome: its rows at which each of the recipe's terms is not 0, and last its weight."""


class EffectPlan(NamedTuple):
    """The `contrasts`, the `alternatives` whose probabilities are reported, and how a block's rows are made."""

    contrasts: list[Slope | Change]
    alternatives: Sequence[str | None]
    rows: Callable[..., Iterator[EffectRows]]
    """From a store, a block, its hidden nodes, its regression, its rows' factors and the coefficients."""
    dispersion: float = 1.0
    """A factor on the classical covariance."""


def marginal_effects(
    data: FitData, coefficients: np.ndarray, plan: EffectPlan
) -> tuple[Effects, Sandwich, np.ndarray]:
    """The effects, with the covariances and coefficients of their regression. Without offsets, the fit's."""
    tasks, store = data.tasks, data.store
    problems, factors, coefficients, notes = _regression(data, coefficients)
    ridge = tasks.run_one("ridge", methodcaller("ridge", data.penalty.alpha), problems[0])
    errors = sandwich(data, problems, Regression(coefficients, data.has_offsets), ridge)
    errors = errors.for_few_clusters(leverages=data.has_offsets)
    errors = errors._replace(classical=plan.dispersion * errors.classical)
    has_clusters = store.recipe.options.cluster or errors.clusters < errors.rows
    kind = data.errors or ("clustered" if has_clusters else "robust")
    nested = errors.nested & (kind == "clustered")

    given = store.numbers, data.hidden, problems, factors
    shared = {"store": store, "plan": plan, "coefficients": coefficients, "nested": nested}
    threads = tasks.threads_each(len(problems))
    moments, sums, counts = sum_over_blocks(
        tasks, "marginal-effects", _block_sums, len(ridge), *given, threads=threads, **shared
    )
    rows, groups = [], store.recipe.encoding.groups
    absorbed = set(groups.absorbed if groups else ())
    for contrast, (weight, first, second, moved, moved_within), lines in zip(
        plan.contrasts, moments, sums, strict=True
    ):
        weight = weight if weight > 0 else np.nan
        effects, gradients = lines[:, 0] / weight, lines[:, 1:] / weight
        estimable = errors.information.determines(np.nan_to_num(gradients)) & np.isfinite(effects)
        estimable &= absorbed.isdisjoint(contrast.terms.encoding.terms)
        deviations = std_errors(gradients, getattr(errors, kind)).tolist()
        spread = (
            math.sqrt(max(second / weight - (first / weight) ** 2, 0))
            if isinstance(contrast, Slope)
            else None
        )
        for line, alternative in enumerate(plan.alternatives):
            error = None if moved_within > _MOSTLY_NESTED * moved else deviations[line]
            if estimable[line]:
                rows.append(Effect(contrast.name, float(effects[line]), error, spread, alternative))
            else:
                rows.append(Effect(contrast.name, alternative=alternative))
    notes += _doubts(store, rows, errors, counts) + nested_notice(store.recipe.encoding, nested)
    return Effects(rows, errors.clusters if kind == "clustered" else None, notes, kind), errors, coefficients


def _regression(
    data: FitData, coefficients: np.ndarray
) -> tuple[list[Handle], Sequence[Handle | None], np.ndarray, list[str]]:
    """The regression's problems, its rows' factors and its optimum, and notes on it."""
    if not data.has_offsets:
        return data.problems, [None] * len(data.problems), coefficients, []
    controlled, outcome = with_controls(data), data.store.recipe.outcome
    after_terms = len(coefficients) - outcome.attribute_count
    start = np.insert(coefficients, after_terms, np.zeros(controlled.controls * outcome.width))
    problems, factors, found = fit_attenuated(
        data, controlled.problems, np.append(start, 0) if data.left_out else start
    )
    notes = list(controlled.notes)
    if not found.converged:
        notes.append(f"The regression behind the effects did not converge. Raise {option('alpha')}.")
    return problems, factors, found.coefficients, notes


def _doubts(store: Store, rows: list[Effect], errors: Sandwich, counts: np.ndarray) -> list[str]:
    """`counts` are the `class_counts` of all rows."""
    rarer = counts[:, -1].min() / counts[:, -1].sum()
    notes = []
    if unknown := list(dict.fromkeys(row.term for row in rows if row.effect is None)):
        notes.append(
            f"The effect of {listed(unknown)} is not estimable: among the labelled nodes the term or its reference "
            "level is absent, it follows from other terms or the fixed effects, or its slope is infinite."
        )
    one_sided = (np.count_nonzero(counts[:, :-1], axis=0) == 1) & (len(counts) > 1)
    terms = store.recipe.encoding.reported.terms
    if alike := [term for term, flag in zip(terms, one_sided, strict=False) if flag]:
        notes.append(
            f"All labelled nodes with {listed(alike)} chose alike, so its interval is too narrow. Merge rare levels."
        )
    if store.recipe.options.cluster and errors.clusters < ENOUGH_CLUSTERS:
        notes.append(f"With only {errors.clusters} clusters, clustered errors are too small on average.")
    if rows and rarer * errors.rows < _ENOUGH_LABELS * errors.information.rank:
        lead = "The rarer choice has about" if len(counts) > 1 else "There are only"
        notes.append(
            f"{lead} {rarer * errors.rows:,.0f} labels for {errors.information.rank} coefficients, "
            "so the effects' intervals are rough."
        )
    return notes


def binary_columns(tasks: Tasks, store: Store) -> set[str]:
    """The columns whose numbers are all 0 or 1."""
    found = tasks.run("find-binary", _is_binary, store.numbers, store=store)
    return {name for name in found[0] if all(block[name] for block in found)}


def _is_binary(block: int, store: Store) -> dict[str, bool]:
    found: dict[str, bool] = {}
    for table in features_of(store).all_features(store, block):
        for name in table.column_names:
            if table[name].type == pa.float64() and found.get(name, True):
                values = table[name].drop_null().to_numpy()
                found[name] = all(((part == 0) | (part == 1)).all() for part in (values[:100], values))
    return found


def _block_sums(
    block: int,
    hidden: np.ndarray | None,
    problem: AnyProblem,
    factors: np.ndarray | None,
    store: Store,
    plan: EffectPlan,
    coefficients: np.ndarray,
    nested: np.ndarray,
    threads: int,
) -> tuple[Any, ...]:
    """For each contrast, its moments and its lines; and the `class_counts`.

    The moments are weighted sums of 1, of a number and of its square, and how far the contrast moves all terms and
    the `nested` ones.
    """
    encoding = store.recipe.encoding
    sizes = np.array([np.ones(len(nested)), nested]) * encoding.scale

    def sums(rows: EffectRows) -> tuple[Any, ...]:
        all_moments = np.zeros((len(plan.contrasts), 5))
        all_lines = np.zeros((len(plan.contrasts), len(plan.alternatives), 1 + len(coefficients)))
        for contrast, moments, lines in zip(plan.contrasts, all_moments, all_lines, strict=True):
            if contrast.terms.column in rows.features.column_names:
                moves = _add_contrast(contrast, rows, moments[:3], lines)
                if contrast.terms.column in encoding.columns:
                    moments[3:] += sizes[:, contrast.terms.places] @ np.abs(moves).sum(1)
        return all_moments, all_lines, rows.class_counts()

    pieces = plan.rows(store, block, hidden, problem, factors, coefficients)
    shape = len(plan.contrasts), len(plan.alternatives), 1 + len(coefficients)
    total: Sequence[Any] = np.zeros((shape[0], 5)), np.zeros(shape), 0
    while found := each_in_threads(sums, islice(pieces, _PIECES_AT_ONCE), threads):
        total = totals([tuple(total), *found])
    return tuple(total)


def _add_contrast(
    contrast: Slope | Change, rows: EffectRows, moments: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """Returns how the contrast's terms move, by rows."""
    places = contrast.terms.places
    if isinstance(contrast, Change):
        after, before = contrast.ends(rows.features)
        moments[0] += rows.weights.sum()
        lines += rows.level(places, after) - rows.level(places, before)
        return after - before
    try:
        derivatives, values = contrast.derivatives(rows.features)
    except InputError:  # A transform ends at a value, as a root does at 0.
        moments[:] = np.nan
        return np.zeros((len(places), 1))
    weights = rows.weights
    if (blank := np.isnan(values)).any():
        weights, values = weights * ~blank, np.where(blank, 0.0, values)
    moments += weights.sum(), weights @ values, weights @ values**2
    lines += rows.slope(places, derivatives, weights)
    return derivatives
