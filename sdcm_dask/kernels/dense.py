"""Products with a run of the rows of X, which is stored term by term so that loops use vector instructions.

`columns` is X transposed, and the run starts at row `first`. Sums are of double precision.
"""

import numpy as np

from sdcm_dask.kernels.jit import vector_kernel

Array = np.ndarray

_GRAM_TILE = 256  # Rows, which stay in the cache while the pairs of terms go by.


@vector_kernel
def take(values: Array, rows: Array) -> Array:
    out = np.empty(len(rows))
    for k in range(len(rows)):
        out[k] = values[rows[k]]
    return out


@vector_kernel
def _four(columns: Array, first: int, term: int) -> tuple[Array, Array, Array, Array]:
    """Four terms from `term` on, with the last repeated if they run out. Loops over four save loads."""
    last = len(columns) - 1
    second, third, fourth = min(term + 1, last), min(term + 2, last), min(term + 3, last)
    return columns[term, first:], columns[second, first:], columns[third, first:], columns[fourth, first:]


@vector_kernel
def add_product(columns: Array, first: int, coefficients: Array, out: Array) -> None:
    """out += X coefficients."""
    factors = np.append(coefficients, np.zeros(3))
    for j in range(0, len(columns), 4):
        a, b, c, d = _four(columns, first, j)
        p, q, r, s = factors[j : j + 4]
        for k in range(len(out)):
            out[k] += p * a[k] + q * b[k] + r * c[k] + s * d[k]


@vector_kernel
def transposed_product(columns: Array, first: int, values: Array) -> Array:
    """X' values."""
    out = np.zeros(len(columns) + 3)
    for j in range(0, len(columns), 4):
        a, b, c, d = _four(columns, first, j)
        p = q = r = s = 0.0
        for k in range(len(values)):
            value = values[k]
            p, q, r, s = p + value * a[k], q + value * b[k], r + value * c[k], s + value * d[k]
        out[j], out[j + 1], out[j + 2], out[j + 3] = p, q, r, s
    return out[: len(columns)]


@vector_kernel
def gram(columns: Array, first: int, weights: Array) -> Array:
    """X' diag(weights) X, nine entries at a time. BLAS is several times slower on so few terms."""
    terms = len(columns)
    padded = -(-terms // 3) * 3
    total, tile = np.zeros((padded, padded)), np.zeros((padded, _GRAM_TILE))
    for start in range(0, len(weights), _GRAM_TILE):
        roots = np.sqrt(weights[start : start + _GRAM_TILE])
        for j in range(terms):
            column, scaled = columns[j, first + start :], tile[j]
            for k in range(len(roots)):
                scaled[k] = roots[k] * column[k]
        for i in range(0, padded, 3):
            for j in range(0, i + 1, 3):
                _add_nine(tile, i, j, len(roots), total)
    for i in range(terms):
        for j in range(i):
            total[j, i] = total[i, j]
    return total[:terms, :terms].copy()


@vector_kernel
def _add_nine(tile: Array, i: int, j: int, rows: int, total: Array) -> None:
    ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
    for k in range(rows):
        a, b, c = tile[i, k], tile[i + 1, k], tile[i + 2, k]
        x, y, z = tile[j, k], tile[j + 1, k], tile[j + 2, k]
        ax, ay, az = ax + a * x, ay + a * y, az + a * z
        bx, by, bz = bx + b * x, by + b * y, bz + b * z
        cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
    for place, value in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
        total[i + place // 3, j + place % 3] += value
