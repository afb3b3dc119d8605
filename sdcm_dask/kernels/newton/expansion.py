"""One inexact Newton step on a block: preconditioned conjugate gradients, then a line search.

The Hessian is H = M - N, where N = 2 lam A holds the inner edges and M all the rest. M is diagonal on the
offsets, so its Schur complement on W inverts it exactly, and it is the preconditioner. M p follows from
the recurrence of p, which leaves one sparse product and two passes over X for each iteration.
One direction is much flatter than M knows: the intercept up, and every offset down. The preconditioner adds an exact
step along it, and where iterations are slow, one for the block's aggregates.
The iteration's vectors are of single precision: the step is inexact anyway, and the gradient is of double.
"""

from collections.abc import Callable

import numpy as np

from sdcm_dask.kernels import dense
from sdcm_dask.kernels.aggregates import CoarseLevel, add_to_direction, scaled_sums
from sdcm_dask.kernels.family import Derivatives
from sdcm_dask.kernels.newton import passes
from sdcm_dask.kernels.newton.lanes import Lane, Product
from sdcm_dask.kernels.problem import Penalty, Problem, predictor
from sdcm_dask.kernels.threads import Chunks, totals

MOST_ITERATIONS = 1000
_STIFFNESS = 100
_FLATTEST = (
    1e-3  # Of the curvature on the nodes. Along a flatter direction, single precision gives only noise.
)
_SAFE_CHANGE = 0.5  # If no log-odds change by more, no curvature doubles, and the full step descends.


def damped(matrix: np.ndarray) -> np.ndarray:
    """A positive semi-definite matrix, made safe to invert."""
    return matrix + np.diag(passes.DAMPING * (np.diag(matrix) + 1))


def stiffest(node_curvature: float, nodes: int) -> float:
    """The most that a diagonal counts for in an offset's own step.

    Stiff edges would hide an error that neighbours share, so it is a multiple of the mean curvature without the edges.
    """
    return _STIFFNESS * max(node_curvature / nodes, 1e-3)


def step_length(measures: list[tuple], descent: float, rise: Callable[[float], float]) -> float:
    """Armijo's rule. Only the loss departs from the quadratic model, so only its `rise` is computed again.

    Each chunk's `measures` are the step's largest change of log-odds, and the loss's two derivatives along it.
    """
    (largest, slope, curvature), length = np.array(measures).T, 1.0
    while length * largest.max() > _SAFE_CHANGE:
        rest = -length * (descent + slope.sum()) + length**2 * (descent - curvature.sum()) / 2
        if rise(length) + rest <= -0.1 * length * descent:
            break
        length /= 2
    return length


