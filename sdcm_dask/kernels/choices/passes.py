"""The passes over one chunk of a block of choices. Arrays are nodes by alternatives, or situations by alternatives.

A chooser is a node with an observed situation. Its own Hessian is taken as d + diag(w) - w w' / sum(w), where w are its
expected counts and d its penalties' diagonal. That is exact for one situation. Its inverse is K = diag(inverse) + g g'.
"""

import numpy as np

from sdcm_dask.kernels.jit import kernel, vector_kernel
from sdcm_dask.kernels.vectors import LANES, lane, load, prefetch, zero

Array = np.ndarray

_AHEAD = 128
_FAR_BELOW = -700.0


@kernel
def neighbor_product(
    indptr: Array, indices: Array, weights: Array, table: Array, tiles: int, out: Array
) -> None:
    """The rows of a sparse matrix times a `table` that holds each node's values in `tiles` rows of `LANES`."""
    one, two, stride = np.uint64(1), np.uint64(2), np.uint64(tiles)
    for row in range(len(out)):
        ahead = np.uint64(_AHEAD if indptr[row + 1] + _AHEAD <= len(indices) else 0)
        for tile in range(tiles):
            total = zero(table)
            end = np.uint64(indptr[row])
            stop = np.uint64(indptr[row + 1])
            own = np.uint64(tile)
            while end + two <= stop and not len(weights):
                prefetch(table, indices[end + ahead] * stride + own)
                prefetch(table, indices[end + ahead + one] * stride + own)
                total += load(table, indices[end] * stride + own) + load(
                    table, indices[end + one] * stride + own
                )
                end += two
            while end < stop:
                prefetch(table, indices[end + ahead] * stride + own)
                total += (np.float64(weights[end]) if len(weights) else 1.0) * load(
                    table, indices[end] * stride + own
                )
                end += one
            for k in range(LANES):  # A fixed count, which the compiler unrolls.
                if tile * LANES + k < out.shape[1]:
                    out[row, tile * LANES + k] = lane(total, k)


@vector_kernel
def cut_laplacian(
    indptr: Array, indices: Array, weights: Array, degree: Array, offsets: Array, halo: Array
) -> Array:
    out: Array = np.empty(offsets.shape)
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = degree[i] * offsets[i, j]
        for end in range(indptr[i], indptr[i + 1]):
            far, weight = indices[end], np.float64(weights[end])
            for j in range(out.shape[1]):
                out[i, j] -= weight * halo[far, j]
    return out


@vector_kernel
def fill_table(values: Array, scale: Array, table: Array) -> None:
    for i in range(len(values)):
        for j in range(values.shape[1]):
            table[i, j] = values[i, j] * scale[i]


@vector_kernel
def add_rows(values: Array, rows: Array, out: Array) -> None:
    for s in range(len(rows)):
        for j in range(values.shape[1]):
            out[s, j] += values[rows[s], j]


@vector_kernel
def below_best(utilities: Array, available: Array) -> Array:
    """Each utility less its situation's largest. One that is not available is far below."""
    out: Array = np.empty(utilities.shape)
    for s in range(len(out)):
        best = -1e300
        for j in range(out.shape[1]):
            best = max(best, utilities[s, j] if available[s, j] else -1e300)
        for j in range(out.shape[1]):
            out[s, j] = max(utilities[s, j] - best, _FAR_BELOW) if available[s, j] else _FAR_BELOW
    return out


@vector_kernel
def normalise(odds: Array, available: Array) -> Array:
    """Turn the odds into probabilities, and return their sums."""
    totals = np.empty(len(odds))
    for s in range(len(odds)):
        total = 0.0
        for j in range(odds.shape[1]):
            total += odds[s, j]
        for j in range(odds.shape[1]):
            odds[s, j] *= available[s, j] / total
        totals[s] = total
    return totals


