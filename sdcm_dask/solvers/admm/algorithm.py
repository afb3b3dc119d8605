"""Consensus ADMM over the blocks (the paper's Algorithm 1): the one solver behind every model."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import islice, repeat
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.graph.loading.halo import deliver, received
from sdcm_dask.kernels.aggregates import Aggregates, find_aggregates, most_aggregates
from sdcm_dask.kernels.border import Mail, outgoing
from sdcm_dask.kernels.family import Loss, Quadratic
from sdcm_dask.kernels.newton.lanes import Lane, chunks_of, run_lanes
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.anderson import History
from sdcm_dask.solvers.admm.block_update import (
    BlockReport,
    BlockState,
    Halo,
    RoundInput,
    solve_alone,
    survey_block,
    update_block,
)
from sdcm_dask.solvers.admm.consensus import Consensus, Convergence
from sdcm_dask.solvers.admm.shift import Anchors
from sdcm_dask.solvers.admm.stop import Stop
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
    """The start of a round. `convergence` is about the round before."""

    consensus: Consensus
    convergence: Convergence | None = None

    @property
    def finished(self) -> bool:
        return self.convergence is not None and self.convergence.finished


class Variant(NamedTuple):
    """The problems with other `losses` on the same rows, one for each block, and where to start."""

    losses: list[Handle]
    start: Point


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
    return _solve(tasks, problems, [(None,)] * len(problems), penalty, [start], stop, progress, checkpoints)[
        0
    ]


def solve_variants(
    tasks: Tasks, problems: list[Handle], variants: Iterable[Variant], penalty: Penalty, stop: Stop
) -> Iterator[Solution]:
    """What `solve` gives for each variant, from as many lanes at a time as the memory allows."""
    waiting = iter(variants)
    while lanes := list(islice(waiting, tasks.lanes)):
        losses = tasks.map("admm-lanes", _together, *(lane.losses for lane in lanes))
        yield from _solve(tasks, problems, losses, penalty, [lane.start for lane in lanes], stop)


def _solve(
    tasks: Tasks,
    problems: list[Handle],
    losses: list[Handle],
    penalty: Penalty,
    starts: list[Point],
    stop: Stop,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> list[Solution]:
    """A block's losses and states, and a round, have an item for each lane. Checkpoints are for one lane.

    A cluster is given each round before the last has ended, so that workers never wait for this process.
    """
    blocks, histories = len(problems), [list[dict[str, float]]() for _ in starts]
    if restored := checkpoints and checkpoints.restore(_rebuild):
        saved, states = restored
        agreed, histories = [Consensus.restored(saved["consensus"])], [saved["history"]]
    else:
        agreed = [Consensus.at(start.coefficients, blocks, start.offsets is None) for start in starts]
        states = tasks.map(
            "admm-start", _first_states, problems, *(at.offsets or [None] * blocks for at in starts)
        )
    began = time.perf_counter() - (histories[0][-1]["seconds"] if histories[0] else 0)
    fixed = {"penalty": penalty, "stop": stop, "threads": tasks.threads_each(blocks)}
    current = tasks.share(tuple(map(_Round, agreed)))
    checks = deque[Handle]()
    ended = dict[int, Convergence]()
    left = stop.max_rounds + 1 - agreed[0].rounds + (not agreed[0].surveyed)
    while True:
        tasks = tasks.reversed()
        mails: list[Any] = [None]
        if blocks > 1:
            mails = deliver(
                tasks, tasks.light().map("admm-pack", _packed, range(blocks), problems, states, at=current)
            )
        states = tasks.map(
            "admm-update", _update, problems, losses, states, mails, range(blocks), at=current, **fixed
        )
        reports = tasks.extract("admm-report", _each("report"), states)
        current = tasks.one("admm-agree", _agree, reports, current, stop)
        checks += tasks.extract("admm-convergence", _each("convergence"), [current])
        del mails, reports
        if tasks.client is None:  # Otherwise two rounds' curvature matrices would be held at once.
            states = [tuple(state._replace(report=None) for state in lanes) for lanes in states]
        left, saving = left - 1, checkpoints is not None and checkpoints.due()
        ahead = tasks.client is not None and left > 0 and not saving
        while len(checks) > ahead:
            for lane, convergence in enumerate(tasks.gather([checks.popleft()])[0]):
                if (row := convergence.row) and lane not in ended:
                    histories[lane].append(row | {"seconds": time.perf_counter() - began})
                    _show(progress, row, convergence.distance)
                if convergence.finished:
                    ended[lane] = convergence
            if len(ended) == len(starts):
                return [_solution(tasks, states, k, ended[k], rows, stop) for k, rows in enumerate(histories)]
        if checkpoints and saving:
            agreed = tasks.gather(tasks.extract("admm-consensus", _each("consensus"), [current]))[0]
            lone = tasks.extract("admm-lane", itemgetter(0), states)
            states = checkpoints.save({"consensus": vars(agreed[0]), "history": histories[0]}, lone, _rebuild)
            current = tasks.share(tuple(map(_Round, agreed)))


def _solution(
    tasks: Tasks,
    states: list[Handle],
    lane: int,
    last: Convergence,
    history: list[dict[str, float]],
    stop: Stop,
) -> Solution:
    offsets = tasks.map("admm-offsets", _measured, states, lane=lane)
    converged = last.distance <= stop.tol
    return Solution(last.coefficients, offsets, history[-1]["objective"], converged, history, last.schur)


def _measured(states: tuple[BlockState, ...], lane: int) -> np.ndarray:
    return states[lane].point


def _together(*items: Any) -> tuple[Any, ...]:
    return items


def _each(*names: str) -> Callable[[Sequence[Any]], list[Any]]:
    """A function that gets these attributes of each lane."""
    return partial(_mapped, attrgetter(*names))


def _mapped(function: Callable[[Any], Any], lanes: Sequence[Any]) -> list[Any]:
    return list(map(function, lanes))


def _show(progress: Progress | None, row: dict[str, float], distance: float) -> None:
    if progress:
        progress.step(f"round {row['round']}, objective {row['objective']:.8g}, residual {distance:.1e}")


def _agree(reports: list[list[BlockReport]], rounds: tuple[_Round, ...], stop: Stop) -> tuple[_Round, ...]:
    def after(last: _Round, of_blocks: Sequence[BlockReport]) -> _Round:
        return last if last.finished else _Round(*last.consensus.after(list(of_blocks), stop))

    return tuple(map(after, rounds, zip(*reports, strict=True)))


def _packed(block: int, problem: Problem, states: tuple[BlockState, ...], at: tuple[_Round, ...]) -> Mail:
    """The arrays of each lane's `Halo`, in turn."""
    first, arrays = block * most_aggregates(len(at[0].consensus.duals)), []
    for state, now in zip(states, at, strict=True):
        is_needed = len(problem.border.sent) and not now.finished
        point = state.moved(now.consensus.move_of(first)).point if is_needed else state.offsets[:0]
        arrays += [point if now.consensus.exact_halos else point.astype(np.float32), state.announced]
    return outgoing(block, problem.border, arrays)


