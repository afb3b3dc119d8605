"""The shift of a fit's log-odds to a known base rate."""

import numpy as np

from sdcm_dask.graph.store import column
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.outcomes.scores import LeftOut
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks

_FURTHEST = 80.0  # In log-odds. `log_odds_of` keeps within half of that.


def shift_to(base_rate: float, tasks: Tasks, score_parts: list[str], nodes: int) -> float:
    """What to add to the log-odds of the written scores, so that their mean is `base_rate`."""
    from scipy.optimize import brentq

    log_odds = tasks.map("read-scores", _read_scores, score_parts)

    def excess(shift: float) -> float:
        return float(
            sum(tasks.run("expected-positives", _expected, log_odds, shift=shift)) / nodes - base_rate
        )

    return float(brentq(excess, -_FURTHEST, _FURTHEST, xtol=1e-9))


def shifted_probability(probability: np.ndarray, shift: float) -> np.ndarray:
    return LOGISTIC.probability(log_odds_of(probability) + shift)


def log_odds_of(probability: np.ndarray) -> np.ndarray:
    inside = np.clip(probability, 1e-17, 1 - 1e-16)
    return np.log(inside) - np.log1p(-inside)


def _read_scores(path: str) -> np.ndarray:
    return log_odds_of(column(read_parquet(path, ["probability"]), "probability"))


def _expected(log_odds: np.ndarray, shift: float) -> float:
    return float(LOGISTIC.probability(log_odds + shift).sum())


def shifted_left_out(left_out: LeftOut, shift: float) -> LeftOut:
    return left_out._replace(probability=shifted_probability(left_out.probability, shift))
