"""Run the solver that a `Spec` calls for."""

import numpy as np

from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.solvers.admm.algorithm import solve
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.em.algorithm import fit_classes
from sdcm_dask.solvers.em.e_step import load_mixture
from sdcm_dask.solvers.em.state import Classes
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.problems import cold_start, load_problems, mean_outcome
from sdcm_dask.solvers.unbounded import anchor_offsets


def solve_spec(
    spec: Spec,
    training: Training,
    start: Fitted | None = None,
    progress: Progress | None = None,
    checkpoints: Checkpoints | None = None,
) -> Fitted:
    """Optimise by ADMM, or by EM if there are several classes, and say so if there is no finite optimum."""
    tasks, store = training.tasks, training.store
    problems, mean = training.problems(spec)
    cold = cold_start(store, mean)
    if spec.class_count > 1:
        coupling = spec.derived.get("coupling", 0.0)
        classes = Classes(spec.class_count, coupling, spec.e_step, spec.cut_edges, spec.restarts, spec.seed)
        mixture = load_mixture(tasks, store, problems, classes, spec.penalty, spec.prior is None)
        fitted = fit_classes(mixture, spec.stop, cold, start, progress, checkpoints)
    else:
        point = start.point(tasks) if start else cold
        problems_seen = training.evidence(spec) or problems
        fitted = Fitted.of(
            tasks, solve(tasks, problems_seen, spec.penalty, point, spec.stop, progress, checkpoints)
        )
    if spec.prior and spec.gamma == spec.kappa == 0:
        fitted = anchor_offsets(tasks, store, problems, fitted)
    return training.outcome.check_separation(tasks, problems, fitted) if spec.alpha == 0 else fitted


def constant_fit(training: Training, coefficients: np.ndarray | None = None) -> Fitted:
    """A model without offsets, which has only constants unless it is given `coefficients`."""
    tasks, store = training.tasks, training.store
    problems = load_problems(tasks, store, None, training.hidden)
    training.outcome.check_mean(mean := mean_outcome(tasks, problems))
    coefficients = cold_start(store, mean).coefficients[None] if coefficients is None else coefficients
    return Fitted(coefficients, tasks.map("no-offsets", _no_offsets, problems), np.ones(1))


def _no_offsets(problem: AnyProblem) -> BlockFit:
    return BlockFit(problem.zero_offsets()[None], np.ones((1, len(problem.gamma))))
