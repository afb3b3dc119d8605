"""All that `intervals=True` adds to a fit: the marginal effects, and the errors of the log-odds."""

import numpy as np
from msgspec.structs import replace

from sdcm_dask.fitting.inference.effects import marginal_effects
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.results.manifest import Effects, Intervals
from sdcm_dask.results.units import std_errors, to_user_units
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.intervals import BiasCorrection


def find_intervals(
    spec: Spec, training: Training, fitted: Fitted, left_out: list[Handle] | None
) -> tuple[Fitted, Intervals, Effects]:
    """`fitted` is the optimum, and comes back with a notice if a solve stopped early."""
    tasks, (problems, _) = training.tasks, training.problems(spec)
    correction = BiasCorrection(tasks, training.store, problems, fitted.point(tasks), spec.penalty, spec.stop)
    found = correction.estimate(offsets=bool(spec.prior))
    del correction
    if not found.converged:
        notice = "The solves behind the intervals stopped early. Raise --max-rounds (max_rounds=) or --gamma (gamma=)."
        fitted = fitted._replace(converged=False, notices=(*fitted.notices, notice))
    units = to_user_units(training.store.recipe.encoding)

    def errors(covariance: np.ndarray) -> list[float]:
        return list(std_errors(units, covariance).tolist())

    intervals = Intervals(found.coefficients.tolist(), errors(found.covariance), found.mean_slope)
    effects, sandwich = marginal_effects(spec, training, fitted.coefficients[0], left_out)
    if not spec.prior:
        intervals = replace(intervals, robust=errors(sandwich.robust), kind=spec.errors)
        if sandwich.clustered is not None:
            blank = np.append(sandwich.nested.any(), sandwich.nested)
            clustered = [
                None if is_blank else one
                for one, is_blank in zip(errors(sandwich.clustered), blank, strict=True)
            ]
            intervals = replace(intervals, clustered=clustered)
    return fitted, intervals, effects
