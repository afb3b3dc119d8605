"""The equilibrium p = sigmoid(a + W x + beta G p), and how it responds to a push on each node's log-odds.

Both are fixed points, found by sweeps over the blocks. A sweep leaves at most |beta| / 4 of the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.peers.ties import Peers
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import LARGEST_MOVE, GroupedRows, Groups, linear_part

Array = np.ndarray

MOST_SWEEPS = 1000
EXACT = 1e-9
_SWINGING = -2.0  # Below this beta, sweeps overshoot in turn, and so each goes only part of the way.


class State(NamedTuple):
    """The `coefficients`, of which beta is the last, and the groups' `effects`; and each block's p and G p."""

    coefficients: Array
    effects: Array
    probability: list[Handle]
    peers: list[Handle]
    settled: bool = True

    @property
    def beta(self) -> float:
        return float(self.coefficients[-1])

    @property
    def relaxation(self) -> float:
        return 1.0 if self.beta > _SWINGING else 1 / (1 - self.beta / 8)


@dataclass(frozen=True)
class Equilibrium:
    """The `rows` are all nodes, with every term but the peers'. A node whose `fixed` choice is not NaN keeps that."""

    peers: Peers
    rows: list[Handle]
    groups: Groups
    fixed: Sequence[Handle] | None = None

    @property
    def tasks(self) -> Tasks:
        return self.peers.tasks

    def settle(self, start: State, tol: float = EXACT, *, refit: bool = False, relative: float = 0) -> State:
        """Sweep until no probability moves by more than `tol`, or than `relative` times the first move.

        With `refit`, the groups' effects follow, so that each group's probabilities add up to its outcomes.
        """
        tasks, (coefficients, effects, probability, peers, _) = self.tasks, start
        own = tasks.map("own-log-odds", _own_log_odds, self.rows, coefficients=coefficients[:-1])
        fixed = self.fixed or [None] * len(own)
        for sweep in range(MOST_SWEEPS):
            given = self.rows, own, peers
            if refit and self.groups.levels:
                sums = tasks.run("group-gaps", _group_gaps, *given, beta=start.beta, effects=effects)
                effects = self._refitted(effects, *np.sum(sums, axis=0))
            shared = {"beta": start.beta, "effects": effects, "relaxation": start.relaxation}
            updated = tasks.map("respond", _respond, *given, fixed, probability, **shared)
            moves = tasks.map("largest-move", _largest_move, updated, probability)
            probability, peers = updated, self.peers.means(updated)
            move = max(tasks.gather(moves))
            tol = tol if sweep else max(tol, relative * move)
            if move <= tol:
                break
        return State(coefficients, effects, probability, peers, move <= tol)

    def at(self, coefficients: Array, effects: Array, probability: list[Handle] | None = None) -> State:
        """A start for `settle`: from these probabilities, or else from those of nodes who ignore their peers."""
        if probability is None:
            shared = {"coefficients": coefficients[:-1], "effects": effects}
            probability = self.tasks.map("respond", row_probability, self.rows, **shared)
        return State(coefficients, effects, probability, self.peers.means(probability))

    def influence(self, state: State, start: list[Handle] | None = None, relative: float = 0) -> list[Handle]:
        """For each node, how far all others' log-odds and responses carry a rise in what its peers see of it.

        That is c = G' v (1 + beta c), with v = p (1 - p). If the node's own probability rises by d, the sum over all
        nodes rises by (1 + beta c) d. One solve thus serves every node.
        """
        tasks, tol = self.tasks, 100 * EXACT
        found = start or tasks.map("no-influence", np.zeros_like, state.probability)
        for sweep in range(MOST_SWEEPS):
            passed = self.peers.passed_back(
                tasks.map("pass-on", _passed_on, state.probability, found, beta=state.beta)
            )
            updated = tasks.map("relax", relaxed, found, passed, relaxation=state.relaxation)
            move, found = max(tasks.run("largest-move", _largest_move, updated, found)), updated
            tol = tol if sweep else max(tol, relative * move)
            if move <= tol:
                break
        return found

    def _refitted(self, effects: Array, gaps: Array, curvatures: Array) -> Array:
        free = self.groups.free
        steps = np.divide(gaps, curvatures, out=np.zeros(len(free)), where=free & (curvatures > 0))
        moved = effects + np.clip(steps, -LARGEST_MOVE, LARGEST_MOVE)
        moved[-1] = np.average(moved, weights=self.groups.labels * free)
        return moved


def variance(probability: Array) -> Array:
    return probability * (1 - probability)


def _own_log_odds(rows: GroupedRows, coefficients: Array) -> Array:
    return linear_part(coefficients, rows.terms)


def row_probability(rows: GroupedRows, coefficients: Array, effects: Array) -> Array:
    """From the rows' terms alone."""
    return LOGISTIC.probability(linear_part(coefficients, rows.terms) + effects[rows.group])[None]


def _group_gaps(rows: GroupedRows, own: Array, peers: Array, beta: float, effects: Array) -> list[Array]:
    probability = LOGISTIC.probability(own + effects[rows.group] + beta * peers[0])
    by_row = rows.outcome - probability, variance(probability)
    return [np.bincount(rows.group, rows.weight * values, len(effects)) for values in by_row]


def _respond(
    rows: GroupedRows,
    own: Array,
    peers: Array,
    fixed: Array | None,
    before: Array,
    beta: float,
    effects: Array,
    relaxation: float,
) -> Array:
    log_odds = beta * peers + own
    log_odds += effects[rows.group] if len(effects) > 1 else effects[0]
    probability = relaxed(before, LOGISTIC.probability(log_odds), relaxation)
    return probability if fixed is None else np.where(np.isnan(fixed), probability, fixed)


def relaxed(before: Array, after: Array, relaxation: float) -> Array:
    return after if relaxation == 1 else before + relaxation * (after - before)


def _largest_move(after: Array, before: Array) -> float:
    return float(np.abs(after - before).max())


def _passed_on(probability: Array, influence: Array, beta: float) -> Array:
    return variance(probability) * (1 + beta * influence)
