"""The riskiest communities, each as three columns of boxes: accounts to review, what they share, and known fraud."""

from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from sdcm_dask.graph.lookup import locate
from sdcm_dask.graph.store import Store
from sdcm_dask.models.neighbors import neighborhoods
from sdcm_dask.nightly.ranking import Ranking
from sdcm_dask.nightly.review import ReviewSettings
from sdcm_dask.results.result import Result

_RINGS, _ROWS, _NEIGHBORS = 6, 8, 20
_REVIEW, _VALUE, _FRAUD = range(3)


class Box(NamedTuple):
    """`place` is from 0 at the top of its column to 1 at the bottom."""

    column: int
    place: float
    text: str
    note: str


class Ring(NamedTuple):
    totals: dict[str, Any]
    """Its row in the list of communities."""
    boxes: list[Box]
    lines: list[tuple[Box, Box]]
    rows: int


def find_rings(
    result: Result, store: Store, ranking: Ranking, communities: pa.Table, settings: ReviewSettings
) -> list[Ring]:
    chosen, tasks = communities.slice(0, _RINGS), ranking.tasks
    members = ranking.members(chosen["community"].to_numpy(), _ROWS)
    positions = locate(tasks, store, members["id"].combine_chunks(), "ids")
    _, neighbors, links = neighborhoods(tasks, store, result, positions, _NEIGHBORS, result.idle_kinds())
    fraud = neighbors[neighbors["positive"]].reindex(columns=["neighbor", "kind", "value"])
    accounts = members.to_pandas()
    rings = []
    for totals in chosen.to_pylist():
        own = accounts[accounts["community"] == totals["community"]]
        rings.append(
            _ring(
                totals, own, links[links.index.isin(own.index)], fraud[fraud.index.isin(own.index)], settings
            )
        )
    return rings


def _ring(
    totals: dict[str, Any],
    accounts: pd.DataFrame,
    links: pd.DataFrame,
    fraud: pd.DataFrame,
    settings: ReviewSettings,
) -> Ring:
    """Boxes are known by their column and what they stand for. A column keeps its first `_ROWS`."""
    words: dict[tuple, tuple[str, str]] = {
        (_REVIEW, row.Index): (str(row.id), f"{row.probability:.2f}") for row in accounts.itertuples()
    }
    ties: list[tuple[tuple, tuple]] = []
    joining = links.groupby(["kind", "value"])["others"].transform("size")
    # A value that joins many of these accounts, and few others, says most.
    for row in links.iloc[
        (-joining * (1 + links["positive"]) / links["others"] ** 0.5).argsort(kind="stable")
    ].itertuples():
        words[_VALUE, row.kind, row.value] = settings.shown(row.kind, row.value), row.kind
        ties.append(((_REVIEW, row.Index), (_VALUE, row.kind, row.value)))
    drawn = [key for key in words if key[0] == _VALUE][:_ROWS]
    for row in fraud.itertuples():
        start = (_REVIEW, row.Index) if pd.isna(row.value) else (_VALUE, row.kind, row.value)
        if start[0] == _REVIEW or start in drawn:
            words[_FRAUD, row.neighbor] = str(row.neighbor), ""
            ties.append((start, (_FRAUD, row.neighbor)))
    boxes: dict[tuple, Box] = {}
    columns = [[key for key in words if key[0] == column][:_ROWS] for column in range(3)]
    for keys in columns:  # Each box goes beside those that lead to it, so that few lines cross.
        heights = {
            key: [boxes[start].place for start, end in ties if end == key and start in boxes] for key in keys
        }
        keys.sort(key={key: sum(found) / max(len(found), 1) for key, found in heights.items()}.__getitem__)
        boxes |= {key: Box(key[0], (k + 0.5) / len(keys), *words[key]) for k, key in enumerate(keys)}
    lines = [
        (boxes[start], boxes[end]) for start, end in dict.fromkeys(ties) if start in boxes and end in boxes
    ]
    return Ring(totals, list(boxes.values()), lines, max(map(len, columns)))
