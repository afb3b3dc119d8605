"""Sum rows by their group."""

import numpy as np

from sdcm_dask.kernels.jit import kernel


def sums_by_group(group: np.ndarray, groups: int, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Groups by `columns`: the weighted sum of each of those, which are stored one after the other."""
    return _sums(group.astype(np.int32, copy=False), groups, weights, np.ascontiguousarray(columns)).T


@kernel
def _sums(group: np.ndarray, groups: int, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(columns), groups))
    for k in range(len(columns)):
        for row in range(len(group)):
            sums[k, np.uint32(group[row])] += weights[row] * columns[k, row]
    return sums
