"""Anderson acceleration of a fixed-point map whose state is spread over the blocks and the consensus.

Every holder of a piece of the state keeps a `AndersonMemory` of it. Only inner products travel.
"""

from typing import NamedTuple

import numpy as np

DEPTH = 5


class AndersonMemory(NamedTuple):
    """The map's latest output, the differences between its earlier outputs, and its residuals.

    The last two shrink as the iteration converges, so single precision holds them well enough.
    """

    output: np.ndarray | None = None
    differences: tuple[np.ndarray, ...] = ()
    residuals: tuple[np.ndarray, ...] = ()

    def mixed(self, output: np.ndarray, weights: np.ndarray) -> tuple["AndersonMemory", np.ndarray]:
        """Remember a new output, and combine the last ones: `weights` multiply the last differences."""
        differences = list(self.differences)
        if self.output is not None:
            differences.append((output - self.output).astype(np.float32))
        differences = differences[len(differences) - len(weights) :]
        correction = np.zeros(output.shape, np.float32)
        for weight, difference in zip(weights.astype(np.float32), differences, strict=True):
            correction += weight * difference
        kept = tuple(differences[-(DEPTH - 1) :])
        return AndersonMemory(
            output, kept, tuple(self.residuals[-len(weights) - 1 :][-DEPTH:])
        ), output - correction

    def compared(self, residual: np.ndarray) -> tuple["AndersonMemory", np.ndarray]:
        """Remember a new residual, and give its inner product with each remembered one, itself last."""
        residuals = (*self.residuals, residual.astype(np.float32).ravel())
        newest = residuals[-1].astype(np.float64)
        return self._replace(residuals=residuals), np.array([newest @ older for older in residuals])


def mixing_weights(gram: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' Gram matrix grown by the newest one's `products`, and the weights for `AndersonMemory.mixed`.

    The history starts afresh when the residual has doubled.
    """
    size = len(products)
    grown = np.empty((size, size))
    grown[:-1, :-1] = gram[len(gram) - size + 1 :, len(gram) - size + 1 :]
    grown[-1] = grown[:, -1] = products
    norms = np.sqrt(np.diag(grown))
    if norms[-1] > 2 * norms.min() or not norms.all():
        return grown[-1:, -1:], np.empty(0)
    shares = np.linalg.solve(grown / np.outer(norms, norms) + 1e-8 * np.eye(size), 1 / norms) / norms
    return grown, np.cumsum(shares / shares.sum())[:-1]
