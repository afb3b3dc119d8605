"""One inexact Newton step on a block of choices, as `kernels.newton.expansion` takes for yes/no labels.

The alternatives are the lanes of each sparse product. The preconditioner leaves out the inner edges, and eliminates
each node's offsets from the coefficients.
"""

import numpy as np

from sdcm_dask.kernels.aggregates import CoarseLevel
from sdcm_dask.kernels.choices import curvature, passes
from sdcm_dask.kernels.choices.problem import AnyProblem, ChoiceProblem, first_rows, group_sums
from sdcm_dask.kernels.newton.expansion import MOST_ITERATIONS, Expansion, damped, step_length, stiffest
from sdcm_dask.kernels.newton.lanes import Lane, aligned
from sdcm_dask.kernels.newton.ordered import OrderedExpansion
from sdcm_dask.kernels.newton.passes import DAMPING
from sdcm_dask.kernels.ordered import OrderedProblem
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.kernels.threads import Chunks, totals
from sdcm_dask.kernels.vectors import LANES

Array = np.ndarray

_STEP_CAP = 3.0


class _Chunk:
    """A run of nodes and their situations: its part of the expansion, and of the vectors of conjugate gradients."""

    def __init__(self, problem: ChoiceProblem, nodes: slice, rows: slice) -> None:
        self.problem, self.nodes, self.rows = problem, nodes, rows
        self.own = problem.rows[rows].astype(np.int64) - nodes.start
        self.firsts = first_rows(self.own)
        self.choosers = self.own[self.firsts[:-1]]

    def _neighbor_sums(self, table: Array, out: Array) -> None:
        indptr, indices, weights = self.problem.edges.inner
        own = indptr[self.nodes.start : self.nodes.stop + 1]
        passes.neighbor_product(own, indices, weights, table.reshape(-1, LANES), table.shape[1] // LANES, out)

    def expand(
        self,
        coefficients: Array,
        offsets: Array,
        table: Array,
        cut: Array,
        lam: float,
        gradient: Array,
    ) -> tuple:
        """The objective, the loss's gradient and curvature in the coefficients, and the curvature on the nodes."""
        problem, n, edges = self.problem, self.nodes, self.problem.edges
        self.utilities = problem.log_odds(coefficients, offsets, self.rows)
        losses, self.slope, self.expected, self.probability = problem.loss.expanded(self.utilities, self.rows)
        self.loss, on_coefficients = float(losses.sum()), problem.transposed(self.slope, self.rows)
        own = 2 * (lam * edges.inner_degree[n] + problem.gamma[n])
        self.diagonal = own + 2 * lam * edges.cut_degree[n] + DAMPING
        if not problem.has_offsets:
            return (
                self.loss,
                on_coefficients,
                curvature.exact(
                    problem.features[self.rows],
                    problem.attributes[:, self.rows],
                    self.probability,
                    self.expected,
                ),
                0.0,
            )
        self._neighbor_sums(table, gradient[n])
        penalties = passes.penalty_gradient(gradient[n], own, edges.scale[n], offsets[n], cut[n], lam)
        self.held, self.inverse, self.g = passes.add_loss(
            self.choosers, self.firsts, self.slope, self.expected, _STEP_CAP, gradient[n], self.diagonal
        )
        on_nodes = self.expected.sum() - np.vdot(self.expected, self.probability)
        on_nodes = on_nodes / problem.alternatives + 2 * problem.gamma[n].sum()
        return self.loss + penalties, on_coefficients, self._schur(), on_nodes

    def _schur(self) -> Array:
        """A chooser counts with its mean features. What they vary by between its situations is not absorbed."""
        features, d = self.problem.features[self.rows], self.diagonal[self.choosers, None]
        self.features, within = features, 0.0
        if len(self.choosers) < len(features):
            self.features = features[self.firsts[:-1]]
            if (features != np.repeat(self.features, sizes := np.diff(self.firsts), axis=0)).any():
                self.features = (group_sums(features, self.firsts) / sizes[:, None]).astype(np.float32)
                within = curvature.of_situations(
                    features - np.repeat(self.features, sizes, axis=0), self.expected
                )  # type: ignore[assignment]
        terms = curvature.on_terms(self.features, d * self.held * self.inverse, d * self.g) + within
        moved, among = curvature.on_attributes(
            self.problem.attributes[:, self.rows], self.probability, self.expected
        )
        self.moved = moved = group_sums(moved, self.firsts, axis=1)
        solved = self.inverse * moved + self.g * np.einsum("qcj,cj->qc", moved, self.g)[:, :, None]
        among -= np.tensordot(moved, solved, ([1, 2], [1, 2]))
        return curvature.joined(terms, self.features, d * solved, among)

    def eliminated(self, residual: Array) -> tuple[float, Array | float]:
        """The norm of the offsets' residual, and what their own step takes from that of the coefficients."""
        if not self.problem.has_offsets:
            return 0.0, 0.0
        solved, taken = np.empty((2, *self.g.shape), residual.dtype)
        norm = passes.eliminate(residual, self.diagonal, self.choosers, self.inverse, self.g, solved, taken)
        return norm, np.append(self.features.T @ taken, [np.vdot(one, solved) for one in self.moved])

    def start(self, gradient: Array) -> None:
        self.residual = np.negative(gradient[self.nodes], dtype=np.float32)
        self.step, self.direction, self.product = np.zeros((3, *self.residual.shape), np.float32)

    def advance(self, length: float) -> tuple[float, Array | float]:
        passes.advance(
            np.float32(length),
            *(one.ravel() for one in (self.direction, self.product, self.step, self.residual)),
        )
        return self.eliminated(self.residual)

    def redirect(self, beta: float, solved: Array, moves: Array | None, table: Array) -> None:
        """`moves` are those of the nodes' aggregates."""
        terms, sizes = self.problem.split(solved)
        by_terms = self.features @ terms.astype(np.float32)
        by_attributes = np.tensordot(sizes, self.moved, 1) if len(sizes) else self.g[:0]
        known = self.diagonal, self.choosers, self.inverse, self.g
        passes.next_direction(beta, self.residual, *known, by_terms, by_attributes, self.direction)
        if moves is not None:
            self.direction += moves[self.nodes]
        passes.fill_table(self.direction, self.problem.edges.scale[self.nodes], table[self.nodes])

    def multiply(self, on_coefficients: Array, table: Array, lam: float) -> tuple[float, Array]:
        """The Hessian times the direction. Returns the curvature along it, and the product on the coefficients."""
        problem = self.problem
        self._neighbor_sums(table, self.product)
        scale = problem.edges.scale[self.nodes]
        along = passes.penalty_product(self.product, self.direction, self.diagonal, scale, lam)
        change = problem.linear(on_coefficients.astype(np.float32), self.rows)
        along += passes.loss_product(
            change, self.probability, self.expected, self.own, self.direction, self.product
        )
        return along, problem.transposed(change, self.rows)

    def measure(self, on_coefficients: Array) -> tuple[float, float, float]:
        self.change = self.problem.linear(on_coefficients, self.rows)
        passes.add_rows(self.step, self.own, self.change)
        return passes.measure(self.change, self.probability, self.slope, self.expected)

    def moved_loss(self, length: float) -> float:
        return self.problem.loss.derivatives(self.utilities + length * self.change, self.rows)[0] - self.loss


class ChoiceExpansion:
    """Has the attributes and methods of `Expansion`. It takes its own sparse products, so it never pauses."""

    def __init__(self, problem: ChoiceProblem, chunks: Chunks) -> None:
        self.problem, self.chunks = problem, chunks
        self.parts = {nodes.start: _Chunk(problem, nodes, rows) for nodes, rows in chunks.chunks}

    def _each(self, method: str, *arguments: object) -> list:
        return self.chunks.map(lambda nodes, _: getattr(self.parts[nodes.start], method)(*arguments))

    def _table(self, dtype: type) -> Array:
        width = self.problem.alternatives * self.problem.has_offsets
        return aligned((len(self.gradient), -(-width // LANES) * LANES), dtype)

    def at(
        self, penalty: Penalty, coefficients: Array, offsets: Array, cut_laplacian: Array
    ) -> Lane["ChoiceExpansion"]:
        yield from ()
        problem, self.lam, self.gradient = self.problem, penalty.lam, np.empty(offsets.shape)
        table = self._table(np.float64)
        self.chunks.map(lambda n, _: passes.fill_table(offsets[n], problem.edges.scale[n], table[n]))
        parts = self._each("expand", coefficients, offsets, table, cut_laplacian, penalty.lam, self.gradient)
        value, gradient, self._of_loss, self.node_curvature = totals(parts)
        ridge = problem.ridge(penalty.alpha)
        self.value = float(value + ridge @ coefficients**2 / 2)
        self.coefficient_gradient = gradient + ridge * coefficients
        taken = self.chunks.map(lambda n, _: self.parts[n.start].eliminated(self.gradient[n])[1])
        self.reduced_gradient = self.coefficient_gradient - sum(taken)
        self.schur = self._of_loss + np.diag(ridge)
        self.schur += curvature.gauge(self.schur, problem.features.shape[1], problem.alternatives)
        return self

    @property
    def diagonal(self) -> Array:
        """The Hessian's diagonal on the offsets, roughly."""
        whole = np.empty(self.gradient.shape)
        for part in self.parts.values() if self.problem.has_offsets else ():
            whole[part.nodes] = part.diagonal[:, None]
            whole[part.nodes][part.choosers] += part.held * (
                1 - part.held / (part.held.sum(1, keepdims=True) + 1e-300)
            )
        return whole

    def offset_steps(self) -> tuple[float, float]:
        """The squares are not summed here, so that the largest step alone counts."""
        if not self.problem.has_offsets:
            return 0.0, 0.0
        cap = stiffest(self.node_curvature, len(self.gradient))

        def largest(nodes: slice, _: slice) -> float:
            part = self.parts[nodes.start]
            return float(
                passes.largest_step(self.gradient[nodes], part.diagonal, part.choosers, part.held, cap)
            )

        return max(self.chunks.map(largest)), np.inf

    def step(self, forcing: float, coarse: CoarseLevel) -> Lane[tuple[Array, Array]]:
        yield from ()
        on_coefficients, descent = self._conjugate_gradients(forcing, coarse)
        measures = self._each("measure", on_coefficients)
        self._length = length = step_length(
            measures, descent, lambda length: sum(self._each("moved_loss", length))
        )
        on_offsets = np.empty(self.gradient.shape)
        self.chunks.map(lambda n, _: np.multiply(self.parts[n.start].step, length, out=on_offsets[n]))
        return length * on_coefficients, on_offsets

    def residual(self) -> Array:
        return self._length * self._joined_residual() - (1 - self._length) * self.gradient

    def _joined_residual(self) -> Array:
        return np.concatenate([part.residual for part in self.parts.values()])

    def _conjugate_gradients(self, forcing: float, coarse: CoarseLevel) -> tuple[Array, float]:
        """The coefficients' step, and step' H step. The chunks keep that of the offsets."""
        matrix, table = damped(self.schur), self._table(np.float32)
        inverse, beyond_loss = np.linalg.inv(matrix), matrix - self._of_loss
        self._each("start", self.gradient)
        residual = -self.coefficient_gradient
        if not self.problem.has_offsets:  # Then `schur` is the whole Hessian.
            return inverse @ residual, float(residual @ inverse @ residual)
        (step, direction, product) = np.zeros((3, len(matrix)))
        length, descent, last, goal = 0.0, 0.0, np.inf, 0.0
        solve_coarse, moves = coarse.solver(lambda: self.diagonal, self.lam), None
        for iteration in range(MOST_ITERATIONS):
            norm, taken = totals(self._each("advance", length))
            step, residual = step + length * direction, residual - length * product
            solved = inverse @ (residual - taken)
            norm += solved @ (residual - taken)
            if solve_coarse and coarse.aggregates:
                of_groups = solve_coarse(sums := coarse.aggregates.sums(self._joined_residual()))
                norm, moves = (
                    norm + np.vdot(of_groups, sums),
                    of_groups.astype(np.float32)[coarse.aggregates.group],
                )
            goal = goal or forcing**2 * norm
            if norm <= goal:
                break
            if coarse.switches(iteration, forcing):
                return self._conjugate_gradients(forcing, coarse)
            beta, last = float(norm / last), norm
            self._each("redirect", beta, solved, moves, table)
            direction = solved + beta * direction
            along, product = totals(self._each("multiply", direction, table, self.lam))
            along, product = along + direction @ beyond_loss @ direction, product + beyond_loss @ direction
            if not along > 0:  # Rounding, in a singular problem.
                break
            length = float(norm / along)
            descent += length * norm
        return step, descent


def expand(problem: AnyProblem, chunks: Chunks) -> Expansion | ChoiceExpansion:
    """The Newton expansion that suits a problem's arrays."""
    if isinstance(problem, ChoiceProblem):
        return ChoiceExpansion(problem, chunks)
    return (
        OrderedExpansion(problem, chunks)
        if isinstance(problem, OrderedProblem)
        else Expansion(problem, chunks)
    )
