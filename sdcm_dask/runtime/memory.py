"""Check that there is enough memory and disk for a job before it starts."""

import math
import os
import shutil
from collections import Counter
from typing import NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.host import enclosing_worker, host_memory
from sdcm_dask.runtime.spilling import WORKER_BASE, spill_room
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import flag

_SMALLEST_TASK = 100e6
_USABLE = 0.8  # By default, Dask pauses a worker at this share of its limit.
_BLOCK_SHARE = 0.3  # Of a worker's free memory, for running tasks; the rest holds results until they spill.


class Demand(NamedTuple):
    """The memory that one step needs."""

    task_bytes: float
    tasks: int = 1
    """How many such tasks could run at once."""
    remedy: str = ""
    """A sentence that says what takes the memory, and how to need less."""


def block_budget(tasks: Tasks, *, alone: bool = False) -> float:
    """The bytes that a task on one block may use: beside one on every other thread, or `alone` in its process."""
    if tasks.client is None:
        memory = host_memory()
        # While half the memory is free, the plan is the same from run to run.
        budget = _BLOCK_SHARE * max(min(memory.total, 2 * memory.free), _SMALLEST_TASK)
        if worker := enclosing_worker():
            budget /= worker.state.nthreads
        return budget if alone else budget / tasks.slots
    limits = _limits(tasks, workers := tasks.workers())
    return _BLOCK_SHARE * min(
        max(limits[address] - WORKER_BASE, _SMALLEST_TASK) / worker["nthreads"]
        for address, worker in workers.items()
    )


def results_room(tasks: Tasks) -> float:
    """The bytes of results that a cluster's workers hold together without spilling."""
    return sum(map(spill_room, _limits(tasks, tasks.workers()).values()))


def _limits(tasks: Tasks, workers: dict[str, dict]) -> dict[str, float]:
    given = {address: worker["memory_limit"] for address, worker in workers.items() if worker["memory_limit"]}
    return _machine_shares(tasks, workers) | given


def _machine_shares(tasks: Tasks, workers: dict[str, dict]) -> dict[str, float]:
    """For each worker without a limit, its share of its machine. This machine stands in if it does not answer."""
    if not (unlimited := [address for address, worker in workers.items() if not worker["memory_limit"]]):
        return {}
    measured = tasks.client.run(host_memory, workers=unlimited, on_error="ignore")
    neighbors = Counter(worker["host"] for worker in workers.values())
    return {
        address: (measured.get(address) or host_memory())[0] / neighbors[workers[address]["host"]]
        for address in unlimited
    }


def tasks_that_fit(task_bytes: float, held_bytes: float = 0) -> int:
    """How many tasks of this size this process can run at once, beside `held_bytes` that are yet to be loaded."""
    return max(1, int((_USABLE * host_memory().free - held_bytes) // max(task_bytes, 1)))


def require_memory(tasks: Tasks, *demands: Demand) -> None:
    """Refuse steps that a worker could not run on all its threads, or that this process could not run at all."""
    if tasks.client is None:
        require_here(max(demands))
    workers = tasks.workers().values()
    for worker in workers:
        if worker["memory_limit"]:
            threads = [min(worker["nthreads"], math.ceil(one.tasks / len(workers))) for one in demands]
            together = [
                Demand(n * one.task_bytes, n, one.remedy) for n, one in zip(threads, demands, strict=True)
            ]
            needed, count, remedy = max(together)
            if count > 1:
                remedy += f" Each worker runs {count} such tasks at once, so fewer threads would need less."
            require_limit(worker["memory_limit"], needed, remedy)


def require_here(demand: Demand) -> None:
    """Raise `InputError` if this process cannot get the memory for one task."""
    memory = host_memory()
    if demand.task_bytes > memory.most:
        raise InputError(
            f"This needs about {demand.task_bytes / 1e6:,.0f} MB more memory, and this process can get only "
            f"{memory.most / 1e6:,.0f} MB, under a limit of {memory.total / 1e6:,.0f} MB. Give it more, or use "
            f"a cluster with {flag('scheduler')}. {demand.remedy}".strip()
        )


def least_limit(task_bytes: float) -> float:
    """The least memory limit under which a worker runs tasks that take `task_bytes` together."""
    return (WORKER_BASE + max(task_bytes, _SMALLEST_TASK)) / _USABLE


def require_limit(limit: float, task_bytes: float, remedy: str = "") -> None:
    """Raise `InputError` if a worker's memory `limit` is too small for tasks of `task_bytes`."""
    if limit < (needed := least_limit(task_bytes)):
        remedy = remedy if limit >= least_limit(0) else ""  # Less work would not be enough.
        raise InputError(
            f"A worker's memory limit is {limit / 1e6:,.0f} MB, and this needs at least "
            f"{math.ceil(needed / 1e7) * 10} MB a worker. Raise {flag('memory_limit')}. {remedy.strip()}".strip()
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
    workers = list(tasks.workers().values())
    if workers and all(w["memory_limit"] and os.path.isdir(w["local_directory"]) for w in workers):
        in_memory = sum(spill_room(w["memory_limit"]) for w in workers)
        require_disk(workers[0]["local_directory"], held_bytes - in_memory)
