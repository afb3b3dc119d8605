"""A block's features in batches, and as the terms of X."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import ID
from sdcm_dask.graph.store import Store
from sdcm_dask.terms.encoding import Encoding


def feature_batches(
    store: Store, block: int, rows: np.ndarray | None = None, columns: list[str] | None = None
) -> Iterator[tuple[slice, pa.Table]]:
    """The features of the sorted `rows` or of all, a run of them at a time. The `columns` default to the terms'."""
    for start, batch in store.batches("features", block, columns or store.recipe.encoding.columns or [ID]):
        first, last = start, start + len(batch)
        if rows is not None:
            first, last = np.searchsorted(rows, np.array([first, last], rows.dtype))
            if not np.array_equal(wanted := rows[first:last] - start, np.arange(len(batch))):
                batch = batch.take(wanted)
        yield slice(first, last), pa.Table.from_batches([batch])


def encode_terms(encoding: Encoding, runs: Iterable[tuple[slice, pa.Table]], rows: int) -> np.ndarray:
    """X for so many rows of features: a column of ones, then the standardised terms, stored term by term."""
    terms = np.empty((rows, 1 + len(encoding.terms)), np.float32, order="F")
    terms[:, 0] = 1
    for run, features in runs:
        encoding.transform(features, terms[run, 1:])
    return terms


def terms_of(encoding: Encoding, features: pa.Table) -> np.ndarray:
    return encode_terms(encoding, [(slice(None), features)], len(features))


def load_terms(store: Store, block: int, rows: np.ndarray) -> np.ndarray:
    """X for a block's sorted `rows`."""
    return encode_terms(store.recipe.encoding, feature_batches(store, block, rows), len(rows))
