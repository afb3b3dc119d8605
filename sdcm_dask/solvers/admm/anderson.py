"""Anderson acceleration of a fixed-point map whose state is spread over the blocks and the consensus.

Every holder of a piece of the state keeps a `History` of it. Only inner products travel.
"""

from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.kernels.newton.mixing import DEPTH, combined, halved, halved_product


class History(NamedTuple):
    """The latest changes of the map's output, and its residuals.

    Both shrink as the iteration converges, so single precision holds the changes well enough, and half of that the
    residuals, which only choose the weights. No array changes once it is here, so a worker that is short of memory
    writes each to disk at most once.
    """

    changes: tuple[np.ndarray, ...] = ()
    residuals: tuple[np.ndarray, ...] = ()

    @classmethod
    def restored(cls, saved: Any) -> "History":
        """From a checkpoint, in which tuples have become lists."""
        return cls(*map(tuple, saved))

    def changed(self, change: np.ndarray) -> "History":
        return self._replace(changes=(*self.changes, np.ascontiguousarray(change, np.float32))[-DEPTH:])

    def added(self, weights: np.ndarray, output: np.ndarray) -> np.ndarray:
        """A new array: the `output` plus the last changes, each times its weight."""
        return combined(output, self.changes[len(self.changes) - len(weights) :], weights)

    def compared(self, residual: np.ndarray, used: int) -> tuple["History", np.ndarray]:
        """Remember a residual, and give its inner product with the earlier ones and, last, with itself.

        The latest mixing `used` so many changes. The residuals before those are forgotten.
        """
        residuals = (*self.residuals[-used - 1 :], halved(residual).ravel())
        products = np.array([halved_product(residuals[-1], older) for older in residuals])
        return History(self.changes, residuals[-DEPTH:]), products


def mixing_weights(gram: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' Gram matrix grown by the newest one's `products`, and the weights of the changes to take away.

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
