"""How the expected outcome responds to the terms, where it is a curve of one linear predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.effects import EffectRows
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.problem import Problem

Array = np.ndarray

Curve = Callable[[Array], tuple[Array, Array, Array]]
"""From each row's predictor to its expected outcome, and the first and second derivative of that."""


def logistic_curve(log_odds: Array) -> tuple[Array, Array, Array]:
    probability = LOGISTIC.probability(log_odds)
    steepness = probability * (1 - probability)
    return probability, steepness, steepness * (1 - 2 * probability)


@dataclass
class CurveRows(EffectRows):
    """`design` is coefficients by rows, each times its row's attenuation, which the first line therefore holds."""

    features: pa.Table
    weights: Array
    design: Array
    coefficients: Array
    curve: Curve
    counts: Array
    constants: int = 1
    """How many coefficients stand before those of the terms."""

    def __post_init__(self) -> None:
        self.eta = self.coefficients @ self.design

    def slope(self, places: list[int], derivatives: Array, weights: Array) -> Array:
        lines, moved = self.constants + np.array(places), derivatives * self.design[0]
        _, steepness, bend = self.curve(self.eta)
        rise = self.coefficients[lines] @ moved
        gradient = self.design @ (weights * bend * rise)
        gradient[lines] += moved @ (weights * steepness)
        return np.append((weights * steepness) @ rise, gradient)

    def level(self, places: list[int], terms: Array) -> Array:
        lines = self.constants + np.array(places)
        moved = terms * self.design[0] - self.design[lines]
        expected, steepness, _ = self.curve(self.eta + self.coefficients[lines] @ moved)
        gradient = self.design @ (self.weights * steepness)
        gradient[lines] += moved @ (self.weights * steepness)
        return np.append(self.weights @ expected, gradient)

    def class_counts(self) -> Array:
        return self.counts


def counts_by_class(rows: Problem, terms: int, classes: Array, count: int) -> Array:
    """The `class_counts` of rows that lie in `classes`, which are numbered up to `count`."""
    present, weights = rows.features[:, 1 : 1 + terms] != 0, rows.labels.weights
    return np.array(
        [np.append(present[classes == k].sum(0), weights[classes == k].sum()) for k in range(count)]
    )


def rows_by_batch(
    make: Callable[[pa.Table, Any, Array, int], EffectRows],
    store: Store,
    block: int,
    hidden: Array | None,
    problem: Problem,
    _factors: Any,
    coefficients: Array,
) -> Iterator[EffectRows]:
    """`make` takes a batch's features, its part of the regression, the coefficients and the number of terms."""
    for run, features in feature_batches(store, block, store.observations(block).without(hidden).node):
        yield make(features, problem.part(run), coefficients, len(store.recipe.encoding.terms))
