"""Consensus ADMM over the blocks (the paper's Algorithm 1): the one solver behind every model."""

import time
from collections import deque
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.anderson import AndersonMemory
from sdcm_dask.solvers.admm.block_update import (
    BlockReport,
    BlockState,
    RoundInput,
    solve_alone,
    survey_block,
    update_block,
)
from sdcm_dask.solvers.admm.consensus import Consensus, Convergence, Stop
from sdcm_dask.solvers.checkpoints import Checkpoints


class Point(NamedTuple):
    """W on the standardised scale with the intercept first, and each block's offsets (None for zeros)."""

    coefficients: np.ndarray
    offsets: list[Handle] | None = None


class Solution(NamedTuple):
    coefficients: np.ndarray
    offsets: list[Handle]
    objective: float
    converged: bool
    history: list[dict[str, float]]
    """A row for the start and for each round."""
    schur: np.ndarray
    """The curvature in W when each offset adjusts on its own."""

    @property
    def point(self) -> Point:
        return Point(self.coefficients, self.offsets)


class _Round(NamedTuple):
    """The start of a round. `halo` joins all blocks' `delta`, and `convergence` is about the round before."""

    consensus: Consensus
    halo: np.ndarray | None
    convergence: Convergence | None = None

    @property
    def finished(self) -> bool:
        return self.convergence is not None and self.convergence.finished


def solve(
    tasks: Tasks,
    problems: list[Handle],
    penalty: Penalty,
    start: Point,
    stop: Stop,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Solution:
    """Minimise the sum of the blocks' objectives.

    A cluster is given each round before the last has ended, so that workers never wait for this process.
    """
    blocks, history = len(problems), list[dict[str, float]]()
    if restored := checkpoints and checkpoints.restore(_rebuild):
        saved, states = restored
        consensus, history = Consensus(**saved["consensus"]), saved["history"]
    else:
        consensus = Consensus.at(start.coefficients, blocks)
        states = tasks.map("admm-start", _first_state, problems, start.offsets or [None] * blocks)
    began = time.perf_counter() - (history[-1]["seconds"] if history else 0)
    fixed = {"penalty": penalty, "tol": stop.tol, "threads": tasks.threads_each(blocks)}
    current, checks = _resume(tasks, consensus, states), deque[Handle]()
    left = stop.max_rounds + 1 - consensus.rounds + (not consensus.surveyed)
    while True:
        tasks = tasks.reversed()
        states = tasks.map("admm-update", _update, problems, states, range(blocks), at=current, **fixed)
        updates = tasks.extract("admm-delta", attrgetter("delta", "report"), states)
        current = tasks.one("admm-agree", _agree, updates, current, penalty.lam, stop)
        checks += tasks.extract("admm-convergence", attrgetter("convergence"), [current])
        del updates
        if tasks.client is None:  # Otherwise two rounds' curvature matrices would be held at once.
            states = [state._replace(report=None) for state in states]
        left, saving = left - 1, checkpoints is not None and checkpoints.due()
        ahead = tasks.client is not None and left > 0 and not saving
        while len(checks) > ahead:
            convergence = tasks.gather([checks.popleft()])[0]
            if row := convergence.row:
                history.append(row | {"seconds": time.perf_counter() - began})
                _show(progress, row, convergence.distance)
            if convergence.finished:
                offsets = tasks.map("admm-offsets", attrgetter("measured"), states)
                facts = row["objective"], convergence.distance <= stop.tol, history, convergence.schur
                return Solution(convergence.coefficients, offsets, *facts)
        if checkpoints and saving:
            consensus = tasks.gather(tasks.extract("admm-consensus", attrgetter("consensus"), [current]))[0]
            states = checkpoints.save({"consensus": vars(consensus), "history": history}, states, _rebuild)
            current = _resume(tasks, consensus, states)


def _show(progress: Progress | None, row: dict[str, float], distance: float) -> None:
    if progress:
        progress.step(f"round {row['round']}, objective {row['objective']:.8g}, residual {distance:.1e}")


def _resume(tasks: Tasks, consensus: Consensus, states: list[Handle]) -> Handle:
    return tasks.one(
        "admm-agree", _round, consensus, tasks.extract("admm-delta", attrgetter("delta"), states)
    )


def _round(consensus: Consensus, delta: list[np.ndarray]) -> _Round:
    return _Round(consensus, np.concatenate(delta) if len(delta) > 1 else None)


def _agree(updates: list[tuple[np.ndarray, BlockReport]], last: _Round, lam: float, stop: Stop) -> _Round:
    if last.finished:
        return last
    consensus, convergence = last.consensus.after([report for _, report in updates], lam, stop)
    return _round(consensus, [piece for piece, _ in updates])._replace(convergence=convergence)


def _update(
    problem: Problem, state: BlockState, block: int, at: _Round, penalty: Penalty, tol: float, threads: int
) -> BlockState:
    if at.finished:
        return state
    agreed = at.consensus
    given = RoundInput(
        agreed.coefficients, agreed.shift, agreed.mixing, agreed.theta, agreed.mean_schur,
        Penalty(penalty.lam, penalty.alpha / len(agreed.duals)), tol, threads,
    )  # fmt: skip
    if at.halo is None:
        return solve_alone(problem, state, given)
    if not agreed.surveyed:
        return survey_block(problem, state, at.halo, given)
    return update_block(problem, state, agreed.duals[block], at.halo, given)


def _first_state(problem: Problem, offsets: np.ndarray | None) -> BlockState:
    offsets = np.zeros(len(problem.gamma)) if offsets is None else offsets
    return BlockState(offsets, delta=offsets)


def _rebuild(saved: list[Any]) -> BlockState:
    state = BlockState(*saved)
    return state._replace(memory=AndersonMemory(*state.memory), report=None)
