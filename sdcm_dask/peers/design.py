"""A graph with one label for each node, as the rows of the equilibrium."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import GROUP
from sdcm_dask.files.parse import cells
from sdcm_dask.graph.loading.terms import encode_terms, feature_batches
from sdcm_dask.graph.store import Store
from sdcm_dask.peers.equilibrium import Equilibrium
from sdcm_dask.peers.layout import PeerLayout
from sdcm_dask.peers.ties import BlockTies, Peers
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import GroupedRows, Groups

Array = np.ndarray


@dataclass(frozen=True)
class NodeDesign:
    """Each block's `own` rows have the intercept and the nodes' own terms."""

    store: Store
    layout: PeerLayout
    peers: Peers
    own: list[Handle]
    groups: Groups

    @classmethod
    def load(
        cls,
        tasks: Tasks,
        store: Store,
        layout: PeerLayout,
        hidden: Sequence[Handle | None] | None = None,
        groups: Groups | None = None,
    ) -> "NodeDesign":
        """With the `groups` of a fit, or else with those that have labels here."""
        masks = hidden or [None] * len(store.blocks)
        own = tasks.map("load-block", _load_rows, store.numbers, masks, store=store, layout=layout)
        if column := store.recipe.options.fixed_effects:
            names = text_column(tasks, store, GROUP)
            groups = groups or Groups.found_in(tasks, own, names, column)
            own = tasks.map("grouped-rows", groups.assigned, own, names)
        return cls(store, layout, Peers(tasks, store), own, groups or Groups())

    def with_own(self, own: list[Handle]) -> "NodeDesign":
        return replace(self, own=own)

    def equilibrium(self, fixed: Sequence[Handle] | None = None) -> Equilibrium:
        tasks = self.peers.tasks
        means: Sequence[Handle | None] = [None] * len(self.own)
        if self.layout.contextual:
            terms = tasks.map("take-terms", _own_terms, self.own)
            means = self.peers.means_of_many(terms, len(self.layout.encoding.terms))
        rows = tasks.map("peer-terms", _with_peer_terms, self.own, means, self.peers.ties)
        return Equilibrium(self.peers, rows, self.groups, fixed)


def text_column(tasks: Tasks, store: Store, name: str) -> list[Handle]:
    return tasks.map("read-groups", _text, store.numbers, store=store, name=name)


def _text(block: int, store: Store, name: str) -> pa.Array:
    return cells.flat(store.read("features", block, [name])[name])


def _load_rows(block: int, hidden: Array | None, store: Store, layout: PeerLayout) -> GroupedRows:
    count, observed = store.blocks[block].nodes, store.observations(block).without(hidden)
    terms = encode_terms(layout.encoding, feature_batches(store, block), count).T
    outcome, weight = np.zeros(count), np.zeros(count)
    outcome[observed.node], weight[observed.node] = observed.outcome, observed.weight
    return GroupedRows(terms, outcome, weight, np.zeros(count, np.int32))


def _own_terms(rows: GroupedRows) -> Array:
    return rows.terms[1:]


def _with_peer_terms(rows: GroupedRows, means: Array | None, ties: BlockTies) -> GroupedRows:
    parts = [rows.terms, *([] if means is None else [means]), ties.inverse == 0]
    return rows._replace(terms=np.vstack(parts, dtype=np.float32))
