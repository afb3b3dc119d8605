"""Random draws that the generators share.

A node's *position* is its number from 0, with each community's members next to each other. An edge is
always drawn by its later end, and held as one integer, a *link*. So tasks that draw for different nodes
never draw the same edge, and each can remove its own repeats.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from scipy.optimize import brentq
from scipy.special import expit

MAX_NODES = 2**31
NO_LINKS = np.empty(0, np.int64)

_END_BITS = 32
_ODD_MULTIPLIERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xD6E8FEB86659FD93)


def link(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Pack the positions of each edge's two ends into one integer."""
    return later << _END_BITS | earlier


def ends(links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unpack links into the positions of their later and earlier ends."""
    return links >> _END_BITS, links & (2**_END_BITS - 1)


def random_below(limits: np.ndarray, rng: np.random.Generator, skew: int = 1) -> np.ndarray:
    """Draw a whole number under each limit: uniformly at `skew=1`, and by a power law towards 0 above that."""
    return (limits * rng.random(len(limits)) ** skew).astype(np.int64)


def weighted_rows(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` sorted indices, drawn with replacement in proportion to `weights`."""
    rows = np.flatnonzero(weights)
    return np.repeat(rows, rng.multinomial(count, weights[rows] / weights[rows].sum()))


def top_up(
    links: np.ndarray, total: int, propose: Callable[[int], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Add new links from `propose(count)` to distinct `links` until there are `total`.

    The caller makes sure that `propose` can reach that many.
    """
    while (missing := total - len(links)) > 0:
        drawn = np.sort(propose(missing + total // 4))
        drawn = drawn[np.diff(drawn, prepend=-1) != 0]
        known = np.append(np.sort(links), np.iinfo(np.int64).max)
        fresh = drawn[known[np.searchsorted(known, drawn)] != drawn]
        links = np.concatenate([links, rng.permutation(fresh)[:missing]])
    return links


def uniform_links(
    positions: np.ndarray, window: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Draw `count` links uniformly from the pairs of a position and one of the `window` just before it."""
    rows = weighted_rows(window, count, rng)
    return link(positions[rows], positions[rows] - 1 - random_below(window[rows], rng))


def scramble(values: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Apply a seeded permutation of `range(size)` to `values`, without building the permutation."""
    bits = max(int(size - 1).bit_length(), 2)
    keys = np.random.default_rng([seed, size]).integers(2**bits, size=len(_ODD_MULTIPLIERS), dtype=np.uint64)

    def mix(x: np.ndarray) -> np.ndarray:
        for key, multiplier in zip(keys, _ODD_MULTIPLIERS, strict=True):
            x = (x + key) * np.uint64(multiplier) & np.uint64(2**bits - 1)
            x ^= x >> np.uint64(bits // 2)
        return x

    # `mix` permutes all numbers of that many bits; repeating it on those too large permutes the rest.
    result = mix(values.astype(np.uint64))
    outside = np.flatnonzero(result >= size)
    while len(outside):
        result[outside] = mix(result[outside])
        outside = outside[result[outside] >= size]
    return result.astype(np.int64)


def intercept_for(rate: float, log_odds: np.ndarray) -> float:
    """The constant to add to `log_odds` so that the mean probability is `rate`."""
    return float(brentq(lambda constant: expit(constant + log_odds).mean() - rate, -50, 50))


def draw_labels(
    log_odds: np.ndarray, labeled: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, pa.Array]:
    """Return each node's probability, its drawn label, and that label kept for a random `labeled` share."""
    probability = expit(log_odds)
    label = (rng.random(len(log_odds)) < probability).astype(np.int8)
    return probability, label, pa.array(label, mask=rng.random(len(label)) >= labeled)
