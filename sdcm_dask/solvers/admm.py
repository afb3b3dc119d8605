"""Consensus ADMM over the blocks (the paper's Algorithm 1): the one solver behind every model."""

import time
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.graph.links import exchange
from sdcm_dask.kernels.newton import damped
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.anderson import Memory, mixing_weights
from sdcm_dask.solvers.block_update import (
    BlockState,
    Orders,
    Report,
    coefficient_step,
    consensus_penalty,
    solve_alone,
    survey_block,
    update_block,
)
from sdcm_dask.solvers.checkpoints import Checkpoints


class Stop(NamedTuple):
    """Stop when no offset, nor the coefficients, would move the log-odds by more than `tol` on their own."""

    tol: float
    max_rounds: int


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


@dataclass
class _Consensus:
    """The driver's side of the iteration: W, the blocks' duals for it, and the penalties."""

    coefficients: np.ndarray
    duals: np.ndarray
    mean_schur: np.ndarray
    theta: float = 2.0
    shift: float = 0.0
    mixing: np.ndarray = field(default_factory=lambda: np.empty(0))
    gram: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    memory: Any = field(default_factory=Memory)
    history: list[dict[str, float]] = field(default_factory=list)
    surveyed: bool = False

    def begin(self, reports: list[Report], lam: float) -> None:
        """Set duals that make an optimal start a fixed point, and soften the copies of stiff cut edges."""
        self.mean_schur = np.mean([report.schur for report in reports], axis=0)
        penalties = np.array([consensus_penalty(report.schur, self.mean_schur) for report in reports])
        gradients = np.array([report.gradient for report in reports])
        self.duals = penalties @ np.linalg.solve(penalties.sum(0), gradients.sum(0)) - gradients
        if stiffness := lam * sum(report.cut_weight for report in reports):
            ratio = sum(report.anchoring for report in reports) / stiffness
            self.theta = float(np.clip(20 * np.sqrt(ratio), 0.02, self.theta))
        self.surveyed = True

    def agree(self, reports: list[Report]) -> None:
        """Average the blocks' copies of W, update their duals, and accelerate."""
        moves = np.array([report.move for report in reports])
        penalties = np.array([consensus_penalty(report.schur, self.mean_schur) for report in reports])
        total = penalties.sum(0)
        move = np.linalg.solve(total, np.einsum("jkl,jl->k", penalties, moves) + self.duals.sum(0))
        dual_moves = np.einsum("jkl,jl->jk", penalties, moves - move)
        root = np.linalg.cholesky(total)
        residual = np.append(move @ root, np.sqrt(len(reports)) * np.linalg.solve(root, dual_moves.T))
        memory, products = Memory(*self.memory).compared(residual)
        self.gram, self.mixing = mixing_weights(self.gram, products + sum(r.products for r in reports))
        moment = sum(report.moment for report in reports)
        output = np.concatenate([[moment], self.coefficients + move, (self.duals + dual_moves).ravel()])
        self.memory, mixed = memory.mixed(output, self.mixing)
        self.duals = mixed[1 + len(move) :].reshape(self.duals.shape)
        self.mean_schur = np.mean([report.schur for report in reports], axis=0)
        self.recentre(mixed[1 : 1 + len(move)], mixed[0], reports)

    def recentre(self, coefficients: np.ndarray, moment: float, reports: list[Report]) -> None:
        """Move the offsets' mean into the intercept: only gamma resists that, so iterations would be slow at it."""
        gamma = sum(report.gamma for report in reports)
        self.shift = float(moment / gamma) if gamma and len(coefficients) else 0.0
        self.coefficients = coefficients + self.shift * (np.arange(len(coefficients)) == 0)


