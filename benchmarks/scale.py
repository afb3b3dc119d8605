"""Run `sdcm fit` from Parquet to scores under a memory limit, and sample every process's resident memory.

`python -m benchmarks.scale [RUN ...]`. All the runs together need about 30 GB of disk.
"""

import json
import os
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

LIMITED = "--workers 2 --memory-limit 1.5GB"
RUNS = {
    "1M/10M": ("1M/10M", LIMITED),
    "3M/30M": ("3M/30M", LIMITED),
    "10M/100M": ("10M/100M", LIMITED),
    "one-block": ("3M/30M", "--blocks 1"),
    "lcgr": ("3M/30M", f"{LIMITED} --model lcgr --classes 2"),
    "boosted": ("3M/30M", f"{LIMITED} --model boosted"),
    "intervals": ("3M/30M", f"{LIMITED} --neighbor-hops 1 --intervals"),
    "star": ("star", LIMITED),
    "one-value": ("1M/10M", f"{LIMITED} --lam auto --links"),
    "pairs": ("pairs", LIMITED),
    "no-communities": ("no-communities", LIMITED),
}


def file_sizes(folder: Path) -> dict[str, int]:
    sizes = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                sizes[f"{parent}/{name}"] = os.path.getsize(f"{parent}/{name}")
    return sizes


def watch(driver: psutil.Popen, folder: Path) -> dict[str, float]:
    """Peaks, sampled twenty times a second for memory and twice for disk."""
    memory: dict[int, int] = defaultdict(int)
    workers: dict[int, psutil.Process] = {}
    spilled = disk = tick = 0
    while driver.poll() is None:
        with suppress(psutil.Error):
            if tick % 10 == 0:
                workers |= {p.pid: p for p in driver.children() if "--multiprocessing-fork" in p.cmdline()}
                sizes = file_sizes(folder)
                spilled = max(spilled, sum(size for path, size in sizes.items() if "/storage/" in path))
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


def run(name: str) -> dict[str, object]:
    graph, flags = RUNS[name]
    data = synthetic(graph)
    last = f"device={one_value(data)}" if flags.endswith("--links") else data.edges
    return measure([data.nodes, "--id", data.id, "--label", data.label, *flags.split(), last])


def measure(arguments: list) -> dict[str, object]:
    """The times and the peaks of `sdcm fit` with these arguments."""
    shutil.rmtree(folder := FOLDER / "run", ignore_errors=True)
    command = [sys.executable, "-m", "sdcm_dask", "fit", "--out", folder / "out", *arguments]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder.resolve() / "temporary")}
    began = time.time()
    driver = psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    peaks, total = watch(driver, folder), time.time() - began
    if driver.returncode not in (0, 3):
        return {"exit status": driver.returncode, **peaks}
    fit = json.loads((folder / "out" / "fit.json").read_text())
    scored, reported = ((folder / "out" / part).stat() for part in ("scores.parquet", "report.html"))
    row = {
        **{key: fit[key] for key in ("converged", "blocks", "rounds")},
        "objective": f"{fit['objective']:.4f}",
        **{f"{stage} s": round(taken, 1) for stage, taken in fit["seconds"].items()},
        "report s": round(reported.st_mtime - scored.st_mtime, 1),
        "total s": round(total, 1),
        "us per edge": round(1e6 * total / fit["edges"], 2),
        **peaks,
        "output MB": round(sum(file_sizes(folder / "out").values()) / 1e6),
        "report MB": round(reported.st_size / 1e6, 2),
    }
    shutil.rmtree(folder)
    return row


def main(names: list[str]) -> None:
    rows = {}
    for name in names:
        rows[name] = run(name)
        print(name, rows[name], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    print(table.to_string())
    if {"3M/30M", "10M/100M"} <= set(rows):
        per_edge = table.loc["us per edge"]
        print(f"Time per edge, 10M/100M over 3M/30M: {per_edge['10M/100M'] / per_edge['3M/30M']:.2f}")
    if {"3M/30M", "one-block"} <= set(rows):
        gap = float(table["3M/30M"]["objective"]) / float(table["one-block"]["objective"]) - 1
        print(f"Objective at 3M/30M, limited over one block: {gap:+.1e}")


if __name__ == "__main__":
    main(sys.argv[1:] or list(RUNS))
