"""Why a node scored as it did."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sdcm_dask.graph.lookup import locate, take
from sdcm_dask.models.neighbors import neighborhoods
from sdcm_dask.report.estimates import figure
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.html import without_maths
from sdcm_dask.runtime.tasks import Tasks


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `model.explain` returns: four pandas frames, each indexed by the explained ids.

    With choices, `scores` and `parts` have rows for each `situation` and `alternative`, and the parts add up to its
    `utility`. A neighbour's `label` is what it chose most, and nothing is counted as positive or negative.

    For events, `scores` has the main `reasons` in words, and so has the `value` of each network row in `parts`.
    `links` counts a value's earlier events and the labels that had arrived, and `neighbors` is empty.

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
        reasons = (
            self.scores[["reasons"]].explode("reasons").dropna() if "reasons" in self.scores else parts[:0]
        )
        return [
            frame
            for frame in (
                self.scores.drop(columns="reasons", errors="ignore"),
                reasons,
                parts,
                self.links,
                self.neighbors.groupby(level=0).head(10),
            )
            if len(frame)
        ]


def explain(result: Result, ids: Any, max_neighbors: int, without: Collection[str] = ()) -> Explanation:
    """No neighbour or value is listed for the kinds of link in `without`."""
    result.check_explains()
    with result.reading("An explanation") as store:
        tasks = Tasks()
        positions = pd.unique(locate(tasks, store, ids, "ids"))
        index = pd.Index(
            take(tasks, store, store.parts("nodes"), positions, ["id"])[0].to_pandas(), name=result.id
        )
        if frames := result.explain_events(tasks, store, positions):
            return Explanation(*(table.set_axis(index[table.index]) for table in frames))
        counts, neighbors, links = neighborhoods(tasks, store, result, positions, max_neighbors, without)
        scores, parts = result.explain(tasks, store, positions, links)
    if result.outcome.has_positive:
        scores = scores.join(counts[["positive", "negative"]].add_suffix("_neighbors"))
    else:
        neighbors, links = neighbors.drop(columns="positive"), links.drop(columns=["positive", "negative"])
    return Explanation(*(table.set_axis(index[table.index]) for table in (scores, parts, neighbors, links)))
