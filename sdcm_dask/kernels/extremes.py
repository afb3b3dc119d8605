"""The largest value among a node's neighbours, and among those that share a value with it."""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.sparse import Sparse

Array = np.ndarray


@kernel
def raise_to_top_two(rows: Sparse, values: Array, first: Array, second: Array) -> None:
    """Raise `first` and `second` to the two largest `values` that each row points to."""
    for i in range(len(first)):
        top, next_best = first[i], second[i]
        for end in range(rows.indptr[i], rows.indptr[i + 1]):
            value = values[rows.indices[end]]
            top, next_best = max(top, value), max(next_best, min(top, value))
        first[i], second[i] = top, next_best


@kernel
def raise_to_largest_other(rows: Sparse, first: Array, second: Array, own: Array, out: Array) -> None:
    """Raise `out` to the largest of the groups that each row is in, once its `own` value has left them."""
    for i in range(len(out)):
        for end in range(rows.indptr[i], rows.indptr[i + 1]):
            group = rows.indices[end]
            out[i] = max(out[i], second[group] if own[i] == first[group] else first[group])
