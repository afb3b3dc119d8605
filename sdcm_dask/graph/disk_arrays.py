"""Arrays with a number for every node, in working files, of which a task holds at most a window at a time.

Files never change. A step that changes an array writes new ones, so a task that runs twice finds what it found before.
"""

import uuid
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.kernels.lookups import answer_by_part, gather
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import read_into
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks, Wrapped

WINDOW = 1 << 20
"""The most entries of an array that are read or looked up in at once."""


@dataclass(frozen=True, slots=True)
class Piece:
    """A file with the entries from `start` up to `stop`."""

    path: str
    start: int
    stop: int
    dtype: str

    @classmethod
    def named(cls, name: str, span: slice, dtype: np.dtype | type) -> "Piece":
        """As `save_piece` writes it."""
        return cls(f"{name}-{span.start}", span.start, span.stop, np.dtype(dtype).str)


@dataclass(frozen=True)
class DiskArray:
    """It has at least one piece, and each starts where the last stops."""

    pieces: Sequence[Piece]

    def __len__(self) -> int:
        return self.pieces[-1].stop

    @property
    def dtype(self) -> str:
        return self.pieces[0].dtype

    @property
    def spans(self) -> list[slice]:
        return [slice(piece.start, piece.stop) for piece in self.pieces]

    def __iter__(self) -> Iterator[np.ndarray]:
        """The entries of each piece in turn."""
        return map(self.read, self.spans)

    def read(self, span: slice = slice(None)) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        return self._read_into(np.empty(stop - start, self.dtype), start)

    def at(self, places: np.ndarray) -> np.ndarray:
        """The entries at any `places`. This reads each window that has one of them."""
        places = places.astype(np.int32, copy=False)
        if len(self) <= WINDOW:
            return gather(self.read(), places)
        room, spans = np.empty(WINDOW, self.dtype), windows(len(self))

        def in_window(number: int, own: np.ndarray) -> np.ndarray:
            start, stop = spans[number].start, spans[number].stop
            return gather(self._read_into(room[: stop - start], start), own - start)

        return answer_by_part(in_window, self.dtype, places // WINDOW, len(spans), places)

    def replaced(self, pieces: Iterable[Piece]) -> "DiskArray":
        """With other files for some of its pieces."""
        by_start = {piece.start: piece for piece in pieces}
        return DiskArray([by_start.get(piece.start, piece) for piece in self.pieces])

    def _read_into(self, out: np.ndarray, start: int) -> np.ndarray:
        stop = start + len(out)
        for piece in islice(self.pieces, bisect_right(self.pieces, start, key=attrgetter("stop")), None):
            first, last = max(piece.start, start), min(piece.stop, stop)
            if first >= stop:
                break
            with files.reading(piece.path) as file:
                file.seek((first - piece.start) * out.itemsize)
                read_into(out[first - start : last - start], file, piece.path)
        return out


def windows(size: int) -> list[slice]:
    return [slice(start, min(start + WINDOW, size)) for start in range(0, size, WINDOW)]


def new_name(folder: str) -> str:
    """The start of the paths of a new array's files."""
    return f"{folder}/{uuid.uuid4().hex[:12]}"


def save_piece(values: np.ndarray, name: str, start: int) -> Piece:
    piece = Piece.named(name, slice(start, start + len(values)), values.dtype)
    with files.writing(piece.path) as file:
        file.write(np.ascontiguousarray(values).view(np.uint8).data)
    return piece


def save_in_turn(pieces: Iterable[np.ndarray], folder: str) -> DiskArray:
    """Write an array a piece at a time, in this task."""
    name, saved = new_name(folder), list[Piece]()
    for values in pieces:
        saved.append(save_piece(values, name, saved[-1].stop if saved else 0))
    return DiskArray(saved)


def compute_pieces(
    tasks: Tasks,
    name: str,
    function: Callable[..., np.ndarray],
    spans: Sequence[slice],
    folder: str,
    /,
    *columns: Iterable[Any],
    **shared: Any,
) -> DiskArray:
    """The array that has `function(span, *row, **shared)` in each of the `spans`, from tasks side by side."""
    saving = Wrapped(partial(_computed, new_name(folder)), function)
    return DiskArray(tasks.run(name, saving, spans, *columns, **shared))


def _computed(
    name: str, function: Callable[..., np.ndarray], span: slice, /, *row: Any, **shared: Any
) -> Piece:
    return save_piece(function(span, *row, **shared), name, span.start)


@dataclass(frozen=True)
class Scattered:
    """Pairs of a place and a value, in a bucket for each of the `spans`. `count` is their number."""

    spans: list[slice]
    buckets: list[Bucket]
    count: int

    def combined(
        self, tasks: Tasks, name: str, how: np.ufunc, first: DiskArray | int, folder: str
    ) -> DiskArray:
        """The array `first`, or one that is filled with that number, with each value applied to its place by `how`."""
        return compute_pieces(tasks, name, _combined, self.spans, folder, self.buckets, how=how, first=first)


def scatter(
    tasks: Tasks,
    name: str,
    pairs: Callable[..., tuple[np.ndarray, np.ndarray]],
    size: int,
    folder: str,
    /,
    *columns: Sequence[Any],
    **shared: Any,
) -> Scattered:
    """Sort the places and the integer values that `pairs(*row, **shared)` returns by their window of `size` entries."""
    spans, writing = windows(size), Wrapped(partial(_write_pairs, WINDOW), pairs)
    buckets, counts = shuffle_by(tasks, name, writing, len(spans), new_name(folder), *columns, **shared)
    return Scattered(spans, buckets, sum(counts))


def _write_pairs(
    width: int, pairs: Callable[..., tuple[np.ndarray, np.ndarray]], out: Buckets, /, *row: Any, **shared: Any
) -> int:
    places, values = (array.astype(np.int32, copy=False) for array in pairs(*row, **shared))
    if len(places):
        out.write(pa.table({"place": places, "value": values}), places // width)
    return len(places)


def _combined(span: slice, bucket: Bucket, how: np.ufunc, first: DiskArray | int) -> np.ndarray:
    values = (
        first.read(span) if isinstance(first, DiskArray) else np.full(span.stop - span.start, first, np.int32)
    )
    for pairs in bucket.pieces():
        how.at(values, pairs["place"].to_numpy() - span.start, pairs["value"].to_numpy())
    return values
