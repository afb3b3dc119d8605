"""Look up node numbers by id, in files of sorted keys."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import NO_WORDS, Keys, as_integers, id_keys, plain_ids
from sdcm_dask.kernels.ids import find_keys, key_directory
from sdcm_dask.runtime import files
from sdcm_dask.runtime.memory import require_node_room
from sdcm_dask.runtime.tasks import Handle, Tasks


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


class KeyTable(NamedTuple):
    """All the nodes' keys in memory, in which the time to find an id does not depend on their number."""

    high: np.ndarray
    low: np.ndarray
    directory: np.ndarray
    shift: int

    def lookup(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """Return each id's int32 node number, or -1."""
        plain = plain_ids(ids)
        numbers = self._find(plain)
        if plain.type == pa.string() and (unknown := np.flatnonzero(numbers < 0)).size:
            integers = as_integers(plain.take(unknown))  # Such as 12.0.
            if integers.null_count < len(integers):
                numbers[unknown] = self._find(integers)
        return numbers

    def _find(self, plain: pa.Array) -> np.ndarray:
        numbers: np.ndarray = find_keys(*self, *id_keys(plain))
        if plain.null_count:
            numbers[cells.mask(plain.is_null())] = -1
        return numbers


@dataclass(frozen=True)
class NodeIndex:
    """An index on disk from ids to node numbers. The shards' keys follow each other in order."""

    shards: tuple[KeyShard, ...]

    @property
    def nodes(self) -> int:
        return sum(shard.rows for shard in self.shards)

    def shared(self, tasks: Tasks) -> Handle:
        """The `KeyTable`, for many tasks to look ids up in."""
        require_node_room(tasks, self.nodes)
        return tasks.one("load-ids", NodeIndex.load, self)

    def load(self) -> KeyTable:
        high, low = np.empty(self.nodes, np.uint64), NO_WORDS
        for path, start, rows in self.shards:
            with files.reading(path) as file:
                words = np.frombuffer(file.read(), np.uint64)
            high[start : start + rows] = words[:rows]
            if words.size > rows:
                low = low if low.size else np.zeros(self.nodes, np.uint64)
                low[start : start + rows] = words[rows:]
        return KeyTable(high, low, *key_directory(high))

    def lookup(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """As `KeyTable.lookup`. Each call reads all the keys."""
        return self.load().lookup(ids)
