"""The family of continuous outcomes. Its loss is half the squared error of the standardised outcome."""

from dataclasses import dataclass

import numpy as np

from sdcm_dask.kernels.family import Derivatives, Family

Array = np.ndarray

_FIRMNESS = 4.0  # The loss's curvature is 1, and that of an even yes/no label is a quarter.


@dataclass(frozen=True)
class Gaussian(Family):
    """`eta` is the mean in units of `scale`. Outcomes and predictions are in the user's units."""

    scale: float = 1.0

    metric_names = ("r_squared", "rmse", "mean_absolute_error", "log_loss")
    is_quadratic = True
    has_dispersion = True

    def derivatives(self, outcomes: Array, weights: Array, eta: Array) -> Derivatives:
        gaps = eta - outcomes / self.scale
        slope = weights * gaps
        return float(np.einsum("i,i->", slope, gaps)) / 2, slope, weights

    def log_likelihood(self, outcomes: Array, eta: Array) -> Array:
        return -((eta - outcomes / self.scale) ** 2) / 2

    def probability(self, eta: Array) -> Array:
        return self.scale * eta

    def start(self, mean: Array) -> Array:
        return mean / self.scale

    def firmness(self, outcomes: Array, weights: Array) -> float:
        return _FIRMNESS * float(weights.sum())

    def metrics(self, outcomes: Array, weights: Array, predicted: Array) -> dict[str, float | None]:
        """The log loss is that of normal errors whose variance is the mean squared error."""
        errors = outcomes - predicted
        squared = float(np.average(errors**2, weights=weights))
        variance = float(np.average((outcomes - np.average(outcomes, weights=weights)) ** 2, weights=weights))
        return {
            "r_squared": 1 - squared / variance if variance else None,
            "rmse": squared**0.5,
            "mean_absolute_error": float(np.average(np.abs(errors), weights=weights)),
            "log_loss": normal_log_loss(squared),
        }


def normal_log_loss(mean_square: float) -> float:
    return float(np.log(2 * np.pi * max(mean_square, 1e-300)) + 1) / 2
