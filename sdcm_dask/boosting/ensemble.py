"""The fitted model: a weighted sum of the log-odds of LLGR, of trees on the features, and of trees on all columns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.layout import FEATURE, Layout, Part
from sdcm_dask.boosting.trees import Forest, Labels
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.solvers.problems import encode_terms

Array = np.ndarray

LINEAR = "llgr"
_PULL = 2.0  # Toward equal weights, in units of one label's loss.
_LEAST_WEIGHT = 0.05  # A member that weighs less is not worth its time at scoring.


class Blend(NamedTuple):
    intercept: float
    weights: dict[str, float]

    def log_odds(self, members: dict[str, Array]) -> Array:
        return self.intercept + np.sum(
            [weight * members[name] for name, weight in self.weights.items()], axis=0
        )


def fit_blend(held_out: dict[str, Array], labels: Labels) -> Blend:
    """Weigh the members by their log-odds for labels that they did not see. No weight is negative."""
    from scipy.optimize import minimize

    members = np.array(list(held_out.values()), np.float64)
    centers, even = members.mean(1), 1 / len(members)

    def objective(point: Array) -> tuple[float, Array]:
        eta = point[0] + point[1:] @ (members - centers[:, None])
        loss, slope, _ = LOGISTIC.derivatives(labels.outcome, labels.weight, eta)
        gradient = (members - centers[:, None]) @ slope + 2 * _PULL * (point[1:] - even)
        return loss + _PULL * np.sum((point[1:] - even) ** 2), np.append(slope.sum(), gradient)

    start, bounds = (
        np.append(centers.mean(), [even] * len(members)),
        [(None, None)] + [(0, None)] * len(members),
    )
    intercept, *weights = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x.tolist()
    kept = [
        name
        for name, weight in zip(held_out, weights, strict=True)
        if weight >= _LEAST_WEIGHT or name == LINEAR
    ]
    if 0 < len(kept) < len(members):
        return fit_blend({name: held_out[name] for name in kept}, labels)
    return Blend(float(intercept - centers @ weights), dict(zip(held_out, weights, strict=True)))


class Ensemble:
    """`coefficients` and `slope` are those of the calibrated LLGR, and `texts` has each member's trees.

    Its methods take some nodes' stored features, and their graph columns as columns by nodes.
    """

    def __init__(
        self, layout: Layout, blend: Blend, coefficients: Array, slope: float, texts: dict[str, list[str]]
    ) -> None:
        self.layout, self.blend, self.coefficients, self.slope, self.texts = (
            layout,
            blend,
            coefficients,
            slope,
            texts,
        )

    def __reduce__(self) -> tuple:
        return Ensemble, (self.layout, self.blend, self.coefficients, self.slope, self.texts)

    @cached_property
    def forests(self) -> dict[str, Forest]:
        return {name: Forest(texts) for name, texts in self.texts.items()}

    def by_fold(self, features: pa.Table, columns: Array, threads: int = 1) -> dict[str, Array]:
        """Each member's log-odds: a row from each fold's trees, and one from LLGR."""
        matrix, linear = (
            self._matrix(features, columns),
            self._by_term(features).sum(1) + self.slope * columns[-1].astype(np.float64),
        )
        return {LINEAR: linear[None]} | {
            name: one.each(matrix, threads) for name, one in self.forests.items()
        }

    def log_odds(self, by_fold: dict[str, Array]) -> Array:
        return self.blend.log_odds({name: rows.mean(0) for name, rows in by_fold.items()})

    def contributions(self, features: pa.Table, columns: Array, pulls: Array, quick: bool = False) -> Array:
        """Nodes by the baseline and then the layout's parts. They add up to the log-odds, or roughly if `quick`.

        `pulls` has each kind's part in LLGR's offsets. What else the offset adds goes to the kinds by their size.
        """
        layout, weights, matrix = self.layout, self.blend.weights, self._matrix(features, columns)
        place = {part: k for k, part in enumerate(layout.parts, 1)}
        found = np.zeros((1 + len(place), len(matrix)))
        found[0] = self.blend.intercept
        terms = [0, *(place[Part(FEATURE, source)] for source in layout.recipe.encoding.sources)]
        np.add.at(found, terms, weights[LINEAR] * self._by_term(features).T)
        parts = [Part(FEATURE, name) for name in layout.own.columns] + [
            one.part for one in layout.graph_columns
        ]
        for name, forest in self.forests.items():
            places = [*(place[part] for part in parts[: forest.width]), 0]
            np.add.at(found, places, weights[name] * forest.contributions(matrix, quick).T)
        by_kind, factor = [place[part] for part in layout.offset_parts], weights[LINEAR] * self.slope
        pulls = pulls.astype(np.float64)
        rest, sizes = found[by_kind[0]] + factor * (columns[-1] - pulls.sum(0)), np.abs(pulls) + 1e-12
        found[by_kind] = factor * pulls + rest * sizes / sizes.sum(0)
        return found.T

    def _matrix(self, features: pa.Table, columns: Array) -> Array:
        return np.hstack([self.layout.own_matrix(features), columns.T])

    def _by_term(self, features: pa.Table) -> Array:
        encoding = self.layout.recipe.encoding
        return encode_terms(encoding, [(slice(None), features)], len(features)) * self.coefficients
