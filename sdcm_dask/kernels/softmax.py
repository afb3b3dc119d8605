"""The family of a label with several classes, as the trees see it: `eta` has each row's classes one after the other."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, softmax

from sdcm_dask.kernels.family import Derivatives, Family

Array = np.ndarray


@dataclass(frozen=True)
class Softmax(Family):
    """An outcome is the number of a class. The curvatures are the diagonal of each row's."""

    classes: int

    def from_latent(self, latent: Array) -> Array:
        return latent.reshape(-1, self.classes)

    def derivatives(self, outcomes: Array, weights: Array, eta: Array) -> Derivatives:
        logs, chosen = log_softmax(self.from_latent(eta), axis=1), (np.arange(len(outcomes)), outcomes)
        probability = np.exp(logs)
        slope = weights[:, None] * probability
        curvature = slope * (1 - probability)
        slope[chosen] -= weights
        return -float(weights @ logs[chosen]), slope.ravel(), curvature.ravel()

    def log_likelihood(self, outcomes: Array, eta: Array) -> Array:
        return log_softmax(self.from_latent(eta), axis=1)[np.arange(len(outcomes)), outcomes]

    def probability(self, eta: Array) -> Array:
        return softmax(self.from_latent(eta), axis=1)

    def start(self, mean: Array) -> Array:
        return np.log(mean)

    def metrics(self, outcomes: Array, weights: Array, predicted: Array) -> dict[str, float | None]:
        own = np.maximum(predicted[np.arange(len(outcomes)), outcomes], 1e-15)
        loss = -float(np.average(np.log(own), weights=weights))
        accuracy = float(np.average(predicted.argmax(1) == outcomes, weights=weights))
        return {"accuracy": accuracy, "log_loss": loss, "rho_squared": 1 - loss / float(np.log(self.classes))}
