"""Standard errors for whatever follows from the coefficients and the groups' effects."""

from collections.abc import Callable, Sequence

import numpy as np

from sdcm_dask.kernels.group_sums import sums_by_group
from sdcm_dask.peers.equilibrium import variance
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import GroupedRows

Array = np.ndarray

ROUGH = 2e-3
"""How far a solve for a difference goes, as a share of its first move."""
_STEP = 0.02  # In standard errors.
_LEAST_STEP = (
    1e-3  # Of the standardised coefficients, so that a difference stands out from the solves' own errors.
)


def delta_errors(
    function: Callable[[Array], Array], estimate: Array, covariance: Array
) -> tuple[Array, Array]:
    """The function's value, and its errors by the delta method, with a small step along each axis of the covariance."""
    value, (sizes, axes) = function(estimate), np.linalg.eigh(covariance)
    squares = np.zeros(value.shape)
    for size, axis in zip(sizes, axes.T, strict=True):
        if size > 1e-14 * sizes[-1]:
            step = max(_STEP * np.sqrt(size), _LEAST_STEP)
            squares += size * ((function(estimate + step * axis) - value) / step) ** 2
    return value, np.sqrt(squares)


def group_noise(
    tasks: Tasks, rows: Sequence[Handle], probability: Sequence[Handle], slopes: Sequence[Handle], groups: int
) -> tuple[float, Array]:
    """The labels' total curvature, and the errors that the groups' effects add to some sums over the rows.

    `slopes` has a vector for each sum: how each row's part moves with its log-odds. Clustered errors would miss these,
    since a group's residuals add up to 0.
    """
    sums = np.sum(tasks.run("group-noise", _noise_sums, rows, probability, slopes, groups=groups), axis=0)
    curvature, spread, moved = sums[:-1, 0], sums[:-1, 1], sums[:-1, 2:]
    variances = np.divide(spread, curvature**2, out=np.zeros(len(spread)), where=curvature > 0)
    return float(sums[:, 0].sum()), np.sqrt(variances @ moved**2)


def _noise_sums(rows: GroupedRows, probability: Array, slopes: Array, groups: int) -> Array:
    curvature = rows.weight * variance(probability[0])
    columns = np.vstack([curvature, rows.weight * curvature, slopes])
    return sums_by_group(rows.group, groups, np.ones(len(curvature)), columns)
