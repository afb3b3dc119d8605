"""The forward figures: how a fit as of an earlier moment predicted the latest mature rows, with intervals.

Fraud comes in bursts, so rows that are close in time succeed or fail together. The intervals therefore resample
stretches of time, and not rows.
"""

import math
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
from msgspec import structs

from sdcm_dask.fitting.base_rate import log_odds_of
from sdcm_dask.fitting.periods import tested_times
from sdcm_dask.fitting.training_data import Judged, Predictions, Training
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.manifest import Forward, LaterQuality

Array = np.ndarray

_METRICS = ("roc_auc", "average_precision", "log_loss")
TOO_FEW_FOR_FORWARD = (
    "Too few labels are mature, or they are too close in time, to judge the model on later rows. It has no forward "
    "figure. Give a longer stretch of rows."
)

_STRETCHES, _DRAWS = 20, 400
_MOST_RANKS = 2000
_SLOPE_RIDGE, _SHIFT_RIDGE = 50.0, 200.0  # Toward no change, in units of one label's loss.


class Validation(NamedTuple):
    """`rows` has the `time`, `label`, `weight` and `probability` of each row that judged the fit."""

    record: Forward
    rows: pa.Table

    @property
    def predictions(self) -> Predictions:
        return Predictions(*(self.rows[name].to_numpy() for name in ("label", "weight", "probability")))


def validation_of(period: Training, judged: Judged) -> Validation:
    """From the predictions for the labels that a `period` tests."""
    timing, (outcome, weight, probability) = period.store.recipe.timing, judged.predictions
    assert timing is not None
    rows = {"time": tested_times(period), "label": outcome, "weight": weight, "probability": probability}
    if judged.without_graph is not None:
        rows["probability_without_graph"] = judged.without_graph
    order = np.lexsort((outcome, probability, rows["time"]))
    table = pa.table({name: values[order] for name, values in rows.items()})
    times, outcome, weight, probability, *without = (column.to_numpy() for column in table.columns)
    stretch = np.searchsorted(times, times) * _STRETCHES // len(times)
    if len(np.unique(stretch)) < _STRETCHES // 2:  # The times are too coarse, so the rows are dealt out.
        stretch = np.arange(len(times)) % _STRETCHES
    found = LOGISTIC.metrics(outcome, weight, probability)
    metrics = {name: cast(float, found[name]) for name in _METRICS}
    record = Forward(
        start=timing.clock.text(times[0]),
        end=timing.clock.text(times[-1]),
        labels=len(outcome),
        positives=int(outcome.sum()),
        base_rate=float(np.average(outcome, weights=weight)),
        mean_probability=float(np.average(probability, weights=weight)),
        roc_auc=metrics["roc_auc"],
        average_precision=metrics["average_precision"],
        log_loss=metrics["log_loss"],
        intervals=_intervals(Predictions(outcome, weight, probability), stretch, metrics),
    )
    if without:
        gains = LOGISTIC.held_out_log_likelihood(outcome, probability) - LOGISTIC.held_out_log_likelihood(
            outcome, without[0]
        )
        by_stretch = np.bincount(stretch, weight * gains)[np.unique(stretch)]
        z = by_stretch.mean() / max(by_stretch.std(ddof=1), 1e-9) * np.sqrt(len(by_stretch))
        record = structs.replace(
            record, without_graph=LOGISTIC.metrics(outcome, weight, without[0]), gain_z=float(z)
        )
    return Validation(record, table)


def later_quality(period: Training, judged: Judged) -> LaterQuality:
    """As `validation_of`, with the metrics of an outcome that is not yes or no."""
    timing, times, metrics = period.store.recipe.timing, tested_times(period), period.outcome.family.metrics
    assert timing is not None
    outcome, weight, predicted = judged.predictions
    without_graph = None if judged.without_graph is None else metrics(outcome, weight, judged.without_graph)
    start, end = timing.clock.text(times.min()), timing.clock.text(times.max())
    return LaterQuality(start, end, len(times), metrics(outcome, weight, predicted), without_graph)


def _intervals(
    rows: Predictions, stretch: Array, metrics: dict[str, float]
) -> dict[str, tuple[float, float]]:
    """Each stretch is summed by rank once, so that a draw costs little however many rows there are."""
    positive = rows.outcome == 1
    cuts = np.unique(
        np.quantile(rows.probability[positive], np.linspace(0, 1, _MOST_RANKS), method="nearest")
    )
    rank = (
        2 * len(cuts)
        - np.searchsorted(cuts, rows.probability)
        - np.searchsorted(cuts, rows.probability, "right")
    )
    shape = _STRETCHES, 2 * len(cuts) + 1
    draws = np.random.default_rng(0).multinomial(_STRETCHES, np.full(_STRETCHES, 1 / _STRETCHES), _DRAWS)
    yes, no = (
        draws @ np.bincount(stretch * shape[1] + rank, rows.weight * own, math.prod(shape)).reshape(shape)
        for own in (positive, ~positive)
    )
    losses = draws @ np.bincount(stretch, -rows.weight * rows.log_likelihoods(LOGISTIC), _STRETCHES)
    found, flagged = yes.cumsum(1), (yes + no).cumsum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        drawn = {
            "roc_auc": (no * (found - yes / 2)).sum(1) / (yes.sum(1) * no.sum(1)),
            "average_precision": np.nansum(yes * found / flagged, axis=1) / yes.sum(1),
            "log_loss": losses / flagged[:, -1],
        }
    ends = {name: np.nanquantile(values, [0.025, 0.975]).tolist() for name, values in drawn.items()}
    return {name: (min(low, metrics[name]), max(high, metrics[name])) for name, (low, high) in ends.items()}


def recalibration(rows: Predictions) -> tuple[float, float]:
    """The intercept and the slope that make forward predictions' log-odds as sure as they should be.

    The slope turns about the rows that matter most to it, and few labels change little.
    """
    from scipy.optimize import minimize

    log_odds, weight = log_odds_of(rows.probability), rows.weight / rows.weight.mean()
    pivot = float(np.average(log_odds, weights=weight * rows.probability * (1 - rows.probability)))

    def objective(change: Array) -> tuple[float, Array]:
        loss, slope, _ = LOGISTIC.derivatives(
            rows.outcome, weight, log_odds + change[0] + change[1] * (log_odds - pivot)
        )
        ridge = np.array([_SHIFT_RIDGE, _SLOPE_RIDGE]) * change
        return loss + ridge @ change / 2, np.array([slope.sum(), slope @ (log_odds - pivot)]) + ridge

    shift, stretch = minimize(
        objective, np.zeros(2), jac=True, method="L-BFGS-B", bounds=[(None, None), (-0.8, 1)]
    ).x
    return float(shift - stretch * pivot), float(1 + stretch)
