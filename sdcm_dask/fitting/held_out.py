"""Masks that hide labels, and scores for what was hidden."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.store import Store, column
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit
from sdcm_dask.solvers.problems import load_terms


class HeldOut(NamedTuple):
    rows: np.ndarray
    terms: np.ndarray
    positive: np.ndarray
    weight: np.ndarray


def hide_positions(tasks: Tasks, store: Store, positions: np.ndarray) -> list[Handle]:
    """Each block's mask of the sorted `positions`."""
    pieces = np.split(positions, np.searchsorted(positions, [block.start for block in store.blocks[1:]]))
    rows = [(piece - block.start).astype(np.int32) for piece, block in zip(pieces, store.blocks, strict=True)]
    return tasks.map("hide-labels", _mask, rows, [block.nodes for block in store.blocks])


def load_held_out(block: int, mask: np.ndarray, store: Store) -> HeldOut:
    nodes = store.read("nodes", block, ["label", "weight"])
    signs, weights = column(nodes, "label"), column(nodes, "weight", np.float64)
    rows = np.flatnonzero(mask & (signs != 0) & (weights > 0))
    return HeldOut(rows, load_terms(store, block, rows), signs[rows] > 0, weights[rows])


def held_out_probabilities(held: HeldOut, fit: BlockFit, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    return held.positive, held.weight, fit.probability(held.terms, coefficients, held.rows)


def _mask(rows: np.ndarray, nodes: int) -> np.ndarray:
    mask = np.zeros(nodes, bool)
    mask[rows] = True
    return mask
