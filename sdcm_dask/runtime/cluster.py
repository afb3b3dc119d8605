"""Start a cluster on loopback, or join one."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.memory import WORKER_BASE, require_limit
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.tasks import current_client

_LOCAL_CONFIG = {
    # Arrow's own allocator keeps freed memory, which Dask counts against the limit and cannot spill.
    "distributed.nanny.pre-spawn-environ.ARROW_DEFAULT_MEMORY_POOL": "system",
    # Dask's own setting returns every freed array to the system, and the next task pays to fault it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 16 << 20,
    # Dask reads a spilled block into fresh memory, which huge pages fault in seven times as fast.
    "distributed.nanny.pre-spawn-environ.GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.tick.interval": "200ms",
    # Stealing would move a block's data to save one short task.
    "distributed.scheduler.work-stealing": False,
}


@contextmanager
def cluster(
    workers: int | None = None, memory_limit: str | int | None = None, scheduler: str | None = None
) -> Iterator[None]:
    """Connect to `scheduler`, or start single-threaded workers with `memory_limit` each, for the block.

    With no argument nothing starts, and tasks run on the current client or in this process.
    """
    if scheduler is None and workers is None and memory_limit is None:
        yield
        return
    if scheduler is not None and (workers is not None or memory_limit is not None):
        raise InputError(
            "--scheduler joins a running cluster, whose workers are already sized. "
            "Leave out --workers and --memory-limit, or leave out --scheduler."
        )
    with ExitStack() as stack:
        if scheduler is None:
            _start(stack, workers or CPU_COUNT, memory_limit)
        else:
            _join(stack, scheduler)
        log.info("Dask dashboard: %s", current_client().dashboard_link)
        yield


@contextmanager
def room_for(needed: float) -> Iterator[None]:
    """Start local workers, which can spill, if there is no client and `needed` bytes would not fit here."""
    available = psutil.virtual_memory().available
    if current_client() is not None or needed < 0.6 * available:
        yield
        return
    workers = max(1, min(CPU_COUNT, int(0.7 * available // (4 * WORKER_BASE))))
    log.info("The graph outgrows this process: starting %d workers that spill to disk.", workers)
    with cluster(workers, int(0.7 * available / workers)):
        yield


def _start(stack: ExitStack, workers: int, memory_limit: str | int | None) -> None:
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    try:
        limit = MEMORY_LIMIT // workers if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        raise InputError(f"--memory-limit {memory_limit!r} is not a size. Write it like 1.5GB.") from None
    require_limit(limit, 0)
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
    stack.enter_context(Client(stack.enter_context(local)))


def dask_setup(_worker: object) -> None:
    """Make a worker ignore Ctrl-C, so that the driver can stop it. Dask calls this as each worker starts."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _join(stack: ExitStack, scheduler: str) -> None:
    from distributed import Client

    try:
        client = stack.enter_context(Client(scheduler, timeout=10))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that `dask scheduler` prints."
        ) from None
    if not client.nthreads():
        log.info("Waiting for a worker to join %s.", scheduler)
        client.wait_for_workers(1)
