"""The scores table: a Parquet file for each block of a store, with rows in the block's order."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.loading.terms import encode_terms, feature_batches
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import AnyFamily
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.threads import each_in_threads, totals
from sdcm_dask.results.choice_scores import choice_fit, table_parts, write_choice_scores
from sdcm_dask.results.manifest import Spread
from sdcm_dask.runtime.formats.parquet import write_plain
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted

SCORES = "scores.parquet"
HELD_OUT = "held_out_probability"


class NodeFacts(NamedTuple):
    """The columns that describe a node, and do not come from the fit."""

    community: np.ndarray
    labeled: np.ndarray


class LeftOut(NamedTuple):
    """The probabilities of a block's labelled `rows`, each from fits that did not see its label."""

    rows: np.ndarray
    probability: np.ndarray


def score_parts(folder: str, blocks: int) -> list[str]:
    return table_parts(folder, SCORES, blocks)


def fit_columns(classes: int | None) -> list[str]:
    """The columns from which `block_fit` rebuilds a fit; `classes` is None for a model without any."""
    if classes is None:
        return ["offset"]
    return [f"{kind}_{t}" for kind in ("class", "offset") for t in range(classes)]


def block_fits(tasks: Tasks, store: Store, tables: list[Handle], shares: np.ndarray) -> list[Handle]:
    """The `block_fit` of each block's table, with room for the block's shared values."""
    fits = tasks.map("read-fit", choice_fit if store.recipe.choices else block_fit, tables, shares=shares)
    if store.size == store.nodes:
        return fits
    return tasks.map("read-fit", BlockFit.padded, fits, [block.size for block in store.blocks], shares=shares)


def block_fit(table: pa.Table, shares: np.ndarray) -> BlockFit:
    """A fit from its columns. A node with nulls gets no offsets, and the shares as its membership."""

    def filled(name: str, value: float) -> np.ndarray:
        return np.array(table[name].fill_null(value).to_numpy(), np.float64)

    if "class_0" not in table.column_names:
        return BlockFit(filled("offset", 0.0)[None], np.ones((1, len(table)), np.float32))
    return BlockFit(
        np.array([filled(f"offset_{t}", 0.0) for t in range(len(shares))]),
        np.array([filled(f"class_{t}", share) for t, share in enumerate(shares)]),
    )


def training_facts(block: int, hidden: np.ndarray | None, store: Store) -> NodeFacts:
    community = store.arrays("nodes", block, community=np.int32)["community"]
    labeled = ~np.isnan(store.outcomes(block))
    return NodeFacts(community, labeled if hidden is None else labeled & ~hidden)


def write_scores(
    tasks: Tasks,
    store: Store,
    family: AnyFamily,
    fitted: Fitted,
    facts: list[Handle],
    latent: bool,
    folder: str,
    left_out: list[Handle] | None = None,
    probabilities: list[Handle] | None = None,
) -> tuple[int, float | None, Spread]:
    """Write the table. Returns the number of labelled nodes, the mean probability and the spread.

    `probabilities` take the place of those that follow from `fitted`.
    """
    if store.recipe.choices:
        count, spread = write_choice_scores(tasks, store, fitted, facts, latent, folder, left_out)
        return count, None, spread
    paths = score_parts(folder, len(store.blocks))
    shared = {"store": store, "family": family, "coefficients": fitted.coefficients, "latent": latent}
    sums = tasks.run(
        "write-scores",
        _write_part,
        store.numbers,
        fitted.blocks,
        facts,
        left_out or [None] * len(paths),
        probabilities or [None] * len(paths),
        paths,
        threads=tasks.threads_each(len(paths)),
        **shared,
    )
    nodes, labeled = (np.sum(moments, axis=0) for moments in zip(*sums, strict=True))
    features, offsets, _ = _deviations(nodes).tolist()
    spread = Spread(features, offsets, _deviations(labeled)[1:].tolist())
    return int(labeled[0, 0]), float(nodes[1, 2] / store.nodes), spread


def _write_part(
    block: int,
    fit: BlockFit,
    facts: NodeFacts,
    left_out: LeftOut | None,
    given: np.ndarray | None,
    path: str,
    store: Store,
    family: Family,
    coefficients: np.ndarray,
    latent: bool,
    threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Write a block's scores.

    Returns the moments of X W, b and the probability over all nodes, and of X over the labelled nodes.
    """
    fit = BlockFit(*(values[:, : store.blocks[block].nodes] for values in fit))
    if latent:
        fit = fit._replace(membership=fit.membership / fit.membership.sum(0, dtype=np.float64))
    probability, offset = np.empty(len(facts.labeled)), (fit.membership * fit.offsets).sum(0)
    trained = facts.labeled & ~store.is_young(block)

    def score(batch: tuple[slice, pa.Table]) -> tuple[np.ndarray, np.ndarray]:
        run, features = batch
        terms = encode_terms(store.recipe.encoding, [(slice(None), features)], len(features))
        eta = fit.log_odds(terms, coefficients, np.arange(run.start, run.stop, dtype=np.uint32))
        probability[run] = fit.probability(family, eta, run) if given is None else given[run]
        linear = (fit.membership[:, run] * (eta - fit.offsets[:, run])).sum(0)
        on_labeled = _moments(np.compress(trained[run], terms.T, axis=1))
        return _moments(np.array([linear, offset[run], probability[run]])), on_labeled

    nodes, labeled = totals(each_in_threads(score, feature_batches(store, block), threads))
    table = {str(store.recipe.options.id): store.read("nodes", block, ["id"])["id"]}
    table |= {"probability": probability, "offset": offset, **facts._asdict()}
    if left_out is not None:
        table[HELD_OUT] = held_out = probability.copy()
        held_out[left_out.rows] = left_out.probability
    if latent:
        table |= dict(zip(fit_columns(len(coefficients)), [*fit.membership, *fit.offsets], strict=True))
    write_plain(pa.table(table), path)
    return nodes, labeled


def _moments(rows: np.ndarray) -> np.ndarray:
    """Each row's length, sum and sum of squares."""
    rows = np.ascontiguousarray(rows, np.float64)
    return np.array([np.full(len(rows), rows.shape[1]), rows.sum(1), np.einsum("ij,ij->i", rows, rows)])


def _deviations(moments: np.ndarray) -> np.ndarray:
    mean, square = moments[1:] / np.maximum(moments[0], 1)
    return np.sqrt(np.maximum(square - mean**2, 0))
