"""Write an output folder so that a failure leaves the earlier one as it was."""

import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

from filelock import FileLock, Timeout

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files

MARKER = ".sdcm-unfinished"
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", ".ipynb_checkpoints"}


@contextmanager
def publishing(
    path: str,
    manifest: str,
    contents: Collection[str],
    *,
    resume: bool = False,
    worth_keeping: Callable[[str], bool] = lambda _: False,
    spared: Collection[str] = (),
) -> Iterator[str]:
    """Yield a folder to write in, which becomes `path` when the block ends without an error.

    The caller writes the file named `manifest` last. An existing `path` is replaced only if it holds our
    manifest and nothing but `contents`, or only `spared` entries, which the caller carries over. After a
    failure the folder is deleted unless `worth_keeping(folder)`; a call with `resume` then continues in it.
    """
    if swap := files.is_local(path):
        path = os.path.realpath(path)
    work = f"{path}.partial" if swap else path
    if swap:
        _finish_interrupted_swap(path, manifest, contents)
        _require_replaceable(path, manifest, contents, spared)
    elif manifest in files.names(path):
        raise InputError(
            f"{path} holds a finished result, which an object store cannot replace safely. "
            "Choose a new path, or delete that one."
        )
    found = set(files.names(work))
    if found - set(() if swap else spared) and MARKER not in found:
        raise InputError(f"{work} holds files that sdcm did not write. Move them, or choose another path.")
    with _locked(work):
        if not resume:
            _clear(work, keep={MARKER, *(() if swap else spared)})
        try:
            yield work
        except BaseException:
            if not worth_keeping(work):
                _clear(work, keep=() if swap else spared)
                if swap:
                    os.rmdir(work)
            raise
        if swap:
            _require_replaceable(path, manifest, contents, spared)
            _swap(work, path)
        files.remove(f"{path}/{MARKER}")


@contextmanager
def _locked(work: str) -> Iterator[None]:
    """Mark a folder as unfinished and, on a local disk, lock it until the block or the process ends."""
    if not files.is_local(work):
        files.write_text("", f"{work}/{MARKER}")
        yield
        return
    os.makedirs(work, exist_ok=True)
    lock = FileLock(f"{work}/{MARKER}", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing {work}. Wait for it, or choose another path.") from None
    try:
        yield
    finally:
        lock.release()
        if os.path.isdir(work) and os.listdir(work):  # Releasing may delete the lock's file.
            open(f"{work}/{MARKER}", "a").close()


def _clear(folder: str, keep: Collection[str]) -> None:
    for name in files.names(folder):
        if name not in keep:
            files.remove(f"{folder}/{name}")


def _require_replaceable(
    path: str, manifest: str, contents: Collection[str], spared: Collection[str]
) -> None:
    """Raise `InputError` if replacing `path` would delete files that we did not write."""
    if os.path.isfile(path):
        raise InputError(f"{path} is a file, and the output is a folder. Choose another path.")
    found = set(files.names(path)) - _SYSTEM_FILES - {MARKER, *spared}
    foreign = found - {manifest, *contents} if _is_our_manifest(f"{path}/{manifest}") else found
    if foreign:
        raise InputError(
            f"{path} holds files that sdcm did not write there, such as {min(foreign)!r}, so it will not "
            "be replaced. Move them, or choose another path."
        )


def _is_our_manifest(path: str) -> bool:
    try:
        return "format_version" in files.read_json(path)
    except (OSError, ValueError, TypeError):
        return False


def _swap(work: str, path: str) -> None:
    with suppress(FileNotFoundError):
        os.rename(path, f"{path}.sdcm-replaced")
    os.rename(work, path)
    shutil.rmtree(f"{path}.sdcm-replaced", ignore_errors=True)


def _finish_interrupted_swap(path: str, manifest: str, contents: Collection[str]) -> None:
    """Recover from a crash during `_swap`: restore the earlier folder, or delete it if it was replaced."""
    earlier = f"{path}.sdcm-replaced"
    if not os.path.exists(earlier):
        return
    if not os.path.exists(path):
        os.rename(earlier, path)
    elif set(os.listdir(earlier)) <= {manifest, MARKER, *contents, *_SYSTEM_FILES}:
        shutil.rmtree(earlier)
