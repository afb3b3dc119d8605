"""Find 64-bit keys: in a hash table that numbers them as they come, or among sorted ones.

`table` has a row of key and number for each place, and a power of two of places. The key 0 marks a free one.
"""

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.splitmix import mix


@kernel
def _place(table: np.ndarray, key: np.uint64) -> np.int64:
    last = len(table) - 1
    place = np.int64(key >> np.uint64(1)) & last
    while table[place, 0] != 0 and table[place, 0] != key:
        place = (place + 1) & last
    return place


@kernel
def find_numbers(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each key's number, or -1."""
    numbers = np.empty(len(keys), np.int64)
    for k in range(len(keys)):
        place = _place(table, keys[k])
        numbers[k] = np.int64(table[place, 1]) if table[place, 0] else -1
    return numbers


@kernel
def add_keys(
    table: np.ndarray, known: np.ndarray, count: int, keys: np.ndarray, numbers: np.ndarray
) -> tuple[int, int]:
    """Fill in `numbers`, and append the new keys to the first `count` of the `known` ones, until that is full.

    Returns the new count, and how many of the keys were done.
    """
    for k in range(len(keys)):
        place = _place(table, keys[k])
        if table[place, 0] == 0:
            if count == len(known):
                return count, k
            table[place, 0] = known[count] = keys[k]
            table[place, 1] = count
            count += 1
        numbers[k] = table[place, 1]
    return count, len(keys)


@kernel
def joint_keys(first: np.ndarray, second: np.ndarray, salts: np.ndarray) -> np.ndarray:
    """An odd key for each cell of two matrices of keys, or 0 if either is 0. `salts` tell the columns apart."""
    keys = np.zeros(first.shape, np.uint64)
    for row in range(first.shape[0]):
        for column in range(first.shape[1]):
            if first[row, column] and second[row, column]:
                keys[row, column] = mix(
                    mix(first[row, column] + salts[column]) + second[row, column]
                ) | np.uint64(1)
    return keys


@kernel
def copy_rows(
    sorted_keys: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    shards: np.ndarray,
    shard: int,
    out: np.ndarray,
) -> None:
    """Copy to `out` the row of each of the `keys` that belongs to this `shard`, and is among its `sorted_keys`."""
    for k in range(len(keys)):
        if shards[k] == shard:
            place = _place_among(sorted_keys, keys[k])
            if place < len(sorted_keys) and sorted_keys[place] == keys[k]:
                out[k] = rows[place]


@kernel
def _place_among(sorted_keys: np.ndarray, key: np.uint64) -> int:
    """As `searchsorted`. Hashes are spread evenly, so a guess by proportion is near, and few pages are touched."""
    count = len(sorted_keys)
    if count < 2 or key <= sorted_keys[0] or key > sorted_keys[-1]:
        return int(np.searchsorted(sorted_keys, key))
    guess = int(float(key - sorted_keys[0]) / float(sorted_keys[-1] - sorted_keys[0]) * (count - 1))
    reach = int(np.sqrt(count)) + 1
    low, high = max(guess - reach, 0), min(guess + reach, count - 1)
    if not sorted_keys[low] < key <= sorted_keys[high]:
        low, high = 0, count - 1
    return low + int(np.searchsorted(sorted_keys[low : high + 1], key))
