"""The events and the labels that a scorer was given since its model's moment, which a later model takes over."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.history.books import Events
from sdcm_dask.history.saved_state import NO_LABELS, QueuedLabels
from sdcm_dask.runtime.formats.batches import as_arrays, as_batch, mapped_batch, write_batches
from sdcm_dask.wording import listed

_EVENTS, _LABELS = "events.arrow", "labels.arrow"
JOURNAL_FILES = (_EVENTS, _LABELS)
_MOST_PIECES = 256


class Journal:
    """The events have the keys of the `link_columns`, and the features `numbers`."""

    def __init__(self, link_columns: list[str], numbers: list[str]) -> None:
        self.link_columns, self.numbers = link_columns, numbers
        nothing = np.empty((0, len(link_columns)), np.uint64), np.empty((0, len(numbers)), np.float32)
        self._events: list[Events] = [
            Events(np.empty(0), np.empty(0, np.uint64), *nothing, np.empty(0, bool))
        ]
        self._labels: list[QueuedLabels] = [NO_LABELS]

    def add_events(self, events: Events, since: float) -> None:
        """What came before `since` may be dropped."""
        _append(self._events, events, since)

    def add_labels(self, labels: QueuedLabels, since: float) -> None:
        _append(self._labels, labels, since)

    def events_for(self, other: "Journal") -> Events:
        """With the columns that the `other` journal has. Raises `InputError` if one was not kept."""
        events = _joined(self._events, -np.inf)
        if lacking := [
            name for name in other.link_columns if name not in self.link_columns and len(events.time)
        ]:
            raise InputError(
                f"The new model links by {listed(lacking)}, which this scorer did not keep of the events that it "
                "observed. Open the new model with `open_scorer`, and observe the events since its moment again."
            )
        return events._replace(
            keys=_in_order(events.keys, self.link_columns, other.link_columns, 0),
            numbers=_in_order(events.numbers, self.numbers, other.numbers, np.nan),
        )

    @property
    def labels(self) -> QueuedLabels:
        return _joined(self._labels, -np.inf)

    def snapshot(self, since: float) -> Callable[[str], None]:
        """A function that writes the journal as it is now into a folder."""
        pieces: dict[str, list[Any]] = {_EVENTS: list(self._events), _LABELS: list(self._labels)}

        def write(folder: str) -> None:
            for name, own in pieces.items():
                write_batches([as_batch(_joined(own, since)._asdict())], f"{folder}/{name}")

        return write

    def read(self, folder: str) -> None:
        events, labels = (as_arrays(mapped_batch(f"{folder}/{name}")) for name in JOURNAL_FILES)
        self._events = [Events(**events | {"keys": events["keys"].astype(np.uint64)})]
        self._labels = [QueuedLabels(**labels)]


Piece = TypeVar("Piece", Events, QueuedLabels)


def _joined(pieces: list[Piece], since: float) -> Piece:
    whole = type(pieces[0])(*map(np.concatenate, zip(*pieces, strict=True)))
    return whole.take(whole.time >= since)


def _append(pieces: list[Piece], piece: Piece, since: float) -> None:
    """Small pieces are joined from time to time, and a large one again only with as many rows as it has."""
    pieces.append(piece)
    if len(pieces) > _MOST_PIECES:
        first, rows = _MOST_PIECES // 2, sum(len(one.time) for one in pieces[_MOST_PIECES // 2 :])
        while first and len(pieces[first - 1].time) <= rows:
            first -= 1
            rows += len(pieces[first].time)
        pieces[first:] = [_joined(pieces[first:], since)]


def _in_order(matrix: np.ndarray, names: list[str], wanted: list[str], blank: float) -> np.ndarray:
    padded = np.column_stack([matrix, np.full(len(matrix), blank, matrix.dtype)])
    return padded[:, [names.index(name) if name in names else -1 for name in wanted]]
