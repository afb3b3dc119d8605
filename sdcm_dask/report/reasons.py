"""A score's main reasons in an analyst's words, for the review list and for the scorer."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.files.parse.dates import as_date
from sdcm_dask.graph.store import PLAIN_KIND, Store
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import Spelling

_LEAST_REASON = 0.05  # In log-odds.
_PART_NAMES = {"offset": "linked accounts", "classes": "latent class"}


def shared_value(kind: str, value: str, positive: int, others: int) -> str:
    return f"{kind} {value}: {positive:,} known fraud among {others:,} {'other' if others == 1 else 'others'}"


class Reasons:
    """Words for the parts of one model's explanations.

    A reason is a part that exceeds its `usual` contribution. A category's own contribution counts from its first
    level, which would hide that level's risk.
    """

    def __init__(self, tasks: Tasks, result: Result, store: Store) -> None:
        fit, idle = result.manifest, result.idle_kinds()
        self.parts, usual = result.usual_parts(tasks, store)
        self.usual = np.where(
            [kind == "baseline" or link in idle for kind, _, link in self.parts], np.inf, usual
        )
        self.spellings = {name: column.spelling for name, column in fit.recipe.baseline.columns.items()}
        self.shared_kinds = set(fit.recipe.links)

    def of(
        self, contributions: np.ndarray, values: Sequence[Any], linked: Collection[str], most: int
    ) -> list[str]:
        """`linked` are the kinds by which the account has a neighbour. The parts of any other kind are one reason."""
        excess: dict[str, float] = defaultdict(float)
        for place, amount in enumerate(contributions - self.usual):
            kind, _, link = self.parts[place]
            if kind == "network" and not (link in linked if link else linked):
                excess[self._absence(link)] += amount
            elif amount >= _LEAST_REASON:
                excess[self._words(place, values[place])] = amount
        largest = sorted(excess.items(), key=lambda reason: -reason[1])[:most]
        return [f"{words} ({amount:+.2f})" for words, amount in largest if amount >= _LEAST_REASON]

    def _absence(self, link: str | None) -> str:
        if link in self.shared_kinds:
            return f"no other account has the same {link}"
        return "no linked accounts" if link in (None, PLAIN_KIND) else f"no accounts linked by {link}"

    def _words(self, place: int, value: Any) -> str:
        kind, name, _ = self.parts[place]
        if kind != "feature":
            return _PART_NAMES.get(name, name)
        return feature_words(name, value, self.spellings.get(name))


def feature_words(name: str, value: Any, spelling: Spelling | None) -> str:
    if pd.isna(value):
        return f"{name} is missing"
    if spelling and spelling.kind == "date":
        return f"{name} = {timedelta(seconds=round(86_400 * value)) if spelling.elapsed else as_date(value)}"
    return f"{name} = {value:.7g}" if isinstance(value, float) else f"{name} = {value}"
