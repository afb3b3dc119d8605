"""One worker against two, for ADMM and for block MCMC, with the paper's two timing figures."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from distributed import Client
from matplotlib.figure import Figure

import sdcm_dask as sdcm
from benchmarks import peers
from benchmarks.cases import FOLDER, Case
from benchmarks.timing import seconds
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.fitting.warm_start import starting_fit
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import current_client
from sdcm_dask.solvers.em.e_step import Sampling, e_step, load_mixture
from sdcm_dask.solvers.em.starts import warm_start
from sdcm_dask.solvers.em.state import Classes

_SWEEPS = (100, 300, 900)
_EXCHANGES = 4
_STYLES = [("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "^")]


@contextmanager
def clusters() -> Iterator[dict[int, Client]]:
    """A client with one worker, and one with two. Each idles while the other is timed."""
    with cluster(workers=1, memory_limit="6GB"):
        one = current_client()
        with cluster(workers=2, memory_limit="6GB"):
            yield {1: one, 2: current_client()}


def _on(client: Client, work: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    def run() -> None:
        with client.as_current():
            work(*args)

    return run


def _with_control(*works: Callable[[], Any]) -> list[float]:
    """Times the works, and in the same turns what the machine's second core gives to perfectly parallel work."""
    *times, one, two = seconds(*works, peers.products(1), peers.products(2), runs=11)
    print(f"Control: two threads of independent sparse products are {one / two:.2f} times as fast as one")
    return times


def rounds_to_gap(model: sdcm.LLGR) -> int:
    return int(np.argmax(model.history_["objective"] < (1 + 1e-6) * model.objective_))


def admm_by_workers(graph: sdcm.Graph) -> float:
    """Returns the time on two workers."""
    models, lines = {"1 worker": sdcm.LLGR(), "2 workers": sdcm.LLGR()}, {}
    with clusters() as clients:
        fits = (
            _on(client, model.fit, graph)
            for client, model in zip(clients.values(), models.values(), strict=True)
        )
        one, two = _with_control(*fits)
    for name, model in models.items():
        history = model.history_[:-1]
        lines[name] = history["seconds"], history["objective"] / model.objective_ - 1
    print(
        f"1M/10M in 8 blocks: a 1e-6 gap in {rounds_to_gap(model)} rounds, stops after {model.rounds_}\n"
        f"  one worker {one:.2f} s, two {two:.2f} s, ratio {one / two:.2f}"
    )
    _draw(lines, "Seconds", "Objective above its last value (relative)", "log", "admm-by-workers.png")
    return two


def mcmc_by_workers(data: Case) -> None:
    """Times E-steps at the parameters of a fitted LCGR with two classes."""
    whole, split = data.prepare(blocks=1), data.prepare(blocks=8)
    model, plans = sdcm.LCGR().fit(whole), [Sampling(_EXCHANGES, sweeps // _EXCHANGES) for sweeps in _SWEEPS]
    ways = {"Whole graph": (whole, 1), "8 blocks": (split, 1), "8 blocks, 2 workers": (split, 2)}
    with clusters() as clients, ExitStack() as stack:
        steps = []
        for graph, count in ways.values():
            with clients[count].as_current():
                steps.append(stack.enter_context(_e_step(model, graph)))
        *shorter, longest = ([partial(step, plan) for step in steps] for plan in plans)
        times = np.transpose([*(seconds(*works, runs=3) for works in shorter), _with_control(*longest)])
    sweeps, (whole_times, one, two) = [plan.total for plan in plans], times
    lines = {name: (sweeps, row) for name, row in zip(ways, times, strict=True)}
    matrix = peers.from_tables(*data[:5]).Q
    vector = np.ones(matrix.shape[0])
    (product,), sweep = seconds(lambda: matrix @ vector, runs=21), whole_times[-1] / sweeps[-1]
    print(
        f"100k/1M: a Gibbs sweep {1e3 * sweep:.2f} ms, a SciPy product {1e3 * product:.2f} ms, "
        f"ratio {sweep / product:.1f}\n"
        f"  {sweeps[-1]} sweeps: whole graph {whole_times[-1]:.2f} s; in 8 blocks, one worker {one[-1]:.2f} s, "
        f"two {two[-1]:.2f} s, ratio {one[-1] / two[-1]:.2f}"
    )
    _draw(lines, "Sweeps", "Seconds", "linear", "block-mcmc.png")


@contextmanager
def _e_step(model: sdcm.LCGR, graph: sdcm.Graph) -> Iterator[Callable[[Sampling], Any]]:
    with open_training(graph) as training, Scratch(training.tasks) as scratch:
        tasks, store, spec = training.tasks, training.store, model._spec()
        fitted = starting_fit(training, model._result, spec, scratch)
        problems, classes = training.problems(spec)[0], Classes(2, 4.0, "joint", "halo", 0, 0)
        mixture = load_mixture(tasks, store, problems, classes, spec.penalty, independent=False)
        yield partial(e_step, mixture, warm_start(mixture, fitted), key=(0, 0))


def _draw(lines: dict[str, Any], x: str, y: str, scale: str, name: str) -> None:
    figure = Figure((5, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for (label, points), (color, marker) in zip(lines.items(), _STYLES, strict=False):
        axes.plot(*points, label=label, color=color, marker=marker, markersize=4)
    axes.set(xlabel=x, ylabel=y, yscale=scale, xlim=0)
    axes.legend(frameon=False)
    figure.savefig(FOLDER / name)
    print(f"  figure: {FOLDER / name}")
