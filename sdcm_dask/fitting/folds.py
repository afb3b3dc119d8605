"""Stratified folds of the labels, which do not depend on the blocks or on the order of the rows."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Store, column
from sdcm_dask.kernels.ids import mix_words
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.problems import labeled
from sdcm_dask.tables.columns import counted
from sdcm_dask.tables.parse.ids import id_keys, plain_ids, read_only


class Draws(NamedTuple):
    """For each node: a random number that depends on its id and the seed alone, and its visible label or 0."""

    lots: np.ndarray
    signs: np.ndarray


def split(
    tasks: Tasks, store: Store, hidden: list[Handle] | None, folds: int, seed: tuple[int, int]
) -> list[tuple[list[Handle], list[Handle]]]:
    """For each fold, the masks of its own labels, and of those with the `hidden` ones."""
    masks = hidden or [None] * len(store.blocks)
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    draws = tasks.map("draw-lots", draw, store.numbers, masks, store=store, salt=salt)
    counts, bounds = tasks.run_one("fold-bounds", _bounds, draws, folds)
    if min(counts) < folds:
        raise InputError(
            f"{folds} folds need {folds} labels of each class, and one class has {counted(min(counts), 'label')}. "
            "Use fewer folds, more labels, or a fixed --lam."
        )
    own = [tasks.map("fold-mask", _fold, draws, bounds=bounds, fold=fold) for fold in range(folds)]
    return [(mask, tasks.map("fold-mask", np.logical_or, mask, hidden) if hidden else mask) for mask in own]


def draw(block: int, hidden: np.ndarray | None, store: Store, salt: np.uint64) -> Draws:
    nodes = store.read("nodes", block, ["id", "label", "weight"])
    lots = mix_words(read_only(id_keys(plain_ids(nodes["id"])).high + salt))
    signs = column(nodes, "label")
    return Draws(lots, signs * (labeled(signs, hidden) & (column(nodes, "weight") > 0)))


def _bounds(draws: list[Draws], folds: int) -> tuple[list[int], list[np.ndarray]]:
    """How many labels each class has, and the lots at which its later folds begin."""
    classes = [np.sort(np.concatenate([lots[signs == sign] for lots, signs in draws])) for sign in (-1, 1)]
    return list(map(len, classes)), [
        lots[np.arange(1, folds) * len(lots) // folds] for lots in classes if len(lots)
    ]


def _fold(draws: Draws, bounds: list[np.ndarray], fold: int) -> np.ndarray:
    negative, positive = (np.searchsorted(cuts, draws.lots, side="right") == fold for cuts in bounds)
    return (negative & (draws.signs < 0)) | (positive & (draws.signs > 0))
