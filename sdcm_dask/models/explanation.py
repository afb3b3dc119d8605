"""Why a node scored as it did."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.graph.block_edges import exchange
from sdcm_dask.graph.lookup import by_block, edges_of, locate, take
from sdcm_dask.graph.store import Store, column
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.report.summary import figure
from sdcm_dask.results.result import Result
from sdcm_dask.results.scores import block_fit
from sdcm_dask.runtime import files
from sdcm_dask.runtime.html import without_maths
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.problems import encode_terms
from sdcm_dask.tables.columns import ID

_UNSEEN = -1


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `model.explain` returns: three pandas frames, each indexed by the explained ids.

    Attributes
    ----------
    scores
        `probability`, `log_odds`, and the numbers of `positive_neighbors` and `negative_neighbors`.
    parts
        Rows whose `contribution` adds up to the log-odds. `kind` is "baseline", "feature", "network" or, for
        what averaging over latent classes adds, "mixture". A feature's row has its name as `part`, and its
        `value`. A number counts from its mean, and a category from its first level.
    neighbors
        Neighbours whose labels the fit saw, positive and heavy ones first: `neighbor`, `label`, `positive`
        and `weight`.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR().fit(graph)
    >>> why = model.explain(7)
    >>> bool(abs(why.parts["contribution"].sum() - why.scores.loc[7, "log_odds"]) < 1e-5)
    True
    """

    scores: pd.DataFrame
    parts: pd.DataFrame
    neighbors: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(frame.to_string(float_format=figure, max_rows=40) for frame in self._shown())

    def _repr_html_(self) -> str:
        tables = "".join(frame.to_html(float_format=figure, max_rows=40) for frame in self._shown())
        return without_maths(tables)

    def _shown(self) -> list[pd.DataFrame]:
        parts = self.parts.assign(value=self.parts["value"].fillna(""))
        return [
            frame for frame in (self.scores, parts, self.neighbors.groupby(level=0).head(10)) if len(frame)
        ]


def explain(result: Result, ids: Any, max_neighbors: int) -> Explanation:
    with result.reading("An explanation") as store:
        return _explain(Tasks(), store, result, ids, max_neighbors)


def _explain(tasks: Tasks, store: Store, result: Result, ids: Any, max_neighbors: int) -> Explanation:
    positions = pd.unique(locate(tasks, store, ids, "ids"))
    scores = take(tasks, store, result.score_parts(), positions)
    index = pd.Index(scores[0].to_pandas(), name=result.id)
    features = take(tasks, store, store.parts("features"), positions, [ID, *store.recipe.encoding.columns])
    log_odds, parts = _parts(result, scores, features, index)
    counts, neighbors = _neighbors(tasks, store, result, positions, index, max_neighbors)
    totals = {"probability": column(scores, "probability", np.float64), "log_odds": log_odds}
    totals |= {"positive_neighbors": counts[:, 1], "negative_neighbors": counts[:, 0]}
    return Explanation(pd.DataFrame(totals, index=index), parts, neighbors)


def _parts(
    result: Result, scores: pa.Table, features: pa.Table, index: pd.Index
) -> tuple[np.ndarray, pd.DataFrame]:
    encoding, fit = result.recipe.encoding, block_fit(scores, result.shares)
    (offsets, membership), terms = fit, encode_terms(encoding, [(slice(None), features)], len(index))
    eta = fit.log_odds(terms, result.standardized, np.arange(len(index), dtype=np.uint32))
    by_term, sources = terms * (membership.T @ result.standardized), np.array(["", *encoding.sources])
    nothing = [None] * len(index)
    rows = [("baseline", "intercept", nothing, by_term[:, 0])]
    rows += [
        ("feature", name, features[name].to_pylist(), by_term[:, sources == name].sum(1))
        for name in encoding.columns
    ]
    rows += [("network", "offset", nothing, (membership * offsets).sum(0))]
    log_odds = (membership * eta).sum(0)
    if result.classes is not None:
        prior = np.log(np.maximum(membership, 1e-300, dtype=np.float64))
        yes, no = (np.logaddexp.reduce(prior + LOGISTIC.log_likelihood(np.array(y), eta)) for y in (1, 0))
        rows += [("mixture", "classes", nothing, yes - no - log_odds)]
        log_odds = yes - no
    kinds, names, values, contributions = zip(*rows, strict=True)
    table = {"kind": kinds * len(index), "part": names * len(index)}
    table |= {"value": np.array(values, object).T.ravel(), "contribution": np.array(contributions).T.ravel()}
    return log_odds, pd.DataFrame(table, index=index.repeat(len(rows)))


def _neighbors(
    tasks: Tasks, store: Store, result: Result, positions: np.ndarray, index: pd.Index, most: int
) -> tuple[np.ndarray, pd.DataFrame]:
    outcomes = exchange(
        tasks, tasks.map("seen-labels", _seen_labels, store.numbers, result.score_parts(), store=store)
    )
    blocks, rows, order = by_block(store, positions)
    found = tasks.run(
        "labelled-neighbours", _labeled_edges, blocks, rows, outcomes=outcomes, store=store, most=most
    )
    counts, neighbor, positive, weight = (np.concatenate(items) for items in zip(*found, strict=True))
    owner = np.repeat(np.argsort(order), np.minimum(counts.sum(1), most))
    edges, labels = np.argsort(owner, kind="stable"), result.recipe.outcome
    table = (
        take(tasks, store, store.parts("nodes"), neighbor[edges], ["id"])
        .rename_columns(["neighbor"])
        .to_pandas()
    )
    table["label"] = pd.Series([labels.negative, labels.positive]).take(positive[edges].astype(int)).array
    table["positive"], table["weight"] = positive[edges], weight[edges]
    return counts[order], table.set_axis(index[owner[edges]])


def _seen_labels(block: int, scores: str, store: Store) -> np.ndarray:
    seen = column(files.read_parquet(scores, ["labeled"]), "labeled")
    return np.where(seen, store.outcomes(block), _UNSEEN).astype(np.int8)


def _labeled_edges(
    block: int, rows: np.ndarray, outcomes: np.ndarray, store: Store, most: int
) -> tuple[np.ndarray, ...]:
    """Each row's counts of negative and positive neighbours, and its first `most` of them, row by row."""
    which, neighbor, weight = edges_of(block, rows, store)
    labeled = outcomes[neighbor] != _UNSEEN
    which, neighbor, weight = which[labeled], neighbor[labeled], weight[labeled]
    positive = outcomes[neighbor] > 0
    counts = np.bincount(2 * which + positive, minlength=2 * len(rows)).reshape(-1, 2)
    order = np.lexsort((-weight, ~positive, which))
    order = order[np.arange(len(order)) - np.searchsorted(which[order], which[order]) < most]
    return counts, neighbor[order], positive[order], weight[order]
