"""From a store's blocks to the solver's problems."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.links import column, load_links
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.loss import Logistic
from sdcm_dask.kernels.problem import ALL_FREE, Edges, Problem
from sdcm_dask.runtime.memory import require_spill_room
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm import Point
from sdcm_dask.tables.columns import ID


class Prior(NamedTuple):
    """What, beside lam, holds the offsets. A model without offsets has None for it."""

    gamma: float
    kappa: float
    normalize: bool


def load_problems(
    tasks: Tasks, store: Store, prior: Prior | None, hidden: list[Handle] | None = None
) -> list[Handle]:
    """`hidden` has a mask for each block, of the nodes to treat as unlabelled."""
    require_spill_room(tasks, held_bytes(store))
    masks = hidden or [None] * len(store.blocks)
    return tasks.map("load-block", load_problem, store.numbers, masks, store=store, prior=prior)


def held_bytes(store: Store) -> float:
    """About what the blocks and the solver's state take together."""
    rows, terms = sum(block.labeled for block in store.blocks), len(store.recipe.encoding.terms)
    return store.edges * (18 if store.weighted else 10) + store.nodes * 220 + rows * (20 + 4 * terms)


def load_problem(block: int, hidden: np.ndarray | None, store: Store, prior: Prior | None) -> Problem:
    nodes = store.read("nodes", block, ["label", "weight", "component_size"])
    signs, weights = column(nodes, "label", np.int8), column(nodes, "weight", np.float64)
    rows = np.flatnonzero(labeled(signs, hidden) & (weights > 0)).astype(np.uint32)
    data = load_terms(store, block, rows), rows, Logistic(signs[rows], weights[rows])
    if prior is None:
        return Problem(*data, Edges.none(len(nodes)), np.zeros(len(nodes)), np.zeros(len(nodes), bool))
    gamma = prior.gamma + prior.kappa / column(nodes, "component_size", np.float64)
    return Problem(*data, Edges.of(load_links(block, store), prior.normalize), gamma, ALL_FREE)


def labeled(signs: np.ndarray, hidden: np.ndarray | None) -> np.ndarray:
    return signs != 0 if hidden is None else (signs != 0) & ~hidden


def load_terms(store: Store, block: int, rows: np.ndarray | None = None) -> np.ndarray:
    """The standardised terms of some or all of a block's nodes, after a column of ones."""
    encoding = store.recipe.encoding
    table = store.read("features", block, encoding.columns or [ID])
    if rows is not None and len(rows) < len(table):
        table = table.take(rows)
    terms = np.ones((len(table), 1 + len(encoding.terms)), np.float32)
    terms[:, 1:] = encoding.transform(table)
    return terms


def label_weights(tasks: Tasks, problems: list[Handle]) -> np.ndarray:
    """The total weight of the negative and of the positive labels."""
    return np.sum(tasks.run("count-labels", _label_weights, problems), axis=0)


def _label_weights(problem: Problem) -> np.ndarray:
    assert isinstance(problem.loss, Logistic)
    return np.bincount(problem.loss.signs > 0, problem.loss.weights, 2)


def cold_start(store: Store, label_weights: np.ndarray) -> Point:
    """The best model with an intercept alone."""
    coefficients = np.zeros(1 + len(store.recipe.encoding.terms))
    coefficients[0] = np.log(label_weights[1] / label_weights[0])
    return Point(coefficients)
