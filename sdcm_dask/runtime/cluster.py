"""Start a cluster on loopback, or join one."""

import logging
import math
import multiprocessing
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.host import enclosing_worker, host_memory
from sdcm_dask.runtime.memory import Demand, least_limit, require_here, require_limit
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.spilling import WORKER_BASE, finish_removing
from sdcm_dask.runtime.tasks import current_client
from sdcm_dask.wording import flag

_LOCAL_CONFIG = {
    # Arrow's own allocator keeps freed memory, which Dask counts against the limit and cannot spill.
    "distributed.nanny.pre-spawn-environ.ARROW_DEFAULT_MEMORY_POOL": "system",
    # Dask's own setting returns every freed array to the system, and the next task pays to fault it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 16 << 20,
    # Dask reads a spilled block into fresh memory, which huge pages fault in seven times as fast.
    "distributed.nanny.pre-spawn-environ.GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    # Mapped files count against these too, although the system can take their memory back.
    "distributed.worker.memory.spill": 0.8,
    "distributed.worker.memory.pause": 0.87,
    "distributed.worker.multiprocessing-method": "spawn",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "200ms",
    # Stealing would move a block's data to save one short task.
    "distributed.scheduler.work-stealing": False,
}
_IN_PROCESS_SHARE = 0.6  # Of the free memory: a fit that holds more goes to workers, which can spill.
_WORKERS_SHARE = 0.7  # Of the free memory, for those workers together.


@contextmanager
def cluster(
    workers: int | None = None, memory_limit: str | int | None = None, scheduler: str | None = None
) -> Iterator[None]:
    """Connect to `scheduler`, or start single-threaded workers with `memory_limit` each, for the block.

    With no argument nothing starts, and tasks run on the current client or in this process. Inside a Dask
    task no workers start either: the work stays in that task.
    """
    if scheduler is None and workers is None and memory_limit is None:
        yield
        return
    if scheduler is not None and (workers is not None or memory_limit is not None):
        raise InputError(
            f"{flag('scheduler')} joins a running cluster, whose workers are already sized. "
            f"Leave out {flag('workers')} and {flag('memory_limit')}, or leave out {flag('scheduler')}."
        )
    if scheduler is None and enclosing_worker():
        log.info("This runs inside a Dask task, so it starts no workers of its own.")
        yield
        return
    with ExitStack() as stack:
        client = _start(stack, workers, memory_limit) if scheduler is None else _join(stack, scheduler)
        log.info("Dask dashboard: %s", client.dashboard_link)
        yield


@contextmanager
def room_for(held: float, here: Demand, on_worker: float) -> Iterator[None]:
    """Start local workers, which can spill, if there is no client and a fit would not fit in this process.

    `held` is the bytes that workers could spill. `here` is what the largest step needs beside them in this
    process, and `on_worker` is what it needs on a worker.
    """
    if current_client() is not None:
        yield
        return
    free = host_memory().free
    workers = min(CPU_COUNT, int(_WORKERS_SHARE * free // max(4 * WORKER_BASE, least_limit(on_worker)))) or 1
    limit = int(_WORKERS_SHARE * free / workers)
    fits = held < _IN_PROCESS_SHARE * free and held + here.task_bytes < free
    if not fits and enclosing_worker():
        from distributed import worker_client

        log.info("The graph outgrows this task's worker, so the fit uses the whole cluster.")
        with worker_client():
            yield
    elif not fits and limit >= least_limit(on_worker) and not multiprocessing.current_process().daemon:
        log.info("The graph outgrows this process: starting %d workers that spill to disk.", workers)
        with cluster(workers, limit):
            yield
    else:
        require_here(here)
        require_here(Demand(held))
        yield


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep new processes from importing the user's script, which would run it again if it has no guard.

    multiprocessing leaves alone a main module whose spec is named `__main__`. Our workers need nothing from the
    script, since Dask sends what it defines by value. This lasts as long as the cluster, as dead workers restart.
    """
    script = sys.modules["__main__"]
    spec = getattr(script, "__spec__", None)
    if getattr(spec, "name", None) == "__main__":
        yield
        return
    script.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        script.__spec__ = spec


def _start(stack: ExitStack, workers: int | None, memory_limit: str | int | None) -> Any:
    from distributed import LocalCluster

    if multiprocessing.current_process().daemon:
        raise InputError(
            "This is a daemon process, such as one of a multiprocessing pool, and Python lets it start no "
            f"workers. Leave out {flag('workers')} and {flag('memory_limit')}, or use a running cluster "
            f"with {flag('scheduler')}."
        )
    memory = host_memory()
    try:
        limit = 0 if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        raise InputError(
            f"{flag('memory_limit')} {memory_limit!r} is not a size. Write it like 1.5GB."
        ) from None
    workers = workers or max(1, min(CPU_COUNT, int(memory.most // max(limit, least_limit(0)))))
    if memory_limit is None and (limit := int(memory.most // workers)) < least_limit(0):
        raise InputError(
            f"With {flag('workers')} {workers} each would have {limit / 1e6:,.0f} MB "
            f"of the {memory.most / 1e6:,.0f} MB "
            f"that are left here, and a worker needs {math.ceil(least_limit(0) / 1e7) * 10} MB. Use fewer "
            f"{flag('workers')}, or none."
        )
    require_limit(limit, 0)
    stack.enter_context(_script_hidden())
    stack.enter_context(dask.config.set(_LOCAL_CONFIG))
    local = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        preload=[__name__],
    )
    return stack.enter_context(_connected(local))


@contextmanager
def _connected(local: Any) -> Iterator[Any]:
    """A client that closes the cluster after it. Dask gives a worker five seconds to end, then kills it and raises."""
    from distributed import Client

    try:
        with Client(local) as client:
            yield client
            client.run(finish_removing, on_error="ignore")
    finally:
        with suppress(TimeoutError):
            local.close()


def dask_setup(_worker: object) -> None:
    """Make a worker ignore Ctrl-C, so that the driver can stop it. Dask calls this as each worker starts."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _join(stack: ExitStack, scheduler: str) -> Any:
    from distributed import Client, worker_client

    if enclosing_worker():  # The cluster may be this task's own, and need its thread.
        stack.enter_context(worker_client())
    try:
        # A default client that failed to connect would stay the default, and later computations would hang on it.
        Client(scheduler, timeout=10, set_as_default=False).close()
        return stack.enter_context(Client(scheduler, timeout=10))
    except Exception as error:  # Dask raises many types, by protocol and by what its settings lack.
        if scheduler.startswith(("tls://", "wss://")):
            raise InputError(
                f"No TLS connection could be made to {scheduler} ({error}). Check the address, and name the "
                "certificate files in Dask's settings distributed.comm.tls.ca-file, "
                "distributed.comm.tls.client.cert and distributed.comm.tls.client.key."
            ) from None
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that `dask scheduler` prints."
        ) from None