class Expansion:
    """A block's objective to second order at (W, b). The far ends of cut edges are held fixed.

    `value` and the gradients are the block's share of the whole problem's. `schur` is M's Schur complement,
    and `reduced_gradient` its right-hand side. `node_curvature` sums the curvature that does not come from edges.
    """

    def __init__(self, problem: Problem, chunks: Chunks) -> None:
        self.problem, self.chunks, self.columns = problem, chunks, problem.columns

    def at(
        self,
        penalty: Penalty,
        coefficients: np.ndarray,
        offsets: np.ndarray,
        cut_laplacian: np.ndarray,
    ) -> Lane["Expansion"]:
        """Expand at a point. This comes before any other method."""
        (_, rows, loss, edges, gamma, free), columns, self.lam = self.problem, self.columns, penalty.lam
        self.gradient, self.diagonal = np.empty((2, len(offsets)))
        self.eta, self.slope, self.curvature, self.absorbed = np.empty((4, len(rows)))

        def expand(n: slice, r: slice, neighbor_sum: np.ndarray) -> tuple:
            on_offsets, gammas = passes.penalty_gradient(
                neighbor_sum, edges.scale[n], edges.inner_degree[n], edges.cut_degree[n],
                gamma[n], offsets[n], cut_laplacian[n], penalty.lam, self.gradient[n], self.diagonal[n],
            )  # fmt: skip
            value, self.slope[r], self.curvature[r] = self._expand_loss(coefficients, offsets, r)
            slope_left, curvature_left, curvatures = passes.add_loss(
                rows[r], self.slope[r], self.curvature[r], free, loss.step_cap, self.gradient, self.diagonal,
                self.absorbed[r],
            )  # fmt: skip
            raw = dense.transposed_product(columns, r.start, self.slope[r])
            reduced = dense.transposed_product(columns, r.start, slope_left)
            schur = dense.gram(columns, r.start, curvature_left)
            return value, on_offsets, raw, reduced, schur, curvatures + 2 * gammas

        parts = yield Product(self._scaled(offsets, undo=False), expand)
        self.loss, on_offsets, raw, reduced, schur, self.node_curvature = totals(parts)
        ridge = self.problem.ridge(penalty.alpha)
        self.value = float(self.loss + on_offsets + (ridge * coefficients / 2 + loss.tilt) @ coefficients)
        self.coefficient_gradient = raw + ridge * coefficients + loss.tilt
        self.reduced_gradient = reduced + ridge * coefficients + loss.tilt
        self.schur, self._of_loss = schur + np.diag(ridge), schur
        return self

    def _scaled(self, values: np.ndarray, undo: bool) -> np.ndarray:
        out, scale = np.empty(len(values)), self.problem.edges.scale
        self.chunks.map(lambda n, _: passes.rescale(values[n], scale[n], undo, out[n]))
        return out

    def _expand_loss(self, coefficients: np.ndarray, offsets: np.ndarray, rows: slice) -> Derivatives:
        self.eta[rows] = predictor(self.columns, coefficients, offsets, self.problem.rows[rows], rows.start)
        return self.problem.loss.derivatives(self.eta[rows], rows)

    def offset_steps(self) -> tuple[float, float]:
        """The furthest that an offset would move on its own, and the sum of all those steps' squares."""
        free, cap = self.problem.free, stiffest(self.node_curvature, len(self.gradient))
        parts = self.chunks.map(
            lambda n, _: passes.own_steps(self.gradient[n], self.diagonal[n], free[n], cap)
        )
        return max(largest for largest, _ in parts), sum(squares for _, squares in parts)

    def step(self, forcing: float, coarse: CoarseLevel) -> Lane[tuple[np.ndarray, np.ndarray]]:
        """The change of W and of b, solved until the residual has shrunk by `forcing`.

        The caller may first add the terms of a convex quadratic to the gradients and to `schur`.
        """
        on_coefficients, on_offsets, descent = yield from self._conjugate_gradients(forcing, coarse)
        self._length = 1.0
        if not self.problem.loss.is_quadratic:
            measures = self._measures(on_coefficients, on_offsets)
            self._length = step_length(measures, descent, lambda length: self._moved_loss(length) - self.loss)
        if self._length < 1:
            return self._length * on_coefficients, self._length * on_offsets
        return on_coefficients, on_offsets

    def residual(self) -> np.ndarray:
        """Minus the offsets' gradient after the `step`, by the quadratic model."""
        return self._length * self._residual * self.problem.edges.scale - (1 - self._length) * self.gradient

    def _conjugate_gradients(
        self, forcing: float, coarse: CoarseLevel
    ) -> Lane[tuple[np.ndarray, np.ndarray, float]]:
        """The step, and step' H step, which is also minus its product with the gradient."""
        _, rows, _, edges, _, free = self.problem
        chunks, schur_inverse = self.chunks, np.linalg.inv(schur := damped(self.schur))
        step, residual, inverse, p, mp, hp, m_flat = np.zeros((7, len(self.gradient)), np.float32)
        coupling, self._residual = np.empty(len(rows)), residual
        solve_coarse = coarse.solver(lambda: self.diagonal, self.lam)
        w_step, w_p, w_mp = np.zeros((3, len(self.columns)))
        w_residual = -self.coefficient_gradient
        unheld = chunks.map(
            lambda n, r: passes.start_cg(
                self.gradient[n], self.diagonal[n], edges.scale[n], free[n], residual[n], inverse[n],
                n.start, rows[r], self.absorbed[r], coupling[r], m_flat[n],
            ) - 2 * self.lam * edges.inner_degree[n].sum()
        )  # fmt: skip
        # The flat direction in W, M times it, and its inverse curvature, which is 0 where it is left to M.
        w_flat = (np.arange(len(w_p)) == 0).astype(float)
        w_m_flat = (schur - self._of_loss) @ w_flat
        flat_curvature = sum(unheld) + w_flat @ w_m_flat
        usable = len(w_p) and not len(free) and flat_curvature > _FLATTEST * self.node_curvature
        flat_inverse = 1 / flat_curvature if usable else 0.0

        def advance(n: slice, r: slice) -> tuple:
            norm, total, taken = passes.advance(
                length, p[n], hp[n], inverse[n], step[n], residual[n], edges.scale[n], n.start, rows[r], coupling[r]
            )  # fmt: skip
            return norm, total, dense.transposed_product(self.columns, r.start, taken)

        def redirect(n: slice, r: slice) -> None:
            moved = np.zeros(r.stop - r.start)
            dense.add_product(self.columns, r.start, solved, moved)
            passes.next_direction(
                beta, along_flat, residual[n], inverse[n], edges.scale[n], m_flat[n], p[n], mp[n],
                n.start, rows[r], coupling[r], moved,
            )  # fmt: skip

        def product(n: slice, _: slice, neighbor_sum: np.ndarray) -> float:
            return float(passes.hessian_product(neighbor_sum, self.lam, p[n], mp[n], hp[n]))

        length, descent, last, goal = 0.0, 0.0, np.inf, 0.0
        for iteration in range(MOST_ITERATIONS):
            norm, total, taken = totals(chunks.map(advance))
            w_step, w_residual = w_step + length * w_p, w_residual - length * w_mp
            solved = schur_inverse @ (w_residual - taken)
            along_flat = float(flat_inverse * (on_flat := w_flat @ w_residual - total))
            norm += solved @ (w_residual - taken) + along_flat * on_flat
            if solve_coarse:
                moves = solve_coarse(sums := self._aggregate_sums(coarse, residual))
                norm += np.vdot(moves, sums)
            goal = goal or forcing**2 * norm
            if norm <= goal:
                break
            if coarse.switches(iteration, forcing):
                return (yield from self._conjugate_gradients(forcing, coarse))
            beta, last = float(norm / last), norm
            chunks.map(redirect)
            w_p = solved + along_flat * w_flat + beta * w_p
            w_mp = w_residual + along_flat * w_m_flat + beta * w_mp
            if solve_coarse:
                w_mp += self._add_moves(coarse, moves[:, 0], p, mp)
            curvature = sum((yield Product(p, product))) + w_p @ w_mp
            if not curvature > 0:  # Rounding, in a singular problem.
                break
            length = float(norm / curvature)
            descent += length * norm
        return w_step, self._scaled(step, undo=True), descent

    def _aggregate_sums(self, coarse: CoarseLevel, residual: np.ndarray) -> np.ndarray:
        assert coarse.aggregates is not None
        (group, count, *_), scale = coarse.aggregates, self.problem.edges.scale
        return np.sum(
            self.chunks.map(lambda n, _: scaled_sums(group[n], residual[n], scale[n], count)), axis=0
        )

    def _add_moves(self, coarse: CoarseLevel, moves: np.ndarray, p: np.ndarray, mp: np.ndarray) -> np.ndarray:
        """Add the aggregates' moves to p and M p on the offsets. Returns what they add to M p on W."""
        assert coarse.aggregates is not None
        group, rows, scale = coarse.aggregates.group, self.problem.rows, self.problem.edges.scale

        def add(n: slice, r: slice) -> np.ndarray:
            add_to_direction(moves, group[n], scale[n], self.diagonal[n], p[n], mp[n])
            return dense.transposed_product(self.columns, r.start, self.curvature[r] * moves[group[rows[r]]])

        return np.sum(self.chunks.map(add), axis=0)

    def _measures(self, on_coefficients: np.ndarray, on_offsets: np.ndarray) -> list[tuple]:
        """What `step_length` takes. This comes before `_moved_loss`."""
        self._change = change = np.empty(len(self.eta))

        def measure(_: slice, r: slice) -> tuple:
            change[r] = predictor(self.columns, on_coefficients, on_offsets, self.problem.rows[r], r.start)
            return passes.measure(change[r], self.slope[r], self.curvature[r])

        return self.chunks.map(measure)

    def _moved_loss(self, length: float) -> float:
        loss = self.problem.loss
        return float(
            sum(self.chunks.map(lambda _, r: loss.derivatives(self.eta[r] + length * self._change[r], r)[0]))
        )
