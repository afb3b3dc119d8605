"""From a store's blocks of choices to the solver's problems."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import ID, WEIGHT
from sdcm_dask.graph.loading.terms import load_terms, terms_of
from sdcm_dask.graph.store import Store, column
from sdcm_dask.kernels.choices.problem import ChoiceLoss, ChoiceProblem
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.outcomes.choice.coding import ALTERNATIVE, COUNT, FIRST, NODE, coding_of


class Situations(NamedTuple):
    """Some of a block's situations, as a problem without edges, and their stored `rows`.

    `situation` has each row's place among them.
    """

    problem: ChoiceProblem
    rows: pa.Table
    situation: np.ndarray

    @property
    def firsts(self) -> pa.Table:
        """The first row of each situation."""
        return self.rows.filter(self.rows[FIRST])


def load_situations(
    block: int,
    store: Store,
    nodes: np.ndarray | None = None,
    *,
    observed: bool,
) -> Situations:
    """Those of the nodes in the mask `nodes`; with `observed`, only those with a choice."""
    recipe, size, coding = store.recipe, store.blocks[block].size, coding_of(store.recipe)
    rows = stored_rows(store, block, nodes, observed)
    first, alternative = column(rows, FIRST, bool), column(rows, ALTERNATIVE, np.int8)
    situation, node = np.cumsum(first) - 1, column(rows, NODE, np.uint32)[first]
    shape, named = (len(node), len(coding.alternatives)), alternative >= 0
    full = len(rows) == shape[0] * shape[1]  # Then the rows are the cells, in order.
    cells = slice(None) if full else (situation * shape[1] + alternative)[named]
    counts, available = np.zeros(shape, np.float32), np.full(shape, not coding.is_long)
    counts.ravel()[cells] = np.fmax(column(rows, COUNT, np.float32)[slice(None) if full else named], 0)
    available.ravel()[cells] = True
    attributes = np.zeros((len(coding.attributes.terms), *shape), np.float32)
    for dense, values in zip(attributes, coding.attributes.transform(rows).T, strict=True):
        dense.ravel()[cells] = values
    if coding.own_features:
        own = rows.select([FIRST, *recipe.encoding.columns]).filter(first)
        features = terms_of(recipe.encoding, own)
    else:
        features = load_terms(store, block, node)
    if not coding.constants:  # Centred terms would hold a constant.
        features = features[:, 1:] + (recipe.encoding.center / recipe.encoding.scale).astype(np.float32)
    loss = ChoiceLoss(counts, available, column(rows, WEIGHT, np.float64)[first])
    problem = ChoiceProblem(
        features, node, loss, Edges.none(size), np.zeros(size), attributes, coding.constants, False
    )
    return Situations(problem, rows, situation)


def stored_rows(
    store: Store, block: int, nodes: np.ndarray | None, observed: bool, columns: list[str] | None = None
) -> pa.Table:
    """As in `load_situations`. `columns` are those that are wanted beside the reserved ones."""
    rows = store.read(
        "choices", block, columns and list(dict.fromkeys([NODE, COUNT, WEIGHT, FIRST, *columns]))
    )
    kept = np.ones(len(rows), bool) if nodes is None else nodes[column(rows, NODE)]
    if observed:
        kept &= ~np.isnan(column(rows, COUNT)) & (column(rows, WEIGHT) > 0)
    return rows if kept.all() else rows.filter(kept)


def chooser_features(store: Store, block: int, firsts: pa.Table, columns: list[str]) -> pa.Table:
    """The `columns` for the situations whose first rows are given."""
    if coding_of(store.recipe).own_features:
        return firsts.select(columns)
    return store.read("features", block, columns or [ID]).take(firsts[NODE]).select(columns)
