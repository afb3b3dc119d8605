"""Quasi-random draws. There are some hundred independent sets of them, and a chooser's id picks one."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

Array = np.ndarray

_SETS, _MOST_NUMBERS = (16, 512), 2_000_000
_SCRAMBLES, _BITS = 16, 30
DEVIATIONS = {"triangular": 6**-0.5, "uniform": 3**-0.5}
"""The standard deviations of the draws that lie between -1 and 1. Any other is standard normal."""


@lru_cache(maxsize=2)
def draw_sets(distributions: tuple[str, ...], count: int, seed: int) -> Array:
    """Sets by coefficients by draws: scrambled Sobol points, moved so that each coefficient has one in each stratum."""
    from scipy.stats import qmc

    size, random = len(distributions), np.random.default_rng(seed)
    sets = int(np.clip(_MOST_NUMBERS // (count * max(size, 1)), *_SETS))
    if not size:
        return np.empty((sets, 0, count))
    power = (count - 1).bit_length()
    scrambled = [
        qmc.Sobol(size, bits=_BITS, seed=random).random_base2(power)[:count].T for _ in range(_SCRAMBLES)
    ]
    digits = (np.array(scrambled) * 2**_BITS).astype(np.int32)[np.arange(sets) % _SCRAMBLES]
    order = np.argsort(digits ^ random.integers(2**_BITS, size=(sets, size, 1), dtype=np.int32))
    shares = np.empty(order.shape)
    np.put_along_axis(
        shares, order, (np.arange(count) + random.uniform(1e-9, 1, order.shape)) / count, axis=2
    )
    return np.stack([_quantiles(name, shares[:, k]) for k, name in enumerate(distributions)], axis=1)


def _quantiles(distribution: str, shares: Array) -> Array:
    if distribution == "uniform":
        return 2 * shares - 1
    if distribution == "triangular":
        return np.where(shares < 0.5, np.sqrt(2 * shares) - 1, 1 - np.sqrt(2 * (1 - shares)))
    return np.asarray(ndtri(shares))
