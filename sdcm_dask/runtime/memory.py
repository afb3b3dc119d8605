"""Check that there is enough memory and disk for a job before it starts."""

import math
import os
import shutil
from typing import Any

import psutil

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks

WORKER_BASE = 350e6
"""Bytes that a worker holds before any data: Python, the libraries and compiled kernels."""

_SMALLEST_TASK = 100e6
_USABLE = 0.8  # Dask pauses a worker at this share of its limit.
_BLOCK_SHARE = 0.3  # Of a worker's free memory, for running tasks; the rest holds results until they spill.


def _workers(tasks: Tasks) -> list[dict[str, Any]]:
    return list(tasks.client.scheduler_info(n_workers=-1)["workers"].values()) if tasks.client else []


def block_budget(tasks: Tasks) -> float:
    """The bytes that a task on one block may use."""
    machine = psutil.virtual_memory().total
    budgets = [((w["memory_limit"] or machine) - WORKER_BASE) / w["nthreads"] for w in _workers(tasks)]
    return _BLOCK_SHARE * min(budgets, default=machine)


def require_memory(tasks: Tasks, task_bytes: float, remedy: str = "") -> None:
    """Refuse a cluster with a worker that could not run a task of this size."""
    for worker in _workers(tasks):
        if worker["memory_limit"]:
            require_limit(worker["memory_limit"], task_bytes, remedy)


def require_limit(limit: float, task_bytes: float, remedy: str = "") -> None:
    """Raise `InputError` if a worker's memory `limit` is too small for a task of `task_bytes`."""
    needed = (WORKER_BASE + max(task_bytes, _SMALLEST_TASK)) / _USABLE
    if limit < needed:
        raise InputError(
            f"A worker's memory limit is {limit / 1e6:,.0f} MB, and this needs at least "
            f"{math.ceil(needed / 1e7) * 10} MB a worker. Raise --memory-limit{remedy}."
        )


def require_disk(path: str, needed: float) -> None:
    """Refuse a local folder whose disk has fewer than `needed` bytes free."""
    if not files.is_local(path):
        return
    while not os.path.exists(path):
        path = os.path.dirname(path)
    if (free := shutil.disk_usage(path).free) < needed:
        raise InputError(
            f"The disk of {path} has {free / 1e9:,.2f} GB free, and this needs about {needed / 1e9:,.2f} GB. "
            "Free some, or use another disk: for the output by its path, for spilling by "
            "DASK_TEMPORARY_DIRECTORY."
        )


def require_spill_room(tasks: Tasks, held_bytes: float) -> None:
    """Refuse if workers on this machine could not spill what does not fit their memory."""
    workers = _workers(tasks)
    if workers and all(w["memory_limit"] and os.path.isdir(w["local_directory"]) for w in workers):
        in_memory = sum(max(0.6 * w["memory_limit"] - WORKER_BASE, 0) for w in workers)
        require_disk(workers[0]["local_directory"], held_bytes - in_memory)
