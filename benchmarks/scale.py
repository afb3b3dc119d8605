"""Run `sdcm fit` from Parquet to scores under a memory limit, and sample every process's resident memory.

`python -m benchmarks.scale [RUN ...]`. A name that starts with `release:` runs an earlier release. The largest run
needs 40 GB of disk, beside 17 GB for its tables.
"""

import json
import math
import os
import resource
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.cases import FOLDER, Case, synthetic
from benchmarks.release import HERE, release_folder

RELEASE = "release:"
LIMITED = "--workers 2 --memory-limit 1.5GB"
RUNS = {
    "1M/10M": ("1M/10M", LIMITED),
    "3M/30M": ("3M/30M", LIMITED),
    "10M/100M": ("10M/100M", LIMITED),
    "10M/100M-3GB": ("10M/100M", "--workers 2 --memory-limit 3GB"),
    "40M/400M": ("40M/400M", "--workers 2 --memory-limit 3GB"),
    "100M/1B": ("100M/1B", "--workers 2 --memory-limit 3GB"),
    "one-block": ("3M/30M", "--blocks 1"),
    "lcgr": ("3M/30M", f"{LIMITED} --model lcgr --classes 2"),
    "boosted": ("3M/30M", f"{LIMITED} --model boosted"),
    "intervals": ("3M/30M", f"{LIMITED} --neighbor-hops 1 --intervals"),
    "star": ("star", LIMITED),
    "one-value": ("1M/10M", f"{LIMITED} --lam auto --links"),
    "pairs": ("pairs", LIMITED),
    "no-communities": ("no-communities", LIMITED),
}
COMPARED = ["10M/100M", "lcgr", "intervals"]
_PATIENCE = 5.5  # The release is stopped when it has taken so many times as long.
_RATIOS = ["total s", "prepare s", "fit s", "written MB"]


def file_sizes(folder: Path) -> dict[str, int]:
    sizes = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                sizes[f"{parent}/{name}"] = os.path.getsize(f"{parent}/{name}")
    return sizes


def watch(driver: psutil.Popen, folder: Path, deadline: float) -> dict[str, float]:
    """Peaks, sampled twenty times a second for memory and twice for disk. At the `deadline` the run is stopped."""
    memory: dict[int, int] = defaultdict(int)
    workers: dict[int, psutil.Process] = {}
    spilled = disk = tick = 0
    while driver.poll() is None:
        if time.time() > deadline:
            driver.terminate()
            driver.wait()
        with suppress(psutil.Error):
            if tick % 10 == 0:
                workers |= {p.pid: p for p in driver.children() if "--multiprocessing-fork" in p.cmdline()}
                sizes = file_sizes(folder)
                spilled = max(
                    spilled, sum(size for path, size in sizes.items() if "/dask-scratch-space/" in path)
                )
                disk = max(disk, sum(sizes.values()))
        for process in (driver, *workers.values()):
            with suppress(psutil.Error):
                memory[process.pid] = max(memory[process.pid], process.memory_info().rss)
        tick += 1
        time.sleep(0.05)
    return {
        "driver MB": round(memory.pop(driver.pid) / 1e6),
        "worker MB": round(max(memory.values(), default=0) / 1e6),
        "workers started": len(workers),
        "spilled MB": round(spilled / 1e6),
        "disk MB": round(disk / 1e6),
    }


def one_value(data: Case) -> Path:
    """A link table in which every account has the same device, and one more that it shares with three others."""
    ids = pd.read_parquet(data.nodes, columns=[data.id])
    table = pd.concat([ids.assign(value=-1), ids.assign(value=ids.index // 4)])
    table.to_parquet(path := FOLDER / "one-value.parquet", index=False)
    return path


def run(name: str, limit: float = math.inf) -> dict[str, object]:
    graph, flags = RUNS[name.removeprefix(RELEASE)]
    data, code = synthetic(graph), release_folder() if name.startswith(RELEASE) else HERE
    last = f"device={one_value(data)}" if flags.endswith("--links") else data.edges
    return measure([data.nodes, "--id", data.id, "--label", data.label, *flags.split(), last], code, limit)


def bytes_written() -> int:
    """By the child processes that have ended, and by theirs. Files that never left the cache count too."""
    return 512 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock


def measure(arguments: list, code: Path = HERE, limit: float = math.inf) -> dict[str, object]:
    """The times and the peaks of `sdcm fit` with these arguments, from the package in the folder `code`."""
    shutil.rmtree(folder := FOLDER / "run", ignore_errors=True)
    command = [sys.executable, "-m", "sdcm_dask", "fit", "--out", folder / "out", *arguments]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder.resolve() / "temporary")}
    os.sync()  # Or this run would pay for what the last one wrote.
    began, written = time.time(), bytes_written()
    driver = psutil.Popen(command, cwd=code, env=environment, stdout=subprocess.DEVNULL)
    peaks, total = watch(driver, folder, began + limit), time.time() - began
    if driver.returncode not in (0, 3):
        return {
            "exit status": driver.returncode,
            "total s": round(total, 1),
            "stopped": total > limit,
            **peaks,
        }
    fit = json.loads((folder / "out" / "fit.json").read_text())
    scored, reported = ((folder / "out" / part).stat() for part in ("scores.parquet", "report.html"))
    row = {
        **{key: fit[key] for key in ("converged", "blocks", "rounds")},
        "objective": f"{fit['objective']:.4f}",
        **{f"{stage} s": round(taken, 1) for stage, taken in fit["seconds"].items()},
        "report s": round(reported.st_mtime - scored.st_mtime, 1),
        "total s": round(total, 1),
        "us per edge": round(1e6 * total / fit["edges"], 2) if fit["edges"] else None,
        **peaks,
        "written MB": round((bytes_written() - written) / 1e6),
        "output MB": round(sum(file_sizes(folder / "out").values()) / 1e6),
        "report MB": round(reported.st_size / 1e6, 2),
    }
    shutil.rmtree(folder)
    return row


def main(names: list[str]) -> None:
    for side in {RELEASE if name.startswith(RELEASE) else "" for name in names}:  # This compiles the kernels.
        run(f"{side}1M/10M")
    rows = {}
    for name in names:
        ours = rows.get(name.removeprefix(RELEASE), {})
        rows[name] = run(name, _PATIENCE * ours.get("total s", math.inf))
        print(name, rows[name], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    print(table.to_string())
    for name in (name for name in rows if RELEASE + name in rows):
        ratios = [f"{key} {table[RELEASE + name][key] / table[name][key]:.2f}" for key in _RATIOS]
        print(f"{name}, the release over this: {', '.join(ratios)}")
    for larger, smaller in (("10M/100M", "3M/30M"), ("40M/400M", "10M/100M-3GB")):
        if {larger, smaller} <= set(rows):
            per_edge = table.loc["us per edge"]
            print(f"Time per edge, {larger} over {smaller}: {per_edge[larger] / per_edge[smaller]:.2f}")
    if {"40M/400M", "10M/100M-3GB"} <= set(rows):
        peaks = table.loc["worker MB"]
        print(f"A worker's peak, 40M nodes over 10M: {peaks['40M/400M'] / peaks['10M/100M-3GB']:.2f}")
    if {"3M/30M", "one-block"} <= set(rows):
        gap = float(table["3M/30M"]["objective"]) / float(table["one-block"]["objective"]) - 1
        print(f"Objective at 3M/30M, limited over one block: {gap:+.1e}")


if __name__ == "__main__":
    main(sys.argv[1:] or [*RUNS, *(RELEASE + name for name in COMPARED)])
