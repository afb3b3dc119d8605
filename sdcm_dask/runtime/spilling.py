"""Keep a worker within its memory by writing the large arrays of its results to disk, each at most once.

Dask spills a whole result, and writes it again whenever it has been read back. Here the arrays that were used least
recently go to files and stay there. A task maps those that it is given, and reads only the pages that it touches.
A result that passes an array on refers to the same file. Arrays that Dask sent or spilled join the others.
"""

import os
import queue
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import dask
import numpy as np
import psutil
import pyarrow as pa
from dask.utils import parse_bytes

WORKER_BASE = 350e6
"""Bytes that a worker holds before any data: Python, the libraries and compiled kernels."""

_SHARE = 0.4  # Of a worker's limit beyond its base, for results.
_RESIDENT = 0.6  # Of its limit, for the whole process as a task starts. By default Dask spills at 0.7.
_CEILING, _COPIES = 0.68, 2.5  # Below that, room for copies of a task's largest array, such as the next halo.
_SAFETY, _FADING = 1.2, 0.95  # Factors on the memory that a function took: for its peak, and with each call.
_SMALLEST = 1 << 17  # Bytes. Smaller arrays are left to Dask.
_GLANCE = 4096  # Bytes that nearly always show that an array is not all zeros.


def spill_room(memory_limit: float) -> float:
    """The bytes of results that a worker keeps in memory."""
    if (given := dask.config.get("sdcm.results-memory", None)) is not None:
        return float(parse_bytes(given))
    return _SHARE * max(memory_limit - WORKER_BASE, 0)


class _Mapping:
    """A file's bytes, for NumPy. Arrow's mapping, unlike Python's, does not keep the file open."""

    def __init__(self, path: str) -> None:
        with pa.memory_map(path, "r+") as file:
            self._buffer = buffer = file.read_buffer()
        self.__array_interface__ = {
            "data": (buffer.address, False),
            "shape": (buffer.size,),
            "typestr": "|u1",
            "version": 3,
        }


class _Memory:
    """The bytes of one array: in memory at first, and after `spill` in a file that lasts as long as this does."""

    def __init__(self, owner: np.ndarray) -> None:
        self._place: np.ndarray | str = owner.reshape(-1, order="A").view(np.uint8)
        self.size = owner.nbytes

    def open(self) -> np.ndarray:
        place = self._place
        return np.asarray(_Mapping(place)) if isinstance(place, str) else place

    def spill(self, folder: str) -> None:
        os.makedirs(folder, exist_ok=True)
        weakref.finalize(self, _unused_files().put, path := os.path.join(folder, uuid.uuid4().hex))
        content = self.open()
        with open(path, "wb") as file:
            if content[:_GLANCE].any() or content.any():
                file.write(content.data)
            else:  # A solver starts from zeros, which a sparse file holds for nothing.
                file.truncate(self.size)
        self._place = path


@cache
def _unused_files() -> queue.SimpleQueue[str | threading.Event]:
    """A thread deletes these. Results are released in the worker's event loop, which must not wait on the disk."""
    unused = queue.SimpleQueue[str | threading.Event]()
    threading.Thread(target=_remove_each, args=[unused], name="sdcm-remove-arrays", daemon=True).start()
    return unused


def _remove_each(unused: queue.SimpleQueue[str | threading.Event]) -> None:
    while True:
        if isinstance(item := unused.get(), threading.Event):
            item.set()
        else:
            with suppress(OSError):  # Dask removes the worker's folder in the end.
                os.remove(item)


def finish_removing() -> None:
    """Wait until the files of released arrays are gone."""
    _unused_files().put(done := threading.Event())
    done.wait()


class Spillable:
    """Stands for an array in a result. Only the array's own elements travel. Dask sees `size`."""

    def __init__(self, memory: _Memory, array: np.ndarray, size: int) -> None:
        self.memory, self._writeable, self._size = memory, array.flags.writeable, size
        self._layout = {
            "shape": array.shape,
            "dtype": array.dtype,
            "strides": array.strides,
            "offset": array.ctypes.data - _owner(array).ctypes.data,
        }

    def open(self) -> np.ndarray:
        array: np.ndarray = np.ndarray(buffer=self.memory.open(), **self._layout)  # type: ignore[arg-type]
        array.flags.writeable = self._writeable
        return array

    def __sizeof__(self) -> int:
        return self._size

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.open(),)


