"""Weighted k-means for a few thousand points, which may coincide."""

import numpy as np

_SEEDINGS = 10
_LLOYD_STEPS = 30


def k_means(points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The centres of weighted k-means, the best of several k-means++ seedings."""
    best, least = points[:count], np.inf
    for _ in range(_SEEDINGS):
        centres, nearest = scattered(points, weights, count, rng), np.full(len(points), -1)
        for _ in range(_LLOYD_STEPS):
            before, nearest = nearest, squared_distances(points, centres).argmin(1)
            if np.array_equal(before, nearest):
                break
            members = (nearest == np.arange(count)[:, None]) * weights
            mass = members.sum(1, keepdims=True)
            np.divide(members @ points, mass, out=centres, where=mass > 0)
        if (cost := weights @ squared_distances(points, centres).min(1)) < least:
            best, least = centres, cost
    return best


def scattered(points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """k-means++: random points, each likelier the further it is from those before."""
    centres, chances = points[:0], weights
    for _ in range(count):
        centres = np.vstack([centres, points[rng.choice(len(points), p=chances / chances.sum())]])
        chances = weights * (squared_distances(points, centres).min(1) + 1e-12)
    return centres


def squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.maximum((points**2).sum(1)[:, None] - 2 * points @ centres.T + (centres**2).sum(1), 0)
