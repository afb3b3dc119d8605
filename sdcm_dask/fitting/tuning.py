"""Judge settings on held-out labels: metrics, folds side by side, and the search behind lam="auto"."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score

from sdcm_dask.fitting.folds import split
from sdcm_dask.fitting.training_data import Predictions, Training
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.solvers.fitted import Fitted

if TYPE_CHECKING:
    from sdcm_dask.models.base import Model

METRICS = ["accuracy", "roc_auc", "average_precision", "log_loss"]
LAMS = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01)
_GAMMAS = (0.01, 0.1, 1.0, 1000.0)  # The last leaves no room for offsets, which is plain logit.
_SEARCH_FOLDS = 3
_SEARCH_TOL = 1e-3


def metrics(predictions: Predictions) -> dict[str, Any]:
    """Weighted by the sample weights. The ranking metrics are None unless both classes are there."""
    positive, weight, probability = predictions
    ranked = positive.any() and not positive.all()
    likelihood = np.maximum(np.where(positive, probability, 1 - probability), 1e-15)
    return {
        "accuracy": float(np.average((probability >= 0.5) == positive, weights=weight)),
        "roc_auc": float(roc_auc_score(positive, probability, sample_weight=weight)) if ranked else None,
        "average_precision": (
            float(average_precision_score(positive, probability, sample_weight=weight)) if ranked else None
        ),
        "log_loss": float(-np.average(np.log(likelihood), weights=weight)),
    }


def fold_trainings(training: Training, folds: int, seed: int, repeat: int = 0) -> list[Training]:
    masks = split(training.tasks, training.store, training.hidden, folds, (seed, repeat))
    return [replace(training, hidden=hidden, tested=tested) for tested, hidden in masks]


def side_by_side(work: Callable[[Training], Any], folds: Sequence[Training], title: str | None) -> list[Any]:
    """Drive several folds at once, as many as leave each a worker thread for every block, and one more.

    Each gets a fresh `Training`, so that its blocks are freed when it ends.
    """
    tasks, store = folds[0].tasks, folds[0].store
    width = 1 if tasks.client is None else tasks.slots // len(store.blocks) + 1

    def drive(number: int) -> Any:
        return work(replace(folds[number], tasks=tasks.shifted(number % width * len(store.blocks))))

    with Progress(title, len(folds)) as progress:
        pool = ThreadPoolExecutor(width, thread_name_prefix="sdcm-fold")
        try:
            results = []
            for result in (pool.map if width > 1 else map)(drive, range(len(folds))):
                results.append(result)
                progress.step(f"{len(results)} of {len(folds)} folds done")
            return results
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def walk(models: Sequence["Model"], fold: Training) -> list[dict[str, Any]]:
    """The held-out metrics of each model on one fold, each warm-started from the one before."""
    fitted: Fitted | None = None
    rows = []
    for model in models:
        fitted = model._solve(fold, fitted)
        rows.append(metrics(fold.predictions(fitted)) | {"converged": fitted.converged})
    return rows


def curve(models: Sequence["Model"], folds: Sequence[Training], title: str | None) -> pd.DataFrame:
    """A row for each model: its lam and gamma, and each metric's mean and deviation over the folds."""
    results = side_by_side(lambda fold: walk(models, fold), folds, title)
    by_model = pd.concat(map(pd.DataFrame, results))[METRICS].astype(float).groupby(level=0)
    settings = pd.DataFrame([{name: float(getattr(m, name)) for name in ("lam", "gamma")} for m in models])
    return pd.concat([settings, by_model.mean(), by_model.std().add_suffix("_std")], axis=1)


def search(model: "Model", training: Training, title: str | None = None) -> list[dict[str, float]]:
    """Cross-validate lam on a grid, then larger values of gamma at the best lam."""
    settings = model.get_params()
    folds = fold_trainings(training, _SEARCH_FOLDS, settings["seed"])
    rough = model._changed(tol=max(settings["tol"], _SEARCH_TOL))
    table = curve([rough._changed(lam=lam) for lam in LAMS], folds, title)
    best = table["lam"][table["log_loss"].idxmin()]
    if firmer := [rough._changed(lam=best, gamma=gamma) for gamma in _GAMMAS if gamma > settings["gamma"]]:
        table = pd.concat([table, curve(firmer, folds, title)])
    return list(table.to_dict("records"))


def best_of(selection: list[dict[str, float]]) -> dict[str, float]:
    """The settings with the least held-out log loss; none if there was no search."""
    best = min(selection, key=lambda row: row["log_loss"], default=None)
    return {"lam": best["lam"], "gamma": best["gamma"]} if best else {}
