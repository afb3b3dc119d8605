"""Time the package beside its peers, in one run on the same data: `python -m benchmarks.speed [PART ...]`."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

import sdcm_dask as sdcm
from benchmarks import parallel, peers
from benchmarks.cases import Case, case, synthetic
from benchmarks.convergence import traffic, wide_graphs
from benchmarks.stages import overlap, release, stages
from benchmarks.timing import best_of, in_turns, seconds, timed
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.kernels.aggregates import MOST_IN_BLOCK, CoarseLevel, find_aggregates
from sdcm_dask.kernels.newton import passes
from sdcm_dask.kernels.newton.expansion import Expansion
from sdcm_dask.kernels.newton.lanes import chunks_of, run_lanes
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.solvers.problems import Prior, load_problem


@cache
def whole(name: str) -> tuple[Case, sdcm.Graph] | None:
    data = case(name)
    return (data, data.prepare(blocks=1)) if data else None


@cache
def fastest_scipy(name: str) -> tuple[Callable[[], float], str, dict[str, str]]:
    """A timer of the fastest method, its name, and each one's time. One is stopped at twice the best so far."""
    data, graph = whole(name)
    target = max(sdcm.LLGR().fit(graph).objective_, (1 + 1e-8) * sdcm.LLGR(tol=1e-8).fit(graph).objective_)
    objective, runs = peers.from_tables(*data[:5]), {}
    for method in peers.SCIPY_METHODS:
        limit = 2 * min((run.seconds for run in runs.values() if run.reached), default=300.0)
        tries = [
            peers.time_scipy(objective, method, target, limit)
            for _ in range(3 if objective.nodes < 5e5 else 1)
        ]
        runs[method] = sorted(tries)[len(tries) // 2]
    best = min((method for method in runs if runs[method].reached), key=runs.__getitem__)
    times = {method: f"{'' if run.reached else '>'}{run.seconds:.2f}" for method, run in runs.items()}
    return lambda: peers.time_scipy(objective, best, target, 600).seconds, best, times


def solution(graph: sdcm.Graph) -> None:
    """A fit from the store on disk, without what no peer does: scoring every node and writing the scores."""
    with open_training(graph) as training:
        solve_spec(sdcm.LLGR()._spec(), training)


def scipy() -> None:
    rows = {}
    for name in ("tolokers", "binomial", "100k/1M", "1M/10M"):
        if found := whole(name):
            peer, method, times = fastest_scipy(name)
            ours = timed(partial(solution, found[1])), timed(partial(sdcm.LLGR().fit, found[1]))
            turns, in_a_row = (3, 1) if name == "1M/10M" else (15, 3)
            solving, fitting, best = in_turns(*(best_of(one, in_a_row) for one in (*ours, peer)), runs=turns)
            rows[name] = {"LLGR": f"{solving:.3f}", **times, method: f"{best:.2f}"}
            rows[name] |= {"ratio": f"{best / solving:.1f}"}
            rows[name] |= {"LLGR with scores": f"{fitting:.3f}", "its ratio": f"{best / fitting:.1f}"}
    print(f"Seconds to the same objective\n{pd.DataFrame(rows).T}")


def cvxpy() -> None:
    if found := whole("twitch_de"):
        (ours,) = seconds(lambda: sdcm.LLGR().fit(found[1]))
        theirs = peers.time_cvxpy(peers.from_tables(*found[0][:5]))
        gap = theirs.value / sdcm.LLGR().fit(found[1]).objective_ - 1
        print(
            f"Twitch DE: LLGR {ours:.3f} s, cvxpy {theirs.seconds:.1f} s (gap {gap:.0e}), "
            f"ratio {theirs.seconds / ours:.0f}"
        )


def bandwidth() -> None:
    """One conjugate-gradient iteration, beside the bytes that a Hessian product cannot avoid moving."""
    problem = load_problem(0, None, whole("1M/10M")[1]._store, Prior(0.001, 0.5, True))
    zeros = np.zeros(len(problem.gamma))
    inner, chunks, w = problem.edges.inner, chunks_of(problem, CPU_COUNT), np.zeros(problem.features.shape[1])
    [at] = run_lanes([Expansion(problem, chunks).at(Penalty(0.1, 0.05), w, zeros, zeros)], inner, chunks)

    coarse = CoarseLevel(None, partial(find_aggregates, problem.edges, problem.free, MOST_IN_BLOCK))

    def step() -> None:
        run_lanes([at.step(1e-6, coarse)], inner, chunks)

    with mock.patch.object(passes, "hessian_product", wraps=passes.hessian_product) as counted:
        step()
    iteration = seconds(step)[0] / (counted.call_count / len(chunks.chunks))
    moved = problem.edges.inner.indices.nbytes + problem.features.nbytes + 16 * len(zeros)
    limit = moved / peers.memory_bandwidth(CPU_COUNT)
    print(
        f"1M/10M: an iteration takes {1e3 * iteration:.1f} ms; moving its {moved / 1e6:.0f} MB takes "
        f"{1e3 * limit:.1f} ms; ratio {iteration / limit:.1f}"
    )


def prepare() -> None:
    data = synthetic("1M/10M")
    (ours,) = seconds(lambda: data.prepare(blocks=8), runs=1)
    graph, links = data.prepare(blocks=8), pd.read_parquet(data.edges)
    nodes = pd.concat(map(pd.read_parquet, graph._store.parts("nodes")))
    src, dst = (pd.Index(nodes["id"]).get_indexer(links[end]) for end in ("src", "dst"))
    leiden = peers.time_leiden(len(nodes), src, dst)
    cut = [np.mean(group[src] != group[dst]) for group in (nodes["community"].to_numpy(), leiden.membership)]
    work = [
        block.inner_ends + block.cut_ends + len(graph.terms) * block.nodes for block in graph._store.blocks
    ]
    print(
        f"1M/10M: prepare {ours:.1f} s, igraph's Leiden {leiden.seconds:.1f} s, ratio {leiden.seconds / ours:.1f}\n"
        f"  edges between communities: ours {cut[0]:.1%}, Leiden's {cut[1]:.1%}; "
        f"the heaviest of 8 blocks has {max(work) / np.mean(work):.2f} times the mean work"
    )


def admm() -> None:
    if data := case("tolokers"):
        model = sdcm.LLGR().fit(data.prepare(blocks=8))
        print(
            f"Tolokers in 8 blocks: a 1e-6 gap in {parallel.rounds_to_gap(model)} rounds, stops after {model.rounds_}"
        )
    two_workers = parallel.admm_by_workers(synthetic("1M/10M").prepare(blocks=8))
    print(f"  fastest SciPy method / two workers: {fastest_scipy('1M/10M')[0]() / two_workers:.1f}")


def mcmc() -> None:
    parallel.mcmc_by_workers(synthetic("100k/1M"))


def startup() -> None:
    commands = [sys.executable, "-c", ""], [Path(sys.executable).with_name("sdcm"), "--help"]
    starts = (partial(subprocess.run, command, check=True, capture_output=True) for command in commands)
    empty, ours = seconds(*starts, runs=21)
    print(f"sdcm --help {1e3 * ours:.0f} ms, empty Python {1e3 * empty:.0f} ms, ratio {ours / empty:.1f}")


PARTS = {
    part.__name__: part
    for part in (
        scipy,
        release,
        stages,
        cvxpy,
        bandwidth,
        prepare,
        overlap,
        admm,
        wide_graphs,
        traffic,
        mcmc,
        startup,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", sdcm.InputWarning)
    pd.set_option("display.width", 120, "display.max_columns", None)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
        print(flush=True)
