"""The shift, which moves the offsets' mean into the intercept after each round.

Only gamma resists that move, so the blocks' own steps would be slow at it. In small components gamma is far stiffer
than the loss. Their offsets are better left where they are, as anchors, and the shift can then be many times as large.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.choices.problem import AnyProblem


class Anchors(NamedTuple):
    """A mask of the nodes that a shift `moves`, and half the objective's curvature along it."""

    moves: np.ndarray
    stiffness: float


def find_anchors(problem: AnyProblem, diagonal: np.ndarray, lam: float) -> Anchors | None:
    """From the Hessian's `diagonal`. None if the block has no anchors.

    No node with a cut edge is one, so the cut edges never resist a shift.
    """
    if not problem.shifts:
        return None
    edges, gamma = problem.edges, problem.gamma
    of_loss = (
        diagonal.reshape(len(gamma), -1).mean(1) / 2 - gamma - lam * (edges.inner_degree + edges.cut_degree)
    )
    moves = gamma <= max(of_loss.mean(), gamma[edges.border.sent].max(initial=0))
    if moves.all():
        return None
    return Anchors(moves, float(gamma[moves].sum() + min(of_loss[~moves].sum(), gamma[~moves].sum())))


def shifted(offsets: np.ndarray, shift: float | np.ndarray, anchors: Anchors | None) -> np.ndarray:
    """Take the shift from the offsets, in place. With several offsets for each node, it has a number for each."""
    by_node = offsets.reshape(len(offsets), -1)
    by_node -= shift if anchors is None else anchors.moves[:, None] * shift
    return offsets
