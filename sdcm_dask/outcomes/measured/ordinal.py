"""A label with ordered levels, such as never, sometimes and often."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.store import Observations, Recipe, Store
from sdcm_dask.inference.curves import CurveRows, counts_by_class, logistic_curve
from sdcm_dask.inference.effects import EffectRows
from sdcm_dask.inference.units import carried_terms
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.ordered import Cumulative, GivenWidths, OrderedProblem
from sdcm_dask.manifest import Manifest
from sdcm_dask.outcomes.measured.outcome import Measured, checked_labels
from sdcm_dask.outcomes.measured.prediction_intervals import TAILS
from sdcm_dask.outcomes.outcome import Words
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.ordered_levels import LevelRule, level_rule
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import counted, listed, option

Array = np.ndarray


@dataclass(frozen=True)
class Ordinal(Measured):
    """The `levels` as the user writes them, from the lowest up, and the `counts` of their labels."""

    name: str
    levels: tuple[Any, ...]
    counts: tuple[int, ...] = ()
    type: str = "ordinal"

    metric_names = Cumulative.metric_names
    dtype = np.int8
    problem_type = OrderedProblem
    has_one_predictor = False
    find_rule = staticmethod(level_rule)
    effects_hint = " The probability is that of the level in brackets."
    coefficient_reading = (
        "The change in the log-odds of a higher level for one unit of a number, or from the reference level. A "
        "cutpoint is what the other terms must add up to for even odds of lying above it."
    )
    ratio_column = "odds_ratio"

    @property
    def family(self) -> Cumulative:
        return Cumulative(len(self.levels))

    @property
    def widths(self) -> slice:
        """The places of the middle levels' widths among the coefficients."""
        return slice(1, len(self.levels) - 1)

    @classmethod
    def found_in(cls, tables: CheckedTables) -> Self:
        assert isinstance(tables.label, LevelRule)
        return cls(tables.label.name, tables.label.levels)

    def surveyed(self, tasks: Tasks, tables: CheckedTables, findings: Findings) -> Self:
        return replace(
            self, counts=tuple(np.sum(checked_labels(tasks, tables, self._counts), axis=0).tolist())
        )

    def _counts(self, labels: Array) -> Array:
        return np.bincount(labels.astype(np.int64), minlength=len(self.levels))

    def coefficient_count(self, terms: int) -> int:
        return len(self.levels) - 1 + terms

    def node_bytes(self, nodes: int, terms: int) -> float:
        """A copy of the terms, and a few numbers for each level."""
        return 4.0 * terms + 24 * len(self.levels)

    def latent_model(self, coefficients: Array) -> tuple[Array, Family]:
        widths = tuple(coefficients.ravel()[self.widths].tolist())
        return np.delete(coefficients, self.widths, axis=-1), GivenWidths(len(self.levels), widths)

    def check_mean(self, mean: Any) -> None:
        super().check_mean(mean)
        if absent := [level for level, share in zip(self.levels, mean, strict=True) if not share]:
            raise InputError(
                f"No node with {self.name} = {listed(absent)} is left to learn from: all are hidden, too young, "
                "incomplete or have weight 0. Keep labels of every level, or merge that level with the next."
            )

    def strata(self, observed: Observations) -> list[Array]:
        return [observed.node[observed.outcome == level] for level in range(len(self.levels))]

    def stratum_sizes(self, labeled: int) -> list[int]:
        return list(self.counts)

    def most_folds(self, sizes: Sequence[int]) -> int:
        return min(sizes)

    def too_few(self, folds: int, most: int) -> str:
        rarest = self.levels[int(np.argmin(self.counts))]
        return (
            f"{folds} folds need {folds} labels of each level, and one has {counted(most, 'label')}; the rarest is "
            f"{rarest!r}. Merge rare levels, or use fewer folds, or LLGR with a fixed {option('lam')}."
        )

    def carried(self, earlier: Manifest, recipe: Recipe) -> Array:
        if (levels := getattr(earlier.recipe.outcome, "levels", ())) != self.levels:
            raise InputError(
                f"The warm start has the levels {listed(levels, 20)}, and this graph has {listed(self.levels, 20)}. "
                f"Leave out {option('warm_start')}."
            )
        old = np.array(earlier.standardized)
        slopes = carried_terms(self.latent_model(old)[0], earlier.recipe.encoding, recipe.encoding)
        return np.hstack([slopes[:, :1], old[:, self.widths], slopes[:, 1:]])

    @property
    def effect_levels(self) -> list[str | None]:
        return list(map(str, self.levels))

    def effect_rows(
        self, features: pa.Table, rows: OrderedProblem, coefficients: Array, terms: int
    ) -> EffectRows:
        count, columns = len(self.levels), rows.features.T.astype(np.float64)
        counts = counts_by_class(rows, terms, rows.labels.outcomes, count)

        def above(level: int) -> CurveRows:
            passed = np.arange(1, count - 1)[:, None] <= level
            design = np.vstack([columns[:1], -columns[:1] * passed, columns[1:]])
            return CurveRows(
                features, rows.labels.weights, design, coefficients, logistic_curve, counts, count - 1
            )

        return _LevelRows(list(map(above, range(count - 1))))

    def residuals(self, outcomes: Array, predicted: Array) -> tuple[Array, Array]:
        """The levels count as 1, 2, 3 and so on."""
        expected = predicted @ np.arange(len(self.levels))
        return 1 + expected, outcomes - expected

    @property
    def held_out_columns(self) -> list[str]:
        return [f"held_out_probability_{level}" for level in self.levels]

    def prediction_columns(
        self, store: Store, block: int, predicted: Array, held_out: Array | None, evidence: Array | None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The prediction is the median level. The interval is as in `WithIntervals`, from the probabilities."""
        level, median = pa.array(self.levels).take, _quantile(predicted, 0.5)
        lower, upper = map(partial(_quantile, predicted if held_out is None else held_out), TAILS)
        own = {"prediction": median, "lower": np.minimum(lower, median), "upper": np.maximum(upper, median)}
        own = {name: level(places) for name, places in own.items()}
        own |= {f"probability_{name}": one for name, one in zip(self.levels, predicted.T, strict=True)}
        if held_out is None:
            return own, {}
        of_held_out = {"held_out_prediction": level(_quantile(held_out, 0.5))}
        return own, of_held_out | dict(zip(self.held_out_columns, held_out.T, strict=True))

    def explanation(
        self, scores: pa.Table, features: pa.Table, parts: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The parts add up to the log-odds of a level above the lowest."""
        totals = parts["contribution"].groupby(level=0).sum().to_numpy()
        probabilities = scores.select([f"probability_{level}" for level in self.levels]).to_pandas()
        return self.shown_scores(scores).join(probabilities).assign(log_odds=totals), parts

    def as_written(self, outcomes: Array) -> Any:
        return pd.Series(self.levels).take(outcomes.astype(int)).array

    @property
    def event(self) -> str:
        return f"a higher level of {self.name}"

    @property
    def affected(self) -> str:
        return f"the chance of each level of {self.name}"

    @property
    def words(self) -> Words:
        return Words(constant="Shares alone")

    def coefficient_rows(self, encoding: Encoding) -> tuple[pd.DataFrame, Array]:
        """The cutpoints stand in place of the intercept."""
        rows, units = super().coefficient_rows(encoding)
        cuts = len(self.levels) - 1
        units = np.insert(np.vstack([np.tile(-units[0], (cuts, 1)), units[1:]]), [1] * (cuts - 1), 0, axis=1)
        units[:cuts, self.widths] = np.tri(cuts, cuts - 1, -1)
        names = [f"cutpoint {lower}|{higher}" for lower, higher in pairwise(self.levels)]
        return pd.DataFrame({"term": [*names, *rows["term"][1:]]}), units

    def coefficient_scales(self, fit: Manifest) -> tuple[Array, Array]:
        scales, spreads = (np.pad(one, (len(self.levels) - 2, 0)) for one in super().coefficient_scales(fit))
        return scales, spreads

    def input_facts(self) -> dict[str, str]:
        counts = " < ".join(
            f"{level} ({count:,})" for level, count in zip(self.levels, self.counts, strict=True)
        )
        return {"Labels": f"{self.name} has the levels {counts}"}

    def fit_facts(self, fit: Manifest) -> dict[str, str]:
        return super().fit_facts(fit) | {"Levels": " < ".join(map(str, self.levels))}


class _LevelRows(EffectRows):
    """A level's probability is that of lying above the level before it, less that of lying above itself."""

    def __init__(self, above: list[CurveRows]) -> None:
        self.above, self.features, self.weights = above, above[0].features, above[0].weights

    def slope(self, places: list[int], derivatives: Array, weights: Array) -> Array:
        return _differences([one.slope(places, derivatives, weights) for one in self.above], 0.0)

    def level(self, places: list[int], terms: Array) -> Array:
        return _differences([one.level(places, terms) for one in self.above], self.weights.sum())

    def class_counts(self) -> Array:
        return self.above[0].counts


def _differences(above: list[Array], certain: float) -> Array:
    """`certain` is the sum for lying above no level at all."""
    lines = np.pad(above, [(1, 1), (0, 0)])
    lines[0, 0] = certain
    return -np.diff(lines, axis=0)


def _quantile(probabilities: Array, share: float) -> Array:
    """The lowest level that, with those below it, has more than this share."""
    return np.asarray((probabilities.cumsum(1)[:, :-1] <= share).sum(1))
