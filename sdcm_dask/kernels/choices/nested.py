"""The nested logit. A nest m has the parameter lambda_m, and its alternatives the utilities v_j.

    P_j = Q_m q_j,   q_j = exp(v_j / lambda_m - I_m),   I_m = log sum_j exp(v_j / lambda_m),   Q = softmax(lambda I)

`nest` has each alternative's nest. One that stands alone has a nest of its own.
"""

import numpy as np

from sdcm_dask.kernels.jit import kernel

Array = np.ndarray


@kernel
def _expand(
    utilities: Array,
    available: Array,
    nest: Array,
    lambdas: Array,
    within: Array,
    inclusive: Array,
    upper: Array,
) -> float:
    """Write one situation's q, I and Q, which are 0 for what is not on offer. Returns its expected largest utility."""
    inclusive[:], upper[:] = -np.inf, 0.0
    for j in range(len(nest)):
        if available[j]:
            inclusive[nest[j]] = max(inclusive[nest[j]], utilities[j] / lambdas[nest[j]])
    for j in range(len(nest)):
        within[j] = np.exp(utilities[j] / lambdas[nest[j]] - inclusive[nest[j]]) if available[j] else 0.0
        upper[nest[j]] += within[j]
    for j in range(len(nest)):
        within[j] = within[j] / upper[nest[j]] if available[j] else 0.0
    best, total = -np.inf, 0.0
    for m in range(len(lambdas)):
        inclusive[m] = inclusive[m] + np.log(upper[m]) if upper[m] else 0.0
        best = max(best, lambdas[m] * inclusive[m]) if upper[m] else best
    for m in range(len(lambdas)):
        upper[m] = np.exp(lambdas[m] * inclusive[m] - best) if upper[m] else 0.0
        total += upper[m]
    for m in range(len(lambdas)):
        upper[m] /= total
    return float(best + np.log(total))


@kernel
def nested_losses(
    utilities: Array, counts: Array, available: Array, nest: Array, lambdas: Array
) -> tuple[Array, Array, Array]:
    """Each situation's negative log-likelihood, with its slopes in the utilities and in the logs of the `lambdas`."""
    situations, nests = len(utilities), len(lambdas)
    losses, slopes, of_lambdas = (
        np.zeros(situations),
        np.zeros(utilities.shape),
        np.zeros((situations, nests)),
    )
    within, work = np.empty(len(nest)), np.empty((5, nests))
    inclusive, upper, chosen, mean, of_chosen = work[0], work[1], work[2], work[3], work[4]
    for s in range(situations):
        largest = _expand(utilities[s], available[s], nest, lambdas, within, inclusive, upper)
        work[2:], total = 0.0, 0.0
        for j in range(len(nest)):
            m, scaled = nest[j], utilities[s, j] / lambdas[nest[j]]
            chosen[m] += counts[s, j]
            mean[m] += within[j] * scaled
            of_chosen[m] += counts[s, j] * scaled
            total += counts[s, j]
        for m in range(nests):
            size = lambdas[m]
            losses[s] += chosen[m] * (largest + (1 - size) * inclusive[m]) - of_chosen[m]
            surplus = size * (inclusive[m] - mean[m]) * (total * upper[m] - chosen[m])
            of_lambdas[s, m] = of_chosen[m] - chosen[m] * mean[m] + surplus
        for j in range(len(nest)):
            m = nest[j]
            expected = within[j] * (total * upper[m] + chosen[m] * (1 / lambdas[m] - 1))
            slopes[s, j] = expected - counts[s, j] / lambdas[m]
    return losses, slopes, of_lambdas


@kernel
def nested_probabilities(
    utilities: Array, available: Array, nest: Array, lambdas: Array
) -> tuple[Array, Array]:
    """With each situation's expected largest utility."""
    probabilities, largest = np.empty(utilities.shape), np.empty(len(utilities))
    inclusive, upper = np.empty(len(lambdas)), np.empty(len(lambdas))
    for s in range(len(utilities)):
        largest[s] = _expand(utilities[s], available[s], nest, lambdas, probabilities[s], inclusive, upper)
        for j in range(len(nest)):
            probabilities[s, j] *= upper[nest[j]]
    return probabilities, largest
