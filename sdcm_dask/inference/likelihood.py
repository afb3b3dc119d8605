"""The log-likelihood under a model without offsets, and its number of parameters."""

from functools import partial

import numpy as np

from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.sandwich import Information
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.manifest import Likelihood
from sdcm_dask.solvers.block_sums import sum_over_pieces
from sdcm_dask.solvers.fitted import Fitted


def likelihood(data: FitData, fitted: Fitted) -> Likelihood:
    """With offsets, the labels' own likelihood says little, and the parameters cannot be counted."""
    weight = total_weight(data)
    if data.has_offsets:
        return Likelihood(weight)
    classes, terms = fitted.coefficients.shape
    sums = partial(_likelihood, coefficients=fitted.coefficients, class_shares=fitted.shares)
    value, curvature = sum_over_pieces(data.tasks, "likelihood", sums, terms, data.problems)
    parameters = classes * (Information.of(curvature).rank + 1) - 1
    if (
        groups := data.store.recipe.encoding.groups
    ):  # They take the place of the intercept and of their own term.
        parameters += max(len(groups.levels) - 2, 0) - len(groups.absorbed)
    return Likelihood(weight, float(value), parameters)


def total_weight(data: FitData) -> float:
    return float(sum(data.tasks.run("weigh-labels", _weight, data.problems)))


def log_joint(problem: AnyProblem, coefficients: np.ndarray, class_shares: np.ndarray) -> np.ndarray:
    """The log of each class's share times the likelihood of each node's observations."""
    each = np.array([problem.chooser_log_likelihood(w, problem.zero_offsets()) for w in coefficients])
    return each + np.log(np.maximum(class_shares, 1e-300))[:, None]


def _weight(problem: AnyProblem) -> float:
    return float(problem.labels.amounts.sum())


def _likelihood(
    piece: AnyProblem, coefficients: np.ndarray, class_shares: np.ndarray
) -> tuple[float, np.ndarray]:
    """With the curvature at coefficients of 0, whose rank counts the parameters."""
    value = np.logaddexp.reduce(log_joint(piece, coefficients, class_shares)) @ piece.choosers()[1]
    return value, piece.information(np.zeros(coefficients.shape[1]))
