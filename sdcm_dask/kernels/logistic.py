"""Losses of the rows' log-odds `eta`. Each gives, for a slice of its rows, a value and two derivatives."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import vector_kernel

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_MASSES = _MASSES / _MASSES.sum()

Derivatives = tuple[float, np.ndarray, np.ndarray]


def sigmoid(eta: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.maximum(eta, -700)))


def log_likelihood(signs: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """log P(label), for labels of 1 or -1."""
    margin = signs * eta
    return np.minimum(margin, 0) - np.log1p(np.exp(-np.abs(margin)))


class Logistic(NamedTuple):
    """sum w log(1 + exp(-y eta)); with `spread`, its expectation when eta has normal noise of that deviation."""

    signs: np.ndarray
    weights: np.ndarray
    spread: np.ndarray | None = None

    def _points(self, eta: np.ndarray, rows: slice) -> list[tuple[float, np.ndarray]]:
        if self.spread is None:
            return [(1.0, eta)]
        return [(mass, eta + node * self.spread[rows]) for node, mass in zip(_NODES, _MASSES, strict=True)]

    def derivatives(self, eta: np.ndarray, rows: slice) -> Derivatives:
        value, slope, curvature = 0.0, np.zeros(len(eta)), np.zeros(len(eta))
        for mass, at in self._points(eta, rows):
            tail = np.exp(np.copysign(at, -1))  # NumPy's exp and log use vector instructions; numba's do not.
            value += _add_logistic(
                self.signs[rows], self.weights[rows], mass, at, tail, np.log1p(tail), slope, curvature
            )
        return value, slope, curvature


@vector_kernel
def _add_logistic(
    signs: np.ndarray,
    weights: np.ndarray,
    mass: float,
    eta: np.ndarray,
    tail: np.ndarray,
    softplus: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> float:
    """Add to the derivatives, and return the value. `tail` is exp(-|eta|), and `softplus` is log(1 + tail)."""
    value = 0.0
    for k in range(len(eta)):
        margin, weight, likelier = signs[k] * eta[k], mass * weights[k], 1 / (1 + tail[k])
        other = tail[k] * likelier
        value += weight * (softplus[k] - min(margin, 0.0))
        slope[k] -= signs[k] * weight * (other if margin > 0 else likelier)
        curvature[k] += weight * likelier * other
    return value


class Quadratic(NamedTuple):
    """sum w (eta - target)^2 / 2, with which the solver solves linear systems on the graph."""

    targets: np.ndarray
    weights: np.ndarray

    def derivatives(self, eta: np.ndarray, rows: slice) -> Derivatives:
        error = eta - self.targets[rows]
        slope = self.weights[rows] * error
        return float(slope @ error) / 2, slope, self.weights[rows]
