"""The cumulative logit, for an outcome with ordered levels 0, 1, ...

    P(level > k) = sigmoid(c + W.x + b - the widths of the levels 1 to k)

The coefficients are c, then the widths of the middle levels, then W. A row's `eta` has one log-odds for each k.
With `above` the log-odds of a row's own level or a higher one, and `beyond` that of a higher one, its probability is

    sigmoid(above) sigmoid(-beyond) (1 - exp(beyond - above))

So its loss is that of a yes and of a no, and a barrier that keeps the level's width above 0.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from sdcm_dask.kernels.family import Derivatives, Family, shifted
from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.problem import Problem, predictor

Array = np.ndarray

_FAR = 200.0  # Stands for the infinite log-odds below the lowest level and above the highest.
_NARROWEST = (
    1e-7  # Below this width the barrier goes on as a parabola, so that the loss is finite at any point.
)


class LevelTerms(NamedTuple):
    """For each row: its loss, the derivatives of that in X W + b, and those in the width of its own level."""

    loss: Array
    slope: Array
    curvature: Array
    share: Array
    """The part of the curvature that comes from `beyond`, which the width moves."""
    width_slope: Array
    width_curvature: Array
    """What is left of it if X W + b adjusts."""


def level_terms(outcomes: Array, weights: Array, eta: Array) -> LevelTerms:
    ends = _ends(outcomes, np.ascontiguousarray(eta))
    tails = np.exp(-np.abs(ends))  # NumPy's exp and log use vector instructions; numba's do not.
    held = -np.expm1(-np.maximum(ends[0] - ends[1], _NARROWEST))
    logs = np.log((1 + tails[0]) * (1 + tails[1]) / held)
    return LevelTerms(*_level_terms(weights, ends, tails, held, logs))


@kernel
def _ends(outcomes: Array, eta: Array) -> Array:
    """`above` and `beyond`."""
    ends = np.empty((2, len(outcomes)))
    for row in range(len(outcomes)):
        level = outcomes[row]
        ends[0, row] = eta[row, level - 1] if level > 0 else _FAR
        ends[1, row] = eta[row, level] if level < eta.shape[1] else -_FAR
    return ends


@kernel
def _level_terms(weights: Array, ends: Array, tails: Array, held: Array, logs: Array) -> Array:
    out = np.empty((6, len(weights)))
    for row in range(len(weights)):
        above, beyond, weight = ends[0, row], ends[1, row], weights[row]
        sure_above, sure_beyond = 1 / (1 + tails[0, row]), 1 / (1 + tails[1, row])
        lower = tails[0, row] * sure_above if above > 0 else sure_above
        higher = sure_beyond if beyond > 0 else tails[1, row] * sure_beyond
        of_above, of_beyond = tails[0, row] * sure_above**2, tails[1, row] * sure_beyond**2
        share = of_beyond / (of_above + of_beyond + 1e-300)
        push = 1 / held[row] - 1
        stiffness, overlap = push / held[row], max(_NARROWEST - (above - beyond), 0.0)
        parabola = overlap * (push + overlap * stiffness / 2)
        out[0, row] = weight * (logs[row] - min(above, 0.0) + max(beyond, 0.0) + parabola)
        out[1, row] = weight * (higher - lower)
        out[2, row] = weight * (of_above + of_beyond)
        out[3, row] = share
        out[4, row] = -weight * (higher + push + overlap * stiffness)
        out[5, row] = weight * (of_above * share + stiffness)
    return out


@dataclass(frozen=True)
class Cumulative(Family):
    """Its slopes and curvatures are those in X W + b. It predicts a probability for each level."""

    levels: int

    step_cap = 6.0
    metric_names = ("ranked_probability_score", "accuracy", "log_loss")
    flattened_by_noise = True

    def derivatives(self, outcomes: Array, weights: Array, eta: Array) -> Derivatives:
        terms = level_terms(outcomes, weights, self.from_latent(eta))
        return float(terms.loss.sum()), terms.slope, terms.curvature

    def log_likelihood(self, outcomes: Array, eta: Array) -> Array:
        return -level_terms(outcomes, np.ones(len(outcomes)), self.from_latent(eta)).loss

    def probability(self, eta: Array) -> Array:
        higher = np.pad(expit(self.from_latent(eta)), [(0, 0), (1, 1)], constant_values=(1, 0))
        return np.maximum(higher[:, :-1] - higher[:, 1:], 0)

    def start(self, mean: Array) -> Array:
        """The intercept and the widths, from the levels' shares."""
        lower, higher = np.cumsum(mean)[:-1], np.cumsum(mean[::-1])[-2::-1]
        with np.errstate(divide="ignore", invalid="ignore"):
            log_odds = np.log(higher / lower)
            return np.where(np.all(mean > 0), np.append(log_odds[0], -np.diff(log_odds)), np.nan)

    def latent(self, eta: Array) -> Array:
        return eta[:, 0]

    def outcome_sums(self, outcomes: Array, weights: Array) -> tuple[Array, Array]:
        return np.bincount(outcomes, weights, self.levels), np.full(self.levels, weights.sum())

    def heights(self, outcomes: Array) -> Array:
        return outcomes / (self.levels - 1)

    def held_out_log_likelihood(self, outcomes: Array, predicted: Array) -> Array:
        return np.log(np.maximum(predicted[np.arange(len(outcomes)), outcomes], 1e-15))

    def metrics(self, outcomes: Array, weights: Array, predicted: Array) -> dict[str, float | None]:
        """The ranked probability score is the mean squared error of the chances of each level or a lower one."""
        errors = predicted.cumsum(1)[:, :-1] - (outcomes[:, None] <= np.arange(self.levels - 1))
        found = {
            "ranked_probability_score": float(np.average((errors**2).mean(1), weights=weights)),
            "accuracy": float(np.average(predicted.argmax(1) == outcomes, weights=weights)),
        }
        return found | super().metrics(outcomes, weights, predicted)


