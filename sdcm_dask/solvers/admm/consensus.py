"""What follows the blocks' steps in a round of ADMM: measure the point, and agree on the next one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.kernels.newton.expansion import damped
from sdcm_dask.kernels.newton.passes import DAMPING
from sdcm_dask.solvers.admm.anderson import History, mixing_weights
from sdcm_dask.solvers.admm.block_update import PENALTY_FLOOR, BlockReport, Move
from sdcm_dask.solvers.admm.coarse import coarse_step
from sdcm_dask.solvers.admm.stop import OffsetSteps, Stop, coefficient_step

_RELAXATION = 1.6  # A block's penalty R halves its step in W, and over-relaxation makes up for most of that.
_NEWTON_REACH = 1.0  # In log-odds, as a root mean square.
_ROUNDING = 1e-12
_FIRST_RATE = 0.2  # About what a first round leaves of the distance.
_RATE_ROUNDS, _FEWEST_ROUNDS = 4, 7  # Over which the rate is measured, and after which it is trusted.
_LONG_WAIT = 25  # With more rounds to go at that rate, the coarse level is worth its cost.
_CLEAR = 1.5  # Times the worst that rounding could do. A larger distance is not its doing.
_CHECK_WITHIN = 1.3
"""Times the tolerance. A check saves twice as much when it ends the solve as it costs when it does not."""


class Convergence(NamedTuple):
    """How far a round is from the optimum. `row` is for the history, and None in a round that took no step."""

    row: dict[str, float] | None
    distance: float
    finished: bool
    coefficients: np.ndarray
    schur: np.ndarray


def _total(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """The sum of arrays, without stacking them."""
    return reduce(np.add, arrays)


class _Penalties:
    """The blocks' matrices R of `consensus_penalty`. Forming them all would double the memory of this step."""

    def __init__(self, reports: list[BlockReport], schur: np.ndarray, mean_schur: np.ndarray) -> None:
        self._schurs = [report.schur for report in reports]
        self._floor = PENALTY_FLOOR * mean_schur
        self._damping = DAMPING * (
            np.array([own.diagonal() for own in self._schurs]) + self._floor.diagonal() + 1
        )
        self.total = schur + len(reports) * self._floor + np.diag(self._damping.sum(0))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Each block's R times its row of `vectors`. einsum, unlike BLAS, rounds alike on any number of threads."""
        own = [np.einsum("kl,l->k", schur, row) for schur, row in zip(self._schurs, vectors, strict=True)]
        return np.array(own) + np.einsum("kl,jl->jk", self._floor, vectors) + self._damping * vectors


