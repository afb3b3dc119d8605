"""An earlier release, unpacked beside this checkout, to compare with. It runs on the same libraries."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from benchmarks.cases import FOLDER, Case

COMMIT = "4492275"
HERE = Path(__file__).parents[1]

_TIMER = """
import sys, time
import sdcm_dask as sdcm
graph = sdcm.prepare(*sys.argv[1:3], id=sys.argv[3], label=sys.argv[4], blocks=int(sys.argv[5]))
for _ in sys.stdin:
    began = time.perf_counter()
    sdcm.LLGR().fit(graph)
    print(time.perf_counter() - began, flush=True)
"""


@cache
def release_folder() -> Path:
    """Python imports the release when it runs in this folder."""
    if not (folder := FOLDER / COMMIT).exists():
        archive = subprocess.run(
            ["git", "archive", COMMIT, "sdcm_dask"], cwd=HERE, check=True, capture_output=True
        )
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder


@contextmanager
def fit_timer(code: Path, data: Case, blocks: int = 1) -> Iterator[Callable[[], float]]:
    """Times plain fits of the package in the folder `code`, in a process of its own."""
    command = [
        sys.executable,
        "-c",
        _TIMER,
        data.nodes.resolve(),
        data.edges.resolve(),
        data.id,
        data.label,
        str(blocks),
    ]
    with subprocess.Popen(
        command, cwd=code, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def timer() -> float:
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield timer