def solve(
    tasks: Tasks,
    problems: list[Handle],
    penalty: Penalty,
    start: Point,
    stop: Stop,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Solution:
    """Minimise the sum of the blocks' objectives."""
    blocks, terms = len(problems), len(start.coefficients)
    if restored := checkpoints and checkpoints.restore(_rebuild):
        consensus, states = _Consensus(**restored[0]), restored[1]
    else:
        consensus = _Consensus(start.coefficients, np.zeros((blocks, terms)), np.zeros((terms, terms)))
        states = tasks.map("admm-start", _first_state, problems, start.offsets or [None] * blocks)
    history, threads = consensus.history, tasks.threads_each(blocks)
    began = time.perf_counter() - (history[-1]["seconds"] if history else 0)
    halo = _halo(tasks, states)
    while True:
        orders = Orders(
            consensus.coefficients, consensus.shift, consensus.mixing, consensus.theta, consensus.mean_schur,
            Penalty(penalty.lam, penalty.alpha / blocks), stop.tol, threads,
        )  # fmt: skip
        states, halo, reports = _update_blocks(tasks, problems, states, halo, consensus, orders)
        row = _measure(reports, len(history), time.perf_counter() - began)
        distance = max(row["offset_residual"], row["coefficient_residual"])
        finished = not distance > stop.tol or len(history) >= stop.max_rounds
        if blocks > 1 and not consensus.surveyed and not finished:
            consensus.begin(reports, penalty.lam)
            continue
        history.append(row)
        if progress:
            progress.step(f"round {row['round']}, objective {row['objective']:.8g}, residual {distance:.1e}")
        if finished:
            break
        if blocks > 1:
            consensus.agree(reports)
        else:
            consensus.recentre(consensus.coefficients + reports[0].move, reports[0].moment, reports)
        if checkpoints and checkpoints.due():
            states = checkpoints.save(vars(consensus), states, _rebuild)
            halo = _halo(tasks, states)
    offsets = tasks.map("admm-offsets", attrgetter("measured"), states)
    schur = damped(np.sum([report.schur for report in reports], axis=0))
    return Solution(consensus.coefficients, offsets, row["objective"], distance <= stop.tol, history, schur)


def _update_blocks(
    tasks: Tasks,
    problems: list[Handle],
    states: list[Handle],
    halo: Handle,
    consensus: _Consensus,
    orders: Orders,
) -> tuple[list[Handle], Handle, list[Report]]:
    """The blocks' new states, the next halo, and their reports. `states` is emptied, to free it early."""
    if len(problems) == 1:
        updated = tasks.map("newton-step", solve_alone, problems, states, orders=orders)
        return updated, None, tasks.run("admm-report", attrgetter("report"), updated)
    if consensus.surveyed:
        duals = list(consensus.duals)
        updated = tasks.map("admm-update", update_block, problems, states, duals, halo=halo, orders=orders)
    else:
        updated = tasks.map("admm-survey", survey_block, problems, states, halo=halo, orders=orders)
    states.clear()
    news = tasks.extract("admm-news", attrgetter("offsets", "report"), updated)
    halo = exchange(tasks, news, part=0)
    return updated, halo, tasks.run_one("admm-report", _reports, news)


def _halo(tasks: Tasks, states: list[Handle]) -> Handle:
    return (
        exchange(tasks, tasks.extract("admm-news", attrgetter("offsets"), states))
        if len(states) > 1
        else None
    )


def _reports(news: list[tuple[np.ndarray, Report]]) -> list[Report]:
    return [report for _, report in news]


def _first_state(problem: Problem, offsets: np.ndarray | None) -> BlockState:
    return BlockState(np.zeros(len(problem.gamma)) if offsets is None else offsets)


def _rebuild(saved: list[Any]) -> BlockState:
    return BlockState(saved[0], duals=saved[2], memory=Memory(*saved[3]))


def _measure(reports: list[Report], number: int, seconds: float) -> dict[str, float]:
    gradient, schur = (np.sum([getattr(r, name) for r in reports], axis=0) for name in ("gradient", "schur"))
    return {
        "round": number,
        "objective": sum(report.objective for report in reports),
        "offset_residual": max(report.offset_step for report in reports),
        "coefficient_residual": coefficient_step(gradient, schur),
        "seconds": seconds,
    }
