"""What the package needs to know about a kind of outcome, and the losses that the solver minimises."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

_POINTS, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_MASSES = _MASSES / _MASSES.sum()

Derivatives = tuple[float, np.ndarray, np.ndarray]
"""A loss summed over rows, then each row's first and second derivative in the linear predictor `eta`."""


class Family(ABC):
    """The distribution of an outcome given its linear predictor `eta`, as in a generalised linear model."""

    step_cap = np.inf
    """The furthest that one Newton step may move an offset."""
    metric_names: tuple[str, ...] = ("log_loss",)
    ridges: tuple[float, ...] = (1, 3, 10, 30, 100, 300, 1000, 3000)
    """Those that a calibration tries on the coefficients, where labels are few."""

    @abstractmethod
    def derivatives(self, outcomes: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> Derivatives:
        """The weighted negative log-likelihood, with its derivatives."""

    @abstractmethod
    def log_likelihood(self, outcomes: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log-likelihood of each outcome."""

    @abstractmethod
    def probability(self, eta: np.ndarray) -> np.ndarray:
        """The expected outcome, which for a yes/no outcome is the probability of yes."""

    @abstractmethod
    def start(self, mean: Any) -> Any:
        """The `eta` that has this mean, which is the best intercept. It is not finite if there is none."""

    def held_out_log_likelihood(self, outcomes: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Of each outcome, from its value of `probability`."""
        return self.log_likelihood(outcomes, self.start(predicted))

    def metrics(
        self, outcomes: np.ndarray, weights: np.ndarray, predicted: np.ndarray
    ) -> dict[str, float | None]:
        """The `metric_names`: how well the values of `probability` predict held-out outcomes."""
        return {
            "log_loss": -float(np.average(self.held_out_log_likelihood(outcomes, predicted), weights=weights))
        }


class Loss(NamedTuple):
    """A family's loss on observed rows. With `spread`, it is averaged over normal noise of that size in `eta`."""

    family: Family
    outcomes: np.ndarray
    weights: np.ndarray
    spread: np.ndarray | None = None
    fixed: np.ndarray | None = None
    """Added to each row's `eta`."""

    @property
    def step_cap(self) -> float:
        return self.family.step_cap

    @property
    def tilt(self) -> float:
        return 0.0

    @property
    def amounts(self) -> np.ndarray:
        """How much each row weighs in the loss."""
        return self.weights

    def probability(self, eta: np.ndarray) -> np.ndarray:
        return self.family.probability(eta)

    def outcome_sums(self) -> tuple[float, float]:
        """Their quotient is the mean outcome."""
        return (self.weights * self.outcomes).sum(), self.weights.sum()

    def predictions(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What `Family.metrics` takes, and the row of each."""
        return self.outcomes, self.weights, probability, np.arange(len(probability))

    def bent(self, eta: np.ndarray, changes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """How each row's slope moves with each small change in `eta`."""
        curvature = self.derivatives(eta)[2]
        return (curvature * change for change in changes)

    def variance_surplus(self, eta: np.ndarray) -> np.ndarray:
        """The variance that the model gives each row's slope, less that slope's square."""
        _, slope, curvature = self.derivatives(eta)
        return self.weights * curvature - slope**2

    def derivatives(self, eta: np.ndarray, rows: slice = slice(None)) -> Derivatives:
        outcomes, weights = self.outcomes[rows], self.weights[rows]
        if self.fixed is not None:
            eta = eta + self.fixed[rows]
        if self.spread is None:
            return self.family.derivatives(outcomes, weights, eta)
        value = 0.0
        slope = np.zeros(len(eta))
        curvature = np.zeros(len(eta))
        for point, mass in zip(_POINTS, _MASSES, strict=True):
            part = self.family.derivatives(outcomes, mass * weights, eta + point * self.spread[rows])
            value += part[0]
            slope += part[1]
            curvature += part[2]
        return value, slope, curvature


class Quadratic(NamedTuple):
    """sum (curvature eta^2 / 2 - right_side eta) + tilt . W, whose minimum solves a linear system."""

    right_side: np.ndarray
    curvature: np.ndarray
    tilt: np.ndarray | float = 0.0
    step_cap: float = np.inf

    def derivatives(self, eta: np.ndarray, rows: slice = slice(None)) -> Derivatives:
        slope = self.curvature[rows] * eta - self.right_side[rows]
        return float((slope - self.right_side[rows]) @ eta) / 2, slope, self.curvature[rows]
