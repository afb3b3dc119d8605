"""The two ways in which a finished folder takes the place of an earlier one on a local disk."""

import ctypes
import errno
import os
import shutil
import stat
import sys
from collections.abc import Collection
from contextlib import suppress

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.storage.contents import Contents

REPLACED = ".sdcm-replaced"
LEAVING = ".sdcm-leaving"
_PARTIAL, _LOCK = ".sdcm-partial", ".sdcm-lock"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


class ContentsSwap:
    """Keeps the folder and replaces what is in it. Its manifest goes first and comes last, so no reader sees a mix."""

    def __init__(self, path: str, contents: Contents) -> None:
        self.path, self._contents = path, contents
        self.work, self.lock = f"{path}/{_PARTIAL}", f"{path}/{_LOCK}"
        self.untouched = (_PARTIAL, _LOCK, "lost+found")
        self.done = False
        self._leaving, self._replaced = f"{path}/{LEAVING}", f"{path}/{REPLACED}"

    def make_work_folder(self) -> None:
        os.makedirs(self.work, exist_ok=True)

    def swap(self) -> None:
        manifest = self._contents.manifest
        _inherit_permissions(self.path, self.work)
        try:
            os.mkdir(self._leaving)
            self._move(self.path, self._leaving, self._ours()[::-1])
            os.rename(self._leaving, self._replaced)
            self._move(self.work, self.path, self._manifest_last(files.names(self.work)))
        finally:
            self.done = not os.path.exists(f"{self.work}/{manifest}")
            self.recover()
        files.remove(self.work)

    def recover(self) -> None:
        """Undo a swap that stopped before the new manifest was in place, or else clear up after it."""
        if os.path.isdir(self._replaced):
            if os.path.exists(f"{self.path}/{self._contents.manifest}"):
                files.remove(self._replaced)
                return
            self.make_work_folder()
            self._move(self.path, self.work, self._ours())
            os.rename(self._replaced, self._leaving)
        if os.path.isdir(self._leaving):
            self._move(self._leaving, self.path, self._manifest_last(files.names(self._leaving)))
            os.rmdir(self._leaving)

    def _ours(self) -> list[str]:
        """The entries that belong to a result, with the manifest last."""
        others = {*self.untouched, LEAVING, REPLACED}
        others |= {
            one.split("/")[0] for one in self._contents.foreign(self.path, unfinished=True, spared=others)
        }
        return self._manifest_last([name for name in files.names(self.path) if name not in others])

    def _manifest_last(self, names: list[str]) -> list[str]:
        return sorted(names, key=lambda name: name == self._contents.manifest)

    @staticmethod
    def _move(source: str, target: str, names: list[str]) -> None:
        for name in names:
            os.rename(f"{source}/{name}", f"{target}/{name}")


class FolderSwap:
    """Renames a folder that was written beside the earlier one, and gives it that one's mode and group."""

    def __init__(self, path: str, contents: Contents) -> None:
        self.path, self._contents = path, contents
        parent, name = os.path.split(path)
        self.work, self.lock = f"{path}.partial", f"{parent}/.{name}{_LOCK}"
        self.untouched: tuple[str, ...] = ()
        self.done = False
        self._aside = path + REPLACED

    def make_work_folder(self) -> None:
        os.makedirs(self.work, exist_ok=True)
        if os.path.isdir(self.path):  # From the start, so that private results are never open to others.
            _copy_permissions(self.path, self.work)

    def swap(self) -> None:
        if os.path.isdir(self.path):
            _copy_permissions(self.path, self.work)
            _inherit_permissions(self.path, self.work)
        new = os.stat(self.work)
        try:
            self._rename()
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.EXDEV) or not os.path.isdir(self.path):
                raise
            self._swap_contents()  # A bind mount shows itself only now.
        finally:
            self.done |= os.path.exists(self.path) and os.path.samestat(new, os.stat(self.path))
            self._clear_up()

    def recover(self) -> None:
        """Restore the earlier folder after a crash between two renames, or delete it if it was replaced."""
        self._clear_up()
        if os.path.lexists(self._aside):
            raise InputError(
                f"{self._aside} is left from an earlier run, and could not be removed or holds files that sdcm "
                "did not write. Move it, or choose another path."
            )

    def _rename(self) -> None:
        if not os.path.exists(self.path):
            os.rename(self.work, self.path)
            return
        # The earlier folder must end up under the name that `recover` looks for.
        os.rename(self.work, self._aside)
        if exchange(self._aside, self.path):
            return
        os.rename(self._aside, self.work)
        os.rename(self.path, self._aside)
        os.rename(self.work, self.path)

    def _swap_contents(self) -> None:
        inner = ContentsSwap(self.path, self._contents)
        try:
            shutil.copytree(self.work, inner.work)
            inner.swap()
        finally:
            self.done = inner.done
            files.remove(inner.work)
        files.remove(self.work)

    def _clear_up(self) -> None:
        if not os.path.isdir(self._aside):
            return
        if not os.path.exists(self.path):
            os.rename(self._aside, self.path)
        elif not self._contents.foreign(self._aside, unfinished=True):
            shutil.rmtree(self._aside, ignore_errors=True)


