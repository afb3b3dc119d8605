"""Scans in time order, which read and update the few numbers that are kept for each value and each pair of values.

A scan takes the `rows` of a ledger, and requests that are sorted by time, each with the `slot` that is its row. Within
one instant every request reads before any adds, so the rows of an instant do not see each other, nor its labels.

A fading sum counts a row of age a as exp(-a / life), and is kept as of its last update. A request that is older than
that update adds its faded weight, and reads as if it came at the time of the update.
"""

import math

import numpy as np

from sdcm_dask.kernels.jit import inlined_kernel, kernel

Array = np.ndarray

TOUCHED = 0
"""The first number of every ledger's rows: the time of the last update, or minus infinity."""

SUMS = 5  # The total, then a sum for each life.
RECENT = 2  # The life over which a number's recent mean, and the new partners, are taken.

# A value's row. Each followed number then has five places, and each kind of partner two.
_FIRST, _LAST, _JUDGED, _FIRST_YES, _LAST_YES, _LAST_NO, _YES_IN_A_ROW, _EVENTS = range(1, 9)
_YES = _EVENTS + SUMS
_NO = _YES + SUMS
VALUE_WIDTH = _NO + SUMS
PER_NUMBER, PER_PARTNER = 5, 2

# What is read of a value. Each followed number then has four places, and each kind of partner two.
_SINCE = SUMS
_POSITIVES = _SINCE + 2
_RATES = _POSITIVES + SUMS
_NEGATIVES = _RATES + SUMS
READING_WIDTH = _NEGATIVES + 5
READ_PER_NUMBER = 4
_LEAST_VARIANCE = 0.01  # Of a number's arcsinh, so that a z-score stays finite after equal amounts.

_PAIR_EVENTS, _PAIR_LAST, _PAIR_YES = range(1, 4)
PAIR_WIDTH = 4
PARTNERS = 4

VERDICT, VERDICT_TIME, IS_PRESUMED = range(1, 4)
EVENT_WIDTH = 4
"""An event's row has its verdict of 1, -1 or 0 for none, that verdict's time and sort, and then its values' keys."""


@inlined_kernel
def _forget_if_old(rows: Array, slot: int, time: float, horizon: float) -> None:
    if time - rows[slot, TOUCHED] > horizon:
        for place in range(1, rows.shape[1]):
            rows[slot, place] = 0.0


@inlined_kernel
def _faded(age: float, life: float) -> float:
    return math.exp(-age / life) if age > 0 else 1.0


@inlined_kernel
def _rate(yes: float, no: float, base_rate: float) -> float:
    """The share of positives, with one more label at the base rate."""
    return (yes + base_rate) / (yes + no + 1)


@kernel
def scan_values(
    rows: Array, events: tuple, labels: tuple, peeks: tuple, settings: tuple
) -> tuple[Array, Array]:
    """What each of the `events` reads of its value, and the rate and the size of the value of each of the `peeks`."""
    slots, times, roles, adds, numbers, new_partners = events
    label_slots, label_times, label_roles, positive, overturned = labels
    peek_slots, peek_times = peeks
    lives, base_rate, unit, horizon, reading = settings
    width = READING_WIDTH + READ_PER_NUMBER * numbers.shape[1] + PER_PARTNER * new_partners.shape[1]
    read = np.empty((len(slots) if reading else 0, width), np.float32)
    peeked = np.empty((len(peek_slots), 2), np.float32)
    event = label = peek = 0
    while True:
        now = min(
            times[event] if event < len(times) else np.inf,
            peek_times[peek] if peek < len(peek_times) else np.inf,
        )
        while label < len(label_times) and label_times[label] < now:
            slot, time = label_slots[label], label_times[label]
            _forget_if_old(rows, slot, time, horizon)
            _add_label(rows, slot, time, lives, label_roles[label], positive[label], overturned[label])
            label += 1
        if now == np.inf:
            return read, peeked
        while peek < len(peek_times) and peek_times[peek] == now:
            slot = peek_slots[peek]
            _forget_if_old(rows, slot, now, horizon)
            fade = _faded(now - rows[slot, _JUDGED], unit)
            peeked[peek, 0] = _rate(
                rows[slot, _YES + SUMS - 1] * fade, rows[slot, _NO + SUMS - 1] * fade, base_rate
            )
            peeked[peek, 1] = rows[slot, _EVENTS]
            peek += 1
        first = event
        while event < len(times) and times[event] == now:
            slot = slots[event]
            _forget_if_old(rows, slot, now, horizon)
            if reading:
                _read_events(rows, slot, now, lives, roles[event], unit, numbers, read, event)
                _read_labels(rows, slot, now, lives, roles[event], unit, base_rate, read, event)
            event += 1
        for k in range(first, event):
            if adds[k]:
                _add_event(rows, slots[k], now, lives, roles[k], numbers, new_partners, k)


