"""The night's held-out quality, from cold fits: last night's model has seen the labels that are held out."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.fitting.base_rate import shifted_probability
from sdcm_dask.fitting.folds import fold_trainings, side_by_side
from sdcm_dask.fitting.forward import Validation
from sdcm_dask.fitting.training_data import Predictions, open_training
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.models.base import Model
from sdcm_dask.models.cross_validation import predict_fold
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.preparing.graph import Graph
from sdcm_dask.wording import option

_ENOUGH_HELD_OUT = 200  # Of the rarer label in one fold, which then gives ROC-AUC to about 0.02.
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


def hold_out(model: Model, graph: Graph, folds: int, seed: int) -> HeldOutQuality:
    """The model's own forward figures if it has any, and else those of random folds."""
    if forward := model._result.manifest.forward:
        predictions = Validation(forward, model._result.forward_rows()).predictions
        return HeldOutQuality(_record([predictions]) | {"since": forward.start}, predictions)
    spec = model._spec()
    with open_training(graph, copies=spec.copies) as training:
        labels = yes_or_no(training.store.recipe)
        enough = min(labels.positives, labels.negatives) >= folds * _ENOUGH_HELD_OUT
        trainings = fold_trainings(training, folds, seed)[: 1 if enough else None]
        judged = side_by_side(lambda fold: predict_fold(spec, fold), trainings, "Holding out")
    if not all(one.converged for one in judged):
        warn(
            f"A fit behind the held-out quality did not converge. Raise {option('max_rounds')}.",
            ConvergenceWarning,
        )
    found = [one.predictions for one in judged]
    return HeldOutQuality(_record(found), Predictions.joined(found))


def _record(fits: list[Predictions]) -> dict[str, Any]:
    means = pd.DataFrame([LOGISTIC.metrics(*one) for one in fits], dtype=float).mean()
    outcomes = Predictions.joined(fits).outcome
    record = {name: float(value) for name, value in means.items()}
    return record | {"fits": len(fits), "labels": len(outcomes), "positive": int(outcomes.sum())}
