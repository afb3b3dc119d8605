"""Terms that differ from 0 in only one cluster, as fixed effects do on the groups that are the clusters.

The fit sets such a term's gradient to 0 within that cluster, so the spread between the clusters says nothing about
its error, which would come out near 0.
"""

import numpy as np

from sdcm_dask.files.column_names import CLUSTER
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import id_keys
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData, features_of
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import listed

_NONE_SEEN = np.array([np.iinfo(np.uint64).max, 0], np.uint64)
_ROUNDING = 1e-5  # Of a term in single precision, in its standard deviations.


def nested_terms(data: FitData) -> np.ndarray:
    """A mask of the terms that lie in one cluster, or whose reference level does. By default a node is a cluster."""
    store, encoding = data.store, data.store.recipe.encoding
    ranges = data.tasks.run(
        "cluster-ranges", _cluster_ranges, store.numbers, data.problems, data.hidden, store=store
    )
    single = np.min(ranges, axis=0)[:, 0] == np.max(ranges, axis=0)[:, 1]
    nested, references = np.split(single, [len(encoding.terms)])
    for places, is_single in zip(_level_terms(encoding), references, strict=True):
        nested[places] |= is_single
    nested[len(encoding.reported.terms) :] = False
    return nested


def _cluster_ranges(block: int, problem: AnyProblem, hidden: np.ndarray | None, store: Store) -> np.ndarray:
    """The least and the greatest key of the clusters in which each term is not 0, and then each reference level."""
    encoding = store.recipe.encoding
    keys = problem.rows.astype(np.uint64) + np.uint64(store.blocks[block].start)
    if store.recipe.options.cluster:
        for run, table in features_of(store).row_features(store, block, hidden, [CLUSTER]):
            keys[run] = id_keys(cells.flat(table[CLUSTER])).high
    centres = (encoding.center / encoding.scale)[:, None]
    terms = problem.features.T
    if len(terms) > len(centres):  # Beside an intercept, the terms are centred.
        terms = terms[1 : 1 + len(centres)] + centres.astype(np.float32)
    present = np.abs(terms) > _ROUNDING * (1 + np.abs(centres))
    at_reference = [~present[places].any(0) for places in _level_terms(encoding)]
    found = (keys[rows] for rows in (*present, *at_reference))
    return np.array([[one.min(), one.max()] if len(one) else _NONE_SEEN for one in found], np.uint64).reshape(
        -1, 2
    )


def nested_notice(encoding: Encoding, nested: np.ndarray) -> list[str]:
    if not nested.any():
        return []
    return [
        f"Clustered errors cannot be found for {listed(np.array(encoding.terms)[nested].tolist())} or the intercept, "
        "and are blank: each such term, or its reference level, occurs in only one cluster. The other terms' "
        "errors hold."
    ]


def _level_terms(encoding: Encoding) -> list[list[int]]:
    """For each column with terms that are 0 or 1, their places. Where all are 0, it is at its reference level."""
    is_level = (encoding.center == 0) & (encoding.scale == 1)
    groups = [
        [place for place, sources in enumerate(encoding.sources) if sources == (column,) and is_level[place]]
        for column in encoding.columns
    ]
    return [
        places for places in groups if not all(encoding.terms[place].endswith(":missing") for place in places)
    ]
