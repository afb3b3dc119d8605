"""Average marginal effects on the probability, over the labelled nodes, with errors by the delta method.

The size of a log-odds coefficient depends on how much of a node's own noise its offset is said to hold, which yes/no
labels cannot tell. These effects do not. With offsets, they come from a logit on the terms and on `controls`.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.inference.attenuation import fit_attenuated
from sdcm_dask.fitting.inference.controls import with_controls
from sdcm_dask.fitting.inference.nested_terms import nested_notice
from sdcm_dask.fitting.inference.sandwich import Sandwich, sandwich
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.results.manifest import Effect, Effects
from sdcm_dask.results.units import std_errors
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.tables.options import option
from sdcm_dask.tables.terms.contrasts import Change, Slope, contrasts
from sdcm_dask.wording import listed

_ENOUGH_CLUSTERS = 30
_ENOUGH_LABELS = 5  # Of the rarer class, for each coefficient.
_MOSTLY_NESTED = 0.25  # An effect has no clustered error if this share of it comes through nested terms.


class _Rows(NamedTuple):
    """Some labelled nodes. `design` is terms by nodes, each times its node's attenuation, which the first row holds."""

    features: pa.Table
    design: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray
    log_odds: np.ndarray


def marginal_effects(
    spec: Spec, training: Training, coefficients: np.ndarray, left_out: list[Handle] | None
) -> tuple[Effects, Sandwich]:
    """The effects, and the covariances of the regression behind them, which for a logit is the fit itself."""
    tasks, store, (problems, mean) = training.tasks, training.store, training.problems(spec)
    nodes, notes = tasks.map("take-rows", attrgetter("rows"), problems), list[str]()
    if spec.prior:
        controlled, controls, notes = with_controls(tasks, store, problems, left_out)
        start = np.pad(coefficients, (0, controls))
        problems, found = fit_attenuated(tasks, store, problems, controlled, spec.alpha, start)
        del controlled
        coefficients = found.coefficients
        notes += ["The regression behind the effects did not converge. Raise --alpha (alpha=)."] * (
            not found.converged
        )
    terms = len(coefficients)
    errors = sandwich(
        tasks, store, problems, nodes, coefficients, spec.penalty.ridge(terms), leverages=bool(spec.prior)
    )
    kind = spec.errors or ("robust" if errors.clustered is None else "clustered")
    if kind == "clustered" and errors.clustered is None:
        raise InputError(f"Clustered errors need the column of groups. Name it in {option('cluster')}.")
    covariance, nested = getattr(errors, kind), errors.nested & (kind == "clustered")

    binary = set.intersection(*tasks.run("find-binary", _binary_columns, store.numbers, store=store))
    compared = contrasts(store.recipe.encoding, store.recipe.trained.encoding, binary)
    shared = {"store": store, "compared": compared, "coefficients": coefficients, "nested": nested}
    moments, gradients, outcomes = sum_over_blocks(
        tasks, "marginal-effects", _block_sums, terms, store.numbers, problems, nodes, **shared
    )
    weights = np.where(moments[:, 0] > 0, moments[:, 0], np.nan)[:, None]
    (effects, first, second, moved, moved_within), gradients = (
        (moments[:, 1:] / weights).T,
        gradients / weights,
    )
    estimable = errors.information.determines(np.nan_to_num(gradients)) & np.isfinite(effects)
    deviations = std_errors(gradients, covariance)
    spreads = np.sqrt(np.maximum(second - first**2, 0))
    rows = [
        Effect(
            one.name,
            float(effects[k]),
            None if moved_within[k] > _MOSTLY_NESTED * moved[k] else float(deviations[k]),
            float(spreads[k]) if isinstance(one, Slope) else None,
        )
        if estimable[k]
        else Effect(one.name)
        for k, one in enumerate(compared)
    ]
    notes += _doubts(store, rows, errors, outcomes, min(mean, 1 - mean))
    notes += nested_notice(store.recipe.encoding, nested)
    return Effects(rows, errors.clusters if kind == "clustered" else None, notes, kind), errors


