"""Run Dask tasks on the current client, or on Dask's in-process scheduler when there is none."""

import copy
import math
import os
import sys
import threading
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import dask.threaded
from dask.utils import funcname

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.bundles import Bundle, Part, run_bundle
from sdcm_dask.runtime.host import enclosing_worker, host_threads
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.spilling import TaskArrays
from sdcm_dask.runtime.stranded import can_release, may_prefer_workers, try_to_release
from sdcm_dask.wording import Audience, addressing, current_audience

Handle = Any
"""A task's result wherever it lives: a `Part` on a cluster, the value itself in process."""

_WORKER_LIST_SECONDS = 2.0
_PATIENCE_SECONDS = 5.0
_REMINDER_SECONDS = 60.0
_IDLE_CHECKS = 12  # So many in a row that find the workers idle mean that a task will never start.


def _forget_inherited_schedulers() -> None:
    """A forked process has its parent's thread pools and clients without their threads, and would wait for ever."""
    dask.threaded.default_pool, dask.threaded.pools_lock = None, threading.Lock()
    dask.threaded.pools.clear()
    if (module := sys.modules.get("distributed.client")) and module._get_global_client():
        module._global_clients.clear()
        module._current_client.set(None)
        dask.config.set(scheduler=None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_inherited_schedulers)


def current_client() -> Any:
    """The `distributed` client that tasks should go to, or None to run them in this process.

    A Dask task that waited for tasks on its own cluster could hold the very thread that they need. So it gets
    that cluster's client only after it has given up its thread, as it does in `distributed.worker_client()`.
    """
    if "distributed" not in sys.modules:
        return None
    try:
        client = sys.modules["distributed"].default_client()
    except ValueError:
        return None
    if worker := enclosing_worker():
        elsewhere = not client.asynchronous and worker.address not in client.nthreads()
        return client if elsewhere or _has_seceded() else None
    if client.asynchronous:
        raise InputError(
            "The current Dask client is asynchronous, and this call would block its event loop. Make the "
            "call in a thread, as in `await asyncio.to_thread(model.fit, graph)`, or use a client without "
            "asynchronous=True."
        )
    return client


def _has_seceded() -> bool:
    """Dask has no public call for this. If its record moves, the answer is no, which cannot deadlock."""
    state = getattr(sys.modules.get("distributed.threadpoolexecutor"), "thread_state", None)
    return not getattr(state, "proceed", True)


def _itself(value: Any) -> Any:
    return value


def _finished(futures: list[Any], seconds: float) -> bool:
    """Wait for the futures for at most so long, and return whether they are all done."""
    from distributed import wait

    try:
        wait(futures, timeout=seconds)
    except TimeoutError:
        return False
    return True


