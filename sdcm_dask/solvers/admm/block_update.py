"""What one block does in a round of consensus ADMM.

A round starts from (W, b) and the block's dual u. With the offsets in other blocks held where they are, the block
takes a Newton step in its own offsets b' and its own copy W' on

    the objective's terms that involve the block  +  u . W'  +  |W' - W|^2_R / 2

Those other offsets are its halo. Where rounds prove slow, the block also reports its part of the coarse system,
and first moves its aggregates as the last coarse step says.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.aggregates import Aggregates, CoarseLevel
from sdcm_dask.kernels.choices.expansion import ChoiceExpansion, expand
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.newton.expansion import Expansion, damped, stiffest
from sdcm_dask.kernels.newton.lanes import Lane
from sdcm_dask.kernels.newton.mixing import DEPTH, finish_step
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.kernels.threads import Chunks
from sdcm_dask.solvers.admm.anderson import History
from sdcm_dask.solvers.admm.coarse import CoarseReport, coarse_report, numbered
from sdcm_dask.solvers.admm.shift import Anchors, find_anchors, shifted
from sdcm_dask.solvers.admm.stop import OffsetSteps, Stop, coefficient_step

PENALTY_FLOOR = 0.1  # The share of the blocks' mean curvature in W that is added to each block's own.
_FORCING = 0.1  # What conjugate gradients leave of the residual. A lone block may leave twice that.
_SINGLE_PRECISION = 1e-4  # The least that they can leave.
_EPSILON = 2.0**-24  # The relative error of single precision.
_NO_DELTA = np.empty(0, np.float32)
_NOTHING = np.empty(0, np.int32)


class Move(NamedTuple):
    """What the consensus does to a block's offsets between two rounds."""

    mixing: np.ndarray = _NO_DELTA
    """Anderson's weights of the latest changes, which are taken away."""
    shift: float | np.ndarray = 0.0
    """What was moved from the offsets into the intercept."""
    of_aggregates: np.ndarray | None = None
    """From the coarse step. They begin with the block's group 0."""


class RoundInput(NamedTuple):
    """What every block gets at the start of a round. `penalty` has the block's share of alpha."""

    coefficients: np.ndarray
    move: Move
    mean_schur: np.ndarray
    penalty: Penalty
    stop: Stop
    last: bool
    """Whether no round may follow, so that a step could be wasted."""
    chunks: Chunks
    find_aggregates: Callable[[], Aggregates]
    first_aggregate: int | None
    """The number of the block's group 0 in the whole graph, or None while there is no coarse level."""


class Halo(NamedTuple):
    """The `point` and the `announced` of the blocks' states, at the far ends of this block's cut edges."""

    offsets: np.ndarray
    aggregates: np.ndarray


class BlockReport(NamedTuple):
    """A block's measures of the point that it was given and, from `move` on, of its own step."""

    objective: float
    offset_steps: OffsetSteps
    has_offsets: bool
    gradient: np.ndarray
    schur: np.ndarray
    stiffness: float
    """Against a shift, or 0 if none is allowed."""
    move: np.ndarray
    moment: float | np.ndarray
    """sum gamma_i b_i after the step; with several alternatives, for each."""
    products: np.ndarray
    has_aggregates: bool = False
    coarse: CoarseReport | None = None
    rounding: float = 0.0
    """The most that a halo of single precision could change an offset's own step."""


class BlockState(NamedTuple):
    """b is `offsets` plus the latest few changes in the `history`, which are `pending`.

    So most rounds add only arrays of single precision, and a worker that is short of memory has less to write.
    `delta` is the step beyond that b, which the next round makes the newest change.
    """

    offsets: np.ndarray
    delta: np.ndarray = _NO_DELTA
    pending: int = 0
    mixing: np.ndarray = _NO_DELTA
    shift: float | np.ndarray = 0.0
    """With `mixing`, how the `point` is made from b."""
    anchors: Anchors | None = None
    history: History = History()
    report: BlockReport | None = None
    aggregates: Aggregates | None = None
    announced: np.ndarray = _NOTHING
    """Each node's aggregate, in the one round in which other blocks are told of it."""
    far_aggregates: np.ndarray | None = None
    """What they announced."""

    @property
    def latest(self) -> np.ndarray:
        """b."""
        return self.history.added(np.ones(self.pending), self.offsets) if self.pending else self.offsets

    @property
    def point(self) -> np.ndarray:
        """The offsets from which a round starts, and which its `report` describes."""
        weights = np.zeros(len(self.history.changes))
        weights[len(weights) - self.pending :] += 1
        weights[len(weights) - len(self.mixing) :] -= self.mixing
        return shifted(self.history.added(weights, self.offsets), self.shift, self.anchors)

    def moved(self, move: Move) -> "BlockState":
        """At the start of the next round. Its `delta` and the aggregates' moves are then the newest change."""
        state, change = self._replace(mixing=move.mixing, shift=move.shift, delta=_NO_DELTA), self.delta
        if not len(change):
            return state
        if move.of_aggregates is not None and self.aggregates is not None:
            change = change + move.of_aggregates[self.aggregates.group].reshape(change.shape)
        return state._replace(history=self.history.changed(change), pending=self.pending + 1)


