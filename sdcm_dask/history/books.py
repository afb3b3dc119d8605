"""The three ledgers behind the columns: what events and labels ask of each, and how the answers become columns.

Pairs and partners are scanned first, since the scan of values needs to know which pairs are new, and whose partners to
look at. Whole tables and the scorer both go through these steps. Only the place of the ledgers differs.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sdcm_dask.files.parse.ids import read_only
from sdcm_dask.history.layout import HistoryLayout
from sdcm_dask.history.ledger import Ledger
from sdcm_dask.kernels.hash_table import joint_keys
from sdcm_dask.kernels.history import (
    PAIR_WIDTH,
    PARTNERS,
    PER_NUMBER,
    PER_PARTNER,
    READ_PER_NUMBER,
    READING_WIDTH,
    VALUE_WIDTH,
    scan_pairs,
    scan_partners,
    scan_values,
    two_step_columns,
)
from sdcm_dask.runtime.formats.batches import Arrays

Array = np.ndarray


class Events(NamedTuple):
    """Events in the order of their times, and then of their ids' keys."""

    time: Array
    id: Array
    keys: Array
    """Events by roles."""
    numbers: Array
    """Events by the plan's numbers, as arcsinh in single precision."""
    adds: Array
    """Whether an event joins the ledgers, or only reads them."""

    def take(self, rows: Array | slice) -> "Events":
        return Events(*(values[rows] for values in self))


class Arrivals(NamedTuple):
    """Labels in the order of their arrival, with negative ones first within an instant."""

    time: Array
    keys: Array
    positive: Array
    overturned: Array
    """The time of the event's earlier, opposite label, or NaN."""

    def in_order(self) -> "Arrivals":
        order = np.lexsort((self.overturned, self.positive, self.time))
        return Arrivals(*(values[order] for values in self))


class Step(NamedTuple):
    """A stretch of time. Without `reading`, the ledgers are only brought up to date."""

    events: Events
    labels: Arrivals
    reading: bool = True


def followed_numbers(columns: Sequence[Array], rows: int) -> Array:
    """`Events.numbers`, from the features' own values."""
    return np.ascontiguousarray(
        np.arcsinh(np.array(columns, np.float64).reshape(len(columns), rows).T), np.float32
    )


def _requests(first: Array, second: Array, salts: Array, time: Array) -> tuple[Arrays, Array]:
    """A request for each cell in which two matrices of keys have one, and its row. `place` numbers the cells."""
    keys = joint_keys(
        np.ascontiguousarray(first), np.ascontiguousarray(second), salts.astype(np.uint64)
    ).ravel()
    places = keys.nonzero()[0]
    rows = places // max(len(salts), 1)
    return {"key": keys[places], "time": time[rows], "place": places.astype(np.int32)}, rows


@dataclass(frozen=True)
class Book(ABC):
    """One ledger's rules. It takes `streams` of requests. The first stream's are answered, for each event."""

    layout: HistoryLayout
    name: ClassVar[str]
    streams: ClassVar[int]
    needs: ClassVar[tuple[str, ...]] = ()
    """The books whose answers its requests are made from."""

    @property
    @abstractmethod
    def width(self) -> int:
        """Of a ledger's row."""

    @abstractmethod
    def requests(self, step: Step, answers: Mapping[str, Array]) -> list[Arrays]:
        """`answers` are those of the books before this one."""

    @abstractmethod
    def scan(self, ledger: Ledger, streams: list[Arrays], reading: bool) -> dict[str, Arrays]:
        """Update the ledger. Each named answer has the `place` of each request, and what it `read`."""

    @abstractmethod
    def blank_answers(self, events: int) -> Arrays:
        """For each answer, the array whose rows the places number, as it is for cells without a request."""


class PairBook(Book):
    name, streams, width = "pairs", 2, PAIR_WIDTH

    def requests(self, step: Step, answers: Mapping[str, Array]) -> list[Arrays]:
        events, labels = step.events, step.labels
        first, second, number = self.layout.pairs.T
        of_events, rows = _requests(events.keys[:, first], events.keys[:, second], number, events.time)
        is_own = first < second
        of_events["adds"] = events.adds[rows] & is_own[of_events["place"] - rows * len(first)]
        changing = np.flatnonzero(labels.positive | ~np.isnan(labels.overturned))
        keys = labels.keys[changing]
        of_labels, rows = _requests(
            keys[:, first[is_own]], keys[:, second[is_own]], number[is_own], labels.time[changing]
        )
        of_labels["change"] = np.where(labels.positive[changing[rows]], 1.0, -1.0)
        return [of_events, of_labels]

    def scan(self, ledger: Ledger, streams: list[Arrays], reading: bool) -> dict[str, Arrays]:
        events, labels = _with_slots(ledger, streams, ("adds",), ("change",))
        read = scan_pairs(ledger.rows, events, labels, self.layout.plan.long_life, self.layout.plan.horizon)
        return {"pairs": {"place": streams[0]["place"], "read": read}}

    def blank_answers(self, events: int) -> Arrays:
        return {"pairs": np.full((events * len(self.layout.pairs), 4), np.nan, np.float32)}


class PartnerBook(Book):
    name, streams, width = "partners", 1, 1 + PARTNERS

    def requests(self, step: Step, answers: Mapping[str, Array]) -> list[Arrays]:
        events, (role, other) = step.events, self.layout.directions.T
        own = events.keys[:, role]
        found, rows = _requests(own, own, np.arange(len(role)), events.time)
        return [found | {"adds": events.adds[rows], "partner": events.keys[:, other].ravel()[found["place"]]}]

    def scan(self, ledger: Ledger, streams: list[Arrays], reading: bool) -> dict[str, Arrays]:
        [events] = _with_slots(ledger, streams, ("adds", "partner"))
        read = scan_partners(ledger.rows, ledger.rows.view(np.uint64), events, self.layout.plan.horizon)
        return {"partners": {"place": streams[0]["place"], "read": read}}

    def blank_answers(self, events: int) -> Arrays:
        return {"partners": np.zeros((events * len(self.layout.directions), PARTNERS), np.uint64)}


