"""The labels that a fit did not see, and the curves that judge its probabilities by them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.graph.store import Store, column
from sdcm_dask.results.result import Z95, Result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks

_CURVE_POINTS = 1000


class HeldOut(NamedTuple):
    """From the highest probability down."""

    probability: np.ndarray
    positive: np.ndarray
    weight: np.ndarray

    def precision_recall(self) -> tuple[np.ndarray, np.ndarray]:
        """At each distinct probability as the threshold, or at an even selection if there are very many."""
        last = np.flatnonzero(np.diff(self.probability, append=-1.0))
        found = np.cumsum(self.weight * self.positive, dtype=np.float64)[last]
        flagged = np.cumsum(self.weight, dtype=np.float64)[last]
        kept = np.arange(len(last))
        if len(last) > _CURVE_POINTS:
            steps = np.searchsorted(found, np.linspace(0, found[-1], _CURVE_POINTS - 1))
            kept = np.unique(np.append(steps, len(last) - 1))
        return found[kept] / flagged[kept], found[kept] / found[-1]

    def calibration(self, bins: int) -> pd.DataFrame:
        """`predicted` and `observed` rates, with Wilson's interval, in bins of equal count that keep ties whole."""
        count = len(self.probability)
        cuts = self.probability[np.arange(min(bins, count)) * count // min(bins, count)]
        first = np.unique(np.searchsorted(-self.probability, -cuts))
        weight, predicted, observed, squares = (
            np.add.reduceat(self.weight * values, first, dtype=np.float64)[::-1]
            for values in (1, self.probability, self.positive, self.weight)
        )
        rate, slack = observed / weight, Z95**2 * squares / weight**2
        half = np.sqrt(slack * rate * (1 - rate) + slack**2 / 4)
        lower, upper = ((rate + slack / 2 + side) / (1 + slack) for side in (-half, half))
        return pd.DataFrame(
            {"predicted": predicted / weight, "observed": rate, "lower": lower, "upper": upper}
        )


def read_held_out(tasks: Tasks, result: Result, store: Store) -> HeldOut:
    parts = tasks.run("read-held-out", _held_out, result.score_parts(), store.parts("nodes"))
    probability, positive, weight = (np.concatenate(items) for items in zip(*parts, strict=True))
    del parts
    order = np.argsort(probability)[::-1]
    return HeldOut(probability[order], positive[order], weight[order])


def _held_out(scores: str, nodes: str) -> tuple[np.ndarray, ...]:
    scored = files.read_parquet(scores, ["probability", "labeled"])
    stored = files.read_parquet(nodes, ["label", "weight"])
    signs, weight = column(stored, "label"), column(stored, "weight")
    rows = (signs != 0) & ~column(scored, "labeled") & (weight > 0)
    return column(scored, "probability")[rows], signs[rows] > 0, weight[rows]
