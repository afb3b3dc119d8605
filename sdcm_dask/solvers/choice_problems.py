"""From a store's blocks of choices to the solver's problems."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.loading.terms import encode_terms, load_terms
from sdcm_dask.graph.store import Store, column
from sdcm_dask.kernels.choices.problem import ChoiceLoss, ChoiceProblem, Multinomial
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.solvers.fitted import BlockFit
from sdcm_dask.solvers.problems import Prior, load_penalties
from sdcm_dask.tables.choices.coding import ALTERNATIVE, COUNT, FIRST, NODE
from sdcm_dask.tables.columns import WEIGHT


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

    def by_class(self, coefficients: np.ndarray, fit: BlockFit) -> np.ndarray:
        """The probabilities in each class: classes by situations by alternatives."""
        problem, pairs = self.problem, zip(coefficients, fit.offsets, strict=True)
        return np.array([problem.loss.probability(problem.log_odds(w, offsets)) for w, offsets in pairs])

    def membership(self, fit: BlockFit) -> np.ndarray:
        own = fit.membership[:, self.problem.rows]
        return own / own.sum(0, dtype=np.float64)

    def probability(self, coefficients: np.ndarray, fit: BlockFit) -> np.ndarray:
        each = self.by_class(coefficients, fit)
        return each[0] if len(each) == 1 else np.einsum("ts,tsj->sj", self.membership(fit), each)


def load_situations(
    block: int,
    store: Store,
    nodes: np.ndarray | None = None,
    *,
    observed: bool,
    change: Callable[[pa.Table], pa.Table] | None = None,
) -> Situations:
    """Those of the nodes in the mask `nodes`; with `observed`, only those with a choice. `change` alters the rows."""
    recipe, size, rows = store.recipe, store.blocks[block].size, store.read("choices", block)
    coding = recipe.choice_coding
    kept = np.ones(len(rows), bool) if nodes is None else nodes[column(rows, NODE)]
    if observed:
        kept &= ~np.isnan(column(rows, COUNT)) & (column(rows, WEIGHT) > 0)
    rows = rows if kept.all() else rows.filter(kept)
    rows = change(rows) if change else rows
    first, alternative = column(rows, FIRST, bool), column(rows, ALTERNATIVE, np.int8)
    situation, node = np.cumsum(first) - 1, column(rows, NODE, np.uint32)[first]
    shape, named = (len(node), len(coding.alternatives)), alternative >= 0
    full = len(rows) == shape[0] * shape[1]  # Then the rows are the cells, in order.
    cells = slice(None) if full else (situation * shape[1] + alternative)[named]
    counts, available = np.zeros(shape, np.float32), np.full(shape, not coding.is_long)
    counts.ravel()[cells], available.ravel()[cells] = (
        np.nan_to_num(column(rows, COUNT, np.float32)[named]),
        True,
    )
    attributes = np.zeros((len(coding.attributes.terms), *shape), np.float32)
    for dense, values in zip(attributes, coding.attributes.transform(rows).T, strict=True):
        dense.ravel()[cells] = values
    if coding.own_features:
        own = rows.select([FIRST, *recipe.encoding.columns]).filter(first)
        features = encode_terms(recipe.encoding, [(slice(None), own)], len(node))
    else:
        features = load_terms(store, block, node)
    if not coding.constants:  # Centred terms would hold a constant.
        features = features[:, 1:] + (recipe.encoding.center / recipe.encoding.scale).astype(np.float32)
    loss = ChoiceLoss(counts, available, column(rows, WEIGHT, np.float64)[first])
    problem = ChoiceProblem(
        features, node, loss, Edges.none(size), np.zeros(size), attributes, coding.constants, False
    )
    return Situations(problem, rows, situation)


def load_choice_problem(
    block: int,
    hidden: np.ndarray | None,
    store: Store,
    family: Multinomial,
    prior: Prior | None,
    threads: int = 1,
) -> ChoiceProblem:
    def load_rows() -> ChoiceProblem:
        problem = load_situations(block, store, None if hidden is None else ~hidden, observed=True).problem
        return problem._replace(constants=family.constants)

    if prior is None:
        return load_rows()
    problem, (edges, gamma) = in_threads([load_rows, lambda: load_penalties(block, store, prior)], threads)
    cut = edges.cut._replace(weights=2 * edges.cut.weights)
    doubled = Edges.with_degrees(edges.inner, edges.scale * np.float32(np.sqrt(2)), cut)
    return problem._replace(edges=doubled, gamma=2 * gamma, has_offsets=True)


def predict_choices(
    block: int, tested: np.ndarray, fit: BlockFit, store: Store, coefficients: np.ndarray
) -> tuple:
    """What `Multinomial.metrics` takes, for the choices of the `tested` nodes."""
    situations = load_situations(block, store, tested, observed=True)
    return situations.problem.loss.predictions(situations.probability(coefficients, fit))[:3]