@dataclass
class Consensus:
    """W, the blocks' duals for it, and the penalties."""

    coefficients: np.ndarray
    duals: np.ndarray
    mean_schur: np.ndarray
    shift: float | np.ndarray = 0.0
    """What was last moved from the offsets into the intercept."""
    mixing: np.ndarray = field(default_factory=lambda: np.empty(0))
    gram: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    output: np.ndarray | None = None
    """What the last round gave, before it was accelerated."""
    history: History = field(default_factory=History)
    rounds: int = 0
    surveyed: bool = False
    retreat: Any = None
    """The objective and W before a Newton step of the consensus itself, or () once such a step has failed."""
    distance: float = 0.0
    """From the optimum, in the last round."""
    typical_steps: Sequence[float] = ()
    """Of the offsets, in the latest rounds. The largest step can linger on a few nodes while all others converge."""
    has_coarse_level: bool = False
    moves: np.ndarray | None = None
    """Of the aggregates, from the last coarse step."""
    checking: bool = False
    """Whether the next point is likely the last, so that blocks measure it before they spend a step on it."""
    exact_halos: bool = True
    """Whether halos need double precision."""

    @classmethod
    def at(cls, coefficients: np.ndarray, blocks: int, is_cold: bool) -> "Consensus":
        terms = len(coefficients)
        duals, surveyed = np.zeros((blocks, terms)), blocks == 1 or not terms
        return cls(coefficients, duals, np.zeros((terms, terms)), surveyed=surveyed, exact_halos=not is_cold)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Consensus":
        """From a checkpoint."""
        return replace(cls(**saved), history=History.restored(saved["history"]))

    def move_of(self, first_aggregate: int) -> Move:
        """For the block whose aggregates are numbered from this one."""
        moves = None if self.moves is None else self.moves[first_aggregate:]
        return Move(self.mixing, self.shift, moves)

    def after(self, reports: list[BlockReport], stop: Stop) -> tuple["Consensus", Convergence]:
        """The consensus for the next round, and the convergence of this one."""
        gradient, schur = _total(r.gradient for r in reports), _total(r.schur for r in reports)
        steps = OffsetSteps.joined([report.offset_steps for report in reports])
        row = {
            "round": self.rounds,
            "objective": sum(report.objective for report in reports),
            "offset_residual": stop.offset_residual(steps),
            "coefficient_residual": coefficient_step(gradient, schur),
        }
        distance = max(row["offset_residual"], row["coefficient_residual"])
        # Halos are of single precision until their rounding could explain the distance, or hide it.
        rounding = max(report.rounding for report in reports)
        distance = distance if self.exact_halos else max(distance, rounding)
        finished = not distance > stop.tol or self.rounds >= stop.max_rounds
        convergence = Convergence(row, distance, finished, self.coefficients, damped(schur))
        if self.retreat and not row["objective"] <= self.retreat[0] + _ROUNDING * abs(self.retreat[0]):
            back = replace(self, coefficients=self.retreat[1], retreat=())
            return back, convergence._replace(row=None, finished=False)
        if finished:
            return self, convergence
        if self.checking:
            return replace(self, checking=False), convergence._replace(row=None)
        if not self.surveyed:
            near = distance < _NEWTON_REACH and (self.retreat is None or len(self.retreat))
            if near and not any(report.has_offsets for report in reports):
                return self._stepped(row["objective"], gradient, convergence.schur), convergence
            return self._begun(reports, schur), convergence._replace(row=None)
        if len(reports) > 1:
            expected = distance * (distance / self.distance if self.distance else _FIRST_RATE)
            typical = (*self.typical_steps[-_RATE_ROUNDS:], steps.typical)
            is_slow = any(report.has_aggregates for report in reports) or self._is_slow(
                distance, typical, stop
            )
            agreed = replace(
                self._agreed(reports, schur),
                distance=distance,
                typical_steps=typical,
                checking=expected <= _CHECK_WITHIN * stop.tol,
                exact_halos=_CLEAR * rounding > distance,
                has_coarse_level=self.has_coarse_level or is_slow,
            )
            return agreed, convergence
        return self._moved(self.coefficients + reports[0].move, reports[0].moment, reports), convergence

    def _is_slow(self, distance: float, typical: Sequence[float], stop: Stop) -> bool:
        if self.rounds < _FEWEST_ROUNDS or not typical[0]:
            return False
        rate = min(typical[-1] / typical[0], 1.0) ** (1 / (len(typical) - 1))
        return bool(distance * rate**_LONG_WAIT > stop.tol)

    def _stepped(self, objective: float, gradient: np.ndarray, schur: np.ndarray) -> "Consensus":
        """Without offsets the reports hold the whole curvature, and near the optimum no block needs a copy of W."""
        moved = self.coefficients - np.linalg.solve(schur, gradient)
        return replace(
            self, coefficients=moved, retreat=(objective, self.coefficients), rounds=self.rounds + 1
        )

    def _begun(self, reports: list[BlockReport], schur: np.ndarray) -> "Consensus":
        """Choose duals that keep an optimal start in place."""
        mean_schur = schur / len(reports)
        penalties = _Penalties(reports, schur, mean_schur)
        gradients = np.array([report.gradient for report in reports])
        common = np.linalg.solve(penalties.total, gradients.sum(0))
        duals = penalties.times(np.broadcast_to(common, gradients.shape)) - gradients
        return replace(self, duals=duals, mean_schur=mean_schur, surveyed=True, retreat=())

    def _agreed(self, reports: list[BlockReport], schur: np.ndarray) -> "Consensus":
        """Average the blocks' copies of W, update their duals, take any coarse step, and accelerate."""
        moves = _RELAXATION * np.array([report.move for report in reports])
        penalties = _Penalties(reports, schur, self.mean_schur)
        move = np.linalg.solve(penalties.total, penalties.times(moves).sum(0) + self.duals.sum(0))
        dual_moves = penalties.times(moves - move)
        root = np.linalg.cholesky(penalties.total)
        residual = np.append(move @ root, np.sqrt(len(reports)) * np.linalg.solve(root, dual_moves.T))
        history, products = self.history.compared(residual, len(self.mixing))
        gram, mixing = mixing_weights(self.gram, products + sum(report.products for report in reports))
        moment, coarse_moves = np.atleast_1d(sum(report.moment for report in reports)), None
        if any(report.coarse for report in reports):
            gaps = np.zeros((len(reports), len(moment)))
            if len(move) and any(report.stiffness for report in reports):
                gaps = (move - moves / _RELAXATION)[:, : len(moment)]
            coarse_moves, coarse_moment = coarse_step([report.coarse for report in reports], gaps)
            moment = moment + coarse_moment
            if self.moves is None:  # The earlier rounds were of another map.
                gram, mixing = gram[-1:, -1:], np.empty(0)
        output = np.concatenate([moment, self.coefficients + move, (self.duals + dual_moves).ravel()])
        history = history if self.output is None else history.changed(output - self.output)
        mixed = history.added(-mixing, output)
        moment, coefficients, duals = np.split(mixed, [len(moment), len(moment) + len(move)])
        return replace(
            self._moved(coefficients, moment, reports),
            duals=duals.reshape(self.duals.shape),
            mean_schur=schur / len(reports),
            mixing=mixing,
            gram=gram,
            output=output,
            moves=coarse_moves,
            history=history,
        )

    def _moved(
        self, coefficients: np.ndarray, moment: float | np.ndarray, reports: list[BlockReport]
    ) -> "Consensus":
        """Take the next round's coefficients, with the shift that the offsets' `moment` calls for."""
        stiffness = sum(report.stiffness for report in reports)
        if not stiffness or not len(coefficients):
            return replace(self, coefficients=coefficients, shift=0.0, rounds=self.rounds + 1)
        shift = np.atleast_1d(moment) / stiffness
        coefficients = coefficients + np.pad(shift, (0, len(coefficients) - len(shift)))
        return replace(self, coefficients=coefficients, shift=shift, rounds=self.rounds + 1)
