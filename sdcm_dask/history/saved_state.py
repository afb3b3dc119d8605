"""The ledgers on disk, with what is still to be applied to them: the events of the last instant, and labels to come.

Beside the books' ledgers, that of `IDS` has a row for each event, by which a label finds its event's values.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import STATE, STATE_CONTENTS, Store
from sdcm_dask.history.blocks import LabelTimes, read_events
from sdcm_dask.history.books import Events
from sdcm_dask.history.ledger import SavedLedger, shard_of, spread_rows, write_shard
from sdcm_dask.kernels.history import EVENT_WIDTH, IS_PRESUMED, TOUCHED, VERDICT, VERDICT_TIME
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.batches import as_arrays, as_batch, mapped_batch, write_batches
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.tasks import Tasks

Array = np.ndarray

IDS = "ids"
_FORMAT = Format("state of a scorer", STATE_CONTENTS.manifest, 1, "Give a folder that `scorer.save` wrote.")
_WAITING, _QUEUE = "waiting.arrow", "queue.arrow"
SHARD_BYTES = 200e6


class QueuedLabels(NamedTuple):
    """Labels by the keys of their events' ids. `sign` is 1 or -1."""

    time: Array
    id: Array
    sign: Array
    presumed: Array

    @classmethod
    def of(cls, times: Array, ids: Array, signs: Array | int, presumed: bool = False) -> "QueuedLabels":
        return cls(times, ids, np.full(len(ids), signs, np.int8), np.full(len(ids), presumed))

    def take(self, rows: Array | slice) -> "QueuedLabels":
        return QueuedLabels(*(values[rows] for values in self))

    @classmethod
    def merged(cls, parts: Iterable["QueuedLabels"]) -> "QueuedLabels":
        """In the order of time. Within an instant, a label comes before a presumption, and else as it was given."""
        labels = cls(*map(np.concatenate, zip(NO_LABELS, *parts, strict=True)))
        return labels.take(np.lexsort((labels.presumed, labels.time)))


NO_LABELS = QueuedLabels.of(np.empty(0), np.empty(0, np.uint64), 1)


class StateRecord(msgspec.Struct, frozen=True):
    """The ledgers hold all that came before the `clock`. `shards` has the number of files of each."""

    clock: float
    shards: dict[str, int]


class SavedState(NamedTuple):
    clock: float
    ledgers: dict[str, SavedLedger]
    waiting: Events
    queue: QueuedLabels


def shard_paths(folder: str, ledger: str, shards: int) -> list[str]:
    return [f"{folder}/{ledger}-{shard}.arrow" for shard in range(shards)]


def finish_state(folder: str, record: StateRecord, waiting: Events, queue: QueuedLabels) -> None:
    """Complete a folder that has the ledgers' shards."""
    write_batches([as_batch(waiting._asdict())], f"{folder}/{_WAITING}")
    write_batches([as_batch(queue._asdict())], f"{folder}/{_QUEUE}")
    _FORMAT.write(folder, record)


def read_state(folder: str) -> SavedState:
    record = _FORMAT.read(folder, StateRecord)
    try:
        ledgers = {
            name: SavedLedger(shard_paths(folder, name, count)) for name, count in record.shards.items()
        }
        waiting, queue = (as_arrays(mapped_batch(f"{folder}/{name}")) for name in (_WAITING, _QUEUE))
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"A file in {folder} is missing or damaged ({error}). Restore it, or fit again."
        ) from None
    waiting["keys"] = waiting["keys"].astype(np.uint64)
    return SavedState(record.clock, ledgers, Events(**waiting), QueuedLabels(**queue))


def write_merged(saved: SavedLedger, keys: Array, rows: Array, since: float, folder: str, name: str) -> int:
    """Write a saved ledger with the `rows` of these sorted `keys`, without what was last touched before `since`.

    Returns the number of shards.
    """
    paths = shard_paths(folder, name, len(saved.shards))
    bounds = np.searchsorted(shard_of(keys, len(paths)), np.arange(len(paths) + 1))
    for (old_keys, old_rows), path, (start, stop) in zip(saved.shards, paths, pairwise(bounds), strict=True):
        merged, first = np.unique(np.append(keys[start:stop], old_keys), return_index=True)
        found = np.vstack([rows[start:stop], old_rows])
        kept = found[first, TOUCHED] >= since
        write_shard(merged[kept], found[first[kept]], path)
    return len(paths)


def id_rows(events: Events) -> Array:
    """The events' rows in the ledger of ids, before any label."""
    rows = np.zeros((len(events.time), EVENT_WIDTH + events.keys.shape[1]))
    rows[:, TOUCHED] = events.time
    rows.view(np.uint64)[:, EVENT_WIDTH:] = events.keys
    return rows


def write_state(tasks: Tasks, store: Store, shards: dict[str, int], scratch: str) -> None:
    """Complete the state of a store, whose scans have written so many `shards` of each ledger."""
    assert store.recipe.timing and store.recipe.history
    folder = f"{store.path}/{STATE}"
    count = math.ceil(store.nodes * 8 * (1 + EVENT_WIDTH + len(store.recipe.history.roles)) / SHARD_BYTES)
    spread = shuffle_by(tasks, "spread-ids", _spread_ids, count, f"{scratch}/ids", store.numbers, store=store)
    tasks.run("write-ids", _write_ids, spread.buckets, shard_paths(folder, IDS, count))
    files.remove(f"{scratch}/ids")
    record = StateRecord(store.recipe.timing.as_of, shards | {IDS: count})
    finish_state(
        folder, record, spread.results[-1][0], QueuedLabels.merged(queue for _, queue in spread.results)
    )


def _spread_ids(out: Buckets, block: int, store: Store) -> tuple[Events, QueuedLabels]:
    """Returns the block's events of the store's very moment, and the labels that do not come before that."""
    assert store.recipe.timing and store.recipe.history
    clock = store.recipe.timing.as_of
    events, labels = read_events(store, block, store.recipe.history, clock), LabelTimes.of(store, block)
    rows, queued = id_rows(events), []
    for times, sign, presumed in (
        (labels.presumed, -1, True),
        (labels.negative, -1, False),
        (labels.positive, 1, False),
    ):
        came, to_come = times < clock, (times >= clock) & np.isfinite(times)
        changes = came & (rows[:, VERDICT] != sign)
        rows[changes, VERDICT], rows[changes, VERDICT_TIME] = sign, times[changes]
        rows[came, IS_PRESUMED] = presumed
        queued.append(QueuedLabels.of(times[to_come], events.id[to_come], sign, presumed))
    spread_rows(out, {"key": events.id, "row": rows})
    waiting = events.take(~events.adds)
    return waiting._replace(adds=np.ones(len(waiting.time), bool)), QueuedLabels.merged(queued)


def _write_ids(bucket: Bucket, path: str) -> None:
    keys, rows = map(
        np.concatenate, zip(*(as_arrays(piece).values() for piece in bucket.pieces()), strict=True)
    )
    order = np.argsort(keys)
    write_shard(keys[order], rows[order], path)
