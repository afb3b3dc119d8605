"""One worker against two, for ADMM and for block MCMC, with the paper's two timing figures."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sdcm_dask as sdcm
from benchmarks import peers
from benchmarks.cases import FOLDER, Case
from sdcm_dask.models.carrying import starting_fit
from sdcm_dask.models.training import open_training
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.solvers.em import Classes, Sampling, sample_classes

Timer = Callable[..., float]
_SWEEPS = (100, 300, 900)
_EXCHANGES = 4
_STYLES = [("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "^")]


def workers(count: int) -> AbstractContextManager[None]:
    return cluster(workers=count, memory_limit="6GB")


def rounds_to_gap(model: sdcm.LLGR) -> int:
    return int(np.argmax(model.history_["objective"] < (1 + 1e-6) * model.objective_))


def admm_by_workers(graph: sdcm.Graph, seconds: Timer) -> float:
    """Returns the time on two workers."""
    times, lines, model = {}, {}, sdcm.LLGR()
    for count in (1, 2):
        with workers(count):
            times[count] = seconds(lambda: model.fit(graph), runs=3)
        history = model.history_[:-1]
        lines[f"{count} worker{'s' * (count > 1)}"] = (
            history["seconds"],
            history["objective"] / model.objective_ - 1,
        )
    print(
        f"1M/10M in 8 blocks: a 1e-6 gap in {rounds_to_gap(model)} rounds, stops after {model.rounds_}\n"
        f"  one worker {times[1]:.2f} s, two {times[2]:.2f} s, ratio {times[1] / times[2]:.2f}"
    )
    _draw(lines, "Seconds", "Objective above its last value (relative)", "log", "admm-by-workers.png")
    return times[2]


def mcmc_by_workers(data: Case, seconds: Timer) -> None:
    """Times E-steps at the parameters of a fitted LCGR with two classes."""
    whole, split = data.prepare(blocks=1), data.prepare(blocks=8)
    model, lines = sdcm.LCGR().fit(whole), {}
    for name, graph, count in [
        ("Whole graph", whole, 1),
        ("8 blocks", split, 1),
        ("8 blocks, 2 workers", split, 2),
    ]:
        with workers(count):
            lines[name] = _e_steps(model, graph, seconds)
    (sweeps, whole_times), (_, one), (_, two) = lines.values()
    matrix = peers.from_tables(*data).Q
    vector = np.ones(matrix.shape[0])
    product, sweep = seconds(lambda: matrix @ vector, runs=21), whole_times[-1] / sweeps[-1]
    print(
        f"100k/1M: a Gibbs sweep {1e3 * sweep:.2f} ms, a SciPy product {1e3 * product:.2f} ms, "
        f"ratio {sweep / product:.1f}\n"
        f"  {sweeps[-1]} sweeps: whole graph {whole_times[-1]:.2f} s; in 8 blocks, one worker {one[-1]:.2f} s, "
        f"two {two[-1]:.2f} s, ratio {one[-1] / two[-1]:.2f}"
    )
    _draw(lines, "Sweeps", "Seconds", "linear", "block-mcmc.png")


def _e_steps(model: sdcm.LCGR, graph: sdcm.Graph, seconds: Timer) -> tuple[list[int], list[float]]:
    plans = [Sampling(_EXCHANGES, sweeps // _EXCHANGES) for sweeps in _SWEEPS]
    with open_training(graph) as training, Scratch(training.tasks) as scratch:
        tasks, store = training.tasks, training.store
        fitted = starting_fit(tasks, store, model._result, model, scratch)
        fixed = tasks, store, training.problems(model._prior())[0], Classes(2, 4.0, "joint", "halo", 0, 0)
        times = [
            seconds(lambda p=plan: sample_classes(*fixed, model._penalty(), fitted, p), runs=3)
            for plan in plans
        ]
    return [plan.total for plan in plans], times


def _draw(lines: dict[str, Any], x: str, y: str, scale: str, name: str) -> None:
    figure = Figure((5, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for (label, points), (color, marker) in zip(lines.items(), _STYLES, strict=False):
        axes.plot(*points, label=label, color=color, marker=marker, markersize=4)
    axes.set(xlabel=x, ylabel=y, yscale=scale, xlim=0)
    axes.legend(frameon=False)
    figure.savefig(FOLDER / name)
    print(f"  figure: {FOLDER / name}")
