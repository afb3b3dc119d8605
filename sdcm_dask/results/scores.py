"""Write a fit's scores, and read a fit back from them."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.threads import totals
from sdcm_dask.manifest import Manifest, Spread
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.outcomes.scores import BlockScoring, NodeFacts
from sdcm_dask.runtime.formats.parquet import part_name, write_plain
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted


class Scoring(NamedTuple):
    """A fit with so many latent `classes`, or None, and for each block what `BlockScoring` takes."""

    fitted: Fitted
    classes: int | None
    facts: list[Handle]
    left_out: list[Handle] | None = None
    probabilities: list[Handle] | None = None
    omitted: tuple[str, ...] = ()
    """Columns that are not written."""
    node_columns: list[Handle] | None = None


def write_scores(tasks: Tasks, store: Store, scoring: Scoring, folder: str) -> dict[str, Any]:
    """Returns the manifest's fields that describe the scores."""
    absent = [None] * len(store.blocks)
    by_block = (
        scoring.fitted.blocks,
        scoring.facts,
        scoring.left_out or absent,
        scoring.probabilities or absent,
        outcome_of(store.recipe).evidence(tasks, store, scoring.facts) or absent,
    )
    shared = scoring.fitted.coefficients, scoring.classes, tasks.threads_each(len(absent))
    sums = tasks.run(
        "write-scores",
        _write_block,
        store.numbers,
        scoring.node_columns or absent,
        *by_block,
        store=store,
        folder=folder,
        shared=shared,
        omitted=scoring.omitted,
    )
    labeled, of_terms, of_nodes = totals(sums)
    features, offsets, _ = _deviations(of_nodes)
    return {
        "labeled": labeled,
        "mean_probability": float(of_nodes[1, 2] / store.nodes) if of_nodes[0, 2] else None,
        "spread": Spread(features, offsets, _deviations(of_terms)),
    }


def _write_block(
    block: int,
    more: dict[str, Any] | None,
    *own: Any,
    store: Store,
    folder: str,
    shared: tuple,
    omitted: tuple[str, ...],
) -> tuple[int, Any, Any]:
    given = BlockScoring(*own, *shared)
    fit = BlockFit(*(values[:, : store.blocks[block].nodes] for values in given.fit))
    if given.classes:
        fit = fit._replace(membership=fit.membership / fit.membership.sum(0, dtype=np.float64))
    outcome = outcome_of(store.recipe)
    scores = outcome.score_block(store, block, given._replace(fit=fit))
    scores.tables[outcome.score_tables[0]].update(more or {})
    for name, columns in scores.tables.items():
        write_plain(pa.table(columns).drop_columns(list(omitted)), f"{folder}/{name}/{part_name(block)}")
    return int((given.facts.labeled & ~store.is_young(block)).sum()), scores.of_terms, scores.of_nodes


def _deviations(moments: np.ndarray) -> list[float]:
    mean, square = moments[1:] / np.maximum(moments[0], 1)
    return list(np.sqrt(np.maximum(square - mean**2, 0)).tolist())


def training_facts(block: int, hidden: np.ndarray | None, store: Store) -> NodeFacts:
    community = store.arrays("nodes", block, community=np.int32)["community"]
    labeled = np.zeros(len(community), bool)
    labeled[store.recipe.outcome.observations(store, block).node] = True
    return NodeFacts(community, labeled if hidden is None else labeled & ~hidden)


def block_fits(tasks: Tasks, store: Store, tables: list[Handle], fit: Manifest) -> list[Handle]:
    """The fit in each block's table of `fit_columns`, with room for the block's shared values."""
    fits = tasks.map("read-fit", outcome_of(fit.recipe).read_fit, tables, fit=tasks.share(fit))
    sizes = [block.size for block in store.blocks]
    return tasks.map("read-fit", BlockFit.padded, fits, sizes, shares=np.array(fit.shares))
