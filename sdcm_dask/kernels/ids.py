"""Keys of ids, and their lookup among sorted keys.

A key is two 64-bit words. An integer, or text that spells one plainly, has a bijective mix of its value and
a low word of 0; other text has a 128-bit hash whose low word is odd. Text comes as Arrow's offsets and bytes.
Node numbers are ranks of keys, so a change here renumbers every graph.
"""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.splitmix import mix
from sdcm_dask.kernels.vectors import prefetch

_OTHER_SEED = np.uint64(0xD1B54A32D192ED03)
_INT64_MAX = np.uint64(2**63 - 1)
_MINUS, _ZERO = 45, 48
_AHEAD, _WINDOW = 16, 8  # Keys to ask the cache for early, and rows to compare at once.


@kernel
def mix_words(words: np.ndarray) -> np.ndarray:
    """The high key words of integers, given as their uint64 bit patterns."""
    mixed = np.empty(words.size, np.uint64)
    for i in range(words.size):
        mixed[i] = mix(words[i])
    return mixed


@kernel
def _integer(data: np.ndarray, start: int, stop: int) -> tuple[bool, np.uint64]:
    """Whether the bytes are how an int64 prints (no plus, no leading zero), and its bit pattern."""
    value = np.uint64(0)
    negative = stop > start and data[start] == _MINUS
    first = start + 1 if negative else start
    if not 0 < stop - first <= 19 or (data[first] == _ZERO and stop - start > 1):
        return False, value
    for at in range(first, stop):
        digit = np.int64(data[at]) - _ZERO
        if not 0 <= digit <= 9:
            return False, value
        value = value * np.uint64(10) + np.uint64(digit)
    if negative:
        return bool(value - np.uint64(1) <= _INT64_MAX), ~value + np.uint64(1)
    return bool(value <= _INT64_MAX), value


@kernel
def parse_integers(offsets: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which texts spell an int64 plainly, and the values of those."""
    plain = np.empty(offsets.size - 1, np.bool_)
    words = np.empty(offsets.size - 1, np.uint64)
    for i in range(plain.size):
        plain[i], words[i] = _integer(data, offsets[i], offsets[i + 1])
    return plain, words.view(np.int64)


@kernel
def text_keys(offsets: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The high and low key words of texts."""
    high = np.empty(offsets.size - 1, np.uint64)
    low = np.zeros(offsets.size - 1, np.uint64)
    for i in range(high.size):
        start, stop = offsets[i], offsets[i + 1]
        plain, value = _integer(data, start, stop)
        if plain:
            high[i] = mix(value)
            continue
        first = mix(np.uint64(stop - start))
        second = first ^ _OTHER_SEED
        for chunk in range(start, stop, 8):
            word = np.uint64(0)
            for at in range(chunk, min(chunk + 8, stop)):
                word = (word << np.uint64(8)) | np.uint64(data[at])
            first = mix(first ^ word)
            second = mix(second + word * _OTHER_SEED) ^ first
        high[i] = mix(first + second)
        low[i] = second | np.uint64(1)
    return high, low


@kernel
def key_directory(high: np.ndarray) -> tuple[np.ndarray, int]:
    """Cut the range of the sorted keys into equal slots, and give the first row at or after each.

    Also returns the shift that turns a key's distance from the least into its slot.
    """
    shift = 63
    while shift and 2 * ((high[-1] - high[0]) >> np.uint64(shift - 1)) < high.size:
        shift -= 1
    directory = np.zeros(np.int64((high[-1] - high[0]) >> np.uint64(shift)) + 2, np.int32)
    for word in high:
        directory[np.int64((word - high[0]) >> np.uint64(shift)) + 1] += 1
    for slot in range(1, directory.size):
        directory[slot] += directory[slot - 1]
    return directory, shift


@kernel
def key_buckets(high: np.ndarray, buckets: int) -> np.ndarray:
    """Which of so many equal ranges of keys each is in."""
    out, half = np.empty(high.size, np.int32), np.uint64(32)
    for i in range(high.size):
        out[i] = (high[i] >> half) * np.uint64(buckets) >> half
    return out


@kernel
def find_keys(
    sorted_high: np.ndarray,
    sorted_low: np.ndarray,
    directory: np.ndarray,
    shift: int,
    start: int,
    high: np.ndarray,
    low: np.ndarray,
) -> np.ndarray:
    """The number of each key among the sorted ones, which count from `start`, or -1.

    Empty low words stand for zeros.
    """
    out = np.full(high.size, -1, np.int32)
    last = high.size - 1
    least, bits, beyond = sorted_high[0], np.uint64(shift), np.uint64(directory.size - 1)
    for i in range(high.size):
        prefetch(directory, min((high[min(i + 2 * _AHEAD, last)] - least) >> bits, beyond))
        early = directory[min((high[min(i + _AHEAD, last)] - least) >> bits, beyond)]
        prefetch(sorted_high, early)
        prefetch(sorted_high, early + _WINDOW - 1)
        if sorted_low.size:
            prefetch(sorted_low, early + _WINDOW // 2)
        row = first = np.int64(directory[min((high[i] - least) >> bits, beyond)])
        if first + _WINDOW <= sorted_high.size:  # Counting has no branch to mispredict.
            for step in range(_WINDOW):
                row += sorted_high[np.uint64(first + step)] < high[i]
        wanted = low[i] if low.size else np.uint64(0)
        while row < sorted_high.size and sorted_high[row] <= high[i]:
            if (
                sorted_high[row] == high[i]
                and (sorted_low[row] if sorted_low.size else np.uint64(0)) == wanted
            ):
                out[i] = start + row
                break
            row += 1
    return out
