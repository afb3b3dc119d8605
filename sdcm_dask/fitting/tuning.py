"""Judge settings on held-out labels, with the folds side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import pandas as pd

from sdcm_dask.fitting.cross_fitting.calibration import as_predictor
from sdcm_dask.fitting.folds import split
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.solvers.fitted import Fitted

LAMS = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01)


def judge(spec: Spec, fold: Training, fitted: Fitted) -> dict[str, Any]:
    """A fit's metrics on the fold's held-out labels, and whether it converged."""
    fitted = as_predictor(spec, fold, fitted)
    return {**spec.family.metrics(*fold.predictions(spec.family, fitted)), "converged": fitted.converged}


def fold_trainings(
    training: Training,
    folds: int,
    seed: int,
    repeat: int = 0,
    draw: tuple[int, ...] = (),
    fewest: int | None = None,
) -> list[Training]:
    """`draw` tells splits apart. A rare class cuts the folds down to `fewest`, and by default is refused."""
    masks = split(
        training.tasks, training.store, training.hidden, folds, (seed, repeat, *draw), fewest or folds
    )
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
    by_model = (
        pd.concat(map(pd.DataFrame, results))[list(specs[0].family.metric_names)]
        .astype(float)
        .groupby(level=0)
    )
    settings = pd.DataFrame([{"lam": spec.penalty.lam, "gamma": float(spec.gamma)} for spec in specs])
    return pd.concat([settings, by_model.mean(), by_model.std().add_suffix("_std")], axis=1)
