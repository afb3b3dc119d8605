"""Keep a temporary folder while a cluster may still run tasks that read it.

`persist` gives a frame of futures, which no longer refers to the frame that it was made from. Its tasks run later,
and run again if a worker dies.
"""

import sys
import threading
import time
import weakref
from typing import Any

from sdcm_dask.runtime.scratch import Scratch

_POLL_SECONDS = 0.25

_running: dict["Loan", weakref.WeakSet] = {}
_lock = threading.Lock()


class Loan:
    """A frame's hold on a temporary folder, which outlasts its `reader` once that has been sent somewhere."""

    def __init__(self, owner: Scratch, reader: object) -> None:
        self._owner, self._reader = owner, weakref.ref(reader)
        self._earlier_keys = frozenset(getattr(_client(), "futures", ()))

    def begin(self) -> None:
        """Keep the folder while the current client may need it or, if there is none, until the process ends."""
        if (client := _client()) is None:
            self._owner.keep_until_exit()
            return
        with _lock:
            if not _running:
                threading.Thread(target=_end_loans, name="sdcm-loans", daemon=True).start()
            _running.setdefault(self, weakref.WeakSet()).add(client)

    def is_needed_by(self, client: Any) -> bool:
        """Whether the reader lives, or any future that is younger than it and so may depend on it."""
        if client.status == "closed":
            return False
        if self._reader() is not None or not hasattr(client, "futures"):
            return True
        return not frozenset(client.futures) <= self._earlier_keys


def _client() -> Any:
    """Not `current_client`, which refuses in an event loop: Dask pickles its tasks in the client's own."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _end_loans() -> None:
    remaining = True
    while remaining:
        time.sleep(_POLL_SECONDS)
        with _lock:
            ended = {
                loan: _running.pop(loan)
                for loan in list(_running)
                if not any(map(loan.is_needed_by, _running[loan]))
            }
            remaining = bool(_running)
        ended.clear()  # Deletes the folders, outside the lock.
