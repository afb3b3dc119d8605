"""Terms that differ from 0 in only one cluster, as fixed effects do on the groups that are the clusters.

The fit sets such a term's gradient to 0 within that cluster, so the spread between the clusters says nothing about
its error, which would come out near 0.
"""

import numpy as np

from sdcm_dask.tables.terms.encoding import Encoding
from sdcm_dask.wording import listed

_NONE_SEEN = np.array([np.iinfo(np.uint64).max, 0], np.uint64)
_ROUNDING = 1e-5  # Of a term in single precision, in its standard deviations.


def cluster_ranges(encoding: Encoding, terms: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The least and the greatest key of the clusters in which each term is not 0, and then each reference level.

    `terms` are a block's rows by terms, scaled but not centred, and `keys` has each row's cluster.
    """
    present = np.abs(terms.T) > _ROUNDING * (1 + np.abs(encoding.center / encoding.scale))[:, None]
    at_reference = [~present[places].any(0) for places in _level_terms(encoding)]
    found = [keys[rows] for rows in (*present, *at_reference)]
    return np.array([[one.min(), one.max()] if len(one) else _NONE_SEEN for one in found], np.uint64).reshape(
        -1, 2
    )


def nested_terms(encoding: Encoding, ranges: list[np.ndarray]) -> np.ndarray:
    """From each block's `cluster_ranges`, a mask of the terms that lie in one cluster, or whose reference does."""
    single = np.min(ranges, axis=0)[:, 0] == np.max(ranges, axis=0)[:, 1]
    nested, references = np.split(single, [len(encoding.terms)])
    for places, is_single in zip(_level_terms(encoding), references, strict=True):
        nested[places] |= is_single
    return nested


def nested_notice(encoding: Encoding, nested: np.ndarray) -> list[str]:
    if not nested.any():
        return []
    return [
        f"Clustered errors cannot be found for {listed(np.array(encoding.terms)[nested].tolist())} or the intercept, "
        "and are blank: each such term, or its reference level, occurs in only one cluster. The other terms' "
        "errors hold."
    ]


def _level_terms(encoding: Encoding) -> list[list[int]]:
    """For each column with terms that are 0 or 1, their places. Where all are 0, it is at its reference level."""
    is_level = (encoding.center == 0) & (encoding.scale == 1)
    groups = [
        [place for place, sources in enumerate(encoding.sources) if sources == (column,) and is_level[place]]
        for column in encoding.columns
    ]
    return [
        places for places in groups if not all(encoding.terms[place].endswith(":missing") for place in places)
    ]
