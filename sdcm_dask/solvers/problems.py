"""From a store's blocks to the solver's problems."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.block_edges import load_links
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.logistic import Logistic
from sdcm_dask.kernels.problem import ALL_FREE, Edges, Problem
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.runtime.memory import require_spill_room
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point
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
    return tasks.map(
        "load-block",
        load_problem,
        store.numbers,
        masks,
        store=store,
        prior=prior,
        threads=tasks.threads_each(len(masks)),
    )


def held_bytes(store: Store) -> float:
    """About what the blocks and the solver's state take together."""
    rows, terms = sum(block.labeled for block in store.blocks), len(store.recipe.encoding.terms)
    return store.edges * (18 if store.weighted else 10) + store.nodes * 232 + rows * (20 + 4 * terms)


def load_problem(
    block: int, hidden: np.ndarray | None, store: Store, prior: Prior | None, threads: int = 1
) -> Problem:
    def load_rows() -> tuple[np.ndarray, np.ndarray, Logistic, np.ndarray]:
        nodes = store.arrays("nodes", block, label=np.int8, weight=np.float64, component_size=np.float64)
        signs, weights, sizes = nodes.values()
        rows = np.flatnonzero(labeled(signs, hidden) & (weights > 0)).astype(np.uint32)
        return load_terms(store, block, rows), rows, Logistic(signs[rows], weights[rows]), sizes

    if prior is None:
        features, rows, loss, sizes = load_rows()
        return Problem(
            features, rows, loss, Edges.none(len(sizes)), np.zeros(len(sizes)), np.zeros(len(sizes), bool)
        )
    loads = load_rows, lambda: Edges.of(load_links(block, store), prior.normalize)
    (features, rows, loss, sizes), edges = in_threads(loads, threads)
    return Problem(features, rows, loss, edges, prior.gamma + prior.kappa / sizes, ALL_FREE)


def labeled(signs: np.ndarray, hidden: np.ndarray | None) -> np.ndarray:
    return signs != 0 if hidden is None else (signs != 0) & ~hidden


def feature_batches(
    store: Store, block: int, rows: np.ndarray | None = None
) -> Iterator[tuple[slice, pa.Table]]:
    """The feature columns of the sorted `rows` or of all, a run of them at a time."""
    for start, batch in store.batches("features", block, store.recipe.encoding.columns or [ID]):
        first, last = start, start + len(batch)
        if rows is not None:
            first, last = np.searchsorted(rows, np.array([first, last], rows.dtype))
            batch = batch.take(rows[first:last] - start) if last - first < len(batch) else batch
        yield slice(first, last), pa.Table.from_batches([batch])


def load_terms(store: Store, block: int, rows: np.ndarray) -> np.ndarray:
    """The standardised terms of a block's sorted `rows`, after a column of ones, stored term by term."""
    encoding = store.recipe.encoding
    terms = np.empty((len(rows), 1 + len(encoding.terms)), np.float32, order="F")
    terms[:, 0] = 1
    for run, features in feature_batches(store, block, rows):
        encoding.transform(features, terms[run, 1:])
    return terms


def label_weights(tasks: Tasks, problems: list[Handle]) -> np.ndarray:
    """The total weight of the negative and of the positive labels."""
    return np.sum(tasks.run("count-labels", _label_weights, problems), axis=0)


def _label_weights(problem: Problem) -> np.ndarray:
    return np.bincount(problem.labels.signs > 0, problem.labels.weights, 2)


def cold_start(store: Store, label_weights: np.ndarray) -> Point:
    """The best model with an intercept alone."""
    coefficients = np.zeros(1 + len(store.recipe.encoding.terms))
    coefficients[0] = np.log(label_weights[1] / label_weights[0])
    return Point(coefficients)
