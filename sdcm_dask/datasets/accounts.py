"""A synthetic graph of retail accounts.

Positions run through the *core*, the communities of the one huge component, and then the *fringe* of
lone accounts and small components. An account's *rank* is its place in its community; low ranks
attract most edges.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sdcm_dask.datasets.chunks import write_graph
from sdcm_dask.datasets.dataset import Dataset
from sdcm_dask.datasets.sampling import MAX_NODES, link, random_below, top_up, weighted_rows
from sdcm_dask.rules import whole
from sdcm_dask.runtime.files import PathLike

_FRAUD_RATE = 0.04
_RISKY_SHARE = 0.1
_RISKY_OFFSET = 3.5
_OFFSET_SPREAD = 0.5
_ANYWHERE_SHARE = 0.1
_HUB_SHARE = 0.2  # Of the edges that go anywhere.
_CORE_SHARE = 0.94
_FRINGE_STARTS = np.cumsum([0, 1, 1, 2, 1, 3, 1, 2, 1, 5, 1])  # These sizes repeat through the fringe.
_SIZE_EXPONENT = 1.4
_LARGEST_COMMUNITY = 50_000


def account_graph(
    path: PathLike,
    nodes: int = 10_000,
    edges: int = 50_000,
    features: int = 10,
    labeled: float = 0.2,
    seed: int = 0,
) -> Dataset:
    """Write a synthetic retail account graph as the Parquet folders `nodes`, `edges` and `truth` in `path`.

    Community sizes and degrees are heavy-tailed, and a few hubs reach across the graph. One component
    holds 94% of the accounts; the others are alone or in groups of up to five. A tenth of the edges go
    anywhere. About 4% of the accounts are fraudulent, most of them in a tenth of the communities.
    Neither ids nor row order say anything about communities.

    Chunks are written in bounded memory, on the current Dask client if there is one. The result depends
    only on the arguments. A graph generated at `path` earlier is replaced.

    Parameters
    ----------
    path
        A folder, local or at any fsspec address.
    nodes
        The number of accounts, with the columns `account_id`, `is_fraud`, `x0`, `x1`, ...
    edges
        The number of distinct undirected edges, from `nodes` to `nodes**2 / 10`.
    features
        The number of standard normal features.
    labeled
        The share of accounts whose label is known.
    seed
        Fixes everything random.

    Returns
    -------
    Dataset
        The paths of the three folders, and the planted coefficients.

    Examples
    --------
    >>> import pandas as pd
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.account_graph("accounts", nodes=200, edges=600, features=2)
    >>> list(pd.read_parquet(data.nodes).columns)
    ['account_id', 'is_fraud', 'x0', 'x1']
    >>> len(pd.read_parquet(data.edges))
    600
    """
    whole(20, MAX_NODES).check("nodes", nodes)
    nodes = int(nodes)
    whole(nodes, nodes**2 // 10).check("edges", edges)
    whole(0).check("seed", seed)
    shape = _Accounts.plan(nodes, int(edges), np.random.default_rng([seed, 1]))
    return write_graph(path, shape, features=features, rate=_FRAUD_RATE, labeled=labeled, seed=seed)


@dataclass(frozen=True)
class _Accounts:
    """The community structure of an account graph, as a `chunks.Shape`."""

    nodes: int
    edges: int
    core: int
    starts: np.ndarray
    """The first position of each community in the core."""
    phases: np.ndarray

    @classmethod
    def plan(cls, nodes: int, edges: int, rng: np.random.Generator) -> "_Accounts":
        core = int(_CORE_SHARE * nodes)
        smallest = max(20, 6 * edges // nodes)  # Its edges then fill at most a third of its pairs.
        largest = max(smallest, min(nodes // 8, _LARGEST_COMMUNITY))
        sizes = np.minimum(smallest * (1 + rng.pareto(_SIZE_EXPONENT, core // smallest)), largest)
        later_starts = np.cumsum(sizes.astype(np.int64))
        starts = np.append(0, later_starts[later_starts <= core - smallest])
        return cls(nodes, edges, core, starts, rng.random(2))

    def plant(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        community, _ = self._locate(positions)
        # Steps of an irrational size cover (0, 1) evenly, so that a small graph has risky communities too.
        risk = (self.phases[0] + community * (1 + 5**0.5) / 2) % 1
        quantile = np.clip((self.phases[1] + community * 2**0.5) % 1, 1e-6, 1 - 1e-6)
        return community, _OFFSET_SPREAD * ndtri(quantile) + _RISKY_OFFSET * (risk < _RISKY_SHARE)

    def links(self, positions: np.ndarray, quota: int, rng: np.random.Generator) -> np.ndarray:
        community, rank = self._locate(positions)
        in_core = positions < self.core
        activity = rng.lognormal(0, 1, len(positions)) * in_core

        def inside(rows: np.ndarray) -> np.ndarray:
            return link(positions[rows], positions[rows] - rank[rows] + random_below(rank[rows], rng, skew=2))

        def propose_inside(count: int) -> np.ndarray:
            room = np.minimum(rank, 4 * self.edges / self.nodes)
            return inside(weighted_rows(activity * room, count, rng))

        def propose_anywhere(count: int) -> np.ndarray:
            rows = weighted_rows(activity * positions, count, rng)
            hubs = self.starts[random_below(community[rows], rng, skew=4)]
            to_hub = rng.random(count) < _HUB_SHARE
            return link(positions[rows], np.where(to_hub, hubs, random_below(positions[rows], rng)))

        # A tree in each community, and an edge from its root to an earlier one, fix the components.
        roots = positions[in_core & (rank == 0) & (positions > 0)]
        links = np.concatenate([inside(np.flatnonzero(rank)), link(roots, random_below(roots, rng))])
        inside_quota = min(round((1 - _ANYWHERE_SHARE) * quota), int(rank[in_core].sum()) // 2)
        links = top_up(links, inside_quota, propose_inside, rng)
        return top_up(links, min(quota, int(positions[in_core].sum())), propose_anywhere, rng)

    def _locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position's community and rank."""
        community = np.searchsorted(self.starts, positions, side="right") - 1
        rank = positions - self.starts[community]
        fringe = positions >= self.core
        repeat, place = np.divmod(positions[fringe] - self.core, _FRINGE_STARTS[-1])
        group = np.searchsorted(_FRINGE_STARTS, place, side="right") - 1
        community[fringe] = len(self.starts) + repeat * (len(_FRINGE_STARTS) - 1) + group
        rank[fringe] = place - _FRINGE_STARTS[group]
        return community, rank
