"""A label that is a count, such as of cases in a district, perhaps out of an exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import EXPOSURE
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.store import Observations, Store, column
from sdcm_dask.inference.curves import CurveRows, counts_by_class
from sdcm_dask.inference.effects import EffectRows
from sdcm_dask.kernels.poisson import POISSON, count_outcomes
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.manifest import Manifest, Residuals
from sdcm_dask.outcomes.measured.prediction_intervals import CountErrors, HeldOutRows, WithIntervals
from sdcm_dask.outcomes.outcome import Words
from sdcm_dask.tables.infer.amounts import count_rule
from sdcm_dask.wording import counted, option

Array = np.ndarray

_CLEAR_Z = 2.6  # Either of two one-sided tests passes this in about 1% of Poisson samples.


@dataclass(frozen=True)
class Count(WithIntervals):
    """`total` is the sum of the counts of so many `labels`, and `exposure` the user's column, if there is one."""

    name: str
    exposure: str | None = None
    total: int = 0
    labels: int = 0
    errors: CountErrors | None = None
    type: str = "count"

    family = POISSON
    metric_names = POISSON.metric_names
    drawn_score = "prediction"
    find_rule = staticmethod(count_rule)
    coefficient_reading = (
        "The change in the log of the rate for one unit of a number, or from the reference level."
    )
    ratio_column = "rate_ratio"

    @classmethod
    def found_in(cls, tables: CheckedTables) -> Self:
        name, labels = str(tables.options.label), tables.audit.counts["labeled_nodes"]
        if not tables.label_total:
            raise InputError(
                f"The node table's column {name!r} has {'only counts of 0' if labels else 'no labels'}. A fit needs "
                f"some cases; check {option('label')}."
            )
        return cls(name, tables.options.exposure, round(tables.label_total), labels)

    def exposures(self, store: Store, block: int) -> Array:
        """NaN where a node without a label has none."""
        if self.exposure is None:
            return np.ones(store.blocks[block].nodes)
        return column(store.read("features", block, [EXPOSURE]), EXPOSURE, np.float64)

    def observations(self, store: Store, block: int) -> Observations:
        """A count of 0 out of an exposure of 0 says nothing, and gets the weight 0."""
        node, counts, weight = super().observations(store, block)
        exposures = self.exposures(store, block)[node]
        return Observations(node, count_outcomes(counts, exposures), weight * (exposures > 0))

    def check_mean(self, mean: Any) -> None:
        super().check_mean(mean)
        if not mean:
            raise InputError(
                f"Every count of {self.name} that is left to learn from is 0. Keep some cases, and do not hide them."
            )

    def strata(self, observed: Observations) -> list[Array]:
        has_cases = observed.outcome[:, 0] > 0
        return [observed.node[has_cases], observed.node[~has_cases]]

    def time_strata(self, observed: Observations) -> list[Array]:
        return [observed.node]

    def most_folds(self, sizes: Sequence[int]) -> int:
        return sizes[0]

    def too_few(self, folds: int, most: int) -> str:
        return super().too_few(folds, most).replace(" labels, and", " labels above 0, and", 1)

    def effect_rows(self, features: pa.Table, rows: Problem, coefficients: Array, terms: int) -> EffectRows:
        exposures = rows.labels.outcomes[:, 1]

        def curve(eta: Array) -> tuple[Array, Array, Array]:
            expected = exposures * POISSON.probability(eta)
            return expected, expected, expected

        counts = counts_by_class(rows, terms, np.zeros(len(exposures)), 1)
        return CurveRows(
            features, rows.labels.weights, rows.features.T.astype(np.float64), coefficients, curve, counts
        )

    def measure_residuals(self, outcomes: Array, weights: Array, predicted: Array, freedom: int) -> Residuals:
        """One test looks for a variance that grows with the mean, and one for one that grows with its square."""
        counts, expected = outcomes[:, 0], np.maximum(predicted * outcomes[:, 1], 1e-12)
        surplus = (counts - expected) ** 2 - counts
        linear = (surplus / expected).sum() / np.sqrt(2 * len(counts))
        quadratic = surplus.sum() / np.sqrt(2 * expected @ expected)
        dispersion = np.average((counts - expected) ** 2 / expected, weights=weights) * len(counts) / freedom
        metrics = POISSON.metrics(outcomes, weights, predicted)
        return Residuals(metrics, float(dispersion), bool(max(linear, quadratic) > _CLEAR_Z))

    def residuals(self, outcomes: Array, predicted: Array) -> tuple[Array, Array]:
        expected = predicted * outcomes[:, 1]
        return expected, outcomes[:, 0] - expected

    def with_errors_of(self, rows: HeldOutRows) -> Self:
        return replace(self, errors=CountErrors.fitted(rows))

    @property
    def held_out_columns(self) -> list[str]:
        return ["held_out_rate" if self.exposure else "held_out_prediction"]

    def prediction_columns(
        self, store: Store, block: int, predicted: Array, held_out: Array | None, evidence: Array | None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The family predicts rates. A node without an exposure has a rate alone."""
        exposures, held_out_counts = self.exposures(store, block), None
        of_held_out = {}
        if held_out is not None:
            held_out_counts = exposures * held_out
            of_held_out = {"held_out_prediction": held_out_counts, self.held_out_columns[0]: held_out}
        own = {"prediction": exposures * predicted}
        own |= self.interval_columns(own["prediction"], held_out_counts, evidence)
        return own | ({"rate": predicted} if self.exposure else {}), of_held_out

    def explanation(
        self, scores: pa.Table, features: pa.Table, parts: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The parts add up to the log of the rate."""
        totals = parts["contribution"].groupby(level=0).sum().to_numpy()
        shown = self.shown_scores(scores)
        if self.exposure:
            shown["exposure"] = column(features, EXPOSURE, np.float64)
        return shown.assign(log_rate=totals), parts

    @property
    def event(self) -> str:
        return f"the rate of {self.name} for each unit of {self.exposure}" if self.exposure else super().event

    @property
    def affected(self) -> str:
        return f"the mean of {self.name}"

    @property
    def words(self) -> Words:
        return Words(
            "log rate", "the predicted count", "Logs of", "Ratios of", "Mean alone", "log rates vary", "rate"
        )

    def input_facts(self) -> dict[str, str]:
        out_of = f", out of {self.exposure}" if self.exposure else ""
        return {"Labels": f"{self.name} adds up to {self.total:,} in {counted(self.labels, 'node')}{out_of}"}

    def fit_facts(self, fit: Manifest) -> dict[str, str]:
        if residuals := fit.residuals:
            verdict = "overdispersed" if residuals.overdispersed else "no clear overdispersion"
            text = f"{residuals.dispersion:.2f} times Poisson's variance: {verdict}"
        elif self.errors:
            text = f"held-out counts have {self.errors.dispersion:.2f} times Poisson's variance"
        else:
            return super().fit_facts(fit)
        return super().fit_facts(fit) | {"Dispersion": text}

    def notices(self, fit: Manifest) -> list[str]:
        if not (fit.residuals and fit.residuals.overdispersed and fit.intervals):
            return []
        if fit.intervals.reported[0] != "classical":
            return []
        return [
            f"The counts vary {fit.residuals.dispersion:.1f} times as much as Poisson's distribution allows, so the "
            f"classical errors are too small. Leave out {option('errors')}, for robust ones."
        ]
