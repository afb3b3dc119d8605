"""The labels that a fit did not see, and the curves that judge its probabilities by them."""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store, column
from sdcm_dask.inference.units import Z95
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.outcomes.measured.outcome import Measured
from sdcm_dask.outcomes.scores import HELD_OUT, judging_step
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import parquet_schema, read_parquet
from sdcm_dask.runtime.tasks import Tasks

_CURVE_POINTS = 1000
_MOST_RESIDUALS = 20_000
_CALENDAR = {"week": 7.0, "day": 1.0}
_A_MONDAY = 4.0  # In days since 1970.
_MOST_PERIODS, _PARTS = 60, 8


class HeldOut(NamedTuple):
    """Held-out labels and their probabilities, sorted from the highest probability down."""

    probability: np.ndarray
    positive: np.ndarray
    weight: np.ndarray

    def precision_recall(self) -> tuple[np.ndarray, np.ndarray]:
        """Precision and recall at each distinct threshold, or at an even selection if there are very many."""
        from sklearn.metrics import precision_recall_curve  # Workers never load it.

        curve = precision_recall_curve(self.positive, self.probability, sample_weight=self.weight)
        precision, recall = curve[0][-2::-1], curve[1][-2::-1]
        if len(recall) <= _CURVE_POINTS:
            return precision, recall
        kept = np.unique([*np.searchsorted(recall, np.linspace(0, 1, _CURVE_POINTS - 1)), len(recall) - 1])
        return precision[kept], recall[kept]

    def calibration(self, bins: int) -> pd.DataFrame:
        """`predicted` and `observed` rates, with Wilson's interval, in bins of equal count that keep ties whole."""
        count = len(self.probability)
        cuts = self.probability[np.arange(min(bins, count)) * count // min(bins, count)]
        first = np.unique(np.searchsorted(-self.probability, -cuts))
        weight, predicted, observed, squares = (
            np.add.reduceat(self.weight * values, first, dtype=np.float64)[::-1]
            for values in (1, self.probability, self.positive, self.weight)
        )
        rate, slack = observed / weight, Z95**2 * squares / weight**2
        half = np.sqrt(slack * rate * (1 - rate) + slack**2 / 4)
        lower, upper = ((rate + slack / 2 + side) / (1 + slack) for side in (-half, half))
        return pd.DataFrame(
            {"predicted": predicted / weight, "observed": rate, "lower": lower, "upper": upper}
        )


def read_held_out(tasks: Tasks, result: Result, store: Store) -> HeldOut:
    """The labels that were hidden from the fit, or else the forward ones, or those that its folds left out in turn."""
    if result.manifest.forward and not result.manifest.held_out:
        rows = result.forward_rows().sort_by([("probability", "descending")])
        return HeldOut(column(rows, "probability"), column(rows, "label") == 1, column(rows, "weight"))
    read = _held_out if result.manifest.held_out else _left_out
    step = judging_step(_label_count(result))
    parts = tasks.run("read-held-out", read, store.numbers, result.score_parts(), store=store, step=step)
    probability, positive, weight = (np.concatenate(items) for items in zip(*parts, strict=True))
    del parts
    order = np.argsort(probability)[::-1]
    return HeldOut(probability[order], positive[order], weight[order])


def read_residuals(tasks: Tasks, result: Result, store: Store) -> tuple[np.ndarray, np.ndarray] | None:
    """The expected values and residuals of a sample of the hidden labels, or else of the left-out ones.

    None if the fit has neither, or if its outcome has no residuals.
    """
    outcome, parts, is_hidden = result.outcome, result.score_parts(), bool(result.manifest.held_out)
    if not isinstance(outcome, Measured):
        return None
    if not is_hidden and outcome.held_out_columns[0] not in parquet_schema(parts[0]).names:
        return None
    rate = _MOST_RESIDUALS / _label_count(result)
    shared = {"store": store, "outcome": outcome, "is_hidden": is_hidden, "rate": rate}
    expected, residuals = zip(
        *tasks.run("read-held-out", _residuals, store.numbers, parts, **shared), strict=True
    )
    return np.concatenate(expected), np.concatenate(residuals)


def _label_count(result: Result) -> int:
    return int((result.manifest.held_out or {"nodes": result.manifest.labeled})["nodes"] or 0)


def _residuals(
    block: int, scores: str, store: Store, outcome: Measured, is_hidden: bool, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    scored, unsampled = read_parquet(scores), random_by_id(block, store, np.uint64(5)) / 2.0**64 > rate
    rows = store.observations(block).without(unsampled | (column(scored, "labeled") == is_hidden))
    return outcome.residuals(rows.outcome, outcome.predictions_in(scored.take(rows.node), not is_hidden))


def by_period(result: Result) -> pd.DataFrame:
    """The forward rows' figures by week; or by day, or in equal parts, if the weeks are too few or too many."""
    assert result.recipe.timing is not None
    rows, clock = result.forward_rows().to_pandas(), result.recipe.timing.clock
    first, last = rows["time"].min(), rows["time"].max()
    name, length, origin = "period", (last - first) * (1 + 1e-9) / _PARTS or 1.0, first
    for unit, days in _CALENDAR.items() if clock.dated else ():
        if 2 * days <= last - first <= _MOST_PERIODS * days:
            name, length, origin = unit, days, _A_MONDAY
            break
    table = {}
    for number, own in rows.groupby((rows["time"] - origin) // length):
        label, weight, probability = (own[one].to_numpy() for one in ("label", "weight", "probability"))
        means = {
            "base_rate": label @ weight / weight.sum(),
            "mean_probability": probability @ weight / weight.sum(),
        }
        start = origin + cast(float, number) * length
        start = start if clock.dated or last - first < _PARTS else round(start)
        table[clock.text(start)] = means | LOGISTIC.metrics(label, weight, probability) | {"labels": len(own)}
    return (
        pd.DataFrame.from_dict(table, orient="index", dtype=float).astype({"labels": int}).rename_axis(name)
    )


def _held_out(block: int, scores: str, store: Store, step: int) -> tuple[np.ndarray, ...]:
    scored = read_parquet(scores, ["probability", "labeled"])
    held = store.observations(block).without(column(scored, "labeled"))
    return column(scored, "probability")[held.node[::step]], held.outcome[::step] == 1, held.weight[::step]


def _left_out(block: int, scores: str, store: Store, step: int) -> tuple[np.ndarray, ...]:
    scored = read_parquet(scores, [HELD_OUT, "labeled"])
    seen = store.observations(block).without(~column(scored, "labeled"))
    return column(scored, HELD_OUT)[seen.node[::step]], seen.outcome[::step] == 1, seen.weight[::step]
