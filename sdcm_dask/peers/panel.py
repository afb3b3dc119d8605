"""A panel's rows, period by period. The peers' term is their observed choices in the period before."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import CLUSTER, GROUP, WEIGHT
from sdcm_dask.files.parse import cells
from sdcm_dask.graph.loading.terms import terms_of
from sdcm_dask.graph.store import Store, column
from sdcm_dask.outcomes.choice.coding import ALTERNATIVE, COUNT, NODE, SITUATION
from sdcm_dask.peers.layout import PeerLayout
from sdcm_dask.peers.ties import Peers, Which
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import GroupedRows, Groups
from sdcm_dask.tables.time.period_order import in_order, period_text
from sdcm_dask.wording import listed

Array = np.ndarray


class Periods(NamedTuple):
    """In order: each one's value, its text, and what its column holds as a feature; and those that edges have."""

    values: pa.Array
    texts: list[str]
    as_feature: pa.Array | None
    of_ties: frozenset[str]

    @classmethod
    def of(cls, tasks: Tasks, store: Store) -> "Periods":
        name = str(store.recipe.options.period)
        tables, of_ties = zip(
            *tasks.run("find-periods", _periods_of, store.numbers, store=store), strict=True
        )
        table = pa.concat_tables(tables)
        values = pa.array(in_order(table[SITUATION].to_pylist(), name), table[SITUATION].type)
        if len(values) < 2:
            raise InputError(
                f"The node table, column {name!r}, has only the period {values[0].as_py()!r}, so there is no period "
                "before it. Give more periods, or prepare the table without that option."
            )
        rows = pc.index_in(values, cells.flat(table[SITUATION]))
        feature = cells.flat(table[name]).take(rows) if name in table.column_names else None
        found = cls(values, period_text(values).to_pylist(), feature, frozenset().union(*of_ties) - {""})
        if found.of_ties and found.of_ties.isdisjoint(found.texts[:-1]):
            raise InputError(
                f"The edge table, column {name!r}, has the periods {listed(sorted(found.of_ties))}, and the model "
                f"needs the edges of {listed(found.texts[:-1])}. Write the periods the same way in both tables."
            )
        return found

    def notices(self) -> list[str]:
        if not self.of_ties or not (bare := [text for text in self.texts[:-1] if text not in self.of_ties]):
            return []
        return [
            f"No edge has the period {listed(bare)}, so nobody has peers in the period after. If the ties went on, "
            "repeat their rows."
        ]


class PanelBlock(NamedTuple):
    """A block's rows by period and node, which begin each period at its place in `starts`."""

    own: GroupedRows
    node: Array
    starts: Array
    choice: Array
    """Periods by nodes: 1, 0, or NaN if it is not known. With adoption, whether the node has adopted by then."""
    given: Array
    """Which rows the user gave. The others let a node that has adopted go on, in case it would not have."""

    def of_period(self, period: int) -> slice:
        return slice(*self.starts[period : period + 2])

    @property
    def period(self) -> Array:
        return np.repeat(np.arange(len(self.choice)), np.diff(self.starts))


@dataclass(frozen=True)
class Panel:
    tasks: Tasks
    store: Store
    layout: PeerLayout
    periods: Periods
    blocks: list[Handle]
    groups: Groups

    @classmethod
    def load(cls, tasks: Tasks, store: Store, layout: PeerLayout, groups: Groups | None = None) -> "Panel":
        periods = Periods.of(tasks, store)
        blocks = tasks.map(
            "load-block", _load_block, store.numbers, store=store, layout=layout, periods=periods
        )
        panel = cls(tasks, store, layout, periods, blocks, groups or Groups())
        if not (name := store.recipe.options.fixed_effects):
            return panel
        names = panel.text_column(GROUP)
        groups = groups or Groups.found_in(tasks, tasks.map("take-rows", _own, blocks), names, name)
        return replace(
            panel, blocks=tasks.map("grouped-rows", _grouped, blocks, names, groups=groups), groups=groups
        )

    @property
    def later_periods(self) -> range:
        return range(1, len(self.periods.texts))

    def peers(self, period: int) -> Peers:
        """The ties through which a period's choices reach the next."""
        return self._peers_by_period[period] if self.periods.of_ties else self._peers_by_period[0]

    @cached_property
    def _peers_by_period(self) -> list[Peers]:
        texts = self.periods.texts[:-1] if self.periods.of_ties else [""]
        return [Peers(self.tasks, self.store, Which(text)) for text in texts]

    def text_column(self, name: str) -> list[Handle]:
        shared = {"store": self.store, "periods": self.periods, "name": name}
        return self.tasks.map("read-groups", _text, self.store.numbers, **shared)

    def clusters(self) -> list[Handle]:
        """Without a column of clusters, each node is one."""
        if self.store.recipe.options.cluster:
            return self.text_column(CLUSTER)
        return self.tasks.map(
            "read-groups", _positions, self.blocks, [one.start for one in self.store.blocks]
        )

    def choices(self, period: int) -> list[Handle]:
        """Two vectors on the nodes: whether the choice is known, and whether it is yes."""
        return self.tasks.map("take-choices", _known_and_yes, self.blocks, period=period)

    def steady_rows(self) -> list[Handle]:
        """With the terms that do not depend on anyone's choices: the node's own, and any means of its peers'."""
        tasks = self.tasks
        if not self.layout.contextual:
            return tasks.map("take-rows", _own, self.blocks)
        sums = [
            self.peers(period - 1).means_of_many(
                tasks.map("take-terms", _terms_by_node, self.blocks, period=period - 1), self.layout.own.stop
            )
            for period in self.later_periods
        ]
        return tasks.map("peer-terms", _with_means, self.blocks, *sums)

    def rows(self) -> list[Handle]:
        """With all terms."""
        seen = self.seen(
            [self.peers(period - 1).means(self.choices(period - 1)) for period in self.later_periods]
        )
        own_lag = self.layout.own_lag
        return self.tasks.map(
            "peer-terms", _with_choices, self.steady_rows(), self.blocks, seen, own_lag=own_lag
        )

    def seen(self, means: Sequence[Sequence[Handle]]) -> list[Handle]:
        """By rows: whether no peer's choice is known, and the share of yes. From each later period's peers' `means`."""
        return self.tasks.map("peer-choices", _seen, self.blocks, *means)


