"""Split the mature labels by time, so that a fit as of one moment is judged by the rows that came after it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.wording import option

_LAST_SHARE = 0.2  # Of the mature labels, which judge a fit.
_COMPARED_SHARE, _TUNED_SHARE = 0.5, 0.75  # Which several periods cover.
_ENOUGH = 50  # Of the rarer label in the last period, which begins earlier to get them.
_FEWEST = 3  # Of each label, on either side of a moment.
_TIMES_SAMPLED = 500_000  # Of each label.
_MOST_TESTED = 2_000_000


def last_period(training: Training, share: float = _LAST_SHARE) -> Training | None:
    """The fit as of the start of the latest mature labels, which it is tested on. None if the labels are too few."""
    classes, everyone = _label_times(training)
    if len(rarer := min(classes, key=len)) < 3 * _FEWEST:
        return None
    since = min(_quantile(everyone, 1 - share), float(rarer[-min(_ENOUGH, len(rarer) // 3)]))
    return (
        _period(training, since, np.inf, everyone[1].sum() * share)
        if _can_split(training, classes, since)
        else None
    )


def later_periods(training: Training, count: int) -> list[Training]:
    """The later half of the mature labels in so many periods, each with the fit as of its start."""
    classes, everyone = _label_times(training)
    starts = _starts(everyone, _COMPARED_SHARE, count)
    if len(starts) < count or not _can_split(training, classes, starts[0]):
        raise InputError(
            f"With times, models are judged on {count} periods of later rows, and the mature labels are too few or "
            f"too close in time for that. Use fewer {option('folds')}, or a longer stretch of rows."
        )
    rows = everyone[1].sum() * _COMPARED_SHARE / count
    return [_period(training, since, until, rows) for since, until in pairwise([*starts, np.inf])]


def period_starts(training: Training, count: int) -> list[float]:
    """Of at most so many periods for tuning. There are none without times, or if the labels are too few."""
    if training.store.recipe.timing is None:
        return []
    classes, everyone = _label_times(training)
    starts = [one for one in _starts(everyone, _TUNED_SHARE, count) if _can_split(training, classes, one)]
    while starts and min(np.diff(np.searchsorted(times, [*starts, np.inf])).min() for times in classes) < 1:
        starts = starts[::2] if len(starts) > 1 else []
    return starts


def _label_times(training: Training) -> tuple[list[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A sample of the sorted times of each class's mature labels; and all of those, with what each stands for."""
    store = training.store
    sizes = training.outcome.stratum_sizes(sum(block.labeled for block in store.blocks))
    rates = np.minimum(_TIMES_SAMPLED / np.maximum(sizes, 1), 1)
    found = training.tasks.run(
        "label-times", _mature_times, store.numbers, training.masks, store=store, rates=rates
    )
    classes = [np.sort(np.concatenate(times)) for times in zip(*found, strict=True)]
    order = np.argsort(times := np.concatenate(classes), kind="stable")
    return classes, (times[order], (1 / rates).repeat(list(map(len, classes)))[order])


def _mature_times(block: int, hidden: np.ndarray | None, store: Store, rates: np.ndarray) -> list[np.ndarray]:
    strata = outcome_of(store.recipe).time_strata(store.observations(block).without(hidden))
    times, draws = store.times(block), random_by_id(block, store, np.uint64(2)) / 2.0**64
    sampled = (times[nodes[draws[nodes] <= rate]] for nodes, rate in zip(strata, rates, strict=True))
    return [own[~np.isnan(own)] for own in sampled]


def _quantile(everyone: tuple[np.ndarray, np.ndarray], share: float) -> float:
    times, weights = everyone
    return float(
        times[min(np.searchsorted(np.cumsum(weights), share * weights.sum(), "right"), len(times) - 1)]
    )


def _starts(everyone: tuple[np.ndarray, np.ndarray], share: float, count: int) -> list[float]:
    if not len(everyone[0]):
        return []
    return sorted({_quantile(everyone, 1 - share + share * k / count) for k in range(count)})


def _can_split(training: Training, classes: list[np.ndarray], since: float) -> bool:
    """Whether each class has labels that were mature by then, and later ones."""
    timing = training.store.recipe.timing
    assert timing is not None
    return all(
        min(np.searchsorted(times, since - timing.mature_age), len(times) - np.searchsorted(times, since))
        >= _FEWEST
        for times in classes
    )


def just_before(moment: float) -> float:
    return float(np.nextafter(moment, -np.inf))


def _period(training: Training, since: float, until: float, rows: float) -> Training:
    """`rows` is about how many labels the period has. Of very many, a sample is tested."""
    store = training.store
    shared = {"store": store, "since": since, "until": until, "rate": _MOST_TESTED / rows}
    tested = training.tasks.map("period-rows", _in_period, store.numbers, training.masks, **shared)
    return replace(training, store=replace(store, moment=just_before(since)), later=store, tested=tested)


def _in_period(
    block: int, hidden: np.ndarray | None, store: Store, since: float, until: float, rate: float
) -> np.ndarray:
    times = store.times(block)
    tested = (times >= since) & (times < until) & (random_by_id(block, store, np.uint64(3)) / 2.0**64 <= rate)
    return tested if hidden is None else tested & ~hidden


def tested_times(period: Training) -> np.ndarray:
    """Of the tested labels, in the order of their predictions."""
    store = period.later or period.store
    return np.concatenate(
        period.tasks.run("tested-times", _tested_times, store.numbers, period.tested or [], store=store)
    )


def _tested_times(block: int, tested: np.ndarray, store: Store) -> np.ndarray:
    return store.times(block)[store.observations(block).without(~tested).node]
