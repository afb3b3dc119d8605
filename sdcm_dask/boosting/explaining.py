"""The trees' contributions as the rows of an explanation."""

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.boosting.ensemble import Ensemble
from sdcm_dask.boosting.layout import FEATURE, NamedPart
from sdcm_dask.boosting.saved import columns_and_pulls

_VALUES_NAMED = 3


def tree_parts(
    ensemble: Ensemble, features: pa.Table, saved: pa.Table, links: pd.DataFrame, index: pd.Index
) -> tuple[np.ndarray, pd.DataFrame]:
    """The log-odds and their parts. `links` has the shared values by the node's number, the most suspect first."""
    parts = [NamedPart("baseline", "intercept"), *ensemble.layout.parts]
    contributions = np.zeros((0, len(parts)))
    if len(index):
        columns, pulls = columns_and_pulls(saved, ensemble.layout)
        contributions = ensemble.contributions(ensemble.inputs(features, columns), pulls)
    shared: dict[tuple[int, str | None], list[str]] = {}
    for node, kind, value in zip(links.index, links["kind"], links["value"], strict=True):
        shared.setdefault((node, kind), []).append(value)
    values = np.full(contributions.shape, None, object)
    for k, part in enumerate(parts):
        if part.kind == FEATURE:
            values[:, k] = features[part.name].to_pylist()
        else:
            values[:, k] = [_named(shared.get((node, part.link), [])) for node in range(len(index))]
    kinds, names, through = (items * len(index) for items in zip(*parts, strict=True))
    table = {"kind": kinds, "part": names, "value": values.ravel(), "contribution": contributions.ravel()}
    return contributions.sum(1), pd.DataFrame(table | {"link": through}, index=index.repeat(len(parts)))


def _named(values: list[str]) -> str | None:
    more = len(values) - _VALUES_NAMED
    return ", ".join(values[:_VALUES_NAMED]) + f" and {more:,} more" * (more > 0) or None
