"""The Newton solver's passes over one chunk of a block.

Arrays arrive cut to the chunk, but for those that `rows` indexes: it holds block-wide node numbers.
`first` is the number of the chunk's first node.
"""

import numpy as np

from sdcm_dask.kernels.jit import vector_kernel

Array = np.ndarray

DAMPING = 1e-9
"""Added to the Hessian's diagonal, so that a direction with no curvature gets a finite step."""


@vector_kernel
def penalty_gradient(
    pull: Array,
    scale: Array,
    degree: Array,
    cut_degree: Array,
    gamma: Array,
    offsets: Array,
    cut_laplacian: Array,
    lam: float,
    rho: float,
    gradient: Array,
    diagonal: Array,
) -> float:
    """The penalties on b: their value, gradient and Hessian diagonal, in which cut edges count `rho` each."""
    value = 0.0
    for i in range(len(offsets)):
        own = 2 * (lam * degree[i] + gamma[i])
        gradient[i] = own * offsets[i] + 2 * lam * (cut_laplacian[i] - scale[i] * pull[i])
        diagonal[i] = own + rho * cut_degree[i] + DAMPING
        value += offsets[i] * gradient[i]
    return value / 2


@vector_kernel
def log_odds(features: Array, rows: Array, coefficients: Array, offsets: Array, out: Array) -> None:
    for k in range(len(rows)):
        total = offsets[rows[k]]
        for j in range(len(coefficients)):
            total += features[k, j] * coefficients[j]
        out[k] = total


@vector_kernel
def add_loss(
    features: Array,
    rows: Array,
    slope: Array,
    curvature: Array,
    free: Array,
    reach: float,
    gradient: Array,
    diagonal: Array,
    absorbed: Array,
) -> tuple[Array, Array]:
    """Add the loss to b's block-wide gradient and diagonal; `absorbed` is the loss's share of the diagonal.

    A surprising label has little curvature and would send its offset far past the optimum, so the diagonal
    grows until no offset moves beyond `reach`; this fades as the gradient does.
    Returns W's gradient, and what is left of it once each offset has taken its own Newton step.
    """
    raw, reduced = np.zeros(features.shape[1]), np.zeros(features.shape[1])
    for k in range(len(rows)):
        i = rows[k]
        gradient[i] += slope[k]
        diagonal[i] += curvature[k] + abs(gradient[i]) / reach
        absorbed[k] = curvature[k] / diagonal[i] if len(free) == 0 or free[i] else 0.0
        whole, left = slope[k], slope[k] - absorbed[k] * gradient[i]
        for j in range(len(raw)):
            raw[j] += whole * features[k, j]
            reduced[j] += left * features[k, j]
    return raw, reduced


@vector_kernel
def largest_step(gradient: Array, diagonal: Array, free: Array, stiffest: float) -> float:
    """max |gradient| / diagonal over the free offsets, with the diagonal kept between 1e-6 and `stiffest`."""
    largest = 0.0
    for i in range(len(gradient)):
        step = abs(gradient[i]) / min(diagonal[i] + 1e-6, stiffest)
        if step > largest and (len(free) == 0 or free[i]):
            largest = step
    return largest


@vector_kernel
def start_cg(
    gradient: Array, diagonal: Array, scale: Array, free: Array, residual: Array, inverse: Array
) -> None:
    """The residual and the inverse diagonal in the variable scale * b, where edges need no scaling."""
    for i in range(len(gradient)):
        residual[i] = -gradient[i] / scale[i]
        inverse[i] = np.float64(scale[i]) ** 2 / diagonal[i] if len(free) == 0 or free[i] else 0.0


@vector_kernel
def hessian_product(pull: Array, lam: float, p: Array, mp: Array, hp: Array) -> float:
    """H p = M p - 2 lam A p on the offsets, where `pull` is A p. Returns p . H p."""
    total = 0.0
    for i in range(len(p)):
        product = mp[i] - 2 * lam * pull[i]
        hp[i] = product
        total += p[i] * product
    return total


@vector_kernel
def advance(
    length: float,
    p: Array,
    hp: Array,
    inverse: Array,
    step: Array,
    residual: Array,
    first: int,
    features: Array,
    rows: Array,
    coupling: Array,
) -> tuple[float, Array]:
    """Move along p. Returns the residual's diagonal norm, and what eliminating b takes from W's residual."""
    norm = 0.0
    for i in range(len(p)):
        step[i] += length * p[i]
        left = residual[i] - length * hp[i]
        residual[i] = left
        norm += left * left * inverse[i]
    taken = np.zeros(features.shape[1])
    for k in range(len(rows)):
        factor = coupling[k] * residual[np.uint64(rows[k] - first)]
        for j in range(len(taken)):
            taken[j] += factor * features[k, j]
    return norm, taken


@vector_kernel
def turn(
    beta: float,
    solved: Array,
    residual: Array,
    inverse: Array,
    p: Array,
    mp: Array,
    first: int,
    features: Array,
    rows: Array,
    coupling: Array,
) -> None:
    """p = M^-1 r + beta p and M p = r + beta M p on the offsets, where `solved` is W's part of M^-1 r."""
    for i in range(len(p)):
        p[i] = inverse[i] * residual[i] + beta * p[i]
        mp[i] = residual[i] + beta * mp[i]
    for k in range(len(rows)):
        total = 0.0
        for j in range(len(solved)):
            total += features[k, j] * solved[j]
        p[np.uint64(rows[k] - first)] -= coupling[k] * total