class _Shelf:
    """A process's arrays that are still in memory, the least recently used first."""

    def __init__(self) -> None:
        self.room = 0.0
        self._arrays: OrderedDict[weakref.ref[_Memory], int] = OrderedDict()
        self._declared: weakref.WeakSet[_Memory] = weakref.WeakSet()
        self._lock = threading.Lock()

    def add(self, memory: _Memory) -> int:
        """Returns the size to tell Dask, which then knows what moving it costs, but never hears enough to spill."""
        with self._lock:
            self._arrays[weakref.ref(memory)] = memory.size
            if sum(one.size for one in self._declared) + memory.size > self.room / 2:
                return 0
            self._declared.add(memory)
            return memory.size

    def use(self, memory: _Memory) -> None:
        with self._lock:
            if (key := weakref.ref(memory)) in self._arrays:
                self._arrays.move_to_end(key)

    def shrink(self, beyond: float, folder: str, needed: set[_Memory]) -> None:
        """Spill until the arrays fit the `room`, and at least the bytes by which the process is `beyond` its share.

        The `needed` ones stay.
        """
        with self._lock:
            self._arrays = OrderedDict((key, size) for key, size in self._arrays.items() if key())
            excess, leaving = max(sum(self._arrays.values()) - self.room, beyond), []
            for key in list(self._arrays):
                if excess > 0 and key() not in needed:
                    excess -= self._arrays.pop(key)
                    leaving.append(key)
        for key in leaving:
            if memory := key():
                memory.spill(folder)
        if leaving and beyond > 0:
            pa.system_memory_pool().release_unused()  # The allocator would keep what was freed.


_shelf = _Shelf()
_growth: dict[str, float] = {}
_process = cache(psutil.Process)


def _resident() -> int:
    return int(_process(os.getpid()).memory_info().rss)


def _arrived(array: np.ndarray) -> Any:
    """Left plain, an array would be Dask's to spill, again and again."""
    return TaskArrays().kept(array)


class TaskArrays:
    """Opens the arrays of one task's arguments, and takes charge of those in its results."""

    def __init__(self) -> None:
        self._largest = 0
        self._known: dict[int, tuple[_Memory, np.ndarray]] = {}

    def opened(self, value: Any) -> Any:
        """`value` with arrays in place of each `Spillable` in its tuples and lists."""
        return _replaced(value, Spillable | np.ndarray, self._open)

    @contextmanager
    def room_made(self, worker: Any, name: str) -> Iterator[None]:
        """Spill other arrays before the function `name` runs. After it, arguments would spill on their way out.

        Room is left for what the function took last time, since Dask's own spilling writes every result again.
        """
        limit, by_dask = worker.memory_manager.memory_limit, worker.memory_manager.memory_spill_fraction or 1
        _shelf.room, growth = spill_room(limit), _growth.get(name, 0.0)
        resident = min(
            _RESIDENT * limit, _CEILING * limit - _COPIES * self._largest, by_dask * limit - _SAFETY * growth
        )
        needed = {memory for memory, _ in self._known.values()}
        _shelf.shrink(_resident() - resident, os.path.join(worker.local_directory, "arrays"), needed)
        before = _resident()
        yield
        _growth[name] = max(_resident() - before, _FADING * growth)

    def kept(self, value: Any) -> Any:
        """`value` with a `Spillable` in place of each large array."""
        return _replaced(value, np.ndarray, self._keep)

    def _open(self, given: Spillable | np.ndarray) -> np.ndarray:
        array = given.open() if isinstance(given, Spillable) else given
        if isinstance(given, Spillable):
            _shelf.use(given.memory)
            self._known[id(_owner(array))] = given.memory, _owner(array)
        self._largest = max(self._largest, array.nbytes)
        return array

    def _keep(self, array: np.ndarray) -> np.ndarray | Spillable:
        """Put an array on the shelf, unless it is small, or a view of one that is there."""
        owner, size = _owner(array), 0
        if id(owner) not in self._known:
            plain = type(array) is np.ndarray and not owner.dtype.hasobject and owner.flags.forc
            if not plain or owner.nbytes < _SMALLEST:
                return array
            self._known[id(owner)] = _Memory(owner), owner
            size = _shelf.add(self._known[id(owner)][0])
        return Spillable(self._known[id(owner)][0], array, size) if array.size else array.copy()


def _owner(array: np.ndarray) -> np.ndarray:
    """The array of which this one is a view."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _replaced(value: Any, kind: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, kind):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(_replaced(item, kind, change) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_replaced(item, kind, change) for item in value)
    return value
