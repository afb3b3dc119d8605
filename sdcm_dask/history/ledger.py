"""A ledger: a row of numbers for each key, in memory or in files that are sorted by key."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa

from sdcm_dask.kernels.hash_table import add_keys, copy_rows, find_numbers
from sdcm_dask.kernels.history import TOUCHED
from sdcm_dask.runtime.formats.batches import Arrays, as_arrays, as_batch, mapped_batch, write_batches
from sdcm_dask.runtime.shuffle import Buckets

Array = np.ndarray

_FIRST_ROOM = 64
_GROWTH = 2


class LedgerRows(Protocol):
    width: int

    def rows_of(self, keys: Array) -> Array:
        """A copy of each key's row, which is blank for a key that is not there."""


def blank_rows(count: int, width: int) -> Array:
    rows = np.zeros((count, width))
    rows[:, TOUCHED] = -np.inf
    return rows


def shard_of(keys: Array, shards: int) -> Array:
    """Later shards hold higher keys."""
    return ((keys >> np.uint64(32)) * np.uint64(shards) >> np.uint64(32)).astype(np.int64)


class Ledger:
    """Rows that can change. A key's row starts as a copy of the one in the ledger `behind`, which never changes."""

    def __init__(self, width: int, behind: LedgerRows | None = None) -> None:
        self.width, self.behind = width, behind
        self.count = 0
        self.rows = np.empty((_FIRST_ROOM, width))
        self._keys = np.empty(_FIRST_ROOM, np.uint64)
        self._table = np.zeros((2 * _FIRST_ROOM, 2), np.uint64)

    @classmethod
    def of(cls, keys: Array, rows: Array, behind: LedgerRows | None = None) -> "Ledger":
        """From distinct keys and their rows."""
        ledger = cls(rows.shape[1])
        ledger.reserve(len(keys))
        ledger.slots(keys.copy())
        ledger.rows[: len(keys)], ledger.behind = rows, behind
        return ledger

    def slots(self, keys: Array) -> Array:
        """The place of each key in `rows`, which this may replace with a larger array."""
        slots, known, done = np.empty(len(keys), np.int64), self.count, 0
        while True:
            self.count, more = add_keys(self._table, self._keys, self.count, keys[done:], slots[done:])
            if (done := done + more) == len(keys):
                break
            self.reserve(_GROWTH * self.count)
        if self.count > known:
            self.rows[known : self.count] = self._earlier_rows(self._keys[known : self.count])
        return slots

    def reserve(self, room: int) -> None:
        if room <= len(self._keys):
            return
        keys, rows = self._keys[: self.count], self.rows[: self.count]
        self.rows, self._keys = np.empty((room, self.width)), np.empty(room, np.uint64)
        self.rows[: self.count] = rows
        self._table = np.zeros((2 ** math.ceil(math.log2(1.5 * room)), 2), np.uint64)
        add_keys(self._table, self._keys, 0, keys, np.empty(len(keys), np.int64))

    def rows_of(self, keys: Array) -> Array:
        slots = find_numbers(self._table, keys)
        rows, absent = self.rows[slots], slots < 0
        if absent.any():
            rows[absent] = self._earlier_rows(keys[absent])
        return rows

    def entries(self, since: float = -np.inf) -> tuple[Array, Array]:
        """The keys in order and their rows, but for those that were last touched before `since`, or never."""
        touched = self.rows[: self.count, TOUCHED]
        kept = np.flatnonzero((touched >= since) & (touched > -np.inf))
        kept = kept[np.argsort(self._keys[kept])]
        return self._keys[kept], self.rows[kept]

    def _earlier_rows(self, keys: Array) -> Array:
        return blank_rows(len(keys), self.width) if self.behind is None else self.behind.rows_of(keys)


def spread_rows(out: Buckets, arrays: Arrays, buckets: Array | None = None) -> None:
    """Write each row of the arrays to its bucket, which by default is the shard of its `key`. Their order stays."""
    buckets = shard_of(arrays["key"], out.count) if buckets is None else buckets
    if out.count > 1:
        order = np.argsort(buckets.astype(np.min_scalar_type(out.count)), kind="stable")
        arrays = {name: values.take(order, axis=0) for name, values in arrays.items()}
    out.write_sorted(pa.Table.from_batches([as_batch(arrays)]), np.bincount(buckets, minlength=out.count))


def write_shard(keys: Array, rows: Array, path: str) -> None:
    write_batches([as_batch({"key": keys, "row": rows})], path)


def read_shard_rows(path: str) -> tuple[Array, Array]:
    """A local file is mapped, and not read. Its arrays stay whole if the file is replaced."""
    arrays = as_arrays(mapped_batch(path))
    return arrays["key"], arrays["row"]


class SavedLedger:
    """The shards of a ledger on disk."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.shards = list(map(read_shard_rows, paths))
        self.width = self.shards[0][1].shape[1]

    def rows_of(self, keys: Array) -> Array:
        rows = blank_rows(len(keys), self.width)
        shards = shard_of(keys, len(self.shards))
        for shard in set(shards.tolist()):
            copy_rows(*self.shards[shard], keys, shards, shard, rows)
        return rows
