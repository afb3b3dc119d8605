"""Means over several steps, for every node of the old graph and from there for a new one."""

from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from sdcm_dask.columns.hops import neighbor_columns
from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.kernels import walks
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.kernels.walks import NewEdges, Rows
from sdcm_dask.runtime.host import host_threads

Array = np.ndarray

_RUN = 1 << 16


def fill_levels(rows: Rows, kinds: int, levels: Array) -> None:
    """From the nodes' rows of the first level, fill in all the rest, as `walks.walk` reads them."""
    walks.sum_at_values(rows, levels[0])
    for level, following in pairwise(levels):
        step = partial(walks.step_means, rows, kinds, level, following)
        in_threads(
            [partial(step, first, min(first + _RUN, len(level))) for first in range(0, len(level), _RUN)],
            host_threads(),
        )
        walks.sum_at_values(rows, following)


class NeighborFeatures:
    """The columns of `neighbor_hops` for a new node. They take all kinds of link as one."""

    def __init__(self, network: LoadedGraph) -> None:
        store, self.network, self.given = network.store, network, network.store.recipe.given
        self.names = neighbor_columns(self.given, store.recipe.neighbor_hops)
        hops = store.recipe.neighbor_hops
        self.rows = network.rows._replace(kinds=np.zeros_like(network.rows.kinds))
        self.levels = np.zeros((hops, store.size, len(self.given.terms) + 1), np.float32)
        for block, info in enumerate(store.blocks):
            for run, features in feature_batches(store, block, None, self.given.columns):
                self.levels[0, info.start + run.start : info.start + run.stop, :-1] = self.given.transform(
                    features
                )
        self.levels[0, :, -1] = np.log1p(network.degree)
        fill_levels(self.rows, 1, self.levels)

    def of(self, features: pa.Table, new: NewEdges) -> dict[str, float]:
        linked, added = np.unique(new.targets[~self.rows.is_value[new.targets]], return_counts=True)
        change = np.zeros((len(linked) + 1, self.levels.shape[2]))
        change[:-1, -1] = np.log1p(added / (1 + self.network.degree[linked]))
        change[-1] = own = np.append(self.given.transform(features)[0], np.log1p(len(new.targets)))
        as_one = new._replace(kinds=np.zeros_like(new.kinds))
        changed = np.append(linked, len(self.rows.is_value))
        means = walks.walk(self.rows, as_one, 1, self.levels, changed, change)[0, 1:]
        means = means if len(new.targets) else np.tile(own, (len(means), 1))
        in_units = means * np.append(self.given.scale, 1) + np.append(self.given.center, 0)
        return dict(zip(self.names, [own[-1], *in_units.T.ravel()], strict=True))
