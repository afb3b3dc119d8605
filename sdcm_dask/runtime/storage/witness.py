"""Notice that a folder was replaced or removed while something still reads it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files


class Witness(NamedTuple):
    """A file that vouches for its folder: it is there, and the JSON field `key`, if one is named, is `expected`.

    On a disk or on S3 a check only looks at the file's metadata, so tasks can afford one for each file they read.
    """

    path: str
    complaint: str
    key: str | None = None
    expected: str | None = None

    def holds(self) -> bool:
        return self._version() is not None

    def check(self) -> None:
        if not self.holds():
            raise InputError(self.complaint)

    @contextmanager
    def watching(self, *, rewritten_ok: bool = False) -> Iterator[None]:
        """Raise `InputError` if the folder is replaced during the block, in place of any error that this causes.

        A folder that was written again as it was may have been another in between, so that counts too. A block
        whose every read is checked by itself can allow it with `rewritten_ok`.
        """
        if (before := self._version()) is None:
            raise InputError(self.complaint)

        def check_again() -> None:
            if not (self.holds() if rewritten_ok else files.version(self.path) == before):
                raise InputError(self.complaint) from None

        try:
            yield
        except Exception:
            check_again()
            raise
        check_again()

    def _version(self) -> str | None:
        """The file's version, or None if it does not vouch for the folder."""
        if (version := files.version(self.path)) is None or self.key is None:
            return version
        try:
            return version if _read_field(self.path, version, self.key) == self.expected else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None


@lru_cache(maxsize=256)
def _read_field(path: str, version: str, key: str) -> object:
    saved = files.read_json(path)
    if files.version(path) != version:
        raise FileNotFoundError(path)  # What was read must not be remembered under the earlier version.
    return saved[key]
