"""Judge settings on held-out labels: folds side by side, and the search behind lam="auto"."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import pandas as pd

from sdcm_dask.fitting.folds import split
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.kernels.logistic import METRICS
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.solvers.fitted import Fitted

LAMS = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01)
_GAMMAS = (0.01, 0.1, 1.0, 1000.0)  # The last leaves no room for offsets, which is plain logit.
_SEARCH_FOLDS = 3
_SEARCH_TOL = 1e-3


def judge(spec: Spec, fold: Training, fitted: Fitted) -> dict[str, Any]:
    """A fit's metrics on the fold's held-out labels, and whether it converged."""
    return {**spec.family.metrics(*fold.predictions(spec.family, fitted)), "converged": fitted.converged}


def fold_trainings(training: Training, folds: int, seed: int, repeat: int = 0) -> list[Training]:
    masks = split(training.tasks, training.store, training.hidden, folds, (seed, repeat))
    return [replace(training, hidden=hidden, tested=tested) for tested, hidden in masks]


def side_by_side(work: Callable[[Training], Any], folds: Sequence[Training], title: str | None) -> list[Any]:
    """Run `work` on each fold. On a cluster, enough folds run at once to keep every worker thread busy.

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


def _along_path(specs: Sequence[Spec], fold: Training) -> list[dict[str, Any]]:
    """The held-out metrics of each model on one fold, each warm-started from the one before."""
    fitted: Fitted | None = None
    rows = []
    for spec in specs:
        fitted = solve_spec(spec, fold, fitted)
        rows.append(judge(spec, fold, fitted))
    return rows


def curve(specs: Sequence[Spec], folds: Sequence[Training], title: str | None) -> pd.DataFrame:
    """A row for each model: its lam and gamma, and each metric's mean and deviation over the folds."""
    results = side_by_side(lambda fold: _along_path(specs, fold), folds, title)
    by_model = pd.concat(map(pd.DataFrame, results))[METRICS].astype(float).groupby(level=0)
    settings = pd.DataFrame([{"lam": spec.penalty.lam, "gamma": float(spec.gamma)} for spec in specs])
    return pd.concat([settings, by_model.mean(), by_model.std().add_suffix("_std")], axis=1)


def search(spec: Spec, training: Training, title: str | None = None) -> list[dict[str, float]]:
    """Cross-validate lam on a grid, then larger values of gamma at the best lam."""
    folds = fold_trainings(training, _SEARCH_FOLDS, spec.seed)
    rough = spec.changed(tol=max(spec.tol, _SEARCH_TOL))
    table = curve([rough.changed(lam=lam) for lam in LAMS], folds, title)
    best = table["lam"][table["log_loss"].idxmin()]
    if firmer := [rough.changed(lam=best, gamma=gamma) for gamma in _GAMMAS if gamma > spec.gamma]:
        table = pd.concat([table, curve(firmer, folds, title)])
    return list(table.to_dict("records"))


def best_of(selection: list[dict[str, float]]) -> dict[str, float]:
    """The settings with the least held-out log loss; none if there was no search."""
    best = min(selection, key=lambda row: row["log_loss"], default=None)
    return {"lam": best["lam"], "gamma": best["gamma"]} if best else {}