def panel_table(block: int, store: Store, periods: Periods) -> tuple[pa.Table, Array, Array]:
    """The stored rows in the order of a `PanelBlock`, each one's period, and whether the user gave it."""
    table = store.read("choices", block)
    node, period = column(table, NODE, np.int64), pc.index_in(table[SITUATION], periods.values).to_numpy()
    rows, given = np.arange(len(table)), np.ones(len(table), bool)
    if store.recipe.options.adoption and len(table):
        order = np.lexsort((period, node))
        last = order[np.diff(node[order], append=-1) != 0]
        last = last[np.isin(node[last], node[column(table, ALTERNATIVE) == 1])]
        missing = len(periods.texts) - 1 - period[last]
        copies = last.repeat(missing)
        later = period[copies] + 1 + np.arange(len(copies)) - (np.cumsum(missing) - missing).repeat(missing)
        rows, period = np.append(rows, copies), np.append(period, later)
        given = np.append(given, np.zeros(len(copies), bool))
    order = np.lexsort((node[rows], period))
    table, name = table.take(rows[order]), store.recipe.options.period
    if periods.as_feature is not None:
        table = table.set_column(table.column_names.index(name), name, periods.as_feature.take(period[order]))
    return table, period[order], given[order]


def among_known(means: Array) -> tuple[Array, Array]:
    """The first of the peers' `means` is their share that is known. Returns where that is 0, and the others over it."""
    unknown = means[0] <= 0
    return unknown, means[1:] / np.where(unknown, 1, means[0])


def _periods_of(block: int, store: Store) -> tuple[pa.Table, set[str]]:
    name = str(store.recipe.options.period)
    table = store.read("choices", block, [SITUATION, *({name} & set(store.recipe.encoding.columns))])
    firsts = pc.index_in(pc.unique(table[SITUATION]), cells.flat(table[SITUATION]))
    of_ties = pc.unique(store.read("ties", block, ["period"])[0]).to_pylist() if store.has_ties else []
    return table.take(firsts), set(of_ties)


def _load_block(block: int, store: Store, layout: PeerLayout, periods: Periods) -> PanelBlock:
    table, period, given = panel_table(block, store, periods)
    node, chosen = column(table, NODE, np.int64), column(table, ALTERNATIVE, np.float64)
    choice = np.full((len(periods.texts), store.blocks[block].nodes), np.nan, np.float32)
    choice[period[given], node[given]] = np.where(chosen < 0, np.nan, chosen)[given]
    if store.recipe.options.adoption:
        choice[np.logical_or.accumulate(choice == 1)] = 1
    trains = given & (period > 0) & ~np.isnan(column(table, COUNT, np.float64))
    if layout.own_lag:
        trains &= ~np.isnan(choice[period - 1, node])
    weight = column(table, WEIGHT, np.float64) * trains
    own = GroupedRows(
        terms_of(layout.encoding, table).T, np.maximum(chosen, 0), weight, np.zeros(len(node), np.int32)
    )
    return PanelBlock(own, node, np.searchsorted(period, np.arange(len(choice) + 1)), choice, given)


def _own(block: PanelBlock) -> GroupedRows:
    return block.own


def _grouped(block: PanelBlock, names: pa.Array, groups: Groups) -> PanelBlock:
    return block._replace(own=groups.assigned(block.own, names))


def _text(block: int, store: Store, periods: Periods, name: str) -> pa.Array:
    return cells.flat(panel_table(block, store, periods)[0][name])


def _positions(block: PanelBlock, start: int) -> pa.Array:
    return pa.array(block.node + start).cast(pa.string())


def _known_and_yes(block: PanelBlock, period: int) -> Array:
    return np.array([~np.isnan(block.choice[period]), block.choice[period] == 1], np.float64)


def _terms_by_node(block: PanelBlock, period: int) -> Array:
    """The intercept comes first, and so says which nodes have a row."""
    terms, rows = np.zeros((len(block.own.terms), block.choice.shape[1]), np.float32), block.of_period(period)
    terms[:, block.node[rows]] = block.own.terms[:, rows]
    return terms


def _by_row(block: PanelBlock, by_period: Sequence[Array]) -> Array:
    """Vectors on the nodes for each later period, as vectors on the rows. The first period's are 0."""
    parts = [values[:, block.node[block.of_period(period)]] for period, values in enumerate(by_period, 1)]
    return np.hstack([np.zeros((len(parts[0]), block.starts[1])), *parts])


def _with_means(block: PanelBlock, *sums: Array) -> GroupedRows:
    means = among_known(_by_row(block, sums))[1]
    return block.own._replace(terms=np.vstack([block.own.terms, means], dtype=np.float32))


def _seen(block: PanelBlock, *means: Array) -> Array:
    return np.vstack(among_known(_by_row(block, means)))


def _with_choices(rows: GroupedRows, block: PanelBlock, seen: Array, own_lag: bool) -> GroupedRows:
    own: list[Any] = [block.choice[block.period - 1, block.node] == 1] if own_lag else []
    return rows._replace(terms=np.vstack([rows.terms, seen[0], *own, seen[1]], dtype=np.float32))
