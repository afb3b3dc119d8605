"""The graph's columns for a new node, as scoring the whole tables with that node would make them."""

import numpy as np
import pyarrow as pa

from sdcm_dask.columns.batch import rounded
from sdcm_dask.columns.layout import Around, ColumnLayout, Heard, evidence_of, from_labels, from_sources
from sdcm_dask.columns.levels import fill_levels
from sdcm_dask.columns.loaded_graph import CROWD, LoadedGraph
from sdcm_dask.graph.loading.terms import feature_batches, terms_of
from sdcm_dask.kernels import walks
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.walks import NewEdges

Array = np.ndarray

_STEPS = 4
_NO_EDGES = NewEdges(np.empty(0, np.int32), np.empty(0, np.uint8), np.empty(0, np.float32))


class Surroundings:
    """A row of `levels` has the averaged terms, then the log degrees, then the evidence of the labels."""

    def __init__(self, network: LoadedGraph, layout: ColumnLayout, logit: Array) -> None:
        self.network, self.layout, plan, rows = network, layout, layout.plan, network.rows
        self.averaged = [layout.own.terms.index(term) for term in plan.averaged]
        self.sources, self.kinds = len(plan.averaged) + len(plan.degrees), len(plan.kinds)
        self.degrees = [network.kinds.index(kind) for kind in plan.degrees]
        self.units = np.array(
            [0.0 if kind in layout.recipe.links else unit for kind, unit in plan.kinds.items()]
        )
        self.levels = np.zeros((_STEPS, len(rows.is_value), self.sources + 4), np.float32)
        self._fill_first_level(logit)
        fill_levels(rows, self.kinds, self.levels)
        self.evidence = self.levels[0, :, self.sources :]
        self.crowds = {
            value: self._of_others(network.members(value), _NO_EDGES, 0.0) for value in network.crowds
        }

    def _fill_first_level(self, logit: Array) -> None:
        network, layout, first = self.network, self.layout, self.levels[0]
        for block, info in enumerate(network.store.blocks):
            for run, features in feature_batches(network.store, block, None, layout.features):
                own = slice(info.start + run.start, info.start + run.stop)
                terms = terms_of(layout.recipe.encoding, features)
                plain = (
                    terms[:, 1:] if layout.own == layout.recipe.encoding else layout.own.transform(features)
                )
                first[own, : len(self.averaged)] = plain[:, self.averaged]
                log_odds, outcomes = np.einsum("ij,j->i", terms, logit), network.positive[own].astype(np.int8)
                evidence = evidence_of(LOGISTIC, outcomes, log_odds, logit[:1])
                first[own, self.sources :] = (evidence * network.seen[own]).T
        counts = walks.neighbor_counts(network.rows, self.kinds)[:, self.degrees]
        first[:, len(self.averaged) : self.sources] = np.log1p(counts)

    def columns(self, features: pa.Table, new: NewEdges, offset: float) -> Array:
        """As columns by one node, in the order of the layout."""
        network, sources, start = self.network, self.sources, len(self.network.rows.is_value)
        shared = network.rows.is_value[new.targets]
        groups = [
            network.members(target) if shared[k] else new.targets[k : k + 1]
            for k, target in enumerate(new.targets)
        ]
        degrees = np.log1p(np.bincount(new.kinds, list(map(len, groups)), self.kinds))
        own = np.concatenate(
            [self.layout.own.transform(features)[0, self.averaged], degrees[self.degrees], np.zeros(4)]
        )
        changed, change = self._changes(new, groups, own)
        means = walks.walk(network.rows, new, self.kinds, self.levels, changed, change)

        extremes = np.full((self.kinds, 2, sources), np.nan)
        their_near = np.zeros((self.kinds, 2))
        totals = np.bincount(new.kinds, new.weights, self.kinds)
        for target, kind, weight, others in zip(
            new.targets.tolist(), new.kinds, new.weights, groups, strict=True
        ):
            found, near = self.crowds.get(target) or self._of_others(
                others, new, change[changed.searchsorted(others), :sources]
            )
            extremes[kind] = np.fmax(extremes[kind], found)
            their_near[kind] += weight / totals[kind] * near
        means[totals == 0] = their_near[totals == 0] = np.nan
        near, base_rate = self._near(np.array([start]), new)[0], self.layout.plan.base_rate
        around, heard = [], []
        for kind, ((largest, negated), steps) in enumerate(
            zip(extremes[..., None], means[..., None], strict=True)
        ):
            one, two, four = steps[[1, 2, 4], :sources]
            around.append(Around(own[:sources, None], one, largest, -negated, two, four))
            heard.append(Heard(near[kind, :, None], their_near[kind, :, None], steps[2, sources:], base_rate))
        return rounded(np.vstack([degrees[:, None], from_sources(around), from_labels(heard), [offset]]))

    def _near(self, nodes: Array, new: NewEdges) -> Array:
        rows, base_rate = self.network.rows, self.layout.plan.base_rate
        return walks.near_labels(rows, new, nodes.astype(np.int64), self.evidence, self.units, base_rate)

    def _of_others(self, nodes: Array, new: NewEdges, change: Array | float) -> tuple[Array, Array]:
        """The largest sources of some nodes, and of their negatives; and the mean of the nodes' own rate and step."""
        values, near = self.levels[0, nodes, : self.sources] + change, self._near(nodes, new)[:, :, 1:]
        present = near == near
        return np.array([values.max(0), -values.min(0)]), (
            np.where(present, near, 0).sum(1) / present.sum(1)
        ).mean(0)

    def _changes(self, new: NewEdges, groups: list[Array], own: Array) -> tuple[Array, Array]:
        """The positions whose first level changes, and by how much: the neighbours' degrees rise."""
        start = len(self.network.rows.is_value)
        columns = slice(len(self.averaged), self.sources)
        small = [k for k, group in enumerate(groups) if len(group) <= CROWD]
        changed = np.unique(np.concatenate([[start], new.targets, *(groups[k] for k in small)]))
        added, change = np.zeros((len(changed), self.kinds)), np.zeros((len(changed), len(own)))
        places = {k: changed.searchsorted(groups[k]) for k in small}
        for k, rows in places.items():
            added[rows, new.kinds[k]] += 1
        change[:-1, columns] = np.log1p(
            added[:-1, self.degrees] * np.exp(-self.levels[0, changed[:-1], columns])
        )
        for k, rows in places.items():
            change[changed.searchsorted(new.targets[k])] = change[rows].sum(0)
        change[-1] = own
        return changed, change
