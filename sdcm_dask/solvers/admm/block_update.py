"""What one block does in a round of consensus ADMM.

A cut edge has a copy of each end's offset, held by the penalty theta lam a_ij. With L the cut edges'
Laplacian, the copies and their duals collapse exactly into one vector y on the nodes. For k = 2/(theta+4)
and d the cut edges' row sums, a round starts from (W, b, y) and the block's dual u, and takes a Newton step on

    block's objective without cut edges + theta lam sum_i d_i (b'_i - b_i)^2 / 2
      + theta lam (2k L b - (1 - 4k) y) . b'  +  u . W'  +  |W' - W|^2_R / 2

and then y' = k (L b + 2 y). At the optimum y = 2 L b / theta.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.choices.expansion import ChoiceExpansion
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.newton.expansion import Expansion, damped
from sdcm_dask.kernels.newton.lanes import Lane
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.kernels.threads import Chunks
from sdcm_dask.solvers.admm.anderson import AndersonMemory

PENALTY_FLOOR = 0.1  # The share of the blocks' mean curvature in W that is added to each block's own.
_FORCING = 0.1  # What conjugate gradients leave of the residual, at most.
_DUAL_EMPHASIS = 1.5  # The weight of y against b, in the norm that Anderson acceleration minimises.
_NO_DELTA = np.empty(0, np.float32)


class RoundInput(NamedTuple):
    """What every block gets at the start of a round. `penalty` has the block's share of alpha."""

    coefficients: np.ndarray
    shift: float | np.ndarray
    """What was moved from every offset into the intercept."""
    mixing: np.ndarray
    theta: float
    mean_schur: np.ndarray
    penalty: Penalty
    tol: float
    chunks: Chunks


class BlockReport(NamedTuple):
    """A block's measures of the point that it was given and, from `move` on, of its own step."""

    objective: float
    offset_step: float
    gradient: np.ndarray
    schur: np.ndarray
    node_curvature: float
    cut_weight: float
    gamma: float
    move: np.ndarray
    moment: float | np.ndarray
    """sum gamma_i b_i after the step; with several alternatives, for each."""
    products: np.ndarray


class BlockState(NamedTuple):
    """`measured` is the b that `report` describes; `offsets` and `duals` are b and y after the step.

    `laplacian` is L b before the step. Other blocks get only `delta`, the change in b since then. A change
    needs only single precision, which halves the traffic, and b is rounded so that `delta` is exact.
    """

    offsets: np.ndarray
    measured: np.ndarray | None = None
    delta: np.ndarray = _NO_DELTA
    laplacian: np.ndarray | float = 0.0
    duals: np.ndarray | None = None
    memory: AndersonMemory = AndersonMemory()
    report: BlockReport | None = None


def consensus_penalty(schur: np.ndarray, mean_schur: np.ndarray) -> np.ndarray:
    """R follows the block's own curvature in W, with a floor for terms that it hardly sees."""
    return damped(schur + PENALTY_FLOOR * mean_schur)


def coefficient_step(gradient: np.ndarray, schur: np.ndarray) -> float:
    """How far W's own Newton step would move the log-odds, as a root mean square."""
    if not len(gradient):
        return 0.0
    matrix = damped(schur)
    return float(np.sqrt(max(gradient @ np.linalg.solve(matrix, gradient), 0) / (matrix[0, 0] + 1e-6)))


def _expansion(problem: AnyProblem, chunks: Chunks) -> Expansion | ChoiceExpansion:
    return Expansion(problem, chunks) if isinstance(problem, Problem) else ChoiceExpansion(problem, chunks)


def _report(problem: AnyProblem, at: Expansion | ChoiceExpansion) -> BlockReport:
    return BlockReport(
        at.value,
        at.largest_offset_step(),
        at.reduced_gradient,
        at.schur,
        float(at.node_curvature),
        float(problem.edges.cut_degree.sum()),
        float(problem.gamma.sum()) if problem.shifts else 0.0,
        np.zeros(len(at.schur)),
        0.0,
        np.empty(0),
    )


def solve_alone(problem: AnyProblem, state: BlockState, given: RoundInput) -> Lane[BlockState]:
    """With one block there is nothing to agree on, and a round is a Newton step on the whole problem."""
    offsets = state.offsets - given.shift
    no_cut = np.zeros(offsets.shape)
    at = yield from _expansion(problem, given.chunks).at(
        given.penalty, given.coefficients, offsets, no_cut, 0.0
    )
    report = _report(problem, at)
    distance = max(report.offset_step, coefficient_step(report.gradient, report.schur))
    if distance <= given.tol:
        return BlockState(offsets, offsets, report=report)
    move, change = yield from at.step(min(_FORCING, max(distance, 0.2 * given.tol / distance)))
    change += offsets
    return BlockState(change, offsets, report=report._replace(move=move, moment=problem.gamma @ change))


def survey_block(
    problem: AnyProblem, state: BlockState, halo: np.ndarray, given: RoundInput
) -> Lane[BlockState]:
    """BlockReport on the starting point, from which the penalties and duals are set."""
    laplacian = problem.cut_laplacian(state.delta, halo)
    rho = given.theta * given.penalty.lam
    at = yield from _expansion(problem, given.chunks).at(
        given.penalty, given.coefficients, state.offsets, laplacian, rho
    )
    return BlockState(
        state.offsets,
        state.offsets,
        np.zeros(laplacian.shape, np.float32),
        laplacian,
        report=_report(problem, at),
    )


def update_block(
    problem: AnyProblem, state: BlockState, dual: np.ndarray, halo: np.ndarray, given: RoundInput
) -> Lane[BlockState]:
    """One round. L is linear, so L b of the accelerated point is mixed from earlier ones with no exchange."""
    lam, theta, cut_degree = given.penalty.lam, given.theta, problem.edges.cut_degree
    k, rho = 2 / (theta + 4), theta * lam
    current = state.laplacian + problem.cut_laplacian(state.delta, halo)
    output = np.stack([state.offsets, 2 / theta * current if state.duals is None else state.duals, current])
    memory, (offsets, duals, laplacian) = state.memory.mixed(output, given.mixing)
    offsets = offsets - given.shift

    at = yield from _expansion(problem, given.chunks).at(
        given.penalty, given.coefficients, offsets, laplacian, rho
    )
    report = _report(problem, at)
    dual_change = k * laplacian + (2 * k - 1) * duals
    at.gradient += (2 * k * rho - 2 * lam) * laplacian - (1 - 4 * k) * rho * duals
    at.coefficient_gradient += dual
    at.schur = at.schur + consensus_penalty(at.schur, given.mean_schur)
    move, change = yield from at.step(_FORCING)

    residual = np.stack(
        [
            change * np.sqrt(at.diagonal),
            (_DUAL_EMPHASIS * dual_change.T * np.sqrt(rho / (cut_degree + 1e-30))).T,
        ]
    )
    memory, products = memory.compared(residual)
    delta = (offsets - state.offsets + change).astype(np.float32)
    stepped = state.offsets + delta
    report = report._replace(move=move, moment=problem.gamma @ stepped, products=products)
    return BlockState(stepped, offsets, delta, current, duals + dual_change, memory, report)
