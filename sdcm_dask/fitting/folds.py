"""Stratified folds of the labels, which do not depend on the blocks or on the order of the rows.

A chooser's choices all fall in one fold.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Observations, Store
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.wording import counted


class Draws(NamedTuple):
    """A random number for each node of a block, and the observations that the folds share out."""

    numbers: np.ndarray
    observed: Observations

    def nodes_with(self, outcome: int) -> np.ndarray:
        return self.observed.node[self.observed.outcome == outcome]


def assign_folds(
    tasks: Tasks, store: Store, hidden: list[Handle] | None, folds: int, seed: tuple[int, ...], fewest: int
) -> tuple[list[Handle], int]:
    """Each node's fold, or -1 without a label; and the number of folds, which a rare class cuts down to `fewest`."""
    masks = hidden or [None] * len(store.blocks)
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    draws = tasks.map("draw-folds", _draw, store.numbers, masks, store=store, salt=salt)
    rarer, bounds = tasks.run_one(
        "fold-bounds", _bounds, draws, folds, (1,) if store.recipe.choices else (0, 1)
    )
    if rarer < fewest and store.recipe.choices:
        raise InputError(
            f"{fewest} folds need {fewest} choosers, and there are {rarer}. Use fewer folds, or a fixed --lam."
        )
    if rarer < fewest:
        raise InputError(
            f"{fewest} folds need {fewest} labels of each class, and one class has {counted(rarer, 'label')}. "
            "Use fewer folds, more labels, or a model that needs no folds, such as LLGR with a fixed --lam."
        )
    return tasks.map("assign-folds", _folds, draws, bounds=bounds), min(folds, rarer)


def split(
    tasks: Tasks, store: Store, hidden: list[Handle] | None, folds: int, seed: tuple[int, ...], fewest: int
) -> list[tuple[list[Handle], list[Handle]]]:
    """For each fold, the masks of the nodes that it tests, and of those together with the `hidden` ones."""
    numbers, folds = assign_folds(tasks, store, hidden, folds, seed, fewest)
    own = [tasks.map("fold-mask", np.equal, numbers, [fold] * len(numbers)) for fold in range(folds)]
    return [(mask, tasks.map("fold-mask", np.logical_or, mask, hidden) if hidden else mask) for mask in own]


def _draw(block: int, hidden: np.ndarray | None, store: Store, salt: np.uint64) -> Draws:
    return Draws(random_by_id(block, store, salt), store.observations(block).without(hidden))


def _bounds(draws: list[Draws], folds: int, outcomes: tuple[int, ...]) -> tuple[int, dict[int, np.ndarray]]:
    """How many labels the rarer class has, and the random numbers at which each class's later folds begin."""
    classes = {y: np.sort(np.concatenate([d.numbers[d.nodes_with(y)] for d in draws])) for y in outcomes}
    folds = min(folds, rarer := min(map(len, classes.values())))
    return rarer, {
        y: drawn[np.arange(1, folds) * len(drawn) // max(folds, 1)] for y, drawn in classes.items()
    }


def _folds(draws: Draws, bounds: dict[int, np.ndarray]) -> np.ndarray:
    folds = np.full(len(draws.numbers), -1, np.min_scalar_type(-1 - len(bounds[1])))
    for outcome, cuts in bounds.items():
        nodes = draws.nodes_with(outcome)
        folds[nodes] = np.searchsorted(cuts, draws.numbers[nodes], side="right")
    return folds
