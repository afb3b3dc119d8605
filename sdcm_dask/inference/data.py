"""What inference works from, and what it needs of an outcome."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.graph.store import Store, StoredOutcome
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.terms.encoding import Encoding


class FitData(NamedTuple):
    """A fit's problems, with each block's mask of `hidden` nodes and, after a cross-fit, its rows' left-out offsets."""

    tasks: Tasks
    store: Store
    problems: list[Handle]
    hidden: Sequence[Handle | None]
    left_out: list[Handle] | None
    has_offsets: bool
    penalty: Penalty
    stop: Stop
    intervals: bool
    errors: str | None
    """The kind of standard errors that the user asked for."""


class WithFeatures(StoredOutcome):
    """Where an outcome's rows have their features. By default, those are their nodes'."""

    def row_features(
        self, store: Store, block: int, hidden: np.ndarray | None, columns: list[str]
    ) -> Iterator[tuple[slice, pa.Table]]:
        """The `columns` for the rows of `load_rows`, a run of them at a time."""
        return feature_batches(store, block, store.observations(block).without(hidden).node, columns)

    def all_features(self, store: Store, block: int) -> Iterator[pa.Table]:
        """Every value of every feature, with or without an observation."""
        return (table for _, table in feature_batches(store, block))

    def node_terms(self, store: Store, block: int, encoding: Encoding, count: int) -> np.ndarray:
        """The first `count` terms by the block's nodes."""
        values = np.empty((count, store.blocks[block].nodes), np.float32)
        for run, features in feature_batches(store, block, None, encoding.columns):
            values[:, run] = encoding.transform(features).T[:count]
        return values


def features_of(store: Store) -> WithFeatures:
    return cast(WithFeatures, store.recipe.outcome)
