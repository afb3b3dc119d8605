"""Release tasks that wait for a dead worker, which Dask would leave waiting."""

from typing import Any
from weakref import WeakKeyDictionary

from sdcm_dask.runtime.progress import log

can_release: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def _release_stranded(dask_scheduler: Any) -> None:
    """A task that found no worker running waits for the one that it prefers, even if that one is dead."""
    stranded = {task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions}
    dask_scheduler.transitions(stranded, "sdcm-release-stranded")


def try_to_release(client: Any) -> None:
    """Run `_release_stranded`, which has no public counterpart, and record whether the scheduler allows it."""
    try:
        client.run_on_scheduler(_release_stranded)
    except Exception as error:
        if can_release.get(client, True):
            log.info("Dask will place the blocks, since the scheduler refused a call (%r).", error)
        can_release[client] = False
    else:
        can_release[client] = True


def may_prefer_workers(client: Any) -> bool:
    """A task that prefers no worker is never stranded, so tasks prefer one only if they can be released."""
    if client not in can_release:
        try_to_release(client)
    return can_release[client]
