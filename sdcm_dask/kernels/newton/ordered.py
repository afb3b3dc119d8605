"""The Newton step for ordered levels. At each point the levels' widths become terms, and the rest is as for a logit."""

import numpy as np

from sdcm_dask.kernels.family import Derivatives
from sdcm_dask.kernels.newton.expansion import Expansion
from sdcm_dask.kernels.newton.lanes import Lane
from sdcm_dask.kernels.ordered import OrderedProblem
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.kernels.threads import Chunks, totals

Array = np.ndarray


class OrderedExpansion(Expansion):
    problem: OrderedProblem

    def __init__(self, problem: OrderedProblem, chunks: Chunks) -> None:
        super().__init__(problem, chunks)
        self.widths, columns = problem.widths, self.columns
        self.columns = np.empty((len(columns) + self.widths.stop - 1, columns.shape[1]), np.float32)
        self.columns[0], self.columns[self.widths.stop :] = columns[0], columns[1:]
        self._of_widths: dict[tuple[int, int], tuple[Array, Array]] = {}

    def at(
        self, penalty: Penalty, coefficients: Array, offsets: Array, cut_laplacian: Array
    ) -> Lane[Expansion]:
        self.coefficients, self.offsets = coefficients, offsets
        yield from super().at(penalty, coefficients, offsets, cut_laplacian)
        self._own = totals([sums for _, sums in sorted(self._of_widths.items(), key=lambda item: item[0])])
        slopes, curvatures = self._own
        self.coefficient_gradient[self.widths] += slopes
        self.reduced_gradient[self.widths] += slopes
        self.schur[self.widths, self.widths] += np.diag(curvatures)
        return self

    def _expand_loss(self, coefficients: Array, offsets: Array, rows: slice) -> Derivatives:
        terms = self.problem.level_terms(self.problem.log_odds(coefficients, offsets, rows), rows)
        self.columns[self.widths, rows], slopes, curvatures = self.problem.width_terms(terms, rows)
        self._of_widths[rows.start, rows.stop] = slopes, curvatures
        return float(terms.loss.sum()), terms.slope, terms.curvature

    def _measures(self, on_coefficients: Array, on_offsets: Array) -> list[tuple]:
        """The barriers' curvature doubles if a width shrinks by a quarter."""
        self._step = on_coefficients, on_offsets
        moves, (slopes, curvatures) = on_coefficients[self.widths], self._own
        largest = 2 * np.abs(moves / np.maximum(self.coefficients[self.widths], 1e-12)).max(initial=0)
        return [
            *super()._measures(on_coefficients, on_offsets),
            (largest, slopes @ moves, curvatures @ moves**2),
        ]

    def _moved_loss(self, length: float) -> float:
        problem, (on_coefficients, on_offsets) = self.problem, self._step
        point = self.coefficients + length * on_coefficients, self.offsets + length * on_offsets
        parts = self.chunks.map(
            lambda _, rows: problem.level_terms(problem.log_odds(*point, rows), rows).loss.sum()
        )
        return float(sum(parts))
