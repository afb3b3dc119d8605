"""The scores by community, and the offsets' histogram. A block's rows are in the order of their communities."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.graph.store import Store, column
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks

_BINS = 41


class OffsetSurvey(NamedTuple):
    counts: np.ndarray
    bounds: np.ndarray
    standing_out: pd.DataFrame
    """The `community_means` with the most nodes times squared mean offset, the greatest first."""


def score_columns(result: Result) -> list[str]:
    """The scores that can be averaged and drawn."""
    return [
        *filter(None, [result.outcome.drawn_score]),
        "offset",
        *(result.fit_columns if result.classes else []),
    ]


def community_means(
    tasks: Tasks, result: Result, store: Store | None, communities: np.ndarray
) -> pd.DataFrame:
    """For each of `communities`: its `nodes`, the mean of each score, and the labels that the fit saw.

    `labeled` counts those labels. `label` is their mean, and missing without them or the store.
    """
    names, parts = score_columns(result), result.score_parts()
    shared = {"store": store, "communities": communities, "names": names}
    sums = tasks.run("community-sums", _sums, range(len(parts)), parts, **shared)
    table = pd.DataFrame(
        np.sum(sums, axis=0, dtype=float), communities, ["nodes", "labeled", "label", *names]
    )
    table[names] = table[names].div(table["nodes"], axis=0)
    table["label"] /= table["labeled"]
    return table.astype({"nodes": int, "labeled": int})


def survey_offsets(tasks: Tasks, result: Result, store: Store | None, most: int) -> OffsetSurvey:
    """How the offsets are spread, and the `most` communities that account for the most of that."""
    parts = result.score_parts()
    extents, candidates = zip(*tasks.run("offset-extremes", _extremes, parts, most=most), strict=True)
    extent = max(*extents, 1e-3 * result.outcome.unit)
    counts = np.sum(tasks.run("offset-histogram", _histogram, parts, extent=extent), axis=0)
    means = community_means(tasks, result, store, np.unique(np.concatenate(candidates)))
    strongest = (means["nodes"] * means["offset"] ** 2).nlargest(most)
    return OffsetSurvey(
        counts, np.linspace(-extent, extent, _BINS + 1), means.loc[strongest[strongest > 0].index]
    )


def _sums(
    block: int, scores: str, store: Store | None, communities: np.ndarray, names: list[str]
) -> np.ndarray:
    table = read_parquet(scores, ["community", "labeled", *names])
    community, labeled = column(table, "community"), column(table, "labeled")
    first, stop = (np.searchsorted(community, communities, side) for side in ("left", "right"))

    def summed(values: np.ndarray) -> list[float]:
        return [values[a:b].sum() if a < b else 0 for a, b in zip(first, stop, strict=True)]

    total = summed(np.where(labeled, store.outcomes(block), 0)) if store else [np.nan] * len(communities)
    return np.column_stack(
        [stop - first, summed(labeled), total, *(summed(table[n].to_numpy()) for n in names)]
    )


def _extremes(scores: str, most: int) -> tuple[float, np.ndarray]:
    """The largest offset's size, and the communities that stand out in this block."""
    table = read_parquet(scores, ["community", "offset"])
    community, offset = column(table, "community"), column(table, "offset")
    first = np.flatnonzero(np.diff(community, prepend=-1))
    strength = np.add.reduceat(offset, first) ** 2 / np.diff(first, append=len(offset))
    best = np.argpartition(-strength, min(most, len(first)) - 1)[:most]
    return float(np.abs(offset).max()), community[first[best]]


def _histogram(scores: str, extent: float) -> np.ndarray:
    return np.histogram(column(read_parquet(scores, ["offset"]), "offset"), _BINS, (-extent, extent))[0]
