"""Checkpoints: the driver's state and each block's, written now and then.

Blocks go on from what was written, so a lost worker replays no further back than the last checkpoint.
"""

import time
import uuid
from collections.abc import Callable
from typing import Any

import dask

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import load_arrays, save_arrays
from sdcm_dask.runtime.progress import log
from sdcm_dask.runtime.scratch import require_shared
from sdcm_dask.runtime.tasks import Handle, Tasks

LATEST = "checkpoint"
_PREFIX = "blocks-"
_VERSION = 6
_SECONDS = 120
_BYTES_A_SECOND = 250e6  # That each task is expected to write, until a checkpoint has been timed.
_PAUSE = 40  # Times the last one's writing. Reading it back costs as much, which makes 5% of a fit.


def has_checkpoint(folder: str) -> bool:
    return files.exists(f"{folder}/{LATEST}")


class Checkpoints:
    """`signature` names the data and the settings; a checkpoint with another one is refused.

    `size` is roughly the bytes of one.
    """

    def __init__(self, tasks: Tasks, folder: str, signature: dict[str, Any], size: float = 0) -> None:
        self._tasks, self._folder = tasks, folder
        self._signature = {"checkpoint format": _VERSION, **signature}
        self._given_seconds = dask.config.get("sdcm.checkpoint-seconds", None)
        self._saved_at, self._writing_took = time.monotonic(), size / (_BYTES_A_SECOND * tasks.slots)
        self._found = load_arrays(f"{folder}/{LATEST}") if has_checkpoint(folder) else {}
        self.notes: dict[str, Any] = self._found["notes"] if self._found else {}
        """Small results of finished stages, which every checkpoint carries along."""
        for name, value in self._signature.items() if self._found else ():
            if (saved := self._found["signature"].get(name)) != value:
                raise InputError(
                    f"The checkpoint in {folder} is of other data or settings: its {name} is {saved!r}, and "
                    f"this fit's is {value!r}. Run as before, or start afresh: without --resume, or with an "
                    "empty `checkpoint` folder."
                )

    def restore(self, rebuild: Callable[[Any], Any]) -> tuple[Any, list[Handle]] | None:
        """What `save` last wrote. Named tuples come back as lists, of which `rebuild` makes a block's state."""
        if not self._found:
            return None
        log.info("Resuming from the checkpoint in %s.", self._folder)
        return self._found["driver"], self._load(self._found["blocks"], self._found["count"], rebuild)

    def due(self) -> bool:
        if (seconds := self._given_seconds) is None:
            seconds = max(_SECONDS, _PAUSE * self._writing_took)
        return time.monotonic() - self._saved_at >= float(seconds)

    def save(self, driver: Any, states: list[Handle], rebuild: Callable[[Any], Any]) -> list[Handle]:
        """Write a checkpoint, and return the blocks' states as read from it."""
        name, began = _PREFIX + uuid.uuid4().hex[:8], time.monotonic()
        require_shared(self._tasks, f"{self._folder}/{name}")
        self._tasks.run("write-checkpoint", save_arrays, states, self._paths(name, len(states)))
        saved = {"signature": self._signature, "notes": self.notes, "driver": driver}
        save_arrays(saved | {"blocks": name, "count": len(states)}, f"{self._folder}/{LATEST}")
        self._remove_blocks(keep=name)
        self._saved_at, self._writing_took = time.monotonic(), time.monotonic() - began
        return self._load(name, len(states), rebuild)

    def clear(self) -> None:
        """Remove what checkpoints wrote, and nothing else."""
        files.remove(f"{self._folder}/{LATEST}")
        self._remove_blocks()

    def _paths(self, name: str, count: int) -> list[str]:
        return [f"{self._folder}/{name}/{block}" for block in range(count)]

    def _load(self, name: str, count: int, rebuild: Callable[[Any], Any]) -> list[Handle]:
        return self._tasks.map("read-checkpoint", _read, self._paths(name, count), rebuild=rebuild)

    def _remove_blocks(self, keep: str = "") -> None:
        for name in files.names(self._folder):
            if name.startswith(_PREFIX) and len(name) == len(_PREFIX) + 8 and name != keep:
                files.remove(f"{self._folder}/{name}")


def _read(path: str, rebuild: Callable[[Any], Any]) -> Any:
    return rebuild(load_arrays(path))