@vector_kernel
def loss_terms(
    below: Array, log_totals: Array, probability: Array, counts: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Each situation's loss, the loss's slopes in the utilities, and the expected counts. All are weighted."""
    losses, slope, expected = np.empty(len(below)), np.empty(below.shape), np.empty(below.shape)
    for s in range(len(below)):
        total = value = 0.0
        for j in range(below.shape[1]):
            total += counts[s, j]
            value -= counts[s, j] * below[s, j]
        losses[s] = weights[s] * (value + total * log_totals[s])
        for j in range(below.shape[1]):
            expected[s, j] = weights[s] * total * probability[s, j]
            slope[s, j] = expected[s, j] - weights[s] * counts[s, j]
    return losses, slope, expected


@vector_kernel
def row_sums(values: Array) -> Array:
    """NumPy is several times slower on rows this short."""
    out = np.zeros(len(values))
    for s in range(len(values)):
        for j in range(values.shape[1]):
            out[s] += values[s, j]
    return out


@vector_kernel
def column_products(one: Array, other: Array) -> Array:
    """The sum of each column of their product."""
    out = np.zeros(one.shape[1])
    for s in range(len(one)):
        for j in range(one.shape[1]):
            out[j] += one[s, j] * other[s, j]
    return out


@vector_kernel
def measure(change: Array, probability: Array, slope: Array, expected: Array) -> tuple[float, float, float]:
    """A step's largest change of the odds between alternatives, and the loss's two derivatives along it."""
    largest = first = second = 0.0
    for s in range(len(change)):
        mean = 0.0
        for j in range(change.shape[1]):
            mean += probability[s, j] * change[s, j]
        for j in range(change.shape[1]):
            gap = change[s, j] - mean
            largest = max(largest, abs(gap))
            first += slope[s, j] * gap
            second += expected[s, j] * gap * gap
    return 2 * largest, first, second


@vector_kernel
def centre(attribute: Array, probability: Array, expected: Array, centred: Array, moved: Array) -> None:
    """Write an attribute less its situation's mean, and that times the expected counts."""
    for s in range(len(attribute)):
        mean = 0.0
        for j in range(attribute.shape[1]):
            mean += probability[s, j] * attribute[s, j]
        for j in range(attribute.shape[1]):
            centred[s, j] = attribute[s, j] - mean
            moved[s, j] = centred[s, j] * expected[s, j]


@vector_kernel
def penalty_gradient(
    gradient: Array, own: Array, scale: Array, offsets: Array, cut: Array, lam: float
) -> float:
    """Turn the sums over inner neighbours in `gradient` into the penalties' gradient, and return their value."""
    value = 0.0
    for i in range(len(own)):
        for j in range(gradient.shape[1]):
            gradient[i, j] = own[i] * offsets[i, j] + 2 * lam * (cut[i, j] - scale[i] * gradient[i, j])
            value += offsets[i, j] * gradient[i, j]
    return value / 2


@vector_kernel
def add_loss(
    choosers: Array,
    firsts: Array,
    slope: Array,
    expected: Array,
    step_cap: float,
    gradient: Array,
    diagonal: Array,
) -> tuple[Array, Array, Array]:
    """Add the loss to the gradient, and stiffen d so that no offset moves past `step_cap`. Returns w, inverse and g.

    The situations of chooser c are those from `firsts[c]` up to the next.
    """
    width = gradient.shape[1]
    held = np.zeros((len(choosers), width))
    inverse = np.empty((len(choosers), width))
    g = np.empty((len(choosers), width))
    for c in range(len(choosers)):
        i, steepest, total, rest = choosers[c], 0.0, 1e-300, 1e-300
        for s in range(firsts[c], firsts[c + 1]):
            for j in range(width):
                gradient[i, j] += slope[s, j]
                held[c, j] += expected[s, j]
        for j in range(width):
            steepest, total = max(steepest, abs(gradient[i, j])), total + held[c, j]
        diagonal[i] += steepest / step_cap
        for j in range(width):
            inverse[c, j] = 1 / (diagonal[i] + held[c, j])
            rest += held[c, j] * diagonal[i] * inverse[c, j]
        root = 1 / np.sqrt(rest)
        for j in range(width):
            g[c, j] = held[c, j] * inverse[c, j] * root
    return held, inverse, g


@vector_kernel
def largest_step(gradient: Array, diagonal: Array, choosers: Array, held: Array, stiffest: float) -> float:
    largest, c = 0.0, 0
    for i in range(len(gradient)):
        chooses, total = c < len(choosers) and choosers[c] == i, 1e-300
        for j in range(gradient.shape[1] if chooses else 0):
            total += held[c, j]
        for j in range(gradient.shape[1]):
            curvature = diagonal[i] + (held[c, j] * (1 - held[c, j] / total) if chooses else 0.0)
            largest = max(largest, abs(gradient[i, j]) / min(curvature + 1e-6, stiffest))
        c += chooses
    return largest


@vector_kernel
def advance(length: float, direction: Array, product: Array, step: Array, residual: Array) -> None:
    """Move along a direction. These arrays are flat."""
    for k in range(len(step)):
        step[k] += length * direction[k]
        residual[k] -= length * product[k]


@vector_kernel
def eliminate(
    residual: Array, diagonal: Array, choosers: Array, inverse: Array, g: Array, solved: Array, taken: Array
) -> float:
    """Return r' K r over all nodes. For the choosers, write K r to `solved`, and r - d K r to `taken`."""
    norm, c, width = 0.0, 0, residual.shape[1]
    for i in range(len(residual)):
        along = 0.0
        if c < len(choosers) and choosers[c] == i:
            for j in range(width):
                along += g[c, j] * residual[i, j]
            for j in range(width):
                value = inverse[c, j] * residual[i, j] + along * g[c, j]
                solved[c, j], taken[c, j] = value, residual[i, j] - diagonal[i] * value
                norm += value * residual[i, j]
            c += 1
        else:
            for j in range(width):
                along += residual[i, j] * residual[i, j]
            norm += along / diagonal[i]
    return norm


@vector_kernel
def next_direction(
    beta: float,
    residual: Array,
    diagonal: Array,
    choosers: Array,
    inverse: Array,
    g: Array,
    by_terms: Array,
    by_attributes: Array,
    direction: Array,
) -> None:
    """p = beta p + the offsets' own step, given the coefficients' step.

    That moves a chooser's utilities by `by_terms` and, if there are attributes, its gradient by `by_attributes`.
    """
    c = 0
    width = residual.shape[1]
    left = np.empty(residual.shape[1])
    for i in range(len(residual)):
        if c < len(choosers) and choosers[c] == i:
            along = 0.0
            for j in range(width):
                left[j] = residual[i, j] + diagonal[i] * by_terms[c, j]
            for j in range(width if len(by_attributes) else 0):
                left[j] -= by_attributes[c, j]
            for j in range(width):
                along += g[c, j] * left[j]
            for j in range(width):
                own = inverse[c, j] * left[j] + along * g[c, j] - by_terms[c, j]
                direction[i, j] = own + beta * direction[i, j]
            c += 1
        else:
            softness = 1 / diagonal[i]
            for j in range(width):
                direction[i, j] = softness * residual[i, j] + beta * direction[i, j]


@vector_kernel
def penalty_product(product: Array, direction: Array, diagonal: Array, scale: Array, lam: float) -> float:
    """Turn the sums over inner neighbours in `product` into the penalties' Hessian times p. Returns p times that."""
    total = 0.0
    for i in range(len(product)):
        pull = 2 * lam * scale[i]
        for j in range(product.shape[1]):
            value = diagonal[i] * direction[i, j] - pull * product[i, j]
            product[i, j] = value
            total += value * direction[i, j]
    return total


@vector_kernel
def loss_product(
    change: Array, probability: Array, expected: Array, rows: Array, direction: Array, product: Array
) -> float:
    """Add the offsets' `direction` to the utilities' `change`, and turn that into the loss's Hessian times it.

    It is added to the offsets' `product` too. Returns the curvature along the change.
    """
    total = 0.0
    for s in range(len(change)):
        mean = 0.0
        for j in range(direction.shape[1]):
            change[s, j] += direction[rows[s], j]
        for j in range(change.shape[1]):
            mean += probability[s, j] * change[s, j]
        for j in range(change.shape[1]):
            gap = change[s, j] - mean
            change[s, j] = expected[s, j] * gap
            total += expected[s, j] * gap * gap
        for j in range(product.shape[1]):
            product[rows[s], j] += change[s, j]
    return total
