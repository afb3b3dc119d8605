"""The family of yes/no outcomes, which are 1 and 0. Its linear predictor is the log-odds."""

import numpy as np

from sdcm_dask.kernels.exponential import exponentiate, log_one_plus
from sdcm_dask.kernels.family import Derivatives, Family
from sdcm_dask.kernels.jit import vector_kernel

Array = np.ndarray

METRICS = ["accuracy", "roc_auc", "average_precision", "log_loss"]


class Logistic(Family):
    step_cap = 6.0
    metric_names = tuple(METRICS)
    flattened_by_noise = True

    def derivatives(self, outcomes: Array, weights: Array, eta: Array) -> Derivatives:
        exponentiate(tail := np.copysign(eta, -1.0, dtype=np.float64))
        return _derivatives(outcomes, weights, eta, tail, log_one_plus(tail))

    def log_likelihood(self, outcomes: Array, eta: Array) -> Array:
        return np.minimum((2 * outcomes - 1) * eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def probability(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(-np.maximum(eta, -700)))

    def start(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean))) if 0 < mean < 1 else np.nan

    def heights(self, outcomes: Array) -> Array:
        return outcomes

    def tallies(self, outcomes: Array, constant: Array) -> tuple[Array, Array]:
        """The positives and the labels."""
        return outcomes, np.ones(len(outcomes))

    def usual_tally(self, mean: float) -> float:
        return mean

    def held_out_log_likelihood(self, outcomes: Array, predicted: Array) -> Array:
        return np.log(np.maximum(np.where(outcomes, predicted, 1 - predicted), 1e-15))

    def metrics(self, outcomes: Array, weights: Array, predicted: Array) -> dict[str, float | None]:
        """The `METRICS`. Those that rank are None unless both outcomes occur."""
        from sklearn.metrics import average_precision_score, roc_auc_score  # Workers never load it.

        both = outcomes.any() and not outcomes.all()
        ranking = [
            float(score(outcomes, predicted, sample_weight=weights)) if both else None
            for score in (roc_auc_score, average_precision_score)
        ]
        accuracy = float(np.average((predicted >= 0.5) == outcomes, weights=weights))
        others = dict(zip(METRICS, [accuracy, *ranking], strict=False))
        return others | super().metrics(outcomes, weights, predicted)


LOGISTIC = Logistic()


@vector_kernel
def _derivatives(outcomes: Array, weights: Array, eta: Array, tail: Array, softplus: Array) -> Derivatives:
    """`tail` is exp(-|eta|), and `softplus` is log(1 + tail)."""
    value = 0.0
    slope = np.empty(len(eta))
    curvature = np.empty(len(eta))
    for k in range(len(eta)):
        sign, likelier = 2.0 * outcomes[k] - 1, 1 / (1 + tail[k])
        margin, other = sign * eta[k], tail[k] * likelier
        is_wrong = margin <= 0  # As a factor, since a branch on it could not be predicted.
        value += weights[k] * (softplus[k] - is_wrong * margin)
        slope[k] = -sign * weights[k] * (other + is_wrong * (likelier - other))
        curvature[k] = weights[k] * likelier * other
    return value, slope, curvature
