"""What fitting any of the models gives. A model without latent classes has one class."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.logistic import sigmoid
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Solution


def mixture(membership: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """sum_t q(z=t) sigmoid(eta_t)."""
    return np.minimum((membership * sigmoid(eta)).sum(0), 1.0)


class BlockFit(NamedTuple):
    """A block's offsets and class probabilities, each classes by nodes."""

    offsets: np.ndarray
    membership: np.ndarray

    def probability(
        self, terms: np.ndarray, coefficients: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        """Of the nodes `rows`, whose terms are given."""
        eta = np.einsum("ij,tj->ti", terms, coefficients) + self.offsets[:, rows]
        return mixture(self.membership[:, rows], eta)


class Fitted(NamedTuple):
    coefficients: np.ndarray
    """Classes by terms, on the standardised scale, with the intercept first."""
    blocks: list[Handle]
    """A `BlockFit` for each block."""
    shares: np.ndarray
    """The classes' shares of the nodes."""
    objective: float = float("nan")
    converged: bool = False
    history: tuple[dict[str, float], ...] = ()
    """A row for each round, with at least `round`, `objective` and `seconds`."""
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, tasks: Tasks, solution: Solution) -> "Fitted":
        blocks = tasks.map("one-class", _one_class, solution.offsets)
        facts = solution.objective, solution.converged, tuple(solution.history)
        return cls(solution.coefficients[None], blocks, np.ones(1), *facts)

    def point(self, tasks: Tasks, which: int = 0) -> Point:
        """One class, as a start for the solver."""
        return Point(self.coefficients[which], tasks.map("take-class", _offsets, self.blocks, which=which))


def _one_class(offsets: np.ndarray) -> BlockFit:
    return BlockFit(offsets[None], np.ones((1, len(offsets)), np.float32))


def _offsets(fit: BlockFit, which: int) -> np.ndarray:
    return fit.offsets[which]
