"""The columns of `neighbor_hops`: log degree, and the means of each term over the neighbours."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.graph.added_features import append_columns
from sdcm_dask.graph.loading.edges import load_all_edges
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.sparse import BlockEdges
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.columns import ID
from sdcm_dask.tables.terms.encoding import Encoding

LOG_DEGREE = "log_degree"


def neighbor_columns(given: Encoding, hops: int) -> list[str]:
    """The names of the columns that `neighbor_hops` adds."""
    averaged = [*given.terms, LOG_DEGREE]
    names = [LOG_DEGREE, *(f"{term}:hop{hop}" for term in averaged for hop in range(1, hops + 1))]
    if taken := set(names if hops else ()) & set(given.columns):
        raise InputError(
            f"The node table has a column {min(taken)!r}, which is the name of a neighbour feature. Rename "
            "it, or leave it out with --features."
        )
    return names if hops else []


def add_neighbor_features(tasks: Tasks, store: Store) -> Store:
    """Append log(1 + degree), and each term's mean over the neighbours, over their means, and so on.

    Means are weighted by the edges, and a node with no neighbour keeps its own value. No label is read.
    """
    edges = load_all_edges(tasks, store)
    terms = tasks.map("load-features", _terms_and_degree, store.numbers, edges, store=store)
    columns = [tasks.map("take-column", _in_user_units, terms, index=-1, given=store.recipe.given)]
    for index in [*range(len(store.recipe.given.terms)), -1]:
        values = tasks.map("take-column", _in_user_units, terms, index=index, given=store.recipe.given)
        for _ in range(store.recipe.neighbor_hops):
            values = _neighbor_means(tasks, store, edges, values)
            columns.append(values)
    names = neighbor_columns(store.recipe.given, store.recipe.neighbor_hops)
    tables = tasks.map(
        "collect-columns", _table, [list(row) for row in zip(*columns, strict=True)], names=names
    )
    # Into another folder first: a task that ran again must find the file as it was.
    grown = append_columns(tasks, store, tables, f"{store.path}/scratch/grown")
    del edges, terms, columns, values, tables
    files.remove(f"{store.path}/features")
    grown.copy_to(store.path, ("features",))
    return replace(grown, path=store.path)


def _neighbor_means(tasks: Tasks, store: Store, edges: list[Handle], values: list[Handle]) -> list[Handle]:
    """A shared value counts as one neighbour, which has the mean of its other nodes."""
    if store.size == store.nodes:
        return tasks.map("neighbour-mean", BlockEdges.mean, edges, values, halo=exchange(tasks, values))
    padded = tasks.map("pad-values", _padded, edges, values)
    passed = tasks.map("value-means", _passed_on, edges, values, padded, halo=exchange(tasks, padded))
    return tasks.map("neighbour-mean", _mean_of_others, edges, values, passed, halo=exchange(tasks, passed))


def _padded(edges: BlockEdges, values: np.ndarray) -> np.ndarray:
    return np.pad(values, (0, len(edges.inner.indptr) - 1 - len(values)))


def _passed_on(edges: BlockEdges, values: np.ndarray, padded: np.ndarray, halo: np.ndarray) -> np.ndarray:
    """What each node gives a neighbour, and the share of that neighbour's own value in it."""
    accounts = edges.neighbors()[len(values) :]
    sums = edges.mean(padded, halo)[len(values) :] * accounts
    return np.array(
        [np.append(values, sums / (accounts - 1)), np.append(np.zeros(len(values)), 1 / (accounts - 1))]
    )


def _mean_of_others(
    edges: BlockEdges, values: np.ndarray, passed: np.ndarray, halo: np.ndarray
) -> np.ndarray:
    given, own = (edges.mean(row, far)[: len(values)] for row, far in zip(passed, halo, strict=True))
    return given - own * values


def _terms_and_degree(block: int, edges: BlockEdges, store: Store) -> tuple[np.ndarray, np.ndarray]:
    given = store.recipe.given
    return given.transform(store.read("features", block, [ID, *given.columns])), np.log1p(
        edges.neighbors()[: store.blocks[block].nodes]
    )


def _in_user_units(terms: tuple[np.ndarray, np.ndarray], index: int, given: Encoding) -> np.ndarray:
    if index < 0:
        return terms[1]
    return terms[0][:, index].astype(np.float64) * given.scale[index] + given.center[index]


def _table(columns: list[np.ndarray], names: list[str]) -> pa.Table:
    return pa.table(columns, names=names)
