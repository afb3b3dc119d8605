"""The JSON file that describes a saved folder, read as a typed record whichever release wrote it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.storage.swaps import LEAVING, REPLACED

Record = TypeVar("Record")


class Format(NamedTuple):
    """One kind of saved folder, at the version that this release writes."""

    name: str
    manifest: str
    version: int
    remedy: str = ""
    """What to tell a user who names some other folder."""
    migrations: Mapping[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
    """For each earlier version, the function that turns its manifest into one of the next version."""
    finish: Callable[[dict[str, Any]], dict[str, Any]] = dict
    """Adds the keys that are written only for users' programs to read."""

    def read(self, folder: str, record: type[Record], **more: Any) -> Record:
        """Read a folder's manifest and migrate it. `more` gives the record's fields that are not saved."""
        try:
            saved = files.read_json(f"{folder}/{self.manifest}")
            if (version := saved["format_version"]) <= self.version:
                for earlier in range(version, self.version):
                    saved = self.migrations[earlier](saved)
                return msgspec.convert(
                    saved | more, record, dec_hook=lambda part, fields: part.from_saved(fields)
                )
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = f" ({error})" if isinstance(error, msgspec.ValidationError) else ""
            remedy = self._after_a_crash(folder) or self.remedy
            raise InputError(
                f"{folder} is not a {self.name}: it has no readable {self.manifest}{cause}. {remedy}"
            ) from None
        raise InputError(
            f"{folder} is a {self.name} of format version {version}, and this release reads up to "
            f"{self.version}. Upgrade sdcm-dask."
        )

    def _after_a_crash(self, folder: str) -> str:
        """Say where the earlier folder is, if a run stopped halfway through replacing it."""
        for aside in (folder + REPLACED, f"{folder}/{REPLACED}", f"{folder}/{LEAVING}"):
            if files.is_local(folder) and files.exists(f"{aside}/{self.manifest}"):
                return (
                    f"A run is replacing it, or was killed while it did, and has put the earlier one in {aside}. "
                    "The next run that writes there restores it."
                )
        return ""

    def write(self, folder: str, record: object) -> None:
        """Write a record or a dict as the folder's manifest. NumPy's numbers become plain ones."""
        saved = msgspec.to_builtins(record, enc_hook=lambda number: number.item())
        files.write_json({"format_version": self.version, **self.finish(saved)}, f"{folder}/{self.manifest}")
