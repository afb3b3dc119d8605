"""The columns of `neighbor_hops`: log degree, and the means of each term over the neighbours."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sdcm_dask.columns.neighbors import Neighbors, OneKind
from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import ID
from sdcm_dask.graph.join import append_columns
from sdcm_dask.graph.store import BlockInfo, Store
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import flag

LOG_DEGREE = "log_degree"


def neighbor_columns(given: Encoding, hops: int) -> list[str]:
    """The names of the columns that `neighbor_hops` adds."""
    averaged = [*given.terms, LOG_DEGREE]
    names = [LOG_DEGREE, *(f"{term}:hop{hop}" for term in averaged for hop in range(1, hops + 1))]
    if taken := set(names if hops else ()) & set(given.columns):
        raise InputError(
            f"The node table has a column {min(taken)!r}, which is the name of a neighbour feature. Rename "
            f"it, or leave it out with {flag('features')}."
        )
    return names if hops else []


def add_neighbor_features(tasks: Tasks, store: Store) -> Store:
    """Append log(1 + degree), and each term's mean over the neighbours, over their means, and so on.

    Means are weighted by the edges, and a node with no neighbour keeps its own value. No label is read.
    """
    neighbors = Neighbors(tasks, store, None, store.mean_weight)
    terms = tasks.map("load-features", _terms_and_degree, store.numbers, neighbors.edges, store=store)
    columns = [tasks.map("take-column", _in_user_units, terms, index=-1, given=store.recipe.given)]
    for index in [*range(len(store.recipe.given.terms)), -1]:
        values = tasks.map("take-column", _in_user_units, terms, index=index, given=store.recipe.given)
        for _ in range(store.recipe.neighbor_hops):
            values = tasks.map("neighbour-mean", _or_own, neighbors.mean(values), values)
            columns.append(values)
    names = neighbor_columns(store.recipe.given, store.recipe.neighbor_hops)
    tables = tasks.map("collect-columns", _table, store.blocks, *columns, names=names)
    # Into another folder first: a task that ran again must find the file as it was.
    grown = append_columns(tasks, store, tables, f"{store.path}/scratch/grown")
    del neighbors, terms, columns, values, tables
    files.remove(f"{store.path}/features")
    grown.copy_to(store.path, ("features",))
    return replace(grown, path=store.path)


def _or_own(means: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(means), own, means)


def _terms_and_degree(block: int, edges: OneKind, store: Store) -> tuple[np.ndarray, np.ndarray]:
    given = store.recipe.given
    return given.transform(store.read("features", block, [ID, *given.columns])), np.log1p(edges.counts())


def _in_user_units(terms: tuple[np.ndarray, np.ndarray], index: int, given: Encoding) -> np.ndarray:
    """A term, or with an `index` of -1 the log degree, as one vector on the nodes and the shared values."""
    standardized, degrees = terms
    if index < 0:
        return degrees[None]
    values = standardized[:, index].astype(np.float64) * given.scale[index] + given.center[index]
    return np.pad(values, (0, len(degrees) - len(values)))[None]


def _table(block: BlockInfo, *columns: np.ndarray, names: list[str]) -> pa.Table:
    return pa.table([values[0, : block.nodes] for values in columns], names=names)
