"""Work out the columns of a store of events as Dask tasks: for each ledger, a shuffle by key and a scan in time order.

The blocks are stretches of time, so a scan reads its bucket's requests a block at a time. It holds the ledger's rows
for its keys and no more, however many events one value has.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import ID
from sdcm_dask.graph.store import Store, part_path
from sdcm_dask.history.blocks import LabelTimes, read_events
from sdcm_dask.history.books import Arrivals, Book, Events, Step, books_of, columns_from, gathered
from sdcm_dask.history.layout import HistoryLayout
from sdcm_dask.history.ledger import Ledger, read_shard_rows, spread_rows, write_shard
from sdcm_dask.history.saved_state import SHARD_BYTES, shard_paths
from sdcm_dask.kernels.history import transposed
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.batches import Arrays, as_arrays, as_one_row
from sdcm_dask.runtime.formats.parquet import write_plain
from sdcm_dask.runtime.memory import block_budget
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks

_WAVE_CELLS, _MOST_WAVES = 1.5e9, 8
"""Blocks are scanned in waves of so many cells of the columns, which bounds the working files."""
_EVENTS_WORTH_A_TASK = 100_000
_KEY_BYTES = 40  # In a ledger's hash table, beside its row.


class Stretch(NamedTuple):
    """The events of a block that came `before` a time. Unless they are `scored`, they are only history."""

    store: Store
    block: int
    start: float
    scored: bool = True
    before: float = np.inf


@dataclass(frozen=True)
class _Scan:
    """Only events and labels before `until` join the ledgers."""

    layout: HistoryLayout
    until: float

    @property
    def books(self) -> dict[str, Book]:
        return {book.name: book for book in books_of(self.layout)}

    def events(self, stretch: Stretch) -> Events:
        events = read_events(stretch.store, stretch.block, self.layout.plan, self.until)
        return events.take(slice(np.searchsorted(events.time, stretch.before)))


def write_history(
    tasks: Tasks, stretches: list[Stretch], values: int, scratch: str, state: str | None = None
) -> dict[str, int]:
    """Write the columns of the stretches that are scored, which are last, into their store.

    `values` is about the number of distinct values. The ledgers' shards go to the folder `state`, if there is one.
    Returns how many shards each ledger has.
    """
    recipe = stretches[-1].store.recipe
    assert recipe.timing is not None
    scan = _Scan(HistoryLayout.of(recipe), recipe.timing.as_of)
    sizes = np.array([one.store.blocks[one.block].nodes for one in stretches])
    shards = _shard_counts(tasks, scan.layout, int(sizes.sum()), values)
    starts = np.array([one.start for one in stretches])
    labels = shuffle_by(
        tasks,
        "spread-labels",
        _spread_labels,
        len(starts),
        f"{scratch}/labels",
        stretches,
        scan=scan,
        starts=starts,
    )
    count = min(
        math.ceil(sizes.sum() * max(len(scan.layout.columns), 1) / _WAVE_CELLS), _MOST_WAVES, len(sizes)
    )
    earlier = None
    for number, wave in enumerate(np.array_split(np.arange(len(sizes)), count)):
        later = state if number == count - 1 else f"{scratch}/ledgers-{number}"
        own = [stretches[k] for k in wave], [labels.buckets[k] for k in wave]
        _scan_wave(tasks, scan, *own, shards, (earlier, later), f"{scratch}/wave")
        files.remove(f"{scratch}/wave")
        if earlier:
            files.remove(earlier)
        earlier = later
    files.remove(f"{scratch}/labels")
    return shards


def _shard_counts(tasks: Tasks, layout: HistoryLayout, events: int, values: int) -> dict[str, int]:
    """Enough that each shard fits a task, and that every thread has one."""
    most_rows = {
        "pairs": events * len(layout.pairs),
        "partners": values * layout.partner_count,
        "values": values,
    }
    room = min(SHARD_BYTES, block_budget(tasks) / 3)
    busy = max(min(2 * tasks.slots, events // _EVENTS_WORTH_A_TASK), 1)
    return {
        book.name: max(math.ceil(most_rows[book.name] * (8 * book.width + _KEY_BYTES) / room), busy)
        for book in books_of(layout)
    }


def _scan_wave(
    tasks: Tasks,
    scan: _Scan,
    stretches: list[Stretch],
    labels: list[Bucket],
    shards: dict[str, int],
    ledgers: tuple[str | None, str | None],
    folder: str,
) -> None:
    """`ledgers` are the folders that the ledgers are read from and written to."""
    answers: list[dict[str, Bucket]] = [{} for _ in stretches]
    scored = [one.scored for one in stretches]
    for name, count in shards.items():
        shared = {"scan": scan, "name": name}
        asked = shuffle_by(
            tasks, f"ask-{name}", _ask, count, f"{folder}/asked", stretches, labels, answers, **shared
        )
        paths = [shard_paths(place, name, count) if place else [None] * count for place in ledgers]
        answered = shuffle_by(
            tasks,
            f"scan-{name}",
            _answer,
            len(stretches),
            folder,
            asked.buckets,
            *paths,
            scored=scored,
            **shared,
        )
        files.remove(f"{folder}/asked")
        answers = [known | {name: bucket} for known, bucket in zip(answers, answered.buckets, strict=True)]
    if kept := [pair for pair in zip(stretches, answers, strict=True) if pair[0].scored]:
        tasks.run("write-columns", _write_columns, *zip(*kept, strict=True), scan=scan)


def _spread_labels(out: Buckets, stretch: Stretch, scan: _Scan, starts: np.ndarray) -> None:
    """Send each label to the stretch in which it arrives."""
    events = scan.events(stretch)
    times = LabelTimes(
        *(values[: len(events.time)] for values in LabelTimes.of(stretch.store, stretch.block))
    )
    arrivals = times.arrivals(events.keys, scan.until)
    spread_rows(out, arrivals._asdict(), np.searchsorted(starts, arrivals.time, "right") - 1)


def _ask(
    out: Buckets, stretch: Stretch, labels: Bucket, answers: dict[str, Bucket], scan: _Scan, name: str
) -> None:
    book, events = scan.books[name], scan.events(stretch)
    arrivals = Arrivals(**as_arrays(pa.concat_batches(list(labels.pieces()))))
    step = Step(events, arrivals._replace(keys=arrivals.keys.astype(np.uint64)).in_order(), stretch.scored)
    for stream in book.requests(step, _read_answers(scan, answers, book.needs, len(events.time))):
        spread_rows(out, stream)


def _answer(
    out: Buckets,
    asked: Bucket,
    earlier: str | None,
    later: str | None,
    scan: _Scan,
    name: str,
    scored: list[bool],
) -> None:
    book, pieces = scan.books[name], asked.pieces()
    ledger = Ledger.of(*read_shard_rows(earlier)) if earlier else Ledger(book.width)

    def answer(reading: bool) -> pa.RecordBatch:
        found = book.scan(ledger, [as_arrays(next(pieces)) for _ in range(book.streams)], reading)
        return as_one_row(
            {f"{answer} {part}": piece[part] for answer, piece in found.items() for part in piece}
        )

    out.write_each(map(answer, scored))
    if later:
        write_shard(*ledger.entries(), later)


def _read_answers(scan: _Scan, answers: dict[str, Bucket], books: Iterable[str], events: int) -> Arrays:
    def pieces(bucket: Bucket) -> Iterator[tuple[str, Arrays]]:
        for batch in bucket.pieces():
            for answer in dict.fromkeys(name.split()[0] for name in batch.schema.names):
                yield (
                    answer,
                    {part: batch[f"{answer} {part}"].values.to_numpy() for part in ("place", "read")},
                )

    found: Arrays = {}
    for name in books:
        found |= gathered(scan.books[name], events, pieces(answers[name]))
    return found


def _write_columns(stretch: Stretch, answers: dict[str, Bucket], scan: _Scan) -> None:
    store, block = stretch.store, stretch.block
    times = store.times(block)
    columns = columns_from(scan.layout, times, _read_answers(scan, answers, ("pairs", "values"), len(times)))
    table = pa.table([store.read("nodes", block, ["id"])[0], *transposed(columns)], [ID, *scan.layout.names])
    write_plain(table, part_path(store.path, "history", block), nullable=False)
