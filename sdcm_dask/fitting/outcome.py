"""All that a fit found, and the shift of its log-odds to a known base rate."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sdcm_dask.graph.store import column
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.results.manifest import (
    Boosting,
    ChoiceFacts,
    CrossFitQuality,
    Effects,
    Intervals,
    Likelihood,
    NetworkTest,
)
from sdcm_dask.results.scores import LeftOut
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import Fitted

_FURTHEST = 80.0  # In log-odds. `_log_odds` keeps within half of that.


class Outcome(NamedTuple):
    """Without `probabilities` for each block, they follow from `fitted`."""

    fitted: Fitted
    network_test: NetworkTest | None
    left_out: list[Handle] | None
    quality: CrossFitQuality | None
    intervals: Intervals | None
    probabilities: list[Handle] | None = None
    boosting: Boosting | None = None
    effects: Effects | None = None
    likelihood: Likelihood | None = None
    choices: ChoiceFacts | None = None

    def shifted(self, tasks: Tasks, shift: float) -> "Outcome":
        """With `shift` added to every log-odds."""
        outcome = self._replace(
            left_out=self.left_out and tasks.map("shift-scores", _shift_left_out, self.left_out, shift=shift)
        )
        if self.boosting and self.probabilities:
            return outcome._replace(
                probabilities=tasks.map("shift-scores", shifted_probability, self.probabilities, shift=shift),
                boosting=replace(self.boosting, intercept=self.boosting.intercept + shift),
            )
        on_intercept = shift * (np.arange(self.fitted.coefficients.shape[1]) == 0)
        intervals = self.intervals and replace(
            self.intervals, corrected=(self.intervals.corrected + on_intercept).tolist()
        )
        fitted = self.fitted._replace(coefficients=self.fitted.coefficients + on_intercept)
        return outcome._replace(fitted=fitted, intervals=intervals)


def shift_to(base_rate: float, tasks: Tasks, score_parts: list[str], nodes: int) -> float:
    """What to add to the log-odds of the written scores, so that their mean is `base_rate`."""
    from scipy.optimize import brentq

    log_odds = tasks.map("read-scores", _read_log_odds, score_parts)

    def excess(shift: float) -> float:
        return float(
            sum(tasks.run("expected-positives", _expected, log_odds, shift=shift)) / nodes - base_rate
        )

    return float(brentq(excess, -_FURTHEST, _FURTHEST, xtol=1e-9))


def shifted_probability(probability: np.ndarray, shift: float) -> np.ndarray:
    return LOGISTIC.probability(_log_odds(probability) + shift)


def _log_odds(probability: np.ndarray) -> np.ndarray:
    inside = np.clip(probability, 1e-17, 1 - 1e-16)
    return np.log(inside) - np.log1p(-inside)


def _read_log_odds(path: str) -> np.ndarray:
    return _log_odds(column(read_parquet(path, ["probability"]), "probability"))


def _expected(log_odds: np.ndarray, shift: float) -> float:
    return float(LOGISTIC.probability(log_odds + shift).sum())


def _shift_left_out(left_out: LeftOut, shift: float) -> LeftOut:
    return left_out._replace(probability=shifted_probability(left_out.probability, shift))
