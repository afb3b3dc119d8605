"""A label that is an amount, such as a price or a grade."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.store import Recipe, Store
from sdcm_dask.inference.curves import CurveRows, counts_by_class
from sdcm_dask.inference.effects import EffectRows
from sdcm_dask.kernels.gaussian import Gaussian
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.manifest import Manifest, Residuals
from sdcm_dask.outcomes.measured.outcome import checked_labels
from sdcm_dask.outcomes.measured.prediction_intervals import AmountErrors, HeldOutRows, WithIntervals
from sdcm_dask.outcomes.outcome import Words, outcome_of
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.amounts import amount_rule
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import option, rounded

Array = np.ndarray

_VERY_SKEWED = 2.0


@dataclass(frozen=True)
class Continuous(WithIntervals):
    """`mean` and `scale` are the mean and the standard deviation of the labels."""

    name: str
    mean: float = 0.0
    scale: float = 1.0
    errors: AmountErrors | None = None
    type: str = "continuous"

    metric_names = Gaussian.metric_names
    drawn_score = "prediction"
    find_rule = staticmethod(amount_rule)
    coefficient_reading = "The change in the mean for one unit of a number, or from the reference level."

    @property
    def family(self) -> Gaussian:
        return Gaussian(self.scale)

    @property
    def unit(self) -> float:
        return self.scale

    @classmethod
    def found_in(cls, tables: CheckedTables) -> Self:
        return cls(
            str(tables.options.label), tables.label_total / max(tables.audit.counts["labeled_nodes"], 1)
        )

    def surveyed(self, tasks: Tasks, tables: CheckedTables, findings: Findings) -> Self:
        parts = np.array(checked_labels(tasks, tables, self._moments))
        (count, squares, cubes), least, most = parts[:, :3].sum(0), parts[:, 3].min(), parts[:, 4].max()
        if not least < most:
            found = f"only the value {least:g}" if count else "no labels"
            raise InputError(
                f"The node table's column {self.name!r} has {found}. A fit needs labels that differ; check "
                f"{option('label')}."
            )
        scale = float(np.sqrt(squares / count))
        if (skewness := cubes / count / scale**3) > _VERY_SKEWED:
            transform = (
                "its logarithm"
                if least > 0
                else "the logarithm of 1 plus it"
                if least == 0
                else "its arcsinh"
            )
            findings.notice(
                f"The label {self.name!r} is very skewed (skewness {skewness:.1f}; mean {rounded(self.mean)}, largest "
                f"{rounded(most)}), so a few large values steer the fit. Consider {transform} as the label."
            )
        return replace(self, scale=scale)

    def _moments(self, labels: Array) -> list[float]:
        gaps = labels - self.mean
        return [
            len(gaps),
            (gaps**2).sum(),
            (gaps**3).sum(),
            labels.min(initial=np.inf),
            labels.max(initial=-np.inf),
        ]

    def carried(self, earlier: Manifest, recipe: Recipe) -> Array:
        return super().carried(earlier, recipe) * outcome_of(earlier.recipe).unit / self.unit

    def effect_rows(self, features: pa.Table, rows: Problem, coefficients: Array, terms: int) -> EffectRows:
        counts = counts_by_class(rows, terms, np.zeros(len(rows.rows)), 1)
        design = rows.features.T.astype(np.float64)
        return CurveRows(features, rows.labels.weights, design, coefficients, self._line, counts)

    def _line(self, eta: Array) -> tuple[Array, Array, Array]:
        return self.scale * eta, np.full(len(eta), self.scale), np.zeros(len(eta))

    def measure_residuals(self, outcomes: Array, weights: Array, predicted: Array, freedom: int) -> Residuals:
        squares = weights @ ((outcomes - predicted) / self.scale) ** 2
        return Residuals(self.family.metrics(outcomes, weights, predicted), float(squares / freedom))

    def classical_factor(self, residuals: Residuals) -> float:
        return residuals.dispersion

    def residuals(self, outcomes: Array, predicted: Array) -> tuple[Array, Array]:
        return predicted, outcomes - predicted

    def with_errors_of(self, rows: HeldOutRows) -> Self:
        return replace(self, errors=AmountErrors.fitted(rows))

    def prediction_columns(
        self, store: Store, block: int, predicted: Array, held_out: Array | None, evidence: Array | None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        own, of_held_out = super().prediction_columns(store, block, predicted, held_out, evidence)
        return own | self.interval_columns(predicted, held_out, evidence), of_held_out

    def explanation(
        self, scores: pa.Table, features: pa.Table, parts: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The parts add up to the prediction."""
        return self.shown_scores(scores), parts.assign(contribution=self.scale * parts["contribution"])

    @property
    def words(self) -> Words:
        return Words(
            "prediction",
            "the prediction",
            "Coefficients for",
            None,
            "Mean alone",
            "predictions vary",
            "prediction",
        )

    def coefficient_rows(self, encoding: Encoding) -> tuple[pd.DataFrame, Array]:
        rows, units = super().coefficient_rows(encoding)
        return rows, self.scale * units

    def input_facts(self) -> dict[str, str]:
        return {
            "Labels": f"{self.name} has the mean {rounded(self.mean)} and the standard deviation {rounded(self.scale)}"
        }

    def statistics(self, fit: Manifest) -> dict[str, float | None]:
        return super().statistics(fit) | {
            "r_squared": fit.residuals.metrics["r_squared"] if fit.residuals else None
        }
