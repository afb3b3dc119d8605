"""The family of counts. Its linear predictor is the log of the rate: the mean count for one unit of exposure."""

import numpy as np
from scipy.special import gammaln, xlogy

from sdcm_dask.kernels.family import Derivatives, Family

Array = np.ndarray

_LARGEST_ETA = 300.0
_FIRMNESS = 4.0  # The loss's curvature is about the count, and that of an even yes/no label is a quarter.


def count_outcomes(counts: Array, exposures: Array) -> Array:
    """A row for each count: itself, its exposure, and the part of its log-likelihood that no rate changes."""
    return np.column_stack([counts, exposures, xlogy(counts, exposures) - gammaln(counts + 1)])


class Poisson(Family):
    """Its outcomes are `count_outcomes`, and it predicts rates."""

    step_cap = 3.0
    metric_names = ("deviance_explained", "deviance", "log_loss")
    has_dispersion = True

    def derivatives(self, outcomes: Array, weights: Array, eta: Array) -> Derivatives:
        counts, exposures, constants = outcomes.T
        expected = exposures * self.probability(eta)
        loss = np.einsum("i,i->", weights, expected - counts * eta - constants)
        return float(loss), weights * (expected - counts), weights * expected

    def log_likelihood(self, outcomes: Array, eta: Array) -> Array:
        counts, exposures, constants = outcomes.T
        return counts * eta - exposures * self.probability(eta) + constants

    def probability(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, _LARGEST_ETA))

    def start(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(mean)

    def outcome_sums(self, outcomes: Array, weights: Array) -> tuple[float, float]:
        return weights @ outcomes[:, 0], weights @ outcomes[:, 1]

    def firmness(self, outcomes: Array, weights: Array) -> float:
        return _FIRMNESS * float(weights @ outcomes[:, 0])

    def heights(self, outcomes: Array) -> Array:
        return (outcomes[:, 0] > 0) / 2

    def held_out_log_likelihood(self, outcomes: Array, predicted: Array) -> Array:
        return self.log_likelihood(outcomes, np.log(np.maximum(predicted, 1e-300)))

    def metrics(self, outcomes: Array, weights: Array, predicted: Array) -> dict[str, float | None]:
        """The mean deviance, and the share of that of one common rate which is gone."""
        counts, exposures, _ = outcomes.T

        def deviance(rates: Array) -> float:
            expected = np.maximum(rates * exposures, 1e-300)
            return 2 * float(
                np.average(xlogy(counts, counts / expected) - counts + expected, weights=weights)
            )

        own, common = deviance(predicted), deviance(np.divide(*self.outcome_sums(outcomes, weights)))
        found = {"deviance_explained": 1 - own / common if common > 1e-12 else None, "deviance": own}
        return found | super().metrics(outcomes, weights, predicted)


POISSON = Poisson()
