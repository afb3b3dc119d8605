"""When the solver stops."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.newton.expansion import damped

MANY_NODES = 100_000  # Among so many, the slowest offset is a hundred times as far off as the typical one.


class OffsetSteps(NamedTuple):
    """How far offsets would move on their own: the largest step, and the sum of so many nodes' squares."""

    largest: float
    squares: float
    nodes: int

    @property
    def typical(self) -> float:
        """The root mean square."""
        return float(np.sqrt(self.squares / max(self.nodes, 1)))

    @classmethod
    def joined(cls, parts: list["OffsetSteps"]) -> "OffsetSteps":
        largest, squares, nodes = zip(*parts, strict=True)
        return cls(max(largest), sum(squares), sum(nodes))


class Stop(NamedTuple):
    """Stop when no offset, nor the coefficients, would move the log-odds by more than `tol` on their own.

    Offsets that only feed sums or regressions, or are noisy anyway, are `summed`. On a large graph their steps then
    count by their root mean square.
    """

    tol: float
    max_rounds: int
    summed: bool = False

    def offset_residual(self, steps: OffsetSteps) -> float:
        if not self.summed or steps.nodes < MANY_NODES:
            return steps.largest
        return min(steps.largest, steps.typical)


def coefficient_step(gradient: np.ndarray, schur: np.ndarray) -> float:
    """How far W's own Newton step would move the log-odds, as a root mean square."""
    if not len(gradient):
        return 0.0
    matrix = damped(schur)
    return float(np.sqrt(max(gradient @ np.linalg.solve(matrix, gradient), 0) / (matrix[0, 0] + 1e-6)))
