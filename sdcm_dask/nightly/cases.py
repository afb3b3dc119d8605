"""Group the rows of the review list into cases: rows that a telling value, or an edge, joins."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

_SMALL_VALUE = 50  # A value with no more rows joins those of them that are listed.
_LEAST_SHARE, _LIFT, _SURE_SHARE = 0.1, 3, 0.5
"""A larger one does if this share of its rows are listed or known fraud, and this many times the overall share."""
_VALUES_NAMED = 3


class Cases(NamedTuple):
    """Each row's case, numbered from 0 by their priority; and for each case, what joins it."""

    of_rows: np.ndarray
    joined_by: list[list[str]]


def telling_values(values: pd.DataFrame, suspect_share: float) -> pd.DataFrame:
    """Those that join their listed rows. A value that many honest rows have, such as an office's network, does not.

    `values` has a line for each `row` and value, with the value's numbers of `rows` in all and of `positive` ones.
    """
    listed_rows = values.groupby(["kind", "name"])["row"].transform("nunique")
    least = np.clip(_LIFT * suspect_share, _LEAST_SHARE, _SURE_SHARE)
    stands_out = (values["rows"] <= _SMALL_VALUE) | (
        listed_rows + values["positive"] >= least * values["rows"]
    )
    return values[(listed_rows > 1) & stands_out]


def find_cases(ties: pd.DataFrame, priority: np.ndarray) -> Cases:
    """Rows with the same `tie` are joined, and its `text` says by what."""
    count, tie = len(priority), pd.factorize(ties["tie"])[0]
    size = count + tie.max(initial=-1) + 1
    edges = sparse.coo_array((np.ones(len(tie)), (ties["row"].to_numpy(int), count + tie)), (size, size))
    component = np.unique(connected_components(edges, directed=False)[1][:count], return_inverse=True)[1]
    case = np.argsort(np.argsort(-np.bincount(component, priority), kind="stable"))[component]
    joined_by: list[list[str]] = [[] for _ in range(case.max(initial=-1) + 1)]
    for number, texts in ties["text"].groupby(case[ties["row"].to_numpy(int)]):
        joined_by[cast(int, number)] = texts.value_counts().index[:_VALUES_NAMED].tolist()
    return Cases(case, joined_by)


def case_table(review: pa.Table, id: str, names: Mapping[str, str], joined_by: list[list[str]]) -> pa.Table:
    """A row for each case of a review list, whose columns about money, time and cases have these `names`."""
    rows = review.select(
        [name for name in ("probability", *names.values()) if name in review.column_names]
    ).to_pandas()
    by_case = rows.groupby(names["case"])
    members = [by_case.indices[case] for case in range(1, len(joined_by) + 1)]
    table = {"rows": by_case.size(), "expected_fraud": by_case["probability"].sum()}
    for name, how in (
        ("amount", "sum"),
        ("expected_loss", "sum"),
        ("time", "min"),
        ("latest_activity", "max"),
    ):
        if names[name] in rows:
            table[name] = by_case[names[name]].agg(how)
    found = pa.Table.from_pandas(pd.DataFrame(table), preserve_index=False).replace_schema_metadata()
    ids = review[id].to_pylist()
    lists = {
        "joined_by": pa.array(joined_by, pa.list_(pa.string())),
        "reasons": review["reasons"].take(pa.array([own[0] for own in members], pa.int64())),
        "members": pa.array([[ids[row] for row in own] for own in members], pa.list_(review[id].type)),
    }
    for name, column in lists.items():
        found = found.append_column(name, column)
    return found
