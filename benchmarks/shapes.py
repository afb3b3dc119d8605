"""Synthetic graphs of awkward shapes, written as Parquet in chunks at any size.

The columns are those of `account_graph`. Half the labels are positive. Except on the grid, they depend on the
features alone.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from sdcm_dask.datasets import Dataset
from sdcm_dask.datasets.chunks import write_graph
from sdcm_dask.datasets.sampling import MAX_NODES, NO_LINKS, link, top_up, uniform_links
from sdcm_dask.rules import whole
from sdcm_dask.runtime.files import PathLike

_write = partial(write_graph, features=10, rate=0.5)


def binomial(
    path: PathLike, nodes: int = 100_000, edges: int = 500_000, *, labeled: float = 1.0, seed: int = 0
) -> Dataset:
    """Edges between uniformly random pairs, so no communities. The default size is the paper's."""
    whole(2, MAX_NODES).check("nodes", nodes)
    whole(0, nodes * (nodes - 1) // 4).check("edges", edges)
    return _write(path, _Binomial(nodes, edges), labeled=labeled, seed=seed)


def star(path: PathLike, leaves: int, *, labeled: float = 1.0, seed: int = 0) -> Dataset:
    """One hub, linked to every other node."""
    whole(1, MAX_NODES - 1).check("leaves", leaves)
    return _write(path, _Stars(stars=1, leaves=leaves), labeled=labeled, seed=seed)


def pairs(path: PathLike, pairs: int, *, labeled: float = 1.0, seed: int = 0) -> Dataset:
    """Components of two nodes each."""
    whole(1, MAX_NODES // 2).check("pairs", pairs)
    return _write(path, _Stars(stars=pairs, leaves=1), labeled=labeled, seed=seed)


def grid(path: PathLike, side: int, *, labeled: float = 0.02, seed: int = 0) -> Dataset:
    """A square lattice, as wide as a road network. Its labels also follow offsets that vary smoothly across it."""
    whole(2, math.isqrt(MAX_NODES)).check("side", side)
    return _write(path, _Grid(side), labeled=labeled, seed=seed)


@dataclass(frozen=True)
class _Grid:
    side: int

    @property
    def nodes(self) -> int:
        return self.side**2

    @property
    def edges(self) -> int:
        return 2 * self.side * (self.side - 1)

    def plant(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.divmod(positions, self.side)
        return np.zeros_like(positions), 2 * np.sin(7 * row / self.side) * np.cos(11 * column / self.side)

    def links(self, positions: np.ndarray, _quota: int, _rng: np.random.Generator) -> np.ndarray:
        """The shape fixes every edge."""
        right, lower = positions[positions % self.side > 0], positions[positions >= self.side]
        return np.concatenate([link(right, right - 1), link(lower, lower - self.side)])


@dataclass(frozen=True)
class _Binomial:
    nodes: int
    edges: int

    def plant(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(positions), np.zeros(len(positions))

    def links(self, positions: np.ndarray, quota: int, rng: np.random.Generator) -> np.ndarray:
        return top_up(NO_LINKS, quota, partial(uniform_links, positions, positions, rng), rng)


@dataclass(frozen=True)
class _Stars:
    stars: int
    leaves: int

    @property
    def nodes(self) -> int:
        return self.stars * (self.leaves + 1)

    @property
    def edges(self) -> int:
        return self.stars * self.leaves

    def plant(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return positions // (self.leaves + 1), np.zeros(len(positions))

    def links(self, positions: np.ndarray, _quota: int, _rng: np.random.Generator) -> np.ndarray:
        """The shape fixes every edge."""
        rank = positions % (self.leaves + 1)
        return link(positions, positions - rank)[rank > 0]
