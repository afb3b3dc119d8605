"""The night's held-out quality, from cold fits: last night's model has seen the labels that are held out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import ConvergenceWarning, InputWarning, warn
from sdcm_dask.files.parse.dates import as_date
from sdcm_dask.fitting.base_rate import shifted_probability
from sdcm_dask.fitting.folds import fold_trainings, side_by_side
from sdcm_dask.fitting.training_data import Predictions, Training, open_training
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.models.base import Model
from sdcm_dask.models.cross_validation import predict_fold
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.preparing.graph import Graph
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.wording import option

_ENOUGH_HELD_OUT = 200  # Of the rarer label in one fold, which then gives ROC-AUC to about 0.02.
_ENOUGH_RECENT = 50  # Of the rarer label, among the recent accounts.
_FEWEST = 3  # Of the rarer label, on either side of the cut.
_BUDGETS = (0.25, 0.5, 1, 2, 4)  # Times the size of the review list.


class HeldOutQuality(NamedTuple):
    """`record` has the metrics, the number of `fits` and, if recent accounts were held out, `since` when."""

    record: dict[str, Any]
    predictions: Predictions

    def budgets(self, size: int, candidates: int, shift: float) -> list[dict[str, Any]]:
        """What reviewing some of tonight's `candidates` would give, judged by that share of the held-out accounts."""
        order = np.argsort(-self.predictions.probability, kind="stable")
        outcome, weight, probability = (values[order] for values in self.predictions)
        flagged = np.cumsum(weight)
        found = np.cumsum(weight * outcome)
        rows = []
        for budget in sorted({min(max(round(size * times), 1), candidates) for times in _BUDGETS} - {0}):
            last = min(int(np.searchsorted(flagged, flagged[-1] * budget / candidates)), len(order) - 1)
            rows.append(
                {
                    "budget": budget,
                    "held_out": last + 1,
                    "precision": float(found[last] / flagged[last]),
                    "recall": float(found[last] / found[-1]),
                    "threshold": float(shifted_probability(probability[last], shift)),
                }
            )
        return rows


def hold_out(model: Model, graph: Graph, facts: list[Handle] | None, folds: int, seed: int) -> HeldOutQuality:
    """Hold out the most recent mature accounts if `facts` say when accounts were made, and else random folds."""
    spec = model._spec()
    with open_training(graph, copies=spec.copies) as training:
        labels = yes_or_no(training.store.recipe)
        since = _recent_since(training, facts, folds) if facts else None
        if facts and since is not None:
            masks = [
                training.tasks.map("recent-accounts", _recent, facts, since=since, mature=only)
                for only in (False, True)
            ]
            trainings = [replace(training, hidden=masks[0], tested=masks[1])]
        else:
            enough = min(labels.positives, labels.negatives) >= folds * _ENOUGH_HELD_OUT
            trainings = fold_trainings(training, folds, seed)[: 1 if enough else None]
        judged = side_by_side(lambda fold: predict_fold(spec, fold), trainings, "Holding out")
    if not all(one.converged for one in judged):
        warn(
            f"A fit behind the held-out quality did not converge. Raise {option('max_rounds')}.",
            ConvergenceWarning,
        )
    means = pd.DataFrame([LOGISTIC.metrics(*one.predictions) for one in judged], dtype=float).mean()
    pooled = Predictions.joined(one.predictions for one in judged)
    record = {name: float(value) for name, value in means.items()} | {"fits": len(judged)}
    record |= {"labels": len(pooled.outcome), "positive": int(pooled.outcome.sum())}
    return HeldOutQuality(record | ({} if since is None else {"since": as_date(since)}), pooled)


def _recent_since(training: Training, facts: list[Handle], folds: int) -> float | None:
    """When the last of so many equal parts of the mature labels begins; earlier, if it has few of the rarer label."""
    store = training.store
    found = training.tasks.run("label-dates", _mature_dates, store.numbers, facts, store=store)
    classes = [np.sort(np.concatenate(dates)) for dates in zip(*found, strict=True)]
    if len(rarer := min(classes, key=len)) >= 3 * _FEWEST:
        since = float(np.quantile(np.concatenate(classes), 1 - 1 / folds, method="higher"))
        since = min(since, float(rarer[-min(_ENOUGH_RECENT, len(rarer) // 3)]))
        if all(_FEWEST <= np.searchsorted(dates, since) <= len(dates) - _FEWEST for dates in classes):
            return since
    warn(
        "Too few mature labels differ in their accounts' dates, so random ones were held out instead.",
        InputWarning,
    )
    return None


def _mature_dates(block: int, facts: pa.Table, store: Store) -> list[np.ndarray]:
    node, outcome, _ = store.observations(block).without(~_recent(facts, -np.inf, mature=True))
    return [facts["created"].to_numpy()[node[outcome == label]] for label in (0, 1)]


def _recent(facts: pa.Table, since: float, mature: bool) -> np.ndarray:
    recent = facts["created"].to_numpy() >= since
    return recent & facts["mature"].fill_null(False).to_numpy() if mature else recent
