"""`fit.json` as a typed record. `docs/formats.md` describes its fields."""

from typing import Any

import msgspec

from sdcm_dask.graph.store import Recipe
from sdcm_dask.tables.audit import Audit

MODEL_NAMES = {"llgr": "LLGR", "lcgr": "LCGR", "logit": "Logit", "latent-class": "Latent-class logit"}

Numbers = dict[str, Any]
"""Named numbers, such as a round's residuals or a fold's metrics. One that is undefined is None."""


class Spread(msgspec.Struct, frozen=True):
    """Standard deviations: of the two parts of the log-odds, and of each term among the labelled nodes."""

    features: float
    offsets: float
    terms: list[float]


class Intervals(msgspec.Struct, frozen=True):
    """The corrected coefficients, standardised; their errors, in the user's units; and the mean of p (1 - p)."""

    corrected: list[float]
    std_error: list[float]
    mean_slope: float


class GraphReference(msgspec.Struct, frozen=True):
    """Where the fitted graph is, and the fingerprint that tells whether it is still the same."""

    path: str
    fingerprint: str


class Manifest(msgspec.Struct, frozen=True, rename={"recipe": "encoding"}):
    """`settings` are as the user gave them, and `chosen` has the values that the fit worked out."""

    model: str
    objective: float
    converged: bool
    rounds: int
    nodes: int
    edges: int
    blocks: int
    communities: int
    labeled: int
    mean_probability: float
    spread: Spread
    lam: float | None
    gamma: float | None
    seconds: Numbers
    settings: dict[str, Any]
    chosen: Numbers
    notices: list[str]
    held_out: Numbers | None
    shares: list[float]
    standardized: list[list[float]]
    intervals: Intervals | None
    selection: list[Numbers]
    recipe: Recipe
    audit: Audit
    graph: GraphReference
    history: list[Numbers]
    fit_id: str