@inlined_kernel
def _add_event(
    rows: Array, slot: int, time: float, lives: Array, role: int, numbers: Array, new_partners: Array, k: int
) -> None:
    if rows[slot, _EVENTS] == 0:
        rows[slot, _FIRST] = rows[slot, _LAST] = time
    gap = time - rows[slot, _LAST]
    rows[slot, _EVENTS] += 1
    recent_kept = recent_weight = 1.0
    for life in range(SUMS - 1):
        kept, weight = _faded(gap, lives[role, life]), _faded(-gap, lives[role, life])
        rows[slot, _EVENTS + 1 + life] = rows[slot, _EVENTS + 1 + life] * kept + weight
        if life == RECENT:
            recent_kept, recent_weight = kept, weight
    place = VALUE_WIDTH
    for column in range(numbers.shape[1]):
        rows[slot, place + 3] *= recent_kept
        rows[slot, place + 4] *= recent_kept
        number = np.float64(numbers[k, column])
        if not np.isnan(number):
            rows[slot, place] += 1
            rows[slot, place + 1] += number
            rows[slot, place + 2] += number * number
            rows[slot, place + 3] += recent_weight
            rows[slot, place + 4] += recent_weight * number
        place += PER_NUMBER
    for column in range(new_partners.shape[1]):
        rows[slot, place] += new_partners[k, column]
        rows[slot, place + 1] = rows[slot, place + 1] * recent_kept + recent_weight * new_partners[k, column]
        place += PER_PARTNER
    rows[slot, _FIRST] = min(rows[slot, _FIRST], time)
    rows[slot, _LAST] = max(rows[slot, _LAST], time)
    rows[slot, TOUCHED] = max(rows[slot, TOUCHED], time)


@inlined_kernel
def _add_label(
    rows: Array, slot: int, time: float, lives: Array, role: int, positive: bool, overturned: float
) -> None:
    """`overturned` is the time of the event's earlier, opposite label, which is taken back; or else NaN."""
    own, other = (_YES, _NO) if positive else (_NO, _YES)
    last = _LAST_YES if positive else _LAST_NO
    if rows[slot, _YES] + rows[slot, _NO] == 0:
        rows[slot, _JUDGED] = time
    gap = time - rows[slot, _JUDGED]
    rows[slot, _JUDGED] = max(rows[slot, _JUDGED], time)
    for life in range(SUMS - 1):
        kept = _faded(gap, lives[role, life])
        rows[slot, own + 1 + life] = rows[slot, own + 1 + life] * kept + _faded(-gap, lives[role, life])
        rows[slot, other + 1 + life] *= kept
        if not np.isnan(overturned):
            taken = _faded(rows[slot, _JUDGED] - overturned, lives[role, life])
            rows[slot, other + 1 + life] = max(rows[slot, other + 1 + life] - taken, 0.0)
    if not np.isnan(overturned):
        rows[slot, other] = max(rows[slot, other] - 1, 0.0)
    is_first = rows[slot, own] == 0
    rows[slot, last] = time if is_first else max(rows[slot, last], time)
    if positive:
        rows[slot, _FIRST_YES] = time if is_first else min(rows[slot, _FIRST_YES], time)
    rows[slot, _YES_IN_A_ROW] = rows[slot, _YES_IN_A_ROW] + 1 if positive else 0.0
    rows[slot, own] += 1
    rows[slot, TOUCHED] = max(rows[slot, TOUCHED], time)


