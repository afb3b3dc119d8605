"""Progress: a live line in a terminal or a notebook, log lines elsewhere."""

import logging
import sys
import threading
import time
from importlib import import_module
from typing import Any

from tqdm import tqdm

log = logging.getLogger("sdcm_dask")

_LOG_SECONDS = 5.0


class _CellLine:
    """A line of notebook output that each write replaces. Writing to standard error would leave a red strip."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._shown = import_module("IPython.display").display({"text/plain": ""}, raw=True, display_id=True)

    def write(self, text: str) -> None:
        if text:
            self._shown.update({"text/plain": text.strip()}, raw=True)

    def flush(self) -> None:
        """Nothing is held back."""


def _live_line() -> Any:
    """Return a stream on which a bar can be redrawn, or None outside a terminal, notebook or main thread."""
    if threading.current_thread() is not threading.main_thread():
        return None
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return _CellLine()
    return sys.stderr if sys.stderr.isatty() else None


class Progress:
    """Shows the steps of one job as a bar or as log lines. Without a title it shows nothing.

    Updates are rate-limited, unless `every_step` is set.
    """

    def __init__(self, title: str | None, total: int | None = None, *, every_step: bool = False) -> None:
        self._title = title
        self._pause = 0.0 if every_step else _LOG_SECONDS
        self._logged_at = -float("inf")
        self._bar = None
        if title and (line := _live_line()):
            layout = "{desc}: {bar:20} {n}/{total}" if total else "{desc}: step {n}"
            self._bar = tqdm(
                desc=title,
                total=total,
                file=line,
                position=0 if isinstance(line, _CellLine) else None,
                bar_format=layout + " [{elapsed}{postfix}]",
                leave=False,
                miniters=1,
                mininterval=0 if every_step else 0.1,
            )

    def step(self, status: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()
        elif self._title and time.monotonic() - self._logged_at >= self._pause:
            self._logged_at = time.monotonic()
            log.info("%s: %s", self._title, status)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
