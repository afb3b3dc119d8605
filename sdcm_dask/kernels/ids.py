"""Keys of ids, and their lookup among sorted keys.

A key is two 64-bit words. An integer, or text that spells one plainly, has a bijective mix of its value and
a low word of 0; other text has a 128-bit hash whose low word is odd. Text comes as Arrow's offsets and bytes.
Node numbers are ranks of keys, so a change here renumbers every graph.
"""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.splitmix import mix

_OTHER_SEED = np.uint64(0xD1B54A32D192ED03)
_INT64_MAX = np.uint64(2**63 - 1)
_MINUS, _ZERO = 45, 48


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
def find_keys(
    shard_high: np.ndarray,
    shard_low: np.ndarray,
    start: int,
    high: np.ndarray,
    low: np.ndarray,
    out: np.ndarray,
) -> None:
    """Where key i is row r of the sorted shard, set `out[i] = start + r`. Empty low words stand for zeros."""
    size = shard_high.size
    least, span = shard_high[0], shard_high[size - 1] - shard_high[0]
    shift = np.uint64(0)
    while (span >> shift) > np.uint64(size):
        shift += np.uint64(1)
    directory = np.zeros(np.int64(span >> shift) + 2, np.int32)
    for row in range(size):
        directory[np.int64((shard_high[row] - least) >> shift) + 1] += 1
    for slot in range(1, directory.size):
        directory[slot] += directory[slot - 1]

    # Short loops over a chunk let the processor overlap the cache misses of many keys.
    chunk = 1024
    inside = np.empty(chunk, np.int64)
    rows = np.empty(chunk, np.int64)
    found = np.empty(chunk, np.uint64)
    for base in range(0, high.size, chunk):
        count = 0
        for i in range(base, min(base + chunk, high.size)):
            inside[count] = i
            count += high[i] - least <= span
        for j in range(count):
            rows[j] = directory[np.int64((high[inside[j]] - least) >> shift)]
        for j in range(count):
            found[j] = shard_high[rows[j]]
        for j in range(count):
            i, row, word = inside[j], rows[j], found[j]
            while word < high[i]:
                row += 1
                word = shard_high[row]
            wanted = low[i] if low.size else np.uint64(0)
            while row < size and shard_high[row] == high[i]:
                if (shard_low[row] if shard_low.size else np.uint64(0)) == wanted:
                    out[i] = start + row
                    break
                row += 1