def _update(
    problem: Problem,
    losses: tuple[Loss | Quadratic | None, ...],
    states: tuple[BlockState, ...],
    mails: list[Mail] | None,
    block: int,
    at: tuple[_Round, ...],
    penalty: Penalty,
    stop: Stop,
    threads: int,
) -> tuple[BlockState, ...]:
    chunks, blocks = chunks_of(problem, threads), len(at[0].consensus.duals)
    own_chunks = chunks.share(sum(not now.finished for now in at))
    arrays = received(block, mails, blocks) if mails else ()
    halos = list(map(Halo, arrays[::2], arrays[1::2])) if mails else repeat(None)
    aggregates = cache(partial(find_aggregates, problem.edges, problem.free, most := most_aggregates(blocks)))

    def lane(
        loss: Loss | Quadratic | None, state: BlockState, halo: Halo | None, now: _Round
    ) -> Lane[BlockState]:
        if now.finished:
            return state
        own, agreed = problem if loss is None else problem._replace(loss=loss), now.consensus
        last = agreed.checking or agreed.rounds >= stop.max_rounds
        given = RoundInput(
            agreed.coefficients, agreed.move_of(block * most), agreed.mean_schur,
            Penalty(penalty.lam, penalty.alpha / blocks), stop, last, own_chunks,
            aggregates, block * most if agreed.has_coarse_level else None,
        )  # fmt: skip
        if halo is None:
            return (yield from solve_alone(own, state, given))
        if not agreed.surveyed:
            return (yield from survey_block(own, state, halo, given))
        return (yield from update_block(own, state, agreed.duals[block], halo, given))

    return tuple(run_lanes(list(map(lane, losses, states, halos, at)), problem.edges.inner, chunks))


def _first_states(problem: Problem, *starts: np.ndarray | None) -> tuple[BlockState, ...]:
    zeros = cache(problem.zero_offsets)
    return tuple(BlockState(zeros() if start is None else start) for start in starts)


def _rebuild(saved: list[Any]) -> tuple[BlockState]:
    state = BlockState(*saved)
    return (
        state._replace(
            anchors=state.anchors and Anchors(*state.anchors),
            history=History.restored(state.history),
            report=None,
            aggregates=state.aggregates and Aggregates(*state.aggregates),
        ),
    )
