"""The ledgers in one process, as a scorer keeps them from event to event. They take the steps that a whole table does.

The ledgers hold all that came before the `clock`, which is the time of the latest event. The events of that very
instant wait, so that they do not see each other, and labels wait in a queue until an event comes after them.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from sdcm_dask.graph.store import Recipe
from sdcm_dask.history.books import Arrivals, Book, Events, Step, books_of, take_step
from sdcm_dask.history.layout import HistoryLayout
from sdcm_dask.history.ledger import Ledger, LedgerRows, SavedLedger
from sdcm_dask.history.saved_state import (
    IDS,
    NO_LABELS,
    QueuedLabels,
    SavedState,
    StateRecord,
    finish_state,
    id_rows,
    write_merged,
)
from sdcm_dask.kernels.history import EVENT_WIDTH, TOUCHED, settle_labels
from sdcm_dask.tables.time.records import Timing

Array = np.ndarray

_MANY_DUE = 200  # Labels, from which on a reading keeps its work for the next one.
_FEWEST_TO_PRUNE = 100_000  # Rows of a ledger.


class LabelQueue(NamedTuple):
    """Runs of labels, each sorted by time and at least twice as long as the next, so that few are ever copied."""

    runs: tuple[QueuedLabels, ...] = ()

    def with_labels(self, labels: QueuedLabels) -> "LabelQueue":
        runs = list(self.runs)
        labels = QueuedLabels.merged([labels]) if len(labels.time) > 1 else labels
        while runs and len(runs[-1].time) < 2 * len(labels.time):
            labels = QueuedLabels.merged([runs.pop(), labels])
        return LabelQueue((*runs, labels)) if len(labels.time) else self

    def count_before(self, time: float) -> int:
        return sum(int(run.time.searchsorted(time)) for run in self.runs)

    def split(self, time: float) -> tuple[QueuedLabels, "LabelQueue"]:
        """The labels before a time, and the queue of the others."""
        cuts = [(run, run.time.searchsorted(time)) for run in self.runs]
        if not (due := [run.take(slice(cut)) for run, cut in cuts if cut]):
            return NO_LABELS, self
        later = (run.take(slice(cut, None)) for run, cut in cuts if cut < len(run.time))
        return QueuedLabels.merged(due), LabelQueue(tuple(later))


class ScorerMemory:
    """It is not safe from threads."""

    def __init__(
        self,
        books: list[Book],
        timing: Timing,
        clock: float,
        behind: Mapping[str, LedgerRows],
        waiting: Events,
        queue: LabelQueue,
    ) -> None:
        self.books, self.timing, self.plan = books, timing, books[0].layout.plan
        self.clock, self.waiting, self.queue = clock, waiting, queue
        self.ledgers = {name: Ledger(rows.width, rows) for name, rows in behind.items()}
        self._ahead: ScorerMemory | None = None
        self._pruned_at = dict.fromkeys(behind, _FEWEST_TO_PRUNE)

    @classmethod
    def of(cls, recipe: Recipe, state: SavedState) -> "ScorerMemory":
        assert recipe.timing is not None
        books = books_of(HistoryLayout.of(recipe))
        return cls(
            books, recipe.timing, state.clock, state.ledgers, state.waiting, LabelQueue((state.queue,))
        )

    def event_times(self, ids: Array) -> Array:
        """NaN for an event that was never seen, or is forgotten."""
        times = self.ledgers[IDS].rows_of(ids)[:, TOUCHED]
        return np.where(times >= self.clock - self.plan.horizon, times, np.nan)

    def is_new(self, ids: Array) -> Array:
        new = np.isnan(self.event_times(ids))
        if len(ids) > 1:
            new &= ~pd.Index(ids).duplicated()
        return new

    def read(self, events: Events) -> Array:
        """The columns of events that are each the only new one. Nothing changes."""
        first, start = events.time.min(), self
        if self.queue.count_before(first) > _MANY_DUE:
            if self._ahead is None or self._ahead.clock > first:
                self._ahead = self._branch()
            start = self._ahead
            start._step(events.take(slice(0)), first, reading=False)
        return start._branch()._step(
            events._replace(adds=np.zeros(len(events.time), bool)), events.time.max(), True
        )

    def warmed_up(self, events: Events) -> Array:
        """As `read`, by a way that loads every kernel."""
        branch = self._branch()
        branch.queue = LabelQueue().with_labels(QueuedLabels.of(events.time - 1, events.id, 1))
        branch.observe(events, reading=False)
        return branch.read(events)

    def observe(self, events: Events, reading: bool) -> Array:
        """Add the events whose `adds` is set, which must be new. If `reading`, returns the columns of them all."""
        new, self._ahead = events.take(events.adds), None
        slots = self.ledgers[IDS].slots(new.id)
        self.ledgers[IDS].rows[slots] = id_rows(new)
        if self.timing.good_after is not None:
            due = self.timing.clock.after(new.time, self.timing.good_after)
            self.queue = self.queue.with_labels(QueuedLabels.of(due, new.id, -1, presumed=True))
        columns = self._step(events, (events.time if reading else new.time).max(initial=-np.inf), reading)
        self._prune()
        return columns

    def label(self, labels: QueuedLabels) -> None:
        self.queue, self._ahead = self.queue.with_labels(labels), None

    def _branch(self) -> "ScorerMemory":
        """A memory that starts as this one, and whose changes leave this one as it is."""
        return ScorerMemory(self.books, self.timing, self.clock, self.ledgers, self.waiting, self.queue)

    def _step(self, events: Events, until: float, reading: bool) -> Array:
        """Move the clock on to `until`. Returns the events' columns in their own order, or none without `reading`."""
        count, still_waiting = len(events.time), self.waiting
        if until > self.clock:
            events, still_waiting = _joined(events, self.waiting), self.waiting.take(slice(0))
            self.clock = until
        waits = events.adds & (events.time >= self.clock)
        self.waiting = _joined(still_waiting, events.take(waits))
        due, self.queue = self.queue.split(self.clock)
        order = np.lexsort((events.id, events.time))
        events = events._replace(adds=events.adds & ~waits).take(order)
        if not reading:
            events = events.take(events.adds)
        columns = take_step(self.books, self.ledgers, Step(events, self._settled(due), reading))
        return np.empty((0, 0)) if columns is None else columns[np.argsort(order)[:count]]

    def _settled(self, labels: QueuedLabels) -> Arrivals:
        """Those of the labels that change their event's verdict."""
        if not len(labels.time):
            return Arrivals(labels.time, self.waiting.keys[:0], labels.presumed, labels.time)
        ids = self.ledgers[IDS]
        slots = ids.slots(labels.id)
        changes, overturned = settle_labels(ids.rows, slots, labels.time, labels.sign, labels.presumed)
        keys = ids.rows.view(np.uint64)[slots[changes], EVENT_WIDTH:]
        return Arrivals(labels.time[changes], keys, labels.sign[changes] > 0, overturned[changes]).in_order()

    def _prune(self) -> None:
        """Drop what is forgotten, each time that a ledger has doubled."""
        for name, ledger in self.ledgers.items():
            if ledger.count > 2 * self._pruned_at[name]:
                since = self.clock - self.plan.horizon
                if 4 * (ledger.rows[: ledger.count, TOUCHED] < since).sum() > ledger.count:
                    self.ledgers[name] = Ledger.of(*ledger.entries(since), ledger.behind)
                self._pruned_at[name] = max(self.ledgers[name].count, _FEWEST_TO_PRUNE)

    def snapshot(self) -> Callable[[str], None]:
        """A function that writes the state as it is now into a folder, while this memory goes on."""
        clock, waiting, queue, since = self.clock, self.waiting, self.queue, self.clock - self.plan.horizon
        changes = {name: (ledger.behind, *ledger.entries()) for name, ledger in self.ledgers.items()}

        def write(folder: str) -> None:
            shards = {
                name: write_merged(cast(SavedLedger, saved), keys, rows, since, folder, name)
                for name, (saved, keys, rows) in changes.items()
            }
            finish_state(folder, StateRecord(clock, shards), waiting, QueuedLabels.merged(queue.runs))

        return write


def _joined(first: Events, second: Events) -> Events:
    if not len(first.time) or not len(second.time):
        return first if len(first.time) else second
    return Events(*map(np.concatenate, zip(first, second, strict=True)))
