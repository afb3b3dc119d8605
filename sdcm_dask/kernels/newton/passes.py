"""The Newton solver's passes over one chunk of a block.

Each array holds only the chunk's part, except those that `rows` indexes, since `rows` numbers the nodes of the
whole block. `first` is the number of the chunk's first node. The products with X between passes are in `dense`.
"""

import numpy as np

from sdcm_dask.kernels.jit import vector_kernel

Array = np.ndarray

DAMPING = 1e-9
"""Added to the Hessian's diagonal, so that a direction with no curvature gets a finite step."""


@vector_kernel
def penalty_gradient(
    neighbor_sum: Array,
    scale: Array,
    degree: Array,
    cut_degree: Array,
    gamma: Array,
    offsets: Array,
    cut_laplacian: Array,
    lam: float,
    gradient: Array,
    diagonal: Array,
) -> tuple[float, float]:
    """Write the penalties' gradient and Hessian diagonal, and return their value and the sum of gamma.

    `neighbor_sum` is A b over the inner edges.
    """
    value = gammas = 0.0
    for i in range(len(offsets)):
        own = 2 * (lam * degree[i] + gamma[i])
        gradient[i] = own * offsets[i] + 2 * lam * (cut_laplacian[i] - scale[i] * neighbor_sum[i])
        diagonal[i] = own + 2 * lam * cut_degree[i] + DAMPING
        value += offsets[i] * gradient[i]
        gammas += gamma[i]
    return value / 2, gammas


@vector_kernel
def add_loss(
    rows: Array,
    slope: Array,
    curvature: Array,
    free: Array,
    step_cap: float,
    gradient: Array,
    diagonal: Array,
    absorbed: Array,
) -> tuple[Array, Array, float]:
    """Add the loss to the offsets' gradient and diagonal, and eliminate each offset from its rows.

    A node's rows are summed first. `absorbed` gets each row's share of its node's diagonal.
    A surprising label has little curvature and would send its offset far past the optimum, so the diagonal
    grows until no offset moves further than `step_cap`. That growth fades as the gradient does.
    Returns what is left of each row's slope and curvature once its offset has taken its own Newton step, and
    the sum of the curvatures.
    """
    slope_left = np.empty(len(rows))
    curvature_left = np.empty(len(rows))
    softness = 1 / step_cap
    first, node_slope, node_curvature = 0, 0.0, 0.0
    for last in range(len(rows)):
        i, node_slope, node_curvature = rows[last], node_slope + slope[last], node_curvature + curvature[last]
        if last + 1 < len(rows) and rows[last + 1] == i:
            continue
        total = gradient[i] + node_slope
        own = diagonal[i] + node_curvature + abs(total) * softness
        gradient[i], diagonal[i] = total, own
        inverse = 1 / own if len(free) == 0 or free[i] else 0.0
        while first <= last:
            absorbed[first] = share = curvature[first] * inverse
            slope_left[first] = slope[first] - share * total
            curvature_left[first] = curvature[first] * max(1 - node_curvature * inverse, 0.0)
            first += 1
        node_slope = node_curvature = 0.0
    return slope_left, curvature_left, curvature.sum()


@vector_kernel
def own_steps(gradient: Array, diagonal: Array, free: Array, stiffest: float) -> tuple[float, float]:
    """The largest |gradient| / diagonal of a free offset, and the sum of squares, with diagonals up to `stiffest`."""
    largest = squares = 0.0
    for i in range(len(gradient)):
        step = abs(gradient[i]) / min(diagonal[i] + 1e-6, stiffest)
        if len(free) == 0 or free[i]:
            largest, squares = max(largest, step), squares + step * step
    return largest, squares


@vector_kernel
def start_cg(
    gradient: Array,
    diagonal: Array,
    scale: Array,
    free: Array,
    residual: Array,
    inverse: Array,
    first: int,
    rows: Array,
    absorbed: Array,
    coupling: Array,
    m_flat: Array,
) -> float:
    """Write the residual, the inverse diagonal and `absorbed` in terms of scale * b, so edges need no scaling.

    `m_flat` gets the diagonal without the loss's curvature, in those terms, and its plain sum is returned.
    """
    total = 0.0
    for i in range(len(gradient)):
        m_flat[i], total = diagonal[i] / scale[i], total + diagonal[i]
        residual[i] = -gradient[i] / scale[i]
        inverse[i] = np.float64(scale[i]) ** 2 / diagonal[i]
    for i in range(len(free)):
        inverse[i] *= free[i]
    for k in range(len(rows)):
        node = np.uint64(rows[k] - first)
        coupling[k], total = absorbed[k] * scale[node], total - absorbed[k] * diagonal[node]
        m_flat[node] -= absorbed[k] * diagonal[node] / scale[node]
    return total


@vector_kernel
def rescale(values: Array, scale: Array, undo: bool, out: Array) -> None:
    """Multiply by `scale` in double precision, or with `undo` divide by it."""
    for i in range(len(values)):
        out[i] = np.float64(values[i]) / scale[i] if undo else np.float64(values[i]) * scale[i]


@vector_kernel
def hessian_product(neighbor_sum: Array, lam: float, p: Array, mp: Array, hp: Array) -> float:
    """H p = M p - 2 lam A p on the offsets, where `neighbor_sum` is A p. Returns p . H p."""
    total = 0.0
    for i in range(len(p)):
        product = mp[i] - 2 * lam * neighbor_sum[i]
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
    scale: Array,
    first: int,
    rows: Array,
    coupling: Array,
) -> tuple[float, float, Array]:
    """Move along p. Returns the residual's diagonal norm and its sum, and what each row takes from W's residual."""
    norm = 0.0
    total = 0.0
    taken = np.empty(len(rows))
    for i in range(len(p)):
        step[i] += length * p[i]
        left = residual[i] - length * hp[i]
        residual[i] = left
        norm += left * left * inverse[i]
        total += left * scale[i]
    for k in range(len(rows)):
        taken[k] = coupling[k] * residual[np.uint64(rows[k] - first)]
    return norm, total, taken


@vector_kernel
def next_direction(
    beta: float,
    along_flat: float,
    residual: Array,
    inverse: Array,
    scale: Array,
    m_flat: Array,
    p: Array,
    mp: Array,
    first: int,
    rows: Array,
    coupling: Array,
    moved: Array,
) -> None:
    """p = M^-1 r + beta p and M p = r + beta M p on the offsets, each with its share of the flat direction.

    `moved` is X times W's part of M^-1 r.
    """
    for i in range(len(p)):
        p[i] = inverse[i] * residual[i] + beta * p[i] - along_flat * scale[i]
        mp[i] = residual[i] + beta * mp[i] - along_flat * m_flat[i]
    for k in range(len(rows)):
        p[np.uint64(rows[k] - first)] -= coupling[k] * moved[k]


@vector_kernel
def measure(change: Array, slope: Array, curvature: Array) -> tuple[float, float, float]:
    """A step's largest change of log-odds, and the loss's first and second derivative along it."""
    first = second = largest = 0.0
    for k in range(len(change)):
        first += slope[k] * change[k]
        second += curvature[k] * change[k] ** 2
        largest = max(largest, abs(change[k]))
    return largest, first, second
