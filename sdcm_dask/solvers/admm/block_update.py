"""What one block does in a round of consensus ADMM.

A round starts from (W, b) and the block's dual u. With the offsets in other blocks held where they are, the block
takes a Newton step in its own offsets b' and its own copy W' on

    the objective's terms that involve the block  +  u . W'  +  |W' - W|^2_R / 2

Those other offsets enter only through L b, where L is the Laplacian of the cut edges.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.choices.expansion import ChoiceExpansion, expand
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.newton.expansion import Expansion, damped
from sdcm_dask.kernels.newton.lanes import Lane
from sdcm_dask.kernels.newton.mixing import finish_step
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.kernels.threads import Chunks
from sdcm_dask.solvers.admm.anderson import History
from sdcm_dask.solvers.admm.stop import OffsetSteps, Stop, coefficient_step

PENALTY_FLOOR = 0.1  # The share of the blocks' mean curvature in W that is added to each block's own.
_FORCING = 0.1  # What conjugate gradients leave of the residual. A lone block may leave twice that.
_SINGLE_PRECISION = 1e-4  # The least that they can leave.
_NO_DELTA = np.empty(0, np.float32)


class RoundInput(NamedTuple):
    """What every block gets at the start of a round. `penalty` has the block's share of alpha."""

    coefficients: np.ndarray
    shift: float | np.ndarray
    """What was moved from every offset into the intercept."""
    mixing: np.ndarray
    mean_schur: np.ndarray
    penalty: Penalty
    stop: Stop
    last: bool
    """Whether no round may follow, so that a step could be wasted."""
    chunks: Chunks


class BlockReport(NamedTuple):
    """A block's measures of the point that it was given and, from `move` on, of its own step."""

    objective: float
    offset_steps: OffsetSteps
    has_offsets: bool
    gradient: np.ndarray
    schur: np.ndarray
    gamma: float
    move: np.ndarray
    moment: float | np.ndarray
    """sum gamma_i b_i after the step; with several alternatives, for each."""
    products: np.ndarray


class BlockState(NamedTuple):
    """`offsets` is b after a `step` from the point that `report` describes.

    Other blocks get only `delta`, the change in b since the last round, and `laplacian` is L b without that change.
    A change needs only single precision, which halves the traffic, and b is rounded so that `delta` is exact.
    """

    offsets: np.ndarray
    step: np.ndarray | float = 0.0
    delta: np.ndarray = _NO_DELTA
    laplacian: np.ndarray | float = 0.0
    history: History = History()
    """Of b and of L b."""
    report: BlockReport | None = None

    @property
    def measured(self) -> np.ndarray:
        """The b that `report` describes."""
        return self.offsets - self.step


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
    offsets = state.offsets - given.shift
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
    move, step = yield from at.step(min(2 * _FORCING, max(model, 0.3 * given.stop.tol / distance)))
    offsets += step
    return BlockState(offsets, step, report=report._replace(move=move, moment=problem.gamma @ offsets))


def survey_block(
    problem: AnyProblem, state: BlockState, halo: np.ndarray, given: RoundInput
) -> Lane[BlockState]:
    """Report on a point without a step. The penalties and duals are set from that."""
    laplacian = problem.cut_laplacian(state.delta, halo) if len(state.delta) else np.asarray(state.laplacian)
    at = yield from expand(problem, given.chunks).at(
        given.penalty, given.coefficients, state.offsets, laplacian
    )
    return BlockState(state.offsets, laplacian=laplacian, report=_report(problem, at))


def update_block(
    problem: AnyProblem, state: BlockState, dual: np.ndarray, halo: np.ndarray, given: RoundInput
) -> Lane[BlockState]:
    """One round. L is linear, so L b of the accelerated point is mixed from earlier ones with no exchange."""
    history, current = state.history, state.laplacian
    if len(state.delta):
        change = problem.cut_laplacian(state.delta, halo)
        history, current = history.changed(state.delta, change), current + change
    offsets, laplacian = history.mixed(given.mixing, state.offsets - given.shift, np.array(current))

    at = yield from expand(problem, given.chunks).at(given.penalty, given.coefficients, offsets, laplacian)
    report = _report(problem, at)
    if given.last:  # If the solve goes on after all, this round runs again.
        return state._replace(step=state.offsets - offsets, report=report)
    at.coefficient_gradient += dual
    at.schur = at.schur + consensus_penalty(at.schur, given.mean_schur)
    move, change = yield from at.step(_FORCING)

    stepped, step, delta, residual = finish_step(state.offsets, offsets, change, at.diagonal)
    history, products = history.compared(residual, len(given.mixing))
    report = report._replace(move=move, moment=problem.gamma @ stepped, products=products)
    return BlockState(stepped, step, delta, current, history, report)
