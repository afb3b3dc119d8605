"""Why a chooser's alternatives scored as they did."""

from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.graph.lookup import by_block, edges_of, is_value, locate, take
from sdcm_dask.graph.store import Store, column
from sdcm_dask.models.choices.shares import stored_fit
from sdcm_dask.models.explanation import Explanation
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.choice_problems import Situations, load_situations
from sdcm_dask.solvers.fitted import BlockFit
from sdcm_dask.tables.choices.coding import ALTERNATIVE, COUNT, NODE, SITUATION

_LINKS = ["kind", "value", "others"]


def explain_choices(result: Result, ids: Any, max_neighbors: int) -> Explanation:
    with result.reading("An explanation") as store:
        tasks, parts = Tasks(), result.score_parts()
        positions = pd.unique(locate(tasks, store, ids, "ids"))
        names = pd.Series(take(tasks, store, parts, positions, [result.id])[0].to_pandas().array, positions)
        blocks, rows, _ = by_block(store, positions)
        shared = {"store": store, "coefficients": result.standardized, "shares": result.shares}
        found = tasks.run(
            "explain-choices",
            _explain_block,
            blocks,
            rows,
            [parts[k] for k in blocks],
            columns=result.fit_columns,
            **shared,
        )
        scores, contributions, edges = (pd.concat(tables) for tables in zip(*found, strict=True))
        neighbors = _neighbors(
            tasks, store, parts, edges[~is_value(store, edges["neighbor"].to_numpy())], max_neighbors
        )

    def by_id(table: pd.DataFrame) -> pd.DataFrame:
        table = table.iloc[np.argsort(names.index.get_indexer(table.index), kind="stable")]
        return table.set_axis(pd.Index(names[table.index], name=result.id))

    return Explanation(*map(by_id, (scores, contributions, neighbors, pd.DataFrame(columns=_LINKS))))


def _explain_block(
    block: int,
    rows: np.ndarray,
    scores: str,
    store: Store,
    columns: list[str],
    coefficients: np.ndarray,
    shares: np.ndarray,
) -> tuple[pd.DataFrame, ...]:
    """The scores, their parts and the edges, each indexed by position."""
    coding, start, options = store.recipe.choice_coding, store.blocks[block].start, store.recipe.options
    situations = load_situations(
        block, store, np.isin(np.arange(store.blocks[block].nodes), rows), observed=False
    )
    fit, problem = stored_fit(scores, columns, shares), situations.problem
    situation, alternative = np.nonzero(problem.loss.available)
    keys = {"alternative": np.array(coding.alternatives, object)[alternative]}
    if options.period or options.situation:
        keys = {"situation": situations.firsts[SITUATION].take(situation).to_pandas().array} | keys
    index, parts = (
        start + problem.rows[situation].astype(np.int64),
        _parts(block, store, situations, fit, coefficients),
    )
    tables = [
        pd.DataFrame(
            keys
            | {"kind": kind, "part": name, "value": values, "contribution": sizes[situation, alternative]},
            index,
        )
        for kind, name, values, sizes in parts
    ]
    totals = {
        "probability": situations.probability(coefficients, fit)[situation, alternative],
        "utility": sum(table["contribution"].to_numpy() for table in tables),
    }
    order, edges = (
        np.arange(len(tables) * len(index)).reshape(len(tables), -1).T.ravel(),
        edges_of(block, rows, store),
    )
    neighbors = pd.DataFrame({"neighbor": edges.neighbor, "weight": edges.weight}, start + rows[edges.which])
    return pd.DataFrame(keys | totals, index), pd.concat(tables).iloc[order], neighbors


def _parts(
    block: int, store: Store, situations: Situations, fit: BlockFit, coefficients: np.ndarray
) -> list[tuple]:
    """Each part's kind and name, its value for each available alternative, and its contributions by situation."""
    problem, recipe, membership = situations.problem, store.recipe, situations.membership(fit)
    coding, situation = recipe.choice_coding, np.nonzero(problem.loss.available)[0]
    terms, sizes = (np.array(items) for items in zip(*map(problem.split, coefficients), strict=True))
    by_term = np.einsum("ts,sk,tkj->ksj", membership, problem.features, terms)
    by_attribute = (sizes.T @ membership)[:, :, None] * problem.attributes
    features = situations.firsts if coding.own_features else store.read("features", block).take(problem.rows)
    parts: list[tuple] = [("baseline", "intercept", None, by_term[0])] if coding.constants else []
    for name, found in zip(
        recipe.encoding.columns,
        np.tensordot(recipe.encoding.shares.T, by_term[int(coding.constants) :], 1),
        strict=True,
    ):
        parts.append(("feature", name, np.array(features[name].take(situation).to_pylist(), object), found))
    for name, found in zip(
        coding.attributes.columns, np.tensordot(coding.attributes.shares.T, by_attribute, 1), strict=True
    ):
        parts.append(("attribute", name, np.array(situations.rows[name].to_pylist(), object), found))
    if fit.offsets.shape[2]:
        parts.append(
            ("network", "offset", None, np.einsum("ts,tsj->sj", membership, fit.offsets[:, problem.rows]))
        )
    return parts


def _neighbors(tasks: Tasks, store: Store, parts: list[str], edges: pd.DataFrame, most: int) -> pd.DataFrame:
    """The heaviest neighbours whose choices the fit saw, each with the alternative that it chose most."""
    blocks, rows, _ = by_block(store, np.unique(edges["neighbor"].to_numpy(np.int64)))
    chosen = pd.concat(
        tasks.run("neighbours-choices", _favourites, blocks, rows, [parts[k] for k in blocks], store=store)
    )
    table = edges.join(chosen, on="neighbor", how="inner").sort_values(
        "weight", ascending=False, kind="stable"
    )
    return table.assign(neighbor=table["id"])[["neighbor", "label", "weight"]].groupby(level=0).head(most)


def _favourites(block: int, rows: np.ndarray, scores: str, store: Store) -> pd.DataFrame:
    seen = rows[column(read_parquet(scores, ["labeled"]), "labeled", bool)[rows]]
    table = store.read("choices", block, [NODE, ALTERNATIVE, COUNT]).to_pandas()
    counts = (
        table[table[NODE].isin(seen) & (table[COUNT] > 0)].groupby([NODE, ALTERNATIVE], as_index=False).sum()
    )
    best = counts.sort_values(COUNT, ascending=False, kind="stable").drop_duplicates(NODE)
    node, alternatives = (
        best[NODE].to_numpy(np.int64),
        np.array(store.recipe.choice_coding.alternatives, object),
    )
    ids = store.read("nodes", block, ["id"])["id"].take(node).to_pandas().array
    return pd.DataFrame(
        {"id": ids, "label": alternatives[best[ALTERNATIVE]]}, store.blocks[block].start + node
    )