@inlined_kernel
def _since(now: float, then: float, count: float, unit: float) -> float:
    return max(now - then, 0.0) / unit if count > 0 else np.nan


@inlined_kernel
def _read_events(
    rows: Array,
    slot: int,
    now: float,
    lives: Array,
    role: int,
    unit: float,
    numbers: Array,
    read: Array,
    k: int,
) -> None:
    count = rows[slot, _EVENTS]
    read[k, 0] = count
    recent = 1.0
    for life in range(SUMS - 1):
        fade = _faded(now - rows[slot, _LAST], lives[role, life])
        read[k, 1 + life] = rows[slot, _EVENTS + 1 + life] * fade
        if life == RECENT:
            recent = fade
    read[k, _SINCE] = _since(now, rows[slot, _FIRST], count, unit)
    read[k, _SINCE + 1] = _since(now, rows[slot, _LAST], count, unit)
    place, out = VALUE_WIDTH, READING_WIDTH
    for column in range(numbers.shape[1]):
        known = rows[slot, place]
        mean = rows[slot, place + 1] / known if known else np.nan
        variance = rows[slot, place + 2] / known - mean * mean if known > 1 else np.nan
        weight = rows[slot, place + 3] * recent
        read[k, out] = mean
        read[k, out + 1] = (rows[slot, place + 4] * recent - weight * mean) / (weight + 1)
        read[k, out + 2] = numbers[k, column] - mean
        read[k, out + 3] = (numbers[k, column] - mean) / math.sqrt(variance + _LEAST_VARIANCE)
        place, out = place + PER_NUMBER, out + READ_PER_NUMBER
    while out < read.shape[1]:
        read[k, out] = rows[slot, place]
        read[k, out + 1] = rows[slot, place + 1] * recent
        place, out = place + PER_PARTNER, out + PER_PARTNER


@inlined_kernel
def _read_labels(
    rows: Array,
    slot: int,
    now: float,
    lives: Array,
    role: int,
    unit: float,
    base_rate: float,
    read: Array,
    k: int,
) -> None:
    for place in range(SUMS):
        fade = _faded(now - rows[slot, _JUDGED], lives[role, place - 1]) if place else 1.0
        yes, no = rows[slot, _YES + place] * fade, rows[slot, _NO + place] * fade
        read[k, _POSITIVES + place] = yes
        read[k, _RATES + place] = _rate(yes, no, base_rate)
    read[k, _NEGATIVES] = rows[slot, _NO]
    read[k, _NEGATIVES + 1] = _since(now, rows[slot, _FIRST_YES], rows[slot, _YES], unit)
    read[k, _NEGATIVES + 2] = _since(now, rows[slot, _LAST_YES], rows[slot, _YES], unit)
    read[k, _NEGATIVES + 3] = _since(now, rows[slot, _LAST_NO], rows[slot, _NO], unit)
    read[k, _NEGATIVES + 4] = rows[slot, _YES_IN_A_ROW]


@kernel
def scan_pairs(rows: Array, events: tuple, labels: tuple, unit: float, horizon: float) -> Array:
    """For each event: its pair's events, the time since the last, its positives, and whether this one made it known.

    `labels` are the changes, of 1 or -1, in a pair's number of positives.
    """
    slots, times, adds = events
    label_slots, label_times, changes = labels
    read = np.zeros((len(slots), 4), np.float32)
    event = label = 0
    while True:
        now = times[event] if event < len(times) else np.inf
        while label < len(label_times) and label_times[label] < now:
            slot = label_slots[label]
            _forget_if_old(rows, slot, label_times[label], horizon)
            rows[slot, _PAIR_YES] = max(rows[slot, _PAIR_YES] + changes[label], 0.0)
            rows[slot, TOUCHED] = max(rows[slot, TOUCHED], label_times[label])
            label += 1
        if now == np.inf:
            return read
        first = event
        while event < len(times) and times[event] == now:
            slot = slots[event]
            _forget_if_old(rows, slot, now, horizon)
            read[event, 0] = rows[slot, _PAIR_EVENTS]
            read[event, 1] = _since(now, rows[slot, _PAIR_LAST], rows[slot, _PAIR_EVENTS], unit)
            read[event, 2] = rows[slot, _PAIR_YES]
            event += 1
        for k in range(first, event):
            if adds[k]:
                slot = slots[k]
                read[k, 3] = is_new = rows[slot, _PAIR_EVENTS] == 0
                rows[slot, _PAIR_LAST] = now if is_new else max(rows[slot, _PAIR_LAST], now)
                rows[slot, _PAIR_EVENTS] += 1
                rows[slot, TOUCHED] = max(rows[slot, TOUCHED], now)