@dataclass(frozen=True)
class GivenWidths(Cumulative):
    """With the widths held, so that `eta` is X W + b alone."""

    widths: tuple[float, ...]

    def from_latent(self, latent: Array) -> Array:
        return latent[:, None] - np.cumsum([0.0, *self.widths])

    def latent(self, eta: Array) -> Array:
        return eta


class OrderedProblem(Problem):
    """A row's widths are multiplied by its first term. That is 1, unless all its terms were scaled."""

    @property
    def widths(self) -> slice:
        """Their places among the coefficients."""
        family: Any = self.labels.family
        return slice(1, family.levels - 1)

    def log_odds(
        self, coefficients: Array, offsets: Array | None = None, run: slice = slice(0, None)
    ) -> Array:
        offsets = np.zeros(len(self.gamma)) if offsets is None else offsets
        slopes, cuts = np.delete(coefficients, self.widths), np.cumsum([0.0, *coefficients[self.widths]])
        latent = predictor(self.columns, slopes, offsets, self.rows[run], run.start)
        return latent[:, None] - self.features[run, :1] * cuts

    def level_terms(self, eta: Array, run: slice = slice(None)) -> LevelTerms:
        loss = self.labels
        eta = eta if loss.fixed is None else shifted(eta, loss.fixed[run])
        return level_terms(loss.outcomes[run], loss.weights[run], eta)

    def width_terms(self, terms: LevelTerms, run: slice = slice(None)) -> tuple[Array, Array, Array]:
        """To second order, each width acts as a term, and has a slope and a curvature of its own beside that.

        Returns those terms by rows, and the sums of the others.
        """
        level, factor = self.labels.outcomes[run], self.features[run, 0]
        middle = np.arange(1, self.widths.stop, dtype=np.int8)[:, None]
        columns = -factor * ((level > middle) + (level == middle) * terms.share.astype(np.float32))
        slopes = factor * (terms.width_slope + terms.slope * terms.share)
        curvatures = factor**2 * terms.width_curvature
        sums = [np.bincount(level, one, len(middle) + 2)[self.widths] for one in (slopes, curvatures)]
        return columns, sums[0], sums[1]

    def ridge(self, alpha: float) -> Array:
        return np.append(np.zeros(self.widths.stop - 1), super().ridge(alpha))

    def information(self, coefficients: Array) -> Array:
        design, terms, own = self._design(coefficients)
        return design.T @ (design * terms.curvature[:, None]) + np.diag(own)

    def leverages(self, coefficients: Array, inverse: Array) -> Array:
        design, terms, _ = self._design(coefficients)
        return terms.curvature * (design @ inverse * design).sum(1)

    def row_gradients(self, coefficients: Array) -> Array:
        terms, level = self.level_terms(self.log_odds(coefficients)), self.labels.outcomes[:, None]
        middle = np.arange(1, self.widths.stop)
        of_widths = (level == middle) * terms.width_slope[:, None] - (level > middle) * terms.slope[:, None]
        of_terms = self.features * terms.slope[:, None]
        return np.hstack([of_terms[:, :1], self.features[:, :1] * of_widths, of_terms[:, 1:]])

    def _design(self, coefficients: Array) -> tuple[Array, LevelTerms, Array]:
        """The rows by all coefficients' terms, and each coefficient's curvature beside those."""
        terms = self.level_terms(self.log_odds(coefficients))
        columns, _, curvatures = self.width_terms(terms)
        design = np.hstack([self.features[:, :1], columns.T, self.features[:, 1:]], dtype=np.float64)
        return design, terms, np.pad(curvatures, (1, self.features.shape[1] - 1))
