"""What the package needs to know about a kind of outcome, and the losses that the solver minimises."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

_POINTS, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_MASSES = _MASSES / _MASSES.sum()

Derivatives = tuple[float, np.ndarray, np.ndarray]
"""A loss summed over rows, then each row's first and second derivative in the linear predictor `eta`."""


def shifted(eta: np.ndarray, change: np.ndarray) -> np.ndarray:
    """`eta` plus a change for each row. A row may have several predictors, and one change then moves them all."""
    return np.asarray((eta.T + change.T).T)


class Family(ABC):
    """The distribution of an outcome given its linear predictor `eta`, as in a generalised linear model."""

    step_cap = np.inf
    """The furthest that one Newton step may move an offset."""
    metric_names: tuple[str, ...] = ("log_loss",)
    ridges: tuple[float, ...] = (1, 3, 10, 30, 100, 300, 1000, 3000)
    """Those that a calibration tries on the coefficients, where labels are few."""
    is_quadratic = False
    """Whether one exact Newton step reaches the optimum."""
    has_dispersion = False
    """Whether the outcomes may vary more, or less, than the loss assumes."""
    flattened_by_noise = False
    """Whether noise in `eta` that the model does not know makes its coefficients smaller, as it does a logit's."""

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

    def latent(self, eta: np.ndarray) -> np.ndarray:
        """X W + b, where a row has several predictors that differ only by constants."""
        return eta

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        """The predictors that the solver's problem has, where this family stands for that problem's."""
        return latent

    def outcome_sums(self, outcomes: np.ndarray, weights: np.ndarray) -> tuple[Any, Any]:
        """Their quotient is the mean that `start` takes."""
        return (weights * outcomes).sum(), weights.sum()

    def firmness(self, outcomes: np.ndarray, weights: np.ndarray) -> float:
        """How many yes/no labels would hold their offsets about as firmly as these outcomes do."""
        return float(weights.sum())

    def heights(self, outcomes: np.ndarray) -> np.ndarray:
        """0 for the lowest outcome that there can be, 1 for the highest, and a number between them for any other."""
        return np.full(len(outcomes), 0.5)

    def tallies(self, outcomes: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the trees' columns add up: how far each outcome lies above a `constant` eta, and what it weighs."""
        _, slope, curvature = self.derivatives(outcomes, np.ones(len(outcomes)), constant)
        return -slope, curvature

    def usual_tally(self, mean: Any) -> float:
        """The quotient of the summed `tallies` of outcomes with this mean."""
        return 0.0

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
    def is_quadratic(self) -> bool:
        return self.family.is_quadratic

    @property
    def amounts(self) -> np.ndarray:
        """How much each row weighs in the loss."""
        return self.weights

    @property
    def firmness(self) -> float:
        return self.family.firmness(self.outcomes, self.weights)

    def probability(self, eta: np.ndarray) -> np.ndarray:
        return self.family.probability(eta)

    def outcome_sums(self) -> tuple[Any, Any]:
        """Their quotient is the mean outcome."""
        return self.family.outcome_sums(self.outcomes, self.weights)

    def predictions(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What `Family.metrics` takes, and the row of each."""
        return self.outcomes, self.weights, probability, np.arange(len(probability))

    def bent(self, eta: np.ndarray, changes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """How each row's slope moves with each small change in `eta`."""
        curvature = self.derivatives(eta)[2]
        return (curvature * self.family.latent(change) for change in changes)

    def variance_surplus(self, eta: np.ndarray) -> np.ndarray:
        """The variance that the model gives each row's slope, less that slope's square."""
        _, slope, curvature = self.derivatives(eta)
        return self.weights * curvature - slope**2

    def derivatives(self, eta: np.ndarray, rows: slice = slice(None)) -> Derivatives:
        outcomes, weights = self.outcomes[rows], self.weights[rows]
        if self.fixed is not None:
            eta = shifted(eta, self.fixed[rows])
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

    @property
    def is_quadratic(self) -> bool:
        return True

    def derivatives(self, eta: np.ndarray, rows: slice = slice(None)) -> Derivatives:
        slope = self.curvature[rows] * eta - self.right_side[rows]
        return float((slope - self.right_side[rows]) @ eta) / 2, slope, self.curvature[rows]