@kernel
def scan_partners(rows: Array, keys: Array, events: tuple, horizon: float) -> Array:
    """For each event, the last distinct partners of its value, with 0 in place of its own partner.

    `keys` are the `rows` seen as integers. A row has the partners' keys, the latest first.
    """
    slots, times, adds, partners = events
    read = np.empty((len(slots), PARTNERS), np.uint64)
    event = 0
    while event < len(times):
        first, now = event, times[event]
        while event < len(times) and times[event] == now:
            _forget_if_old(rows, slots[event], now, horizon)
            for place in range(PARTNERS):
                key = keys[slots[event], 1 + place]
                read[event, place] = key if key != partners[event] else np.uint64(0)
            event += 1
        for k in range(first, event):
            if adds[k] and partners[k]:
                moved = partners[k]
                for place in range(1, 1 + PARTNERS):
                    keys[slots[k], place], moved = moved, keys[slots[k], place]
                    if moved == partners[k]:
                        break
                rows[slots[k], TOUCHED] = max(rows[slots[k], TOUCHED], now)
    return read


@kernel
def two_step_columns(peeked: Array) -> Array:
    """From lists by partners by rate and size: each list's worst rate, mean rate and mean log size, or NaN."""
    columns = np.full((len(peeked), 3), np.nan, np.float32)
    for k in range(len(peeked)):
        count = worst = rates = 0.0
        sizes = 1.0
        for place in range(PARTNERS):
            if not np.isnan(peeked[k, place, 0]):
                count += 1
                worst = max(worst, peeked[k, place, 0])
                rates += peeked[k, place, 0]
                sizes *= 1.0 + peeked[k, place, 1]
        if count:
            columns[k, 0], columns[k, 1], columns[k, 2] = worst, rates / count, math.log(sizes) / count
    return columns


@kernel
def settle_labels(
    rows: Array, slots: Array, times: Array, signs: Array, presumed: Array
) -> tuple[Array, Array]:
    """Record labels in their events' rows. Returns which change a verdict, and the time of any that they overturn.

    A presumption holds only for an event without a label. Of two labels, the one with the later time holds.
    """
    changes, overturned = np.zeros(len(slots), np.bool_), np.full(len(slots), np.nan)
    for k in range(len(slots)):
        row = rows[slots[k]]
        is_outdated = row[VERDICT] != 0 and not row[IS_PRESUMED] and times[k] < row[VERDICT_TIME]
        if is_outdated or (presumed[k] and row[VERDICT] != 0):
            continue
        if row[VERDICT] != signs[k]:
            changes[k] = True
            overturned[k] = row[VERDICT_TIME] if row[VERDICT] else np.nan
            row[VERDICT], row[VERDICT_TIME] = signs[k], times[k]
        row[IS_PRESUMED] = presumed[k]
    return changes, overturned


@kernel
def transposed(matrix: Array) -> Array:
    """A copy, made a few rows at a time, which the cache holds."""
    found = np.empty((matrix.shape[1], matrix.shape[0]), matrix.dtype)
    for first in range(0, len(matrix), 64):
        for column in range(matrix.shape[1]):
            for row in range(first, min(first + 64, len(matrix))):
                found[column, row] = matrix[row, column]
    return found
