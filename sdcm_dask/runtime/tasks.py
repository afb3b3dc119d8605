"""Run Dask tasks on the current client, or on Dask's in-process scheduler when there is none."""

import copy
import math
import sys
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import dask.threaded
from dask.system import CPU_COUNT

from sdcm_dask.runtime.bundles import Bundle, Part, run_bundle

Handle = Any
"""A task's result wherever it lives: a `Part` on a cluster, the value itself in process."""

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

    A task costs the scheduler some milliseconds, so on a cluster up to `rows_each` rows of a `map` share one.
    With `here`, tasks run in this process even if there is a client.
    """

    def __init__(self, *, rows_each: int = 1, here: bool = False) -> None:
        self.client: Any = None if here else current_client()
        self._rows_each, self._first_worker, self._direction = rows_each, 0, 1
        self._threads: dict[str, int] = {}
        self._listed_at = -float("inf")

    def shifted(self, workers: int) -> "Tasks":
        """A copy that places row 0 so many workers further on, so that small jobs side by side spread out."""
        other = copy.copy(self)
        other._first_worker += workers
        return other

    def reversed(self) -> "Tasks":
        """A copy that runs rows in the opposite order. The rows that ran last have not spilled, so they go first."""
        other = copy.copy(self)
        other._direction = -self._direction
        return other

    def map(
        self, name: str, function: Callable[..., Any], /, *columns: Iterable[Any], **shared: Any
    ) -> list[Handle]:
        """Start `function(*row, **shared)` for each row of `columns`.

        Row j prefers the same worker in every call, so that a block's data stays where it is.
        """
        rows, call = list(zip(*columns, strict=True)), uuid.uuid4().hex
        if self.client is None:
            if len(rows) <= 1:  # Scheduling a lone task would add a tenth to a small fit.
                return [function(*row, **shared) for row in rows]
            graph = {f"{name}-{j}-{call}": (partial(function, *row, **shared),) for j, row in enumerate(rows)}
            return list(dask.threaded.get(graph, list(graph)))
        workers, slots = deque(sorted(self._worker_threads())), self.slots
        workers.rotate(-self._first_worker)
        count = min(len(rows), math.ceil(len(rows) / (self._rows_each * slots)) * slots)
        bundles = [Bundle(f"{name}-{j}-{call}", function, rows[j::count], shared) for j in range(count)]
        futures, step = [None] * count, max(len(workers), 1)
        for first in range(min(step, count)):
            preferred = [workers[first]] if workers else None
            own = bundles[first::step][:: self._direction]
            started = self._submit(own, workers=preferred, allow_other_workers=bool(preferred))
            futures[first::step] = started[:: self._direction]
        return [Part(futures[j % count], j // count) for j in range(len(rows))]

    def extract(self, name: str, function: Callable[[Any], Any], results: Sequence[Handle]) -> list[Handle]:
        """Take a small part of each large result, where it lies and ahead of other tasks, before it can spill."""
        if self.client is None:
            return [function(result) for result in results]
        call, together = uuid.uuid4().hex, defaultdict(list)
        for result in results:
            together[result.source].append((result,))
        bundles = [
            Bundle(f"{name}-{j}-{call}", function, rows, {}) for j, rows in enumerate(together.values())
        ]
        extracted = {
            result: Part(future, item)
            for future, rows in zip(self._submit(bundles, priority=1), together.values(), strict=True)
            for item, (result,) in enumerate(rows)
        }
        return [extracted[result] for result in results]

    def _submit(self, bundles: list[Bundle], **placement: Any) -> list[Any]:
        arguments = map(list, zip(*(bundle.detached() for bundle in bundles), strict=True))
        return list(self.client.map(run_bundle, *arguments, key=[b.key for b in bundles], **placement))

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

        futures = list(dict.fromkeys(handle.source for handle in handles))
        while True:
            try:
                wait(futures, timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                self.client.run_on_scheduler(_release_stranded)
            else:
                results = dict(zip(futures, self.client.gather(futures), strict=True))
                return [results[handle.source][handle.item] for handle in handles]

    def run(
        self, name: str, function: Callable[..., Any], /, *columns: Iterable[Any], **shared: Any
    ) -> list[Any]:
        """`map`, then `gather`: for tasks whose results are small."""
        return self.gather(self.map(name, function, *columns, **shared))

    def run_one(self, name: str, function: Callable[..., Any], /, *args: Any, **shared: Any) -> Any:
        """`one`, then `gather`."""
        return self.gather([self.one(name, function, *args, **shared)])[0]

    def _worker_threads(self) -> dict[str, int]:
        if time.monotonic() - self._listed_at > _WORKER_LIST_SECONDS:
            self._threads, self._listed_at = self.client.nthreads(), time.monotonic()
        return self._threads

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return CPU_COUNT if self.client is None else max(1, sum(self._worker_threads().values()))

    def threads_each(self, tasks: int) -> int:
        """The threads that each of so many simultaneous tasks may use without crowding its process."""
        if self.client is None:
            return max(1, CPU_COUNT // tasks)
        threads = list(self._worker_threads().values()) or [1]
        return max(1, min(threads) // math.ceil(tasks / len(threads)))
