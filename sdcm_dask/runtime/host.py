"""The memory and threads that this process may use, on its machine, in a container, or inside a Dask task."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import dask
import psutil
from dask.system import CPU_COUNT

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# A limit's file, the file of what is in use, and the prefix of the entries in memory.stat.
_CGROUP_FILES = [
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


class HostMemory(NamedTuple):
    """Bytes of memory, under the tightest limit on this process."""

    total: float
    free: float
    """What is unused now, or holds only cached files."""
    most: float
    """What this process could still take if the machine swapped other programs out. A limit does not give way."""


def host_memory() -> HostMemory:
    """Measure the machine's memory, and cut it to the limits of the container and of the process."""
    machine, own = psutil.virtual_memory(), psutil.Process().memory_info().rss
    limits = [*_cgroup_limits(), *((limit, own) for limit in _process_limits())]
    limits = [(limit, used) for limit, used in limits if 0 < limit < machine.total]
    total = min([machine.total, *(limit for limit, _ in limits)])
    most = max(min([machine.total - own, *(limit - used for limit, used in limits)]), 0)
    return HostMemory(total, min(machine.available, most), most)


def host_threads() -> int:
    """How many threads run tasks in this process when there is no cluster."""
    if worker := enclosing_worker():
        return min(worker.state.nthreads, CPU_COUNT)
    return dask.config.get("num_workers", None) or CPU_COUNT


def enclosing_worker() -> Any:
    """The Dask worker whose task is running this code, or None."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def _process_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        yield resource.getrlimit(resource.RLIMIT_RSS)[1]
    if system := sys.modules.get("distributed.system"):  # Importing it would slow a small fit.
        yield system.MEMORY_LIMIT
    if worker := enclosing_worker():
        yield worker.memory_manager.memory_limit or 0


def _cgroup_limits() -> Iterator[tuple[int, int]]:
    """Yield each limit on this process's control groups, with the bytes in use that cannot be reclaimed."""
    for folder in _cgroup_folders():
        for limit_file, usage_file, prefix in _CGROUP_FILES:
            if (limit := _read(folder / limit_file)).isdigit():
                stat = dict(line.split()[:2] for line in _read(folder / "memory.stat").splitlines())
                cached = sum(int(stat.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
                yield int(limit), max(int(_read(folder / usage_file) or 0) - cached, 0)


def _cgroup_folders() -> set[Path]:
    """A container sees its own group at the root. Slurm and systemd set their limits further down."""
    folders = {_CGROUPS, _CGROUPS / "memory"}
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            folders |= {_CGROUPS / controllers / level for level in (group, *group.parents)}
    return folders


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except (OSError, ValueError):
        return ""
