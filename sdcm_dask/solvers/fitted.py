"""What fitting any of the models gives. A model without latent classes has one class."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.problem import predictor
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, Solution


class BlockFit(NamedTuple):
    """A block's offsets and class probabilities, each classes by nodes. Offsets may be by alternatives too."""

    offsets: np.ndarray
    membership: np.ndarray

    def padded(self, size: int, shares: np.ndarray) -> "BlockFit":
        """With more nodes at the end, up to `size`. They have no offsets, and the shares as their membership."""
        if not (more := size - self.offsets.shape[1]):
            return self
        membership = np.tile(shares[:, None], more).astype(self.membership.dtype)
        return BlockFit(
            np.pad(self.offsets, [(0, 0), (0, more), (0, 0)][: self.offsets.ndim]),
            np.hstack([self.membership, membership]),
        )

    def log_odds(self, terms: np.ndarray, coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """X W + b in each class for the nodes `rows`, whose `terms` are given."""
        pairs = zip(coefficients, self.offsets, strict=True)
        return np.array([predictor(terms.T, w, offsets, rows) for w, offsets in pairs])

    def mixed(self, each: np.ndarray, nodes: np.ndarray | slice) -> np.ndarray:
        """The mean of `each` class's values for rows of these `nodes`. Rounding cannot lift it above them all."""
        if len(each) == 1:
            return each[0]
        own = self.membership[:, nodes]
        return np.minimum(np.einsum("ts,ts...->s...", own / own.sum(0, dtype=np.float64), each), each.max(0))

    def by_class(self, problem: AnyProblem, coefficients: np.ndarray) -> np.ndarray:
        """The probabilities of a problem's rows in each class."""
        pairs = zip(coefficients, self.offsets, strict=True)
        return np.array([problem.labels.probability(problem.log_odds(w, offsets)) for w, offsets in pairs])

    def probability(self, problem: AnyProblem, coefficients: np.ndarray) -> np.ndarray:
        return self.mixed(self.by_class(problem, coefficients), problem.rows)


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
    unbounded: bool = False
    """Whether the objective was found to have no finite optimum."""
    starts: tuple[float, ...] = ()
    """The score of each start that ran to its end."""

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