class Tasks:
    """Submits tasks under readable keys that are unique to the call.

    Any task may run twice, so it must not change its arguments, and must give the same result again.
    A handle, or a list of handles, passed as an argument arrives as its value.

    A task costs the scheduler some milliseconds, so on a cluster up to `rows_each` rows of a `map` share one.
    Rows that only read and write files can be `balanced`: they go to whichever worker is free.
    With `here`, tasks run in this process even if there is a client. In this process, at most `at_once`
    rows run at a time. `lanes` is how many problems on the same blocks the memory can hold.
    A cluster that has no worker is asked for one, and waited for.
    """

    def __init__(
        self,
        *,
        rows_each: int = 1,
        at_once: int = sys.maxsize,
        lanes: int = 8,
        here: bool = False,
        balanced: bool = False,
    ) -> None:
        self.client: Any = None if here else current_client()
        self._rows_each, self._first_worker, self._direction = rows_each, 0, 1
        self.lanes, self._balanced = lanes, balanced
        self._threads: dict[str, int] = {}
        self._listed_at = -float("inf")
        self._own_threads = host_threads()
        self._at_once = min(at_once, self._own_threads)
        if self.client is not None and not self._worker_threads():
            self.workers()

    def workers(self) -> dict[str, dict[str, Any]]:
        """The scheduler's record of each worker by its address. On a cluster there is at least one."""
        if self.client is None:
            return {}
        while not (workers := self.client.scheduler_info(n_workers=-1)["workers"]):
            self._wait_for_worker()
        return workers

    def _wait_for_worker(self) -> None:
        """Submit an empty task and wait for it, since an adaptive cluster starts no worker until one waits."""
        address = self.client.scheduler.address
        log.info("Waiting for a worker to join %s.", address)
        request = self.client.submit(int, key=f"wait-for-worker-{uuid.uuid4().hex}")
        while not _finished([request], _REMINDER_SECONDS):
            log.warning("Still waiting for a worker to join %s. Start one, or scale the cluster up.", address)
        request.result()
        self._listed_at = -float("inf")

    def shifted(self, workers: int) -> "Tasks":
        """A copy that places row 0 so many workers further on, so that small jobs side by side spread out."""
        other = copy.copy(self)
        other._first_worker += workers
        return other

    def pinned(self, rows_each: int) -> "Tasks":
        """A copy that is not `balanced`."""
        other = copy.copy(self)
        other._balanced, other._rows_each = False, rows_each
        return other

    def light(self) -> "Tasks":
        """A copy for rows that only copy a little. In this process they run in turn, since threads would cost more."""
        other = copy.copy(self)
        other._at_once = 1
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

        Unless they are balanced, row j prefers the same worker in every call, so that a block's data stays where it is.
        """
        rows, call = list(zip(*columns, strict=True)), uuid.uuid4().hex
        if (audience := current_audience()) != Audience():
            function = Wrapped(partial(_addressed, audience), function)
        if self.client is None:
            if len(rows) <= 1 or self._at_once == 1:  # Scheduling a lone task would slow a small fit.
                return [function(*row, **shared) for row in rows]
            graph = {f"{name}-{j}-{call}": (partial(function, *row, **shared),) for j, row in enumerate(rows)}
            return list(dask.threaded.get(graph, list(graph), num_workers=self._at_once))
        if self._balanced and len(rows) > 2 * self.slots:
            return self._queued(f"{name}-{call}", function, rows, shared)
        workers, slots = deque(sorted(self._worker_threads())), self.slots
        workers.rotate(-self._first_worker)
        count = min(len(rows), math.ceil(len(rows) / (self._rows_each * slots)) * slots)
        keys = [(f"{name}-{call}", j) if self._balanced else f"{name}-{j}-{call}" for j in range(count)]
        bundles = [Bundle(key, function, rows[j::count], shared) for j, key in enumerate(keys)]
        futures, step = [None] * count, max(len(workers), 1)
        for first in range(min(step, count)):
            preferred = [workers[first]] if workers and may_prefer_workers(self.client) else None
            own = bundles[first::step][:: self._direction]
            started = self._submit(own, workers=preferred, allow_other_workers=bool(preferred))
            futures[first::step] = started[:: self._direction]
        return [Part(futures[j % count], j // count) for j in range(len(rows))]

    def _queued(
        self, group: str, function: Callable[..., Any], rows: list[tuple], shared: dict
    ) -> list[Handle]:
        """Ever smaller bundles, so that tasks are few and the workers finish together.

        Dask queues a large group of tasks for the first free worker if it depends on only a few others. A key that is
        a tuple makes each call a group of its own.
        """
        bundles, first = list[Bundle](), 0
        while first < len(rows):
            size = math.ceil((len(rows) - first) / (3 * self.slots))
            bundles.append(Bundle((group, len(bundles)), function, rows[first : first + size], shared))
            first += size
        started = zip(self._submit(bundles), bundles, strict=True)
        return [Part(future, item) for future, bundle in started for item in range(len(bundle.rows))]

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
        futures, idle = list(dict.fromkeys(handle.source for handle in handles)), 0
        while not _finished(futures, _PATIENCE_SECONDS):
            if can_release.get(self.client):
                try_to_release(self.client)
            idle = idle + 1 if self._is_idle() else 0
            if idle >= _IDLE_CHECKS:
                raise TimeoutError(
                    "The Dask scheduler starts none of the waiting tasks although its workers are idle, as "
                    "can happen after all workers were lost. Run this again"
                )
        results = dict(zip(futures, self.client.gather(futures), strict=True))
        return [TaskArrays().opened(results[handle.source][handle.item]) for handle in handles]

    def _is_idle(self) -> bool:
        """Whether there are workers, none of them is paused, and none has a task."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        running = {worker.get("status") for worker in workers} == {"running"}
        return running and not any(self.client.processing().values())

    def run(
        self, name: str, function: Callable[..., Any], /, *columns: Iterable[Any], **shared: Any
    ) -> list[Any]:
        """`map`, then `gather`: for tasks whose results are small."""
        return self.gather(self.map(name, function, *columns, **shared))

    def run_reading(
        self, name: str, function: Callable[..., Any], /, *columns: Iterable[Any], **shared: Any
    ) -> list[Any]:
        """`run`, for tasks that read a user's input. Their `InputError` is raised here, so that no worker logs it."""
        results = self.run(name, Wrapped(_caught, function), *columns, **shared)
        errors = list(dict.fromkeys(str(result) for result in results if isinstance(result, InputError)))
        if errors:
            more = [f"{len(errors) - 3} more files could not be read."] if len(errors) > 3 else []
            raise InputError("\n".join(errors[:3] + more))
        return results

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
        return self._at_once if self.client is None else max(1, sum(self._worker_threads().values()))

    @property
    def processes(self) -> int:
        """How many processes run tasks."""
        return 1 if self.client is None else max(1, len(self._worker_threads()))

    def threads_each(self, tasks: int) -> int:
        """The threads that each of so many simultaneous tasks may use without crowding its process."""
        if self.client is None:
            return max(1, self._own_threads // min(tasks, self._at_once))
        threads = list(self._worker_threads().values()) or [1]
        return max(1, min(threads) // math.ceil(tasks / len(threads)))


class Wrapped:
    """Calls `wrapper(function, ...)`, and has the name of the function, by which workers know a task's memory."""

    def __init__(self, wrapper: Callable[..., Any], function: Callable[..., Any]) -> None:
        self.wrapper, self.function, self.__name__ = wrapper, function, funcname(function)

    def __call__(self, /, *args: Any, **shared: Any) -> Any:
        return self.wrapper(self.function, *args, **shared)


def _addressed(audience: Audience, function: Callable[..., Any], /, *args: Any, **shared: Any) -> Any:
    with addressing(audience):
        return function(*args, **shared)


def _caught(function: Callable[..., Any], /, *args: Any, **shared: Any) -> Any:
    try:
        return function(*args, **shared)
    except InputError as error:
        return InputError(str(error))
