"""Why a chooser's alternatives scored as they did."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.graph.lookup import by_block
from sdcm_dask.graph.store import Store, column
from sdcm_dask.manifest import Manifest
from sdcm_dask.outcomes.choice.coding import SITUATION, ChoiceCoding, coding_of
from sdcm_dask.outcomes.choice.problems import Situations, chooser_features, load_situations
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.fitted import BlockFit


def explain_choices(
    tasks: Tasks, store: Store, fit: Manifest, score_parts: list[str], positions: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    blocks, rows, _ = by_block(store, positions)
    parts = [score_parts[block] for block in blocks]
    found = tasks.run(
        "explain-choices", _explain_block, blocks, rows, parts, store=store, manifest=tasks.share(fit)
    )
    scores, contributions = (
        table.set_axis(pd.Index(positions).get_indexer(table.index)).sort_index(kind="stable")
        for table in map(pd.concat, zip(*found, strict=True))
    )
    return scores, contributions


def explain_classes(
    coding: ChoiceCoding, scores: pa.Table, parts: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As `Outcome.explanation`, for a label with several classes."""
    node, place = np.divmod(parts.index.to_numpy(), coding.width)
    names = np.array(coding.alternatives, object)
    if coding.yes_no:
        probability = np.column_stack([1 - (yes := column(scores, "probability", np.float64)), yes])
    else:
        probability = np.column_stack(
            [column(scores, f"probability_{name}", np.float64) for name in coding.names]
        )
    totals = {
        "alternative": np.tile(names, len(scores)),
        "probability": probability.ravel(),
        "utility": parts["contribution"].groupby(level=0).sum().to_numpy(),
    }
    parts = parts.set_axis(node)
    parts.insert(0, "alternative", names[place])
    return pd.DataFrame(totals, np.arange(len(scores)).repeat(coding.width)), parts


def stored_fit(scores: str, fit: Manifest) -> BlockFit:
    outcome = outcome_of(fit.recipe)
    return outcome.read_fit(read_parquet(scores, [*outcome.fit_columns(fit), "labeled"]), fit)


def _explain_block(
    block: int, rows: np.ndarray, scores: str, store: Store, manifest: Manifest
) -> tuple[pd.DataFrame, ...]:
    """The scores and their parts, each indexed by position."""
    coefficients, store = np.array(manifest.standardized), replace(store, recipe=manifest.recipe)
    coding, start, options = coding_of(store.recipe), store.blocks[block].start, store.recipe.options
    situations = load_situations(
        block, store, np.isin(np.arange(store.blocks[block].nodes), rows), observed=False
    )
    fit, problem = stored_fit(scores, manifest), situations.problem
    situation, alternative = np.nonzero(problem.loss.available)
    keys = {"alternative": np.array(coding.alternatives, object)[alternative]}
    if options.period or options.situation:
        keys = {"situation": situations.firsts[SITUATION].take(situation).to_pandas().array} | keys
    index = start + problem.rows[situation].astype(np.int64)
    parts = _parts(block, store, situations, fit, coefficients)
    tables = [
        pd.DataFrame(
            keys
            | {"kind": kind, "part": name, "value": values, "contribution": sizes[situation, alternative]},
            index,
        )
        for kind, name, values, sizes in parts
    ]
    totals = {
        "probability": fit.probability(problem, coefficients)[situation, alternative],
        "utility": sum(table["contribution"].to_numpy() for table in tables),
    }
    order = np.arange(len(tables) * len(index)).reshape(len(tables), -1).T.ravel()
    return pd.DataFrame(keys | totals, index), pd.concat(tables).iloc[order]


def _parts(
    block: int, store: Store, situations: Situations, fit: BlockFit, coefficients: np.ndarray
) -> list[tuple]:
    """Each part's kind and name, its value for each available alternative, and its contributions by situation."""
    problem, recipe, membership = situations.problem, store.recipe, fit.membership[:, situations.problem.rows]
    coding, situation = coding_of(recipe), np.nonzero(problem.loss.available)[0]
    terms, sizes = (np.array(items) for items in zip(*map(problem.split, coefficients), strict=True))
    by_term = np.einsum("ts,sk,tkj->ksj", membership, problem.features, terms)
    by_attribute = (sizes.T @ membership)[:, :, None] * problem.attributes
    features = chooser_features(store, block, situations.firsts, recipe.encoding.columns)
    parts: list[tuple] = [("baseline", "intercept", None, by_term[0])] if coding.constants else []
    for name, found in zip(
        recipe.encoding.columns,
        np.tensordot(recipe.encoding.term_split.T, by_term[int(coding.constants) :], 1),
        strict=True,
    ):
        parts.append(("feature", name, np.array(features[name].take(situation).to_pylist(), object), found))
    for name, found in zip(
        coding.attributes.columns, np.tensordot(coding.attributes.term_split.T, by_attribute, 1), strict=True
    ):
        parts.append(("attribute", name, np.array(situations.rows[name].to_pylist(), object), found))
    if fit.offsets.shape[2]:
        parts.append(
            ("network", "offset", None, np.einsum("ts,tsj->sj", membership, fit.offsets[:, problem.rows]))
        )
    return parts
