"""A synthetic travel survey, in which neighbours share tastes for the modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.rules import whole

_MODES = ("bike", "bus", "car", "train")
_CONSTANTS, _BY_INCOME = np.array([0, -0.3, 0.8, 0.2]), np.array([0, -0.2, 0.5, 0.2])
_MINUTES, _COSTS = np.array([35, 30, 18, 24]), np.array([0.3, 2, 4, 3])
_BY_MINUTE, _BY_COST = -0.06, -0.4
_STREET, _NEIGHBORS = 20, 3


@dataclass(frozen=True, eq=False)
class ChoiceDataset:
    """What `travel_choices` returns.

    Attributes
    ----------
    nodes, edges, choices
        The tables, as pandas frames.
    options
        The keywords that `prepare` needs for them.
    coefficients
        The planted `value` of each `term` and `alternative`, against the bike.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> sdcm.datasets.travel_choices(100).options["id"]
    'person'
    """

    nodes: pd.DataFrame
    edges: pd.DataFrame
    choices: pd.DataFrame
    options: dict[str, Any]
    coefficients: pd.DataFrame


def travel_choices(people: int = 1_000, trips: int = 3, seed: int = 0) -> ChoiceDataset:
    """Generate people who choose among bike, bus, car and train, by the minutes, the cost and their income.

    Each street of 20 people has its own normal offset for each mode, and links stay within a street. One trip in
    five has no train, and so no row for it.

    Parameters
    ----------
    people
        The number of choosers.
    trips
        How many choices each makes.
    seed
        Fixes everything random.

    Returns
    -------
    ChoiceDataset
        The tables and the planted coefficients.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> list(sdcm.datasets.travel_choices(100).choices)
    ['person', 'trip', 'mode', 'chosen', 'minutes', 'cost']
    """
    for name, value, least in (("people", people, 2), ("trips", trips, 1), ("seed", seed, 0)):
        whole(least).check(name, value)
    rng, shape = np.random.default_rng(seed), (people, trips, len(_MODES))
    person, trip, mode = np.indices(shape)
    income = rng.standard_normal(people).round(2)
    tastes = rng.standard_normal((people // _STREET + 1, len(_MODES)))
    minutes, cost = ((usual * rng.lognormal(0, 0.35, shape)).round(2) for usual in (_MINUTES, _COSTS))
    offered = (mode != _MODES.index("train")) | (rng.random((people, trips, 1)) < 0.8)
    utility = _CONSTANTS + _BY_INCOME * income[person] + tastes[person // _STREET, mode]
    utility += _BY_MINUTE * minutes + _BY_COST * cost + rng.gumbel(size=shape)
    chosen = np.where(offered, utility, -np.inf).argmax(2)[:, :, None] == mode
    columns = {"person": person, "trip": trip, "mode": np.array(_MODES)[mode], "chosen": chosen.astype(int)}
    choices = pd.DataFrame(
        {name: one[offered] for name, one in (columns | {"minutes": minutes, "cost": cost}).items()}
    )
    src = np.repeat(np.arange(people), _NEIGHBORS)
    dst = np.minimum(src // _STREET * _STREET + rng.integers(_STREET, size=len(src)), people - 1)
    edges = pd.DataFrame(np.unique(np.sort([src, dst], axis=0).T[src != dst], axis=0), columns=["src", "dst"])
    planted: list[tuple] = [("minutes", None, _BY_MINUTE), ("cost", None, _BY_COST)]
    for term, values in (("intercept", _CONSTANTS), ("income", _BY_INCOME)):
        planted += [(term, name, float(value)) for name, value in zip(_MODES[1:], values[1:], strict=True)]
    return ChoiceDataset(
        pd.DataFrame({"person": np.arange(people), "income": income}),
        edges,
        choices,
        {"id": "person", "situation": "trip", "alternative": "mode", "chosen": "chosen"},
        pd.DataFrame(planted, columns=["term", "alternative", "value"]),
    )
