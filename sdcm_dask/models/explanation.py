"""Why a node scored as it did."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.boosting.explaining import tree_parts
from sdcm_dask.boosting.saved import read_ensemble
from sdcm_dask.graph.loading.terms import encode_terms
from sdcm_dask.graph.lookup import locate, take
from sdcm_dask.graph.store import Store, column
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.models.neighbors import neighborhoods
from sdcm_dask.report.estimates import figure
from sdcm_dask.results.result import Result
from sdcm_dask.results.scores import block_fit
from sdcm_dask.results.trees import column_parts
from sdcm_dask.runtime.formats.html import without_maths
from sdcm_dask.runtime.tasks import Tasks


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `model.explain` returns: four pandas frames, each indexed by the explained ids.

    With choices, `scores` and `parts` have rows for each `situation` and `alternative`, and the parts add up to its
    `utility`. A neighbour's `label` is what it chose most, and `links` is empty.

    Attributes
    ----------
    scores
        `probability`, `log_odds`, and the numbers of `positive_neighbors` and `negative_neighbors`.
    parts
        Rows whose `contribution` adds up to the log-odds. `kind` is "baseline", "feature", "network" or, for
        what averaging over latent classes adds, "mixture". A feature's row has its name as `part`, and its
        `value`. A number counts from its mean, and a category from its first level. `Boosted` has several
        network rows, each with the kind of `link` that it comes through, and the shared values as its `value`.
    neighbors
        Neighbours whose labels the fit saw, positive and heavy ones first: `neighbor`, `label`, `positive`
        and `weight`. In a graph with kinds of link, also the `kind` and the shared `value`.
    links
        Each `kind` and `value` that the node shares, with how many `others` have it, and how many of those are
        known to be `positive` and `negative`.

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
    links: pd.DataFrame

    def __repr__(self) -> str:
        return "\n\n".join(frame.to_string(float_format=figure, max_rows=40) for frame in self._shown())

    def _repr_html_(self) -> str:
        tables = "".join(frame.to_html(float_format=figure, max_rows=40) for frame in self._shown())
        return without_maths(tables)

    def _shown(self) -> list[pd.DataFrame]:
        parts = self.parts.fillna({"value": "", "link": ""})
        return [
            frame
            for frame in (self.scores, parts, self.links, self.neighbors.groupby(level=0).head(10))
            if len(frame)
        ]


def explain(result: Result, ids: Any, max_neighbors: int, without: Collection[str] = ()) -> Explanation:
    """No neighbour or value is listed for the kinds of link in `without`."""
    with result.reading("An explanation") as store:
        return _explain(Tasks(), store, result, ids, max_neighbors, without)


def _explain(
    tasks: Tasks, store: Store, result: Result, ids: Any, max_neighbors: int, without: Collection[str] = ()
) -> Explanation:
    positions = pd.unique(locate(tasks, store, ids, "ids"))
    scores = take(tasks, store, result.score_parts(), positions)
    index = pd.Index(scores[0].to_pandas(), name=result.id)
    features = take(tasks, store, store.parts("features"), positions)
    counts, *tables = found = neighborhoods(tasks, store, result, positions, max_neighbors, without)
    if result.manifest.boosting:
        columns = take(tasks, store, column_parts(result.folder, len(store.blocks)), positions)
        log_odds, parts = tree_parts(read_ensemble(result), features, columns, found.links, index)
    else:
        log_odds, parts = _parts(result, scores, features, index)
    totals = {"probability": column(scores, "probability", np.float64), "log_odds": log_odds}
    totals |= {
        "positive_neighbors": counts["positive"].to_numpy(),
        "negative_neighbors": counts["negative"].to_numpy(),
    }
    return Explanation(
        pd.DataFrame(totals, index=index), parts, *(table.set_axis(index[table.index]) for table in tables)
    )


def _parts(
    result: Result, scores: pa.Table, features: pa.Table, index: pd.Index
) -> tuple[np.ndarray, pd.DataFrame]:
    encoding, fit = result.recipe.encoding, block_fit(scores, result.shares)
    (offsets, membership), terms = fit, encode_terms(encoding, [(slice(None), features)], len(index))
    eta = fit.log_odds(terms, result.standardized, np.arange(len(index), dtype=np.uint32))
    by_term = terms * (membership.T @ result.standardized)
    nothing = [None] * len(index)
    rows = [("baseline", "intercept", nothing, by_term[:, 0])]
    rows += [
        ("feature", name, features[name].to_pylist(), contribution)
        for name, contribution in zip(encoding.columns, (by_term[:, 1:] @ encoding.shares).T, strict=True)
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
