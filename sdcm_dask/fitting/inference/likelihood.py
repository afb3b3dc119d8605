"""The log-likelihood of the labels under a model without offsets, and its number of parameters."""

import numpy as np

from sdcm_dask.fitting.inference.sandwich import Information, weighted_gram
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.results.manifest import Likelihood
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.solvers.fitted import Fitted


def likelihood(spec: Spec, training: Training, fitted: Fitted) -> Likelihood:
    """With offsets, the labels' own likelihood says little, and the parameters cannot be counted."""
    tasks, (problems, _), (classes, terms) = (
        training.tasks,
        training.problems(spec),
        fitted.coefficients.shape,
    )
    weight = sum(tasks.run("weigh-labels", _weight, problems))
    if spec.prior:
        return Likelihood(weight)
    shared = {"coefficients": fitted.coefficients, "shares": fitted.shares}
    value, gram = sum_over_blocks(tasks, "likelihood", _sums, terms, problems, **shared)
    return Likelihood(weight, float(value), classes * (Information.of(gram).rank + 1) - 1)


def _weight(problem: Problem) -> float:
    return float(problem.labels.weights.sum())


def _sums(problem: Problem, coefficients: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
    family, outcomes, weights, *_ = problem.labels
    each = np.array([family.log_likelihood(outcomes, problem.log_odds(w)) for w in coefficients])
    mixed = np.logaddexp.reduce(each + np.log(np.maximum(shares, 1e-300))[:, None], axis=0)
    return float(mixed @ weights), weighted_gram(problem, weights)
