"""The output folder: a folder for each run, the `latest` pointer, and retention.

A run writes only in its own folder, and nothing points there until it has passed. On a local disk a lock
admits one run at a time. An object store has no locks, so there the pointer only moves forward and
retention spares the runs of the last day, which may still be going.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from sdcm_dask.errors import InputError
from sdcm_dask.graph.links.accounts import LINKS_CONTENTS
from sdcm_dask.results.result import CONTENTS as MODEL_CONTENTS
from sdcm_dask.results.result import REPORT
from sdcm_dask.runtime import files
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.publish import note_published, uninterrupted

FORMAT_VERSION = 1
RECORD = "run.json"

_REMEDY = "Restore it, or delete the pointer `latest` to start again without a last run."
_FORMAT = Format("nightly run", RECORD, FORMAT_VERSION, _REMEDY)
_NAME_FORMAT = "%Y%m%d-%H%M%S-%f"
_NAME = re.compile(r"\d{8}-\d{6}-\d{6}")
_CONTENTS = Contents(
    RECORD,
    (
        *(f"{name}.{form}" for name in ("review", "cases", "communities") for form in ("csv", "parquet")),
        REPORT,
    ),
    nested={"edges": LINKS_CONTENTS, "model": MODEL_CONTENTS},
)
_LONGEST_RUN = timedelta(days=1)


class Run(NamedTuple):
    """A run's folder, and what its `run.json` holds."""

    path: str
    record: dict[str, Any]

    @property
    def name(self) -> str:
        return str(self.record["run"])

    def write_record(self) -> None:
        _FORMAT.write(self.path, self.record)


def open_run(path: str) -> Run:
    return Run(path, _FORMAT.read(path, dict))


@contextmanager
def claimed(out: str) -> Iterator[None]:
    """Lock a local output folder against other runs, until the block or the process ends."""
    if not files.is_local(out):
        yield
        return
    try:
        os.makedirs(f"{out}/runs", exist_ok=True)
        lock = FileLock(f"{out}/.lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"Another run is writing {out}. Wait for it to end, or set another `out`.") from None
    except OSError as error:
        raise InputError(
            f"{out} cannot be written ({error.strerror}). Set `out` to another folder."
        ) from None
    with lock:
        yield


def start_run(out: str) -> Run:
    """Create a run's folder, named by the time, with a record that marks it unfinished."""
    now = datetime.now(UTC)
    name = now.strftime(_NAME_FORMAT)
    started = now.isoformat(timespec="seconds")
    run = Run(
        f"{out}/runs/{name}",
        {"format_version": FORMAT_VERSION, "run": name, "status": "unfinished", "started": started},
    )
    run.write_record()
    return run


def latest_run(out: str) -> Run | None:
    """Return the run that `latest` points to, or None if none has been published."""
    name = _latest_name(out)
    return open_run(f"{out}/runs/{name}") if name else None


def kept_runs(out: str) -> list[Run]:
    """The runs that have ended and are still there, the oldest first."""
    paths = {name: f"{out}/runs/{name}" for name in files.names(f"{out}/runs") if _NAME.fullmatch(name)}
    return [
        open_run(path)
        for name, path in paths.items()
        if _status_if_ours(path, name) not in ("", "unfinished")
    ]


def _latest_name(out: str) -> str | None:
    pointer = f"{out}/latest"
    if os.path.islink(pointer):
        target = os.path.relpath(os.path.realpath(pointer), os.path.realpath(out))
    elif not files.exists(pointer):
        return None
    elif files.is_file(pointer):
        with files.reading(pointer) as file:
            target = file.read(100).decode(errors="replace").strip()
    else:
        target = ""
    folder, name = os.path.split(target)
    if folder != "runs" or not _NAME.fullmatch(name):
        raise InputError(f"{pointer} is not a pointer to one of {out}/runs. Move it, or set another `out`.")
    return name


def point_latest(out: str, run: Run) -> None:
    """Point `latest` at a run atomically: by a symbolic link if possible, else by a file with its path."""
    target = f"runs/{run.name}"
    if files.is_local(out):
        draft = f"{out}/.latest"
        files.remove(draft)
        try:
            os.symlink(target, draft, target_is_directory=True)
        except OSError:
            files.write_text(f"{target}\n", draft)
        with uninterrupted():
            os.replace(draft, f"{out}/latest")
            note_published(f"{out}/latest")
    elif (newest := _latest_name(out) or "") > run.name:
        log.info("The later run %s was published meanwhile, and stays current.", newest)
    else:
        with uninterrupted():
            files.write_text(f"{target}\n", f"{out}/latest")
            note_published(f"{out}/latest")


def prune(out: str, keep: int) -> None:
    """Keep the newest `keep` runs of each outcome, so that no failure or backfill pushes out a good run."""
    current = _latest_name(out)
    recent = (datetime.now(UTC) - _LONGEST_RUN).strftime(_NAME_FORMAT)
    room = {"passed": keep, "backfill": keep, "failed": keep, "crashed": keep, "unfinished": 0}
    for name in reversed(files.names(f"{out}/runs")):
        path = f"{out}/runs/{name}"
        if not _NAME.fullmatch(name) or (status := _status_if_ours(path, name)) not in room:
            continue
        if status == "passed" and open_run(path).record.get("backfill"):
            status = "backfill"
        room[status] -= 1
        if room[status] < 0 and name != current and (files.is_local(out) or name < recent):
            try:
                _remove_run(path)
            except OSError as error:
                log.warning("The old run %s could not be removed: %s", path, error)


def _status_if_ours(path: str, name: str) -> str:
    """Return a run's status, or "" for a folder that we did not make or that a newer release made."""
    if os.path.islink(path) or files.is_file(path):
        return ""
    if all(entry.startswith(f".{RECORD}.") for entry in files.names(path)):
        return "unfinished"  # Killed before its first record, or at the end of its removal.
    try:
        record = open_run(path).record
    except InputError:
        return ""
    return str(record.get("status")) if record.get("run") == name else ""


def _remove_run(path: str) -> None:
    if added := _CONTENTS.foreign(path, unfinished=True):
        log.info("Keeping the old run %s: someone added %r to it.", path, added[0])
        return
    # The record goes last, so that a removal can resume.
    for entry in sorted(files.names(path), key=lambda entry: entry == RECORD):
        files.remove(f"{path}/{entry}")
    files.remove(path)
