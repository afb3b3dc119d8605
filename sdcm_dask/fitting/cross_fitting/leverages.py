"""Held-out predictions of a regression without offsets: one Newton step takes each row's own label out of the fit.

For a continuous outcome that is exactly the fit without the row.
"""

from functools import partial

import numpy as np

from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.sandwich import MOST_LEVERAGE, Information
from sdcm_dask.kernels.family import shifted
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.outcomes.scores import LeftOut
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.block_sums import pieces, sum_over_pieces


def left_out_by_leverage(data: FitData, coefficients: np.ndarray) -> list[Handle]:
    """Each block's `LeftOut`."""
    curvature = partial(_curvature, coefficients=coefficients)
    [information] = sum_over_pieces(data.tasks, "information", curvature, len(coefficients), data.problems)
    shared = {"coefficients": coefficients, "information": information, "alpha": data.penalty.alpha}
    return data.tasks.map("left-out-scores", _left_out, data.problems, **shared)


def _curvature(piece: Problem, coefficients: np.ndarray) -> tuple[np.ndarray]:
    return (piece.information(coefficients),)


def _left_out(problem: Problem, coefficients: np.ndarray, information: np.ndarray, alpha: float) -> LeftOut:
    inverse = Information.of(information + np.diag(problem.ridge(alpha))).inverse()
    leverages = [piece.leverages(coefficients, inverse) for _, piece in pieces(problem, len(coefficients))]
    leverage = np.minimum(np.concatenate([[], *leverages]), MOST_LEVERAGE)
    _, slope, curvature = problem.labels.derivatives(eta := problem.log_odds(coefficients))
    change = leverage / (1 - leverage) * slope / np.maximum(curvature, 1e-300)
    return LeftOut(problem.rows, problem.labels.probability(shifted(eta, change)))
