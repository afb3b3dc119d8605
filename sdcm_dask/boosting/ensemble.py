"""The fitted model: a weighted sum of the log-odds of LLGR, of trees on the features, and of trees on all columns.

For an outcome that is not yes or no, the trees give what they add to a linear model's X W + b. Arrays have an item
for each row of each node in turn.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.trees import Forest, Labels, starts_from_linear
from sdcm_dask.columns.layout import FEATURE, ColumnLayout, NamedPart
from sdcm_dask.graph.loading.terms import terms_of

Array = np.ndarray

LINEAR = "llgr"
_WEIGHT_RIDGE = 2.0  # Toward equal weights, in units of one label's loss.
_LEAST_WEIGHT = 0.05  # A member that weighs less is not worth its time at scoring.


class Blend(NamedTuple):
    intercept: float
    weights: dict[str, float]

    def log_odds(self, members: dict[str, Array]) -> Array:
        return self.intercept + np.sum(
            [weight * members[name] for name, weight in self.weights.items()], axis=0
        )

    def rescaled(self, intercept: float, slope: float) -> "Blend":
        return Blend(
            intercept + slope * self.intercept, {name: slope * one for name, one in self.weights.items()}
        )


def fit_blend(held_out: dict[str, Array], labels: Labels) -> Blend:
    """Weigh the members by their log-odds for labels that they did not see. No weight is negative."""
    from scipy.optimize import minimize

    members = np.array(list(held_out.values()), np.float64)
    centers, even = members.mean(1), np.full(len(members), 1 / len(members))
    if starts_from_linear(labels.family):
        even = np.array([1.0 if name == LINEAR else 1 / (len(members) - 1) for name in held_out])

    def objective(point: Array) -> tuple[float, Array]:
        eta = point[0] + point[1:] @ (members - centers[:, None])
        loss, slope, _ = labels.derivatives(eta)
        gradient = (members - centers[:, None]) @ slope + 2 * _WEIGHT_RIDGE * (point[1:] - even)
        return loss + _WEIGHT_RIDGE * np.sum((point[1:] - even) ** 2), np.append(slope.sum(), gradient)

    start = np.append(centers @ even, even)
    bounds = [(None, None)] + [(0, None)] * len(members)
    intercept, *weights = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x.tolist()
    kept = [
        name
        for name, weight in zip(held_out, weights, strict=True)
        if weight >= _LEAST_WEIGHT or name == LINEAR
    ]
    if 0 < len(kept) < len(members):
        return fit_blend({name: held_out[name] for name in kept}, labels)
    return Blend(float(intercept - centers @ weights), dict(zip(held_out, weights, strict=True)))


class TreeInputs(NamedTuple):
    """For some nodes' rows: the trees' columns, what each term adds in LLGR, and its uncalibrated offsets."""

    matrix: Array
    by_term: Array
    offsets: Array


class Ensemble:
    """`coefficients` and `slope` are those of the calibrated LLGR, and `texts` has each member's trees."""

    def __init__(
        self,
        layout: ColumnLayout,
        blend: Blend,
        coefficients: Array,
        slope: float,
        texts: dict[str, list[str]],
    ) -> None:
        self.layout = layout
        self.blend = blend
        self.coefficients = coefficients
        self.slope = slope
        self.texts = texts
        self.slopes, self.family = layout.recipe.outcome.latent_model(coefficients)

    def __reduce__(self) -> tuple:
        return Ensemble, (self.layout, self.blend, self.coefficients, self.slope, self.texts)

    @cached_property
    def forests(self) -> dict[str, Forest]:
        return {name: Forest(texts) for name, texts in self.texts.items()}

    def inputs(self, features: pa.Table, columns: Array) -> TreeInputs:
        """From some nodes' stored features, and their graph columns as columns by nodes."""
        layout, terms = self.layout, terms_of(self.layout.recipe.encoding, features)
        shared, from_labels = np.split(columns, [len(columns) - layout.lanes * layout.label_columns])
        matrix = layout.rows(np.hstack([layout.own_matrix(features), shared.T]), from_labels.T)
        by_term = terms[:, None] * self.slopes.reshape(len(self.slopes), -1).T
        return TreeInputs(
            matrix, by_term.reshape(len(matrix), len(self.slopes)), matrix[:, -1].astype(np.float64)
        )

    def by_fold(self, inputs: TreeInputs, threads: int = 1) -> dict[str, Array]:
        """Each member's log-odds: a row from each fold's trees, and one from LLGR."""
        linear = inputs.by_term.sum(1) + self.slope * inputs.offsets
        return {LINEAR: linear[None]} | {
            name: one.each(inputs.matrix, threads) for name, one in self.forests.items()
        }

    def log_odds(self, by_fold: dict[str, Array]) -> Array:
        return self.blend.log_odds({name: rows.mean(0) for name, rows in by_fold.items()})

    def contributions(self, inputs: TreeInputs, pulls: Array, quick: bool = False) -> Array:
        """Rows by the baseline and then the layout's parts. They add up to the log-odds, or roughly if `quick`.

        `pulls` are as `kind_pulls` gives them. What else the offset adds goes to the kinds by their size.
        """
        (terms, columns, by_kind), weights = self._places, self.blend.weights
        found = np.zeros((1 + len(self.layout.parts), len(inputs.matrix)))
        found[0] = self.blend.intercept
        by_term = weights[LINEAR] * inputs.by_term
        found[0] += by_term[:, 0]
        found[terms] += (by_term[:, 1:] @ self.layout.recipe.encoding.term_split).T
        for name, forest in self.forests.items():
            np.add.at(
                found,
                [*columns[: forest.width], 0],
                weights[name] * forest.contributions(inputs.matrix, quick).T,
            )
        by_lane = pulls.astype(np.float64).reshape(self.layout.lanes, len(by_kind), -1)
        factor, pulls = weights[LINEAR] * self.slope, by_lane.transpose(1, 2, 0).reshape(len(by_kind), -1)
        rest, sizes = found[by_kind[0]] + factor * (inputs.offsets - pulls.sum(0)), np.abs(pulls) + 1e-12
        found[by_kind] = factor * pulls + rest * sizes / sizes.sum(0)
        return found.T

    @cached_property
    def _places(self) -> tuple[list[int], list[int], list[int]]:
        """Among the contributions: that of each of LLGR's and of the trees' columns, and of each kind's offsets."""
        layout = self.layout
        place = {part: k for k, part in enumerate(layout.parts, 1)}
        columns = [NamedPart(FEATURE, name) for name in layout.own.columns] + [
            one.part for one in layout.graph_columns
        ]
        terms = [place[NamedPart(FEATURE, name)] for name in layout.recipe.encoding.columns]
        return (
            terms,
            [0] * len(layout.leading) + [place[part] for part in columns],
            [place[part] for part in layout.offset_parts],
        )