def consensus_penalty(schur: np.ndarray, mean_schur: np.ndarray) -> np.ndarray:
    """R follows the block's own curvature in W, with a floor for terms that it hardly sees."""
    return damped(schur + PENALTY_FLOOR * mean_schur)


def _report(problem: AnyProblem, at: Expansion | ChoiceExpansion) -> BlockReport:
    return BlockReport(
        at.value,
        OffsetSteps(*at.offset_steps(), len(problem.gamma)),
        problem.has_offsets,
        at.reduced_gradient,
        at.schur,
        float(problem.gamma.sum()) if problem.shifts else 0.0,
        np.zeros(len(at.schur)),
        0.0,
        np.empty(0),
    )


def solve_alone(problem: AnyProblem, state: BlockState, given: RoundInput) -> Lane[BlockState]:
    """With one block there is nothing to agree on, and a round is a Newton step on the whole problem."""
    offsets = state.offsets - given.move.shift
    if len(state.delta):
        offsets += state.delta
    no_cut = np.zeros(offsets.shape)
    at = yield from expand(problem, given.chunks).at(given.penalty, given.coefficients, offsets, no_cut)
    report = _report(problem, at)
    distance = max(
        given.stop.offset_residual(report.offset_steps), coefficient_step(report.gradient, report.schur)
    )
    if distance <= given.stop.tol or given.last:
        return BlockState(offsets, report=report)
    # Beyond the accuracy of the quadratic model, or of the tolerance, a more exact step gains nothing.
    model = _SINGLE_PRECISION if problem.loss.is_quadratic else distance
    coarse = CoarseLevel(state.aggregates, given.find_aggregates)
    move, step = yield from at.step(min(2 * _FORCING, max(model, 0.3 * given.stop.tol / distance)), coarse)
    report = report._replace(move=move, moment=problem.gamma @ offsets + problem.gamma @ step)
    return BlockState(offsets, step, report=report, aggregates=coarse.aggregates)


def survey_block(problem: AnyProblem, state: BlockState, halo: Halo, given: RoundInput) -> Lane[BlockState]:
    """Report on a point without a step. The penalties and duals are set from that."""
    at, report = yield from _measure(problem, state.offsets, halo, given)
    anchors = find_anchors(problem, at.diagonal, given.penalty.lam)
    return BlockState(state.offsets, anchors=anchors, report=report)


def _measure(
    problem: AnyProblem, offsets: np.ndarray, halo: Halo, given: RoundInput
) -> Lane[tuple[Expansion | ChoiceExpansion, BlockReport]]:
    laplacian = problem.cut_laplacian(offsets, halo.offsets)
    at = yield from expand(problem, given.chunks).at(given.penalty, given.coefficients, offsets, laplacian)
    error = _EPSILON * max(halo.offsets.max(initial=0), -halo.offsets.min(initial=0))
    pull = 2 * given.penalty.lam * problem.edges.cut_degree.max() / stiffest(at.node_curvature, len(offsets))
    return at, _report(problem, at)._replace(rounding=float(error * max(pull, 1)))


def update_block(
    problem: AnyProblem, state: BlockState, dual: np.ndarray, halo: Halo, given: RoundInput
) -> Lane[BlockState]:
    """One round."""
    state = state.moved(given.move)
    offsets = state.point
    at, report = yield from _measure(problem, offsets, halo, given)
    if state.anchors:
        report = report._replace(stiffness=state.anchors.stiffness)
    state = state._replace(report=report)
    if given.last:  # If the solve goes on after all, this round runs again.
        return state
    at.coefficient_gradient += dual
    at.schur = at.schur + consensus_penalty(at.schur, given.mean_schur)
    coarse = CoarseLevel(state.aggregates, given.find_aggregates)
    move, change = yield from at.step(_FORCING, coarse)

    last = state.latest
    if state.pending == DEPTH:  # The next change would push one of them out of the history.
        state = state._replace(offsets=last, pending=0)
    delta, residual = finish_step(last, offsets, change, at.diagonal)
    history, products = state.history.compared(residual, len(state.mixing))
    is_slow = coarse.aggregates is not None and coarse.aggregates.precondition
    moment = problem.gamma @ offsets + problem.gamma @ change
    report = report._replace(move=move, moment=moment, products=products, has_aggregates=is_slow)
    after = state._replace(
        delta=delta, history=history, report=report, aggregates=coarse.aggregates, announced=_NOTHING
    )
    if given.first_aggregate is None:
        return after
    aggregates = coarse.aggregates or given.find_aggregates()
    far = halo.aggregates if len(state.announced) else state.far_aggregates
    if far is None:
        return after._replace(aggregates=aggregates, announced=numbered(aggregates, given.first_aggregate))
    if aggregates.are_used:
        known = aggregates, given.first_aggregate, far, given.penalty.lam
        report = report._replace(coarse=coarse_report(problem, *known, at.diagonal, change, at.residual()))
    return after._replace(report=report, far_aggregates=far)
