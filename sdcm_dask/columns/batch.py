"""Make the graph's columns block by block: from the neighbours' features, and from their labels."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from sdcm_dask.columns.layout import (
    Around,
    ColumnLayout,
    Heard,
    evidence_of,
    from_labels,
    from_sources,
    near_statistics,
)
from sdcm_dask.columns.neighbors import Neighbors
from sdcm_dask.graph.loading.terms import feature_batches, terms_of
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import predictor
from sdcm_dask.runtime.memory import Demand, require_memory
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.terms.encoding import Encoding

Array = np.ndarray

NO_FOLD = -1
_GRID = 2.0**20
_BATCH_CELLS = 1 << 22  # Nodes times terms that are passed around at once.
_HALO_BYTES = 100  # For each node of a block and its halo: the five vectors of an exchange, and their pieces.


class Known(NamedTuple):
    """Each node's fold, or `NO_FOLD` if the fit did not see its label, and that label as its family takes it."""

    fold: Array
    outcome: Array


class ColumnMaker:
    """Its methods give, for each block, arrays of some columns by the block's nodes, in the layout's order."""

    def __init__(self, tasks: Tasks, store: Store, layout: ColumnLayout) -> None:
        with_halo = min(max(block.size + block.cut_ends for block in store.blocks), store.size)
        require_memory(tasks, Demand(_HALO_BYTES * with_halo))
        self.tasks, self.store, self.layout = tasks, store, layout
        self.kinds = [Neighbors(tasks, store, kind, unit) for kind, unit in layout.plan.kinds.items()]
        self.nodes = [block.nodes for block in store.blocks]

    def from_features(self) -> list[list[Handle]]:
        """The columns that need no labels, in batches."""
        tasks, store, plan = self.tasks, self.store, self.layout.plan
        degrees = {kind.kind: kind.log_degree() for kind in self.kinds}
        batches = [self._finished(_stacked, *degrees.values())]
        width = max(1, _BATCH_CELLS // store.size)
        for first in range(0, len(plan.averaged), width):
            shared = {"store": store, "own": self.layout.own, "terms": plan.averaged[first : first + width]}
            batches.append(self._around(tasks.map("load-terms", _terms, store.numbers, **shared)))
        return batches + [self._around(degrees[kind]) for kind in plan.degrees]

    def _around(self, sources: list[Handle]) -> list[Handle]:
        """Beyond the first step, a neighbour passes on its mean over all its kinds."""
        negated = self.tasks.map("neighbour-columns", np.negative, sources)
        means = [[kind.mean(sources) for kind in self.kinds]]
        for _ in range(3):
            passed_on = self.tasks.map("neighbour-columns", _over_kinds, *means[-1])
            means.append([kind.mean(passed_on) for kind in self.kinds])
        found = [
            statistic
            for kind, one, two, _, four in zip(self.kinds, *means, strict=True)
            for statistic in (one, kind.largest(sources), kind.largest(negated), two, four)
        ]
        return self._finished(_feature_statistics, sources, *found)

    def from_labels(self, known: list[Handle], logit: Array, hidden: tuple[int, ...]) -> list[Handle]:
        """The columns from all labels but those of the `hidden` folds, which the coefficients `logit` did not see.

        They are meant only for nodes in those folds, and for nodes without a label. Each of a node's rows has its own.
        """
        shared = {"store": self.store, "logit": logit, "hidden": hidden}
        evidence = self.tasks.map("label-evidence", _evidence, self.store.numbers, known, **shared)
        lanes = (self.tasks.map("take-lane", itemgetter(lane), evidence) for lane in range(self.layout.lanes))
        return self.tasks.map("graph-columns", _by_lane, *map(self._from_evidence, lanes))

    def _from_evidence(self, evidence: list[Handle]) -> list[Handle]:
        tasks, base_rate = self.tasks, self.layout.plan.base_rate
        near = [kind.pooled(evidence, partial(near_statistics, base_rate=base_rate)) for kind in self.kinds]
        their_near = tasks.map("neighbour-columns", _rate_and_step, *near)
        their_evidence = tasks.map(
            "neighbour-columns", _over_kinds, *(kind.mean(evidence) for kind in self.kinds)
        )
        found = [
            vectors
            for kind, own in zip(self.kinds, near, strict=True)
            for vectors in (own, kind.mean(their_near), kind.mean(their_evidence))
        ]
        return self._finished(partial(_label_statistics, base_rate), *found)

    def _finished(self, join: Callable[..., Array], *vectors: list[Handle]) -> list[Handle]:
        """Waits, so that the steps behind these columns are freed before the next begin."""
        columns = self.tasks.map("graph-columns", _joined, self.nodes, *vectors, join=join)
        self.tasks.gather(self.tasks.extract("graph-columns-done", len, columns))
        return columns


def keep_fold(known: Known, kept: Array | None, columns: Array, fold: int) -> Array:
    """Take the `columns` of one fold's nodes, and leave the others as they were `kept`."""
    return columns if kept is None else np.where(known.fold == fold, columns, kept)


def rounded(values: Array) -> Array:
    """On a grid, so that no tree splits sums that differ only by the order in which they were added."""
    return (np.rint(values * _GRID) / _GRID).astype(np.float32)


def _joined(nodes: int, *vectors: Array, join: Callable[..., Array]) -> Array:
    return rounded(join(*(values[:, :nodes] for values in vectors)))


def _stacked(*vectors: Array) -> Array:
    return np.vstack(vectors)


def _by_lane(*columns: Array) -> Array:
    return np.array(columns)


def with_offsets(columns: Array, offsets: Array) -> Array:
    """The columns from labels by nodes, from those of `from_labels` and the same nodes' offsets."""
    lanes, _, nodes = columns.shape
    last = rounded(offsets.reshape(nodes, lanes).T[:, None])
    return np.concatenate([columns, last], axis=1).reshape(lanes * (columns.shape[1] + 1), nodes)


def _feature_statistics(sources: Array, *found: Array) -> Array:
    by_kind = (found[first : first + 5] for first in range(0, len(found), 5))
    return from_sources(
        Around(sources, mean, largest, -negated, *far) for mean, largest, negated, *far in by_kind
    )


def _label_statistics(base_rate: float, *found: Array) -> Array:
    return from_labels(
        Heard._make([*found[first : first + 3], base_rate]) for first in range(0, len(found), 3)
    )


def _over_kinds(*vectors: Array) -> Array:
    """The mean over the kinds by which a node has neighbours, or 0."""
    return np.nansum(vectors, axis=0) / np.maximum(np.isfinite(vectors).sum(0), 1)


def _rate_and_step(*near: Array) -> Array:
    return _over_kinds(*(statistics[1:] for statistics in near))


def _terms(block: int, store: Store, own: Encoding, terms: list[str]) -> Array:
    sources = {own.sources[own.terms.index(term)][0] for term in terms}
    encoding = Encoding(tuple(coding for coding in own.codings if coding.column in sources))
    values = encoding.transform(store.read("features", block, encoding.columns)).T
    chosen = values[[encoding.terms.index(term) for term in terms]].astype(np.float64)
    return np.pad(chosen, [(0, 0), (0, store.blocks[block].values)])


def _evidence(block: int, known: Known, store: Store, logit: Array, hidden: tuple[int, ...]) -> Array:
    """The node's rows by the evidence by the block's nodes and shared values."""
    rows, outcome = (
        np.flatnonzero((known.fold != NO_FOLD) & ~np.isin(known.fold, hidden)),
        store.recipe.outcome,
    )
    slopes, family = outcome.latent_model(logit)
    evidence = np.zeros((outcome.width, 4, store.blocks[block].size))
    for run, features in feature_batches(store, block, rows):
        eta = latent_of(terms_of(store.recipe.encoding, features), slopes)
        found = evidence_of(family, known.outcome[rows[run]], eta, slopes[0])
        evidence[:, :, rows[run]] = found.reshape(4, -1, outcome.width).transpose(2, 0, 1)
    return evidence


def latent_of(terms: Array, slopes: Array) -> Array:
    """X W for each row of each node in turn. `slopes` has a column for each of a node's rows, if those are several."""
    nothing = np.zeros(1), np.zeros(len(terms), np.uint32)
    return np.column_stack(
        [predictor(terms.T, own, *nothing) for own in slopes.reshape(len(slopes), -1).T]
    ).ravel()
