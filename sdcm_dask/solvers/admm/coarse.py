"""The coarse level of ADMM: after the blocks' steps, one Newton step for all the aggregates of the graph.

A block's step holds the other blocks' offsets, so by itself news crosses one block in a round. The coarse step carries
it over the whole graph. Aggregate g of block j has the number `j * most_aggregates(blocks) + g`.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from sdcm_dask.kernels.aggregates import FLOOR, Aggregates, most_aggregates
from sdcm_dask.kernels.choices.problem import AnyProblem

Array = np.ndarray

MOST_CUT_LINKS = 32
"""For each aggregate of a block, on average. The weight of weaker links stays on the diagonal."""

_ACCURACY = 1e-3
_MOST_ITERATIONS = 2000


class CoarseReport(NamedTuple):
    """A block's part of the coarse system. Arrays that have columns have one for each offset of a node.

    `diagonal`, `gamma` and the loss's `curvature` are sums over its own aggregates. The Hessian has minus `links` at
    `near` and `far`. The right-hand side has `pulls` at `pulled`, which includes what the block's step did to other
    blocks' aggregates.
    """

    diagonal: Array
    gamma: Array
    curvature: Array
    near: Array
    far: Array
    links: Array
    pulled: Array
    pulls: Array


def numbered(aggregates: Aggregates, first: int) -> Array:
    """Each node's aggregate in the whole graph's numbers, or 0. `first` is the number of the block's group 0."""
    return np.where(aggregates.group > 0, aggregates.group.astype(np.int32) + first, 0).astype(np.int32)


def coarse_report(
    problem: AnyProblem,
    aggregates: Aggregates,
    first: int,
    halo: Array,
    lam: float,
    diagonal: Array,
    step: Array,
    residual: Array,
) -> CoarseReport:
    """`halo` has the aggregates' numbers, and `residual` is minus the gradient that the block's `step` has left."""
    cut, width = problem.edges.cut, residual.size // len(residual)
    pulled, place = np.unique(halo, return_inverse=True)
    nodes, weights = cut.spread(np.arange(len(step))), 2 * lam * cut.weights.astype(np.float64)
    to_far = csr_array((weights, (place[cut.indices], nodes)), (len(pulled), len(step)))
    between = coo_array(
        (weights, (aggregates.group[nodes], place[cut.indices])), (aggregates.groups, len(pulled))
    )
    between.sum_duplicates()
    strongest = np.argsort(-between.data, kind="stable")[: MOST_CUT_LINKS * aggregates.groups]
    own, gamma = aggregates.sums(diagonal), aggregates.sums(problem.gamma)
    degrees = aggregates.sums(problem.edges.inner_degree + problem.edges.cut_degree)
    return CoarseReport(
        own,
        gamma[:, 0],
        own - 2 * (gamma + lam * degrees),
        first + np.append(aggregates.near, between.row[strongest]),
        np.append(first + aggregates.far, pulled[between.col[strongest]]),
        np.append(2 * lam * aggregates.weights, between.data[strongest]),
        np.append(first + np.arange(aggregates.groups), pulled),
        np.vstack([aggregates.sums(residual), to_far @ step.reshape(-1, width)]),
    )


def coarse_step(reports: list[CoarseReport | None], intercept_gaps: Array) -> tuple[Array, Array]:
    """Each aggregate's move, and the sum of gamma times the nodes' moves. A block without aggregates reports None.

    `intercept_gaps` has, for each block, the agreed intercept less that of the copy with which it took its step.
    """
    most, given = most_aggregates(len(reports)), [report for report in reports if report]
    numbers = np.concatenate([j * most + np.arange(len(one.gamma)) for j, one in enumerate(reports) if one])
    diagonal, gamma, curvature, near, far, links, pulled, pulls = map(
        np.concatenate, zip(*given, strict=True)
    )
    size, used = most * len(reports), numbers % most > 0
    numbers = numbers[used]
    matrix = csr_array((links, (near, far)), (size, size))[numbers][:, numbers]
    matrix = matrix.minimum(matrix.T)
    moves = np.zeros((size, diagonal.shape[1]), np.float32)
    for column, own in enumerate(diagonal[used].T):
        right_side = np.bincount(pulled, pulls[:, column], size)[numbers]
        right_side -= curvature[used, column] * intercept_gaps[numbers // most, column]
        moves[numbers, column] = _solve((1 + FLOOR) * own, matrix, right_side)
    return moves, np.einsum("g,gj->j", gamma[used], moves[numbers])


def _solve(diagonal: Array, links: csr_array, right_side: Array) -> Array:
    """Conjugate gradients on diag(diagonal) - links. SciPy's would round differently on each number of threads."""
    inverse, residual = 1 / (diagonal - links.diagonal()), right_side.copy()
    solution, direction, last, goal = np.zeros(len(inverse)), np.zeros(len(inverse)), np.inf, 0.0
    for _ in range(_MOST_ITERATIONS):
        norm = np.einsum("g,g->", residual, solved := inverse * residual)
        goal = goal or _ACCURACY**2 * norm
        if not norm > goal:
            break
        direction, last = solved + norm / last * direction, norm
        product = diagonal * direction - links @ direction
        length = norm / np.einsum("g,g->", direction, product)
        solution += length * direction
        residual -= length * product
    return solution