def choose_swap(path: str, contents: Contents) -> FolderSwap | ContentsSwap:
    """Rename the whole folder where that works and changes nothing for its users."""
    if not os.path.isdir(path):
        return FolderSwap(path, contents)
    _require_writable(path)
    here = _working_directory()
    if here.startswith(path + os.sep):
        raise InputError(
            f"{path} holds the working directory {here}, which replacing it would delete. Run from another "
            "folder, or choose another path."
        )
    begun = any(os.path.isdir(f"{path}/{name}") for name in (_PARTIAL, LEAVING, REPLACED))
    stays = begun or here == path or os.path.ismount(path) or not _can_be_recreated(path)
    return (ContentsSwap if stays else FolderSwap)(path, contents)


def require_removable(path: str, untouched: Collection[str]) -> None:
    """Raise `InputError` if a folder within `path` could not make way for a new one."""
    for name, is_folder in files.entries(path).items():
        if is_folder and name not in untouched:
            if os.path.ismount(inner := f"{path}/{name}"):
                raise InputError(f"{inner} is a mount point, which cannot be replaced. Choose another path.")
            _require_writable(inner)
            require_removable(inner, ())


def _require_writable(folder: str) -> None:
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder} cannot be written. Change its permissions, or choose another path.")


def _inherit_permissions(earlier: str, new: str) -> None:
    """Give everything within `new` the permissions of what it replaces."""
    before = files.entries(earlier)
    for name, is_folder in files.entries(new).items():
        old, path = f"{earlier}/{name}", f"{new}/{name}"
        if before.get(name) != is_folder or os.path.islink(old):
            continue
        if is_folder:
            _inherit_permissions(old, path)
        elif _access(old) == _access(path):
            continue
        elif os.stat(path).st_nlink > 1:  # Its other names belong to other results, which must not change.
            with files.reading(path) as shared, files.writing(path) as own:
                shutil.copyfileobj(shared, own)
        _copy_permissions(old, path)


def _access(path: str) -> tuple[int, int]:
    return (found := os.stat(path)).st_mode, found.st_gid


def _copy_permissions(source: str, target: str) -> None:
    """Copy the group, the mode and any access control list. Some network disks have none of them."""
    with suppress(OSError):
        if (group := os.stat(source).st_gid) != os.stat(target).st_gid:
            os.chown(target, -1, group)
    with suppress(OSError):
        shutil.copystat(source, target)
        os.utime(target)


def exchange(first: str, second: str) -> bool:
    """Give two folders each other's names in one step. Returns False where the system or the disk cannot."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second)
    return rename is not None and rename(*paths, _RENAME_EXCHANGE) == 0


def _working_directory() -> str:
    try:
        return os.path.realpath(os.getcwd())
    except FileNotFoundError:
        return ""


def _can_be_recreated(path: str) -> bool:
    """Whether this user can make a folder beside `path` with the same owner and group."""
    found, parent = os.stat(path), os.path.dirname(path)
    if not os.access(parent, os.W_OK):
        return False
    if not hasattr(os, "geteuid"):
        return True
    groups = {os.getegid(), *os.getgroups()}
    if os.stat(parent).st_mode & stat.S_ISGID:
        groups.add(os.stat(parent).st_gid)
    return found.st_uid == os.geteuid() and found.st_gid in groups
