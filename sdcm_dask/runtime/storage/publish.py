"""Write an output folder so that a failure leaves the earlier one as it was."""

import os
import signal
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from filelock import FileLock, Timeout

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.storage.contents import MARKER, Contents
from sdcm_dask.runtime.storage.swaps import choose_swap, require_removable

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_published: ContextVar[list[str]] = ContextVar("published")


@contextmanager
def publishing(
    path: str,
    contents: Contents,
    *,
    resume: bool = False,
    worth_keeping: Callable[[str], bool] = lambda _: False,
    spared: Collection[str] = (),
) -> Iterator[str]:
    """Yield a folder to write in, which becomes `path` when the block ends without an error.

    The caller writes the manifest last. An existing `path` is replaced only if it holds nothing but `contents`
    and the `spared` entries, which the caller carries over. After a failure the folder is deleted unless
    `worth_keeping(folder)`; a call with `resume` then continues in it.
    """
    if files.is_file(path):
        raise InputError(f"{path} is a file, and the output is a folder. Choose another path.")
    publish = _by_swapping if files.is_local(path) else _in_place
    with publish(path, contents, resume, worth_keeping, spared) as folder:
        yield folder


@contextmanager
def noting_publications() -> Iterator[list[str]]:
    """Yield a list that gets each path that is published during the block."""
    token = _published.set(paths := list[str]())
    try:
        yield paths
    finally:
        _published.reset(token)


def note_published(path: str) -> None:
    _published.get([]).append(path)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, SIGTERM and SIGHUP until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: handler for number in _STOP_SIGNALS if (handler := signal.getsignal(number)) is not None
    }
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: received.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in received[:1]:
            signal.raise_signal(number)


@contextmanager
def _by_swapping(
    path: str, contents: Contents, resume: bool, worth_keeping: Callable[[str], bool], spared: Collection[str]
) -> Iterator[str]:
    swap = choose_swap(os.path.realpath(path), contents)
    work = swap.work
    with _locked(swap.lock, path):
        swap.recover()
        _require_replaceable(swap.path, contents, spared, swap.untouched)
        require_removable(swap.path, swap.untouched)
        _require_own_work(work, contents)
        try:
            swap.make_work_folder()
            files.write_text("", f"{work}/{MARKER}")
            if not resume:
                _clear(work, keep=[MARKER])
            yield work
        except BaseException:
            if not worth_keeping(work):
                files.remove(work)
            raise
        try:
            _require_replaceable(swap.path, contents, spared, swap.untouched)
        except InputError as error:
            raise InputError(f"{error} The new result is in {work}.") from None
        with uninterrupted():
            try:
                swap.swap()
            finally:
                files.remove(work)
                if swap.done:
                    note_published(path)
                    files.remove(f"{swap.path}/{MARKER}")


@contextmanager
def _in_place(
    path: str, contents: Contents, resume: bool, worth_keeping: Callable[[str], bool], spared: Collection[str]
) -> Iterator[str]:
    if contents.manifest in files.names(path):
        raise InputError(
            f"{path} holds a finished result, which a remote file system cannot replace safely. "
            "Choose a new path, or delete that one."
        )
    _require_own_work(path, contents, spared)
    files.write_text("", f"{path}/{MARKER}")
    if not resume:
        _clear(path, keep=[MARKER, *spared])
    try:
        yield path
    except BaseException:
        if not worth_keeping(path):
            added = [name.split("/")[0] for name in contents.foreign(path, unfinished=True)]
            _clear(path, keep=[*spared, *added])
        raise
    note_published(path)
    files.remove(f"{path}/{MARKER}")


@contextmanager
def _locked(lock_path: str, path: str) -> Iterator[None]:
    """Keep other runs out until the block or the process ends. The lock's file is in no folder that is renamed."""
    os.makedirs(os.path.dirname(lock_path), exist_ok=True)
    try:
        lock = FileLock(lock_path, timeout=0).acquire()
    except Timeout:
        raise InputError(f"Another run is writing {path}. Wait for it, or choose another path.") from None
    with lock:
        try:
            yield
        finally:
            with suppress(OSError):  # Windows refuses, and there the release deletes it.
                os.remove(lock_path)


def _clear(folder: str, keep: Collection[str]) -> None:
    for name in files.names(folder):
        if name not in keep:
            files.remove(f"{folder}/{name}")


def _require_replaceable(
    path: str, contents: Contents, spared: Collection[str], untouched: Collection[str]
) -> None:
    """Raise `InputError` if replacing `path` would delete files that we did not write."""
    foreign = contents.foreign(path, spared=[*spared, *untouched])
    for name in contents.nested.keys() & spared:  # The caller carries over only what is ours.
        if not os.path.islink(f"{path}/{name}"):
            foreign += [f"{name}/{one}" for one in contents.nested[name].foreign(f"{path}/{name}")]
    _refuse_foreign(path, foreign)


def _require_own_work(work: str, contents: Contents, spared: Collection[str] = ()) -> None:
    """Raise `InputError` unless a working folder is empty, or holds only what an interrupted run left."""
    unfinished = MARKER in files.names(work)
    if unfinished or not files.is_local(work):
        _refuse_foreign(work, contents.foreign(work, unfinished=unfinished, spared=spared))
    else:  # Even a whole result of ours is someone's own under this name.
        _refuse_foreign(work, Contents("").foreign(work))


def _refuse_foreign(path: str, foreign: list[str]) -> None:
    if foreign:
        raise InputError(
            f"{path} holds files that sdcm did not write there, such as {foreign[0]!r}, so it will not "
            "be replaced. Move them, or choose another path."
        )
