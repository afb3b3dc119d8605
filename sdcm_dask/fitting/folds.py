"""Stratified folds, which do not depend on the blocks or on the order of the rows, and fits on them side by side.

A node's observations all fall in one fold.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.periods import later_periods
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.wording import addressing, current_audience, option

_BIN_BITS = 10


class Folds(NamedTuple):
    """Each block's fold of each node, or -1; how many folds there are, and how many there could be at `most`."""

    of_nodes: list[Handle]
    number: int
    most: int


class _Draws(NamedTuple):
    """A random number for each node of a block, and the nodes of each stratum."""

    numbers: np.ndarray
    strata: list[np.ndarray]


def assign_folds(training: Training, folds: int, seed: tuple[int, ...], fewest: int) -> Folds:
    """A small stratum cuts the number of `folds` down, as far as `fewest`."""
    tasks, store = training.tasks, training.store
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    draws = tasks.map("draw-folds", _draw, store.numbers, training.masks, store=store, salt=salt)
    counts = np.sum(tasks.run("count-draws", _histograms, draws), axis=0)
    most = training.outcome.most_folds(counts.sum(1).tolist())
    if most < fewest:
        raise InputError(training.outcome.too_few(fewest, most))
    bounds = _bounds(tasks, draws, counts, min(folds, most))
    return Folds(tasks.map("assign-folds", _folds, draws, bounds=bounds, folds=folds), min(folds, most), most)


def most_folds(training: Training) -> int:
    return assign_folds(training, 1, (0,), 0).most


def fold_trainings(
    training: Training,
    folds: int,
    seed: int,
    repeat: int = 0,
    draw: tuple[int, ...] = (),
    fewest: int | None = None,
) -> list[Training]:
    """`draw` tells splits apart. A rare class cuts the folds down to `fewest`, and by default is refused."""
    tasks, found = training.tasks, []
    of_nodes, count, _ = assign_folds(training, folds, (seed, repeat, *draw), fewest or folds)
    for fold in range(count):
        tested = tasks.map("fold-mask", np.equal, of_nodes, [fold] * len(of_nodes))
        hidden = tasks.map("fold-mask", np.logical_or, tested, training.hidden) if training.hidden else tested
        found.append(replace(training, hidden=hidden, tested=tested))
    return found


def judging_trainings(training: Training, folds: int, repeats: int, seed: int) -> list[Training]:
    """Random folds or, with times, periods of later rows."""
    if training.store.recipe.timing is None:
        return [fold for repeat in range(repeats) for fold in fold_trainings(training, folds, seed, repeat)]
    if repeats > 1:
        raise InputError(
            f"With times, the folds are periods, and cannot be drawn again. Leave out {option('repeats')}."
        )
    return later_periods(training, folds)


def side_by_side(work: Callable[[Training], Any], folds: Sequence[Training], title: str | None) -> list[Any]:
    """Run `work` on each fold. On a cluster, enough folds run at once to keep every worker thread busy.

    Each gets a fresh `Training`, so that its blocks are freed when it ends.
    """
    tasks, store = folds[0].tasks, folds[0].store
    width = 1 if tasks.client is None else tasks.slots // len(store.blocks) + 1

    audience = current_audience()

    def drive(number: int) -> Any:
        with addressing(audience):
            return work(replace(folds[number], tasks=tasks.shifted(number % width * len(store.blocks))))

    with Progress(title, len(folds)) as progress:
        pool = ThreadPoolExecutor(width, thread_name_prefix="sdcm-fold")
        try:
            results = []
            for result in (pool.map if width > 1 else map)(drive, range(len(folds))):
                results.append(result)
                progress.step(f"{len(results)} of {len(folds)} folds done")
            return results
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _draw(block: int, hidden: np.ndarray | None, store: Store, salt: np.uint64) -> _Draws:
    observed = store.observations(block).without(hidden)
    return _Draws(random_by_id(block, store, salt), outcome_of(store.recipe).strata(observed))


def _histograms(draws: _Draws) -> np.ndarray:
    return np.array(
        [np.bincount(_bins(draws.numbers[nodes]), minlength=1 << _BIN_BITS) for nodes in draws.strata]
    )


def _bins(numbers: np.ndarray) -> np.ndarray:
    return (numbers >> np.uint64(64 - _BIN_BITS)).astype(np.int64)


def _bounds(tasks: Tasks, draws: list[Handle], counts: np.ndarray, folds: int) -> list[np.ndarray]:
    """The random numbers at which each stratum's later folds begin.

    The histograms in `counts` tell which bins have those, so only the numbers in these bins are fetched.
    """
    wanted, places = np.zeros(counts.shape, bool), []
    for stratum, own in enumerate(counts):
        ranks = np.arange(1, folds if own.any() else 1) * own.sum() // folds
        bins = np.searchsorted(np.cumsum(own), ranks, side="right")
        wanted[stratum, bins] = True
        places.append(ranks - np.cumsum(own * ~wanted[stratum])[bins])
    by_block = tasks.run("fold-bounds", _in_bins, draws, wanted=wanted)
    return [np.sort(np.concatenate(numbers))[own] for own, *numbers in zip(places, *by_block, strict=True)]


def _in_bins(draws: _Draws, wanted: np.ndarray) -> list[np.ndarray]:
    by_stratum = (draws.numbers[nodes] for nodes in draws.strata)
    return [numbers[own[_bins(numbers)]] for numbers, own in zip(by_stratum, wanted, strict=True)]


def _folds(draws: _Draws, bounds: list[np.ndarray], folds: int) -> np.ndarray:
    found = np.full(len(draws.numbers), -1, np.min_scalar_type(-folds))
    for nodes, cuts in zip(draws.strata, bounds, strict=True):
        found[nodes] = np.searchsorted(cuts, draws.numbers[nodes], side="right")
    return found