class ValueBook(Book):
    name, streams, needs = "values", 3, ("pairs", "partners")

    @property
    def width(self) -> int:
        return (
            VALUE_WIDTH + PER_NUMBER * len(self.layout.plan.numbers) + PER_PARTNER * self.layout.partner_count
        )

    def requests(self, step: Step, answers: Mapping[str, Array]) -> list[Arrays]:
        layout, events, labels = self.layout, step.events, step.labels
        column, role = layout.lookups.T
        keys = events.keys[:, column]
        of_events, rows = _requests(keys, keys, role, events.time)
        lookup = of_events["place"] - rows * len(role)
        of_events |= {
            "role": role.astype(np.uint8)[lookup],
            "adds": events.adds[rows] & (column == role)[lookup],
            "numbers": events.numbers[rows],
            "new": self._new_partners(answers["pairs"], len(keys))[of_events["place"]],
        }
        roles = np.arange(len(layout.plan.roles))
        of_labels, rows = _requests(labels.keys, labels.keys, roles, labels.time)
        of_labels |= {
            "role": (of_labels["place"] - rows * len(roles)).astype(np.uint8),
            "positive": labels.positive[rows],
            "overturned": labels.overturned[rows],
        }
        readers = len(keys) if step.reading else 0
        partners = answers["partners"].reshape(len(keys), PARTNERS * len(layout.directions))[:readers]
        peeks, _ = _requests(partners, partners, layout.directions[:, 1].repeat(PARTNERS), events.time)
        return [of_events, of_labels, peeks]

    def _new_partners(self, pairs: Array, events: int) -> Array:
        """For each event and lookup, whether the event is the value's first with each of its partners."""
        layout = self.layout
        new = np.zeros((events, len(layout.lookups), layout.partner_count), np.float32)
        by_direction = pairs.reshape(events, len(layout.pairs), 4)[:, layout.pair_of_direction, 3] == 1
        new[:, : layout.paired] = by_direction.reshape(events, layout.paired, layout.partner_count)
        return new.reshape(events * len(layout.lookups), layout.partner_count)

    def scan(self, ledger: Ledger, streams: list[Arrays], reading: bool) -> dict[str, Arrays]:
        plan = self.layout.plan
        given = _with_slots(
            ledger, streams, ("role", "adds", "numbers", "new"), ("role", "positive", "overturned"), ()
        )
        settings = self.layout.lives, plan.base_rate, plan.long_life, plan.horizon, reading
        read, peeked = scan_values(ledger.rows, *given, settings)
        return {
            "values": {"place": streams[0]["place"][: len(read)], "read": read},
            "peeks": {"place": streams[2]["place"], "read": peeked},
        }

    def blank_answers(self, events: int) -> Arrays:
        layout = self.layout
        width = (
            READING_WIDTH + READ_PER_NUMBER * len(layout.plan.numbers) + PER_PARTNER * layout.partner_count
        )
        return {
            "values": np.full((events * len(layout.lookups), width), np.nan, np.float32),
            "peeks": np.full((events * len(layout.directions) * PARTNERS, 2), np.nan, np.float32),
        }


def _with_slots(ledger: Ledger, streams: list[Arrays], *names: tuple[str, ...]) -> list[tuple[Array, ...]]:
    """Each stream as a scan takes it: its slots, its times and the named arrays."""
    slots = ledger.slots(np.concatenate([stream["key"] for stream in streams]))
    found, start = [], 0
    for stream, own in zip(streams, names, strict=True):
        stop = start + len(stream["key"])
        found.append((slots[start:stop], *(read_only(stream[name]) for name in ("time", *own))))
        start = stop
    return found


def books_of(layout: HistoryLayout) -> list[Book]:
    """In the order in which they are scanned."""
    return [PairBook(layout), PartnerBook(layout), ValueBook(layout)]


def gathered(book: Book, events: int, pieces: Iterable[tuple[str, Arrays]]) -> Arrays:
    """A book's answers for so many events, from named pieces of them."""
    answers = book.blank_answers(events)
    for name, piece in pieces:
        answers[name][piece["place"]] = piece["read"].reshape(-1, answers[name].shape[1])
    return answers


def columns_from(layout: HistoryLayout, times: Array, answers: Mapping[str, Array]) -> Array:
    """Events by the layout's columns."""
    count, clock = len(times), []
    if layout.dated:
        clock = [np.column_stack([24 * (times % 1), (np.floor(times) + 3) % 7]).astype(np.float32)]
    pairs = answers["pairs"][:, :3]
    two_steps = two_step_columns(answers["peeks"].reshape(-1, PARTNERS, 2))
    groups = [one.reshape(count, one.size // max(count, 1)) for one in (answers["values"], pairs, two_steps)]
    slots = np.hstack([*clock, *groups])
    return slots if len(layout.kept_slots) == len(layout.slots) else slots[:, layout.kept_slots]


def take_step(books: Sequence[Book], ledgers: Mapping[str, Ledger], step: Step) -> Array | None:
    """Bring ledgers that are all in this process up to date. Returns the events' columns, if the step is reading."""
    answers: Arrays = {}
    for book in books:
        found = book.scan(ledgers[book.name], book.requests(step, answers), step.reading)
        answers |= gathered(book, len(step.events.time), found.items())
    return columns_from(books[0].layout, step.events.time, answers) if step.reading else None
