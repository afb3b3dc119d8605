"""Masks that hide labels, and scores for what was hidden."""

import numpy as np

from sdcm_dask.graph.loading.terms import load_terms
from sdcm_dask.graph.store import Observations, Store
from sdcm_dask.kernels.family import Family
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit


def hide_positions(tasks: Tasks, store: Store, positions: np.ndarray) -> list[Handle]:
    """Each block's mask of the sorted `positions`."""
    pieces = np.split(positions, np.searchsorted(positions, [block.start for block in store.blocks[1:]]))
    rows = [(piece - block.start).astype(np.int32) for piece, block in zip(pieces, store.blocks, strict=True)]
    return tasks.map("hide-labels", _mask, rows, [block.nodes for block in store.blocks])


def load_held_out(block: int, tested: np.ndarray, store: Store) -> tuple[Observations, np.ndarray]:
    """The observations of the `tested` nodes, and their terms."""
    held = store.observations(block).without(~tested)
    return held, load_terms(store, block, held.node)


def predict_held_out(
    loaded: tuple[Observations, np.ndarray], fit: BlockFit, family: Family, coefficients: np.ndarray
) -> tuple[np.ndarray, ...]:
    (node, outcome, weight), terms = loaded
    return outcome, weight, fit.probability(family, fit.log_odds(terms, coefficients, node), node)


def pick_held_out(
    block: int, tested: np.ndarray, probability: np.ndarray, store: Store
) -> tuple[np.ndarray, ...]:
    node, outcome, weight = store.observations(block).without(~tested)
    return outcome, weight, probability[node]


def _mask(rows: np.ndarray, nodes: int) -> np.ndarray:
    mask = np.zeros(nodes, bool)
    mask[rows] = True
    return mask
