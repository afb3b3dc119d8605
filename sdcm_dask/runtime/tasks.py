"""Run Dask tasks on the current client, or on Dask's in-process scheduler when there is none."""

import math
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import dask.threaded
from dask.system import CPU_COUNT

Handle = Any
"""A task's result wherever it lives: a future on a cluster, the value itself in process."""

_WORKER_LIST_SECONDS = 2.0
_PATIENCE_SECONDS = 5.0


def current_client() -> Any:
    """The default `distributed` client, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def _itself(value: Any) -> Any:
    return value


def _release_stranded(dask_scheduler: Any) -> None:
    """A task that found no worker running waits for the one that it prefers, even if that one is dead."""
    stranded = {task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions}
    dask_scheduler.transitions(stranded, "sdcm-release-stranded")


class Tasks:
    """Submits tasks under readable keys that are unique to the call.

    Any task may run twice, so it must not change its arguments, and must give the same result again.
    A handle, or a list of handles, passed as an argument arrives as its value.
    """

    def __init__(self) -> None:
        self.client = current_client()
        self._workers: list[str] = []
        self._listed_at = -float("inf")

    def map(
        self, name: str, function: Callable[..., Any], /, *columns: Iterable[Any], **shared: Any
    ) -> list[Handle]:
        """Start `function(*row, **shared)` for each row of `columns`.

        Row j prefers the same worker in every call, so that a block's data stays where it is.
        """
        return self._submit(name, function, list(zip(*columns, strict=True)), shared, priority=0)

    def extract(self, name: str, function: Callable[[Any], Any], results: Sequence[Handle]) -> list[Handle]:
        """Take a small part of each large result, ahead of other tasks, before the result can spill."""
        if self.client is None:
            return [function(result) for result in results]
        return self._submit(name, function, [(result,) for result in results], {}, priority=1)

    def _submit(
        self,
        name: str,
        function: Callable[..., Any],
        rows: list[tuple],
        shared: dict[str, Any],
        priority: int,
    ) -> list[Handle]:
        call = uuid.uuid4().hex
        keys = [f"{name}-{j}-{call}" for j in range(len(rows))]
        if self.client is None:
            graph = {key: (partial(function, *row, **shared),) for key, row in zip(keys, rows, strict=True)}
            schedule = dask.threaded.get if len(rows) > 1 else dask.get
            return list(schedule(graph, keys))
        workers = [] if priority else self._worker_addresses()  # An extract runs where its one input is.
        handles: list[Handle] = [None] * len(rows)
        step = max(len(workers), 1)
        for first in range(min(step, len(rows))):
            handles[first::step] = self.client.map(
                function,
                *map(list, zip(*rows[first::step], strict=True)),
                key=keys[first::step],
                workers=workers[first : first + 1] or None,
                allow_other_workers=bool(workers),
                priority=priority,
                **shared,
            )
        return handles

    def one(self, name: str, function: Callable[..., Any], /, *args: Any, **shared: Any) -> Handle:
        """Start a single task, which takes at least one positional argument."""
        return self.map(name, function, *([arg] for arg in args), **shared)[0]

    def share(self, value: Any) -> Handle:
        """Send a value once, for many tasks. Unlike scattered data, it outlives any worker."""
        return self.one("share", _itself, value)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for results and bring them to this process."""
        if self.client is None:
            return list(handles)
        from distributed import wait

        while True:
            try:
                wait(handles, timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                self.client.run_on_scheduler(_release_stranded)
            else:
                return list(self.client.gather(list(handles)))

    def run(
        self, name: str, function: Callable[..., Any], /, *columns: Iterable[Any], **shared: Any
    ) -> list[Any]:
        """`map`, then `gather`: for tasks whose results are small."""
        return self.gather(self.map(name, function, *columns, **shared))

    def run_one(self, name: str, function: Callable[..., Any], /, *args: Any, **shared: Any) -> Any:
        """`one`, then `gather`."""
        return self.gather([self.one(name, function, *args, **shared)])[0]

    def _worker_addresses(self) -> list[str]:
        if time.monotonic() - self._listed_at > _WORKER_LIST_SECONDS:
            self._workers, self._listed_at = sorted(self.client.nthreads()), time.monotonic()
        return self._workers

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return CPU_COUNT if self.client is None else max(1, sum(self.client.nthreads().values()))

    def threads_each(self, tasks: int) -> int:
        """The threads that each of so many simultaneous tasks may use without crowding its process."""
        if self.client is None:
            return max(1, CPU_COUNT // tasks)
        threads = list(self.client.nthreads().values()) or [1]
        return max(1, min(threads) // math.ceil(tasks / len(threads)))
