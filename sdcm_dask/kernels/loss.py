"""Losses of the rows' log-odds `eta`. Each gives, for a slice of its rows, a value and two derivatives."""

from typing import NamedTuple

import numpy as np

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

    def value(self, eta: np.ndarray, rows: slice) -> float:
        signs, weights = self.signs[rows], self.weights[rows]
        return -sum(mass * float(weights @ log_likelihood(signs, at)) for mass, at in self._points(eta, rows))

    def derivatives(self, eta: np.ndarray, rows: slice) -> Derivatives:
        signs = self.signs[rows]
        value, slope, curvature = 0.0, np.zeros(len(eta)), np.zeros(len(eta))
        for mass, at in self._points(eta, rows):
            weights, margin = mass * self.weights[rows], signs * at
            tail = np.exp(-np.abs(margin))
            share = weights / (1 + tail)
            value += float(weights @ (np.log1p(tail) - np.minimum(margin, 0)))
            slope -= signs * share * np.exp(-np.maximum(margin, 0))
            curvature += share * tail / (1 + tail)
        return value, slope, curvature


class Quadratic(NamedTuple):
    """sum w (eta - target)^2 / 2, with which the solver solves linear systems on the graph."""

    targets: np.ndarray
    weights: np.ndarray

    def value(self, eta: np.ndarray, rows: slice) -> float:
        return self.derivatives(eta, rows)[0]

    def derivatives(self, eta: np.ndarray, rows: slice) -> Derivatives:
        error = eta - self.targets[rows]
        slope = self.weights[rows] * error
        return float(slope @ error) / 2, slope, self.weights[rows]
