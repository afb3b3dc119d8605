"""A score's main reasons in an analyst's words, for the review list and for the scorer."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.results.manifest import Manifest

_LEAST_REASON = 0.05  # In log-odds.
_PART_NAMES = {"offset": "linked accounts", "classes": "latent class"}
_SHOWN_CHARACTERS = 4
_IDLE = ((0.01, 0.3), (0.2, 0.1))
"""A kind is idle below one of these weights and losses without it, each as a share of the largest among the kinds.
Even noise has some such loss, since it holds the offsets near zero."""


def idle_kinds(fit: Manifest) -> list[str]:
    """The kinds of link that carry no weight in a model, and so are no evidence."""
    largest = max((kind.loss_without or 0 for kind in fit.kinds.values()), default=0)
    return [
        name
        for name, kind in fit.kinds.items()
        if (fit.boosting is None or name in fit.boosting.unused)
        and any(
            kind.weight < weight and (kind.loss_without or 0) <= loss * max(largest, 0)
            for weight, loss in (_IDLE[:1] if kind.loss_without is None else _IDLE)
        )
    ]


def masked(value: str) -> str:
    """The last four characters, or the last half of a shorter value."""
    return "…" + value[len(value) - min(_SHOWN_CHARACTERS, len(value) // 2) :]


def shared_value(kind: str, value: str, positive: int, others: int) -> str:
    return f"{kind} {value}: {positive:,} known fraud among {others:,} {'other' if others == 1 else 'others'}"


class Reasons:
    """Words for the parts of one model's explanations, each a `kind`, a name and a kind of link or None.

    A reason is a part that exceeds its `usual` contribution. A category's own contribution counts from its first
    level, which would hide that level's risk.
    """

    def __init__(self, fit: Manifest, parts: Sequence[tuple[str, str, Any]], usual: np.ndarray) -> None:
        idle, self.parts = idle_kinds(fit), parts
        self.usual = np.where([kind == "baseline" or link in idle for kind, _, link in parts], np.inf, usual)
        self.dates = {
            name for name, column in fit.recipe.baseline.columns.items() if column.spelling.kind == "date"
        }

    def of(self, contributions: np.ndarray, values: Sequence[Any], most: int) -> list[str]:
        excess = contributions - self.usual
        largest = np.argsort(-excess, kind="stable")[:most]
        return [
            f"{self._words(k, values[k])} ({excess[k]:+.2f})" for k in largest if excess[k] >= _LEAST_REASON
        ]

    def _words(self, place: int, value: Any) -> str:
        kind, name, _ = self.parts[place]
        if kind != "feature":
            return _PART_NAMES.get(name, name)
        if pd.isna(value):
            return f"{name} is missing"
        if name in self.dates:
            return f"{name} = {as_date(value)}"
        return f"{name} = {value:.7g}" if isinstance(value, float) else f"{name} = {value}"


def as_date(days: float) -> str:
    """Days since 1970 as a date, with the time of day if there is one."""
    moment = datetime(1970, 1, 1) + timedelta(seconds=round(86_400 * min(max(days, -719_162), 2_932_896)))
    return moment.isoformat(" ").removesuffix(" 00:00:00")
