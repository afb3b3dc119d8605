"""Look up node numbers by id, in files of sorted keys that are read one at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import NO_WORDS, Keys, as_integers, id_keys, plain_ids
from sdcm_dask.kernels.ids import find_keys, key_buckets, key_directory
from sdcm_dask.kernels.lookups import answer_by_part
from sdcm_dask.runtime.formats.arrays import load_arrays, save_arrays


class KeyShard(NamedTuple):
    """A file with the sorted keys of some nodes, which are numbered from `start`."""

    path: str
    start: int


def write_keys(keys: Keys, path: str) -> None:
    save_arrays([keys.high, keys.low if keys.low.any() else NO_WORDS, *key_directory(keys.high)], path)


@dataclass(frozen=True)
class NodeIndex:
    """An index on disk from ids to node numbers. It has a shard for each of `id_buckets`, or None for an empty one."""

    shards: tuple[KeyShard | None, ...] = (None,)
    nodes: int = 0

    def lookup(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """Return each id's int32 node number, or -1. Each call reads the shards anew, so ask for many at once."""
        plain = plain_ids(ids)
        numbers = self._find(plain)
        if plain.type == pa.string() and (unknown := np.flatnonzero(numbers < 0)).size:
            integers = as_integers(plain.take(unknown))  # Such as 12.0.
            if integers.null_count < len(integers):
                numbers[unknown] = self._find(integers)
        return numbers

    def _find(self, plain: pa.Array) -> np.ndarray:
        keys, count = id_keys(plain), len(self.shards)
        if count == 1:
            numbers = self._find_in_shard(0, *keys)
        else:
            numbers = answer_by_part(
                self._find_in_shard, np.int32, key_buckets(keys.high, count), count, *keys
            )
        if plain.null_count:
            numbers[cells.mask(plain.is_null())] = -1
        return numbers

    def _find_in_shard(self, number: int, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        if (shard := self.shards[number]) is None:
            return np.full(len(high), -1, np.int32)
        return find_keys(*load_arrays(shard.path), shard.start, high, low)
