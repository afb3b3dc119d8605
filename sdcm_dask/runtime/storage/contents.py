"""Tell the files that sdcm wrote in a folder from those that someone added, at any depth."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import part_name

MARKER = ".sdcm-unfinished"
_DISPOSABLE = re.compile(
    r"\.DS_Store|Thumbs\.db|\.ipynb_checkpoints|\.sdcm-unfinished|(\..+)?\.sdcm-lock"  # Nobody's work.
    r"|\..+\.[0-9a-f]{32}"  # A draft that `files.writing` did not finish.
    r"|.+_\$folder\$"  # Hadoop's folder marker.
)
_WORKING_SUFFIX = r"(\.(partial|sdcm-replaced|sdcm-[0-9a-f]{12}))+"


class Contents(NamedTuple):
    """All that sdcm writes in one kind of folder."""

    manifest: str
    plain: tuple[str, ...] = ()
    """The names of single files."""
    tables: tuple[str, ...] = ()
    """The subfolders that hold numbered Parquet parts. "" stands for the folder itself."""
    nested: Mapping[str, "Contents"] = {}
    """The subfolders that have a manifest of their own."""
    working: tuple[str, ...] = ()
    """The subfolders that are there only until the folder is finished."""
    pattern: str = ""
    """A regular expression for the names of further single files."""

    def foreign(self, folder: str, *, unfinished: bool = False, spared: Collection[str] = ()) -> list[str]:
        """List what sdcm did not write, by paths within `folder`. The entries in `spared` are passed over.

        Nothing is ours without our manifest, unless the folder is `unfinished`: half written, or half removed.
        """
        return sorted(self._foreign(folder, unfinished, spared))

    def _foreign(self, folder: str, unfinished: bool, spared: Collection[str]) -> Iterator[str]:
        saved = self._read_manifest(folder)
        ours, parts = unfinished or saved is not None, _count_parts(saved)
        for name, is_folder in _entries(folder).items():
            if name in spared or (unfinished and self._is_working(name)):
                continue
            path = f"{folder}/{name}"
            if not is_folder:
                known = name in (self.manifest, *self.plain) or ("" in self.tables and _is_part(name, parts))
                if not (ours and (known or re.fullmatch(self.pattern, name))):
                    yield name
            elif ours and name in self.nested:
                yield from (f"{name}/{one}" for one in self.nested[name].foreign(path, unfinished=unfinished))
            elif ours and name in self.tables:
                for part, deeper in _entries(path).items():
                    if deeper or not _is_part(part, parts):
                        yield f"{name}/{part}"
            elif files.is_local(path) or _holds_a_file(path):  # A remote empty folder may be a marker.
                yield name

    def _is_working(self, name: str) -> bool:
        return name in self.working or any(re.fullmatch(one + _WORKING_SUFFIX, name) for one in self.nested)

    def _read_manifest(self, folder: str) -> dict[str, Any] | None:
        try:
            saved = files.read_json(f"{folder}/{self.manifest}")
        except (OSError, ValueError):
            return None
        return saved if isinstance(saved, dict) and "format_version" in saved else None


def _entries(folder: str) -> dict[str, bool]:
    return {name: kind for name, kind in files.entries(folder).items() if not _DISPOSABLE.fullmatch(name)}


def _holds_a_file(folder: str) -> bool:
    return any(not deeper or _holds_a_file(f"{folder}/{name}") for name, deeper in _entries(folder).items())


def _count_parts(manifest: dict[str, Any] | None) -> int | None:
    """How many parts each table has, if the manifest says."""
    blocks = (manifest or {}).get("blocks")
    return len(blocks) if isinstance(blocks, list) else blocks if isinstance(blocks, int) else None


def _is_part(name: str, count: int | None) -> bool:
    match = re.fullmatch(r"part-(\d+)\.parquet", name)
    if match is None or name != part_name(int(match[1])):
        return False
    return count is None or int(match[1]) < count
