"""Look up node numbers by id, in files of sorted keys."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.kernels.ids import find_keys
from sdcm_dask.runtime import files
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import NO_WORDS, Keys, as_integers, id_keys, plain_ids, read_only


class KeyShard(NamedTuple):
    """A file with the sorted keys of `rows` nodes, numbered from `start`."""

    path: str
    start: int
    rows: int


def write_keys(keys: Keys, path: str) -> None:
    """Write the high 64-bit words of the keys, then the low words unless they are all zero."""
    with files.writing(path) as file:
        file.write(keys.high.tobytes())
        if keys.low.any():
            file.write(keys.low.tobytes())


@dataclass(frozen=True)
class NodeIndex:
    """An index on disk from ids to node numbers."""

    shards: tuple[KeyShard, ...]

    def lookup(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """Return each id's int32 node number, or -1. Each call reads every shard, so pass many ids at once."""
        plain = plain_ids(ids)
        numbers = self._find(plain)
        if plain.type == pa.string() and (unknown := np.flatnonzero(numbers < 0)).size:
            integers = as_integers(plain.take(unknown))  # Such as 12.0.
            if integers.null_count < len(integers):
                numbers[unknown] = self._find(integers)
        return numbers

    def _find(self, plain: pa.Array) -> np.ndarray:
        high, low = id_keys(plain)
        numbers = np.full(len(plain), -1, np.int32)
        for shard in self.shards:
            with files.reading(shard.path) as file:
                words = np.frombuffer(file.read(), np.uint64)
            shard_low = words[shard.rows :] if words.size > shard.rows else read_only(NO_WORDS)
            find_keys(words[: shard.rows], shard_low, shard.start, high, low, numbers)
        if plain.null_count:
            numbers[cells.mask(plain.is_null())] = -1
        return numbers