def _doubts(
    store: Store, rows: list[Effect], errors: Sandwich, outcomes: np.ndarray, rarer: float
) -> list[str]:
    """`outcomes` counts, for each term, the negative and the positive labels at which it is not 0."""
    notes = []
    if unknown := [row.term for row in rows if row.effect is None]:
        notes.append(
            f"The effect of {listed(unknown)} is not estimable: among the labelled nodes the term or its reference "
            "level is absent, it follows from other terms, or its slope is infinite."
        )
    one_sided = (outcomes.min(0) == 0) & (outcomes.max(0) > 0)
    if alike := [term for term, flag in zip(store.recipe.encoding.terms, one_sided, strict=True) if flag]:
        notes.append(
            f"All labelled nodes with {listed(alike)} chose alike, so its interval is too narrow. Merge rare levels."
        )
    if errors.clusters and errors.clusters < _ENOUGH_CLUSTERS:
        notes.append(f"With only {errors.clusters} clusters, clustered errors are too small on average.")
    if rows and rarer * errors.rows < _ENOUGH_LABELS * errors.information.rank:
        notes.append(
            f"The rarer choice has about {rarer * errors.rows:,.0f} labels for {errors.information.rank} coefficients, "
            "so the effects' intervals are rough."
        )
    return notes


def _binary_columns(block: int, store: Store) -> set[str]:
    """The columns whose numbers in this block are all 0 or 1."""
    found = set(store.recipe.encoding.columns)
    for _, table in feature_batches(store, block):
        numbers = {
            name: table[name].drop_null().to_numpy() for name in found if table[name].type == pa.float64()
        }
        if not (found := {name for name, values in numbers.items() if ((values == 0) | (values == 1)).all()}):
            break
    return found


def _block_sums(
    block: int,
    problem: Problem,
    nodes: np.ndarray,
    store: Store,
    compared: list[Slope | Change],
    coefficients: np.ndarray,
    nested: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """For each contrast, its weighted sums and its effect's gradient; and counts of the labels for each term.

    The sums are of 1, the effect, a number, its square, and how far the contrast moves all terms and the `nested` ones.
    """
    sizes = np.array([np.ones(len(nested)), nested]) * store.recipe.encoding.scale
    moments, gradients = np.zeros((len(compared), 6)), np.zeros((len(compared), len(coefficients)))
    for run, table in feature_batches(store, block, nodes):
        design = problem.columns[:, run].astype(np.float64)
        rows = _Rows(table, design, problem.labels.weights[run], coefficients, coefficients @ design)
        for one, sums, gradient in zip(compared, moments, gradients, strict=True):
            if isinstance(one, Slope):
                moves = _add_slope(one, rows, sums[:4], gradient)
            else:
                moves = _add_change(one, rows, sums[:4], gradient)
            sums[4:] += sizes[:, one.terms.places] @ np.abs(moves).sum(1)
    present = problem.columns[1 : 1 + len(store.recipe.encoding.terms)] != 0
    return moments, gradients, np.array([present[:, problem.labels.outcomes == y].sum(1) for y in (0, 1)])


def _add_slope(slope: Slope, rows: _Rows, sums: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Returns how the slope's terms move, by nodes."""
    try:
        derivatives, values = slope.derivatives(rows.features)
    except InputError:  # A transform ends at a value, as a root does at 0.
        sums[:] = np.nan
        return np.zeros((len(slope.terms.places), 1))
    places, derivatives = 1 + np.array(slope.terms.places), derivatives * rows.design[0]
    probability, rise = LOGISTIC.probability(rows.log_odds), rows.coefficients[places] @ derivatives
    weights, values = rows.weights * ~np.isnan(values), np.nan_to_num(values)
    steepness = weights * probability * (1 - probability)
    sums += weights.sum(), steepness @ rise, weights @ values, weights @ values**2
    gradient += rows.design @ (steepness * (1 - 2 * probability) * rise)
    gradient[places] += derivatives @ steepness
    return derivatives


def _add_change(change: Change, rows: _Rows, sums: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    after, before = change.ends(rows.features)
    places = 1 + np.array(change.terms.places)
    sums[0] += rows.weights.sum()
    for sign, terms in ((1, after), (-1, before)):
        moved = terms * rows.design[0] - rows.design[places]
        probability = LOGISTIC.probability(rows.log_odds + rows.coefficients[places] @ moved)
        steepness = sign * rows.weights * probability * (1 - probability)
        sums[1] += sign * rows.weights @ probability
        gradient += rows.design @ steepness
        gradient[places] += moved @ steepness
    return after - before
