"""Synthetic villages, in which households follow their peers in taking a loan."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from sdcm_dask.rules import number, whole

_HOUSEHOLDS, _FRIENDS = 200, 2
_BY_LEADER, _BY_WEALTH = 1.0, -0.8
_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class PeerDataset:
    """What `peer_choices` returns.

    Attributes
    ----------
    nodes, edges
        The tables, as pandas frames.
    options
        The keywords that `prepare` needs for them.
    coefficients
        The planted value of each term.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> sdcm.datasets.peer_choices(2).options["fixed_effects"]
    'village'
    """

    nodes: pd.DataFrame
    edges: pd.DataFrame
    options: dict[str, Any]
    coefficients: dict[str, float]


def peer_choices(
    villages: int = 40, peers: float = 2.0, periods: int | None = None, seed: int = 0
) -> PeerDataset:
    """Generate villages of 200 households, who take a loan by their wealth, by being a leader, and as their peers do.

    Parameters
    ----------
    villages
        Each has its own intercept. A household names two others in its village, and ties count at both ends.
    peers
        The coefficient of the peers' term.
    periods
        By default the choices are drawn from the equilibrium. With periods, there is a row for each household and
        `month`, and the loan spreads from those who had it the month before.
    seed
        Fixes everything random.

    Returns
    -------
    PeerDataset
        The tables, the options for `prepare`, and the planted coefficients.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> list(sdcm.datasets.peer_choices(2).nodes.columns)
    ['household', 'village', 'leader', 'wealth', 'took_loan']
    """
    whole(1).check("villages", villages)
    whole(2).or_none().check("periods", periods)
    whole(0).check("seed", seed)
    number(-3.9, 3.9).check("peers", peers)
    rng, count = np.random.default_rng(seed), villages * _HOUSEHOLDS
    village, src = np.arange(count) // _HOUSEHOLDS, np.arange(count).repeat(_FRIENDS)
    dst = village[src] * _HOUSEHOLDS + (src + rng.integers(1, _HOUSEHOLDS, len(src))) % _HOUSEHOLDS
    named = sparse.coo_array((np.ones(len(src)), (src, dst)), (count, count))
    ties = ((named + named.T) > 0).astype(float)
    means = sparse.diags_array(1 / ties.sum(1)) @ ties
    nodes = pd.DataFrame({"household": np.arange(count), "village": village})
    nodes = nodes.assign(
        leader=(rng.random(count) < 0.15).astype(int), wealth=rng.normal(size=count).round(2)
    )
    own = rng.normal(0, 0.4, villages)[village] + _BY_LEADER * nodes["leader"] + _BY_WEALTH * nodes["wealth"]
    options: dict[str, Any] = {"id": "household", "label": "took_loan", "fixed_effects": "village"}
    if periods is None:
        probability = np.zeros(count)
        for _ in range(_SWEEPS):
            probability = expit(own.to_numpy() - 1.8 + peers * (means @ probability))
        nodes["took_loan"] = (rng.random(count) < probability).astype(int)
    else:
        months, has_loan = [], np.zeros(count, bool)
        for month in range(1, periods + 1):
            has_loan = has_loan | (
                rng.random(count) < expit(own.to_numpy() - 3.5 + peers * (means @ has_loan))
            )
            months.append(nodes.assign(month=month, took_loan=has_loan.astype(int)))
        nodes, options = pd.concat(months, ignore_index=True), options | {"period": "month", "adoption": True}
    edges = pd.DataFrame({"src": src, "dst": dst})
    return PeerDataset(nodes, edges, options, {"leader": _BY_LEADER, "wealth": _BY_WEALTH, "peers": peers})
