"""What continuous, count and ordinal outcomes share: the models that fit them, their errors and their tables."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import LABEL
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.inference.curves import rows_by_batch
from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.effects import EffectPlan, EffectRows, binary_columns, marginal_effects
from sdcm_dask.inference.group_means import with_group_means
from sdcm_dask.inference.likelihood import likelihood
from sdcm_dask.inference.sandwich import require_clusters
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.manifest import MODEL_NAMES, Intervals, Likelihood, Manifest, Residuals
from sdcm_dask.outcomes.one_label import OneLabel
from sdcm_dask.outcomes.outcome import EstimateTable, Inferred, Observed, Reading
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.terms.contrasts import contrasts
from sdcm_dask.wording import counted, flag, option

Array = np.ndarray

_MODELS = ("glm", "llgr", "boosted")
_OWN_COLUMNS = ("prediction", "held_out_prediction", "lower", "upper", "rate", "held_out_rate")
_TESTED = ["std_error", "lower", "upper", "z", "p_value"]


class Measured(OneLabel):
    """A subclass's `type` is the value of `outcome` that asks for it."""

    type: str

    score_name = "prediction"
    plain_model = "glm"
    leads_with_effects = False
    holds_out = True
    coefficient_reading: ClassVar[str]
    """What a coefficient means."""
    ratio_column: ClassVar[str | None] = None
    """What the exponential of a coefficient is called, if it means anything."""

    @classmethod
    def claims(cls, given: Mapping[str, Any]) -> bool:
        return bool(given.get("outcome") == cls.type)

    @classmethod
    def read(cls, tasks: Tasks, reading: Reading, findings: Findings) -> Observed:
        if str(reading.options.id).lower() in _OWN_COLUMNS:
            raise InputError(
                f"The id column is {reading.options.id!r}, but the scores have a column of that name. Rename it."
            )
        return super().read(tasks, reading, findings)

    @classmethod
    def check_model(cls, model: str) -> None:
        if model not in _MODELS:
            raise InputError(
                f"{MODEL_NAMES[model]} does not fit {option('outcome', cls.type)}. Use LLGR or Boosted, or GLM, which "
                "ignores the edges."
            )

    @classmethod
    def check_settings(cls, settings: Mapping[str, Any]) -> None:
        super().check_settings({"base_rate": settings.get("base_rate")})
        if settings.get("gamma") == settings.get("kappa") == 0:
            raise InputError(
                f"This outcome needs a prior that holds every offset. Set {flag('gamma')} or {flag('kappa')} above 0."
            )

    def check_mean(self, mean: Any) -> None:
        if np.isnan(mean).all():
            raise InputError(
                f"No value of {self.name} is left to learn from: all are hidden, too young or have weight 0. Keep some."
            )

    def too_few(self, folds: int, most: int) -> str:
        return (
            f"{folds} folds need {folds} labels, and the graph has {counted(most, 'label')}. Use fewer folds, more "
            f"labels, or a model that needs no folds, such as LLGR with a fixed {flag('lam')}."
        )

    # Inference

    @property
    def effect_levels(self) -> list[str | None]:
        """The names of the expected values that an effect is reported on."""
        return [None]

    @abstractmethod
    def effect_rows(self, features: pa.Table, rows: Any, coefficients: Array, terms: int) -> EffectRows:
        """As `rows_by_batch` makes them."""

    def measure_residuals(self, outcomes: Array, weights: Array, predicted: Array, freedom: int) -> Residuals:
        """Of a fit without offsets, which leaves so many degrees of `freedom`."""
        return Residuals(self.family.metrics(outcomes, weights, predicted))

    def classical_factor(self, residuals: Residuals) -> float:
        """What the inverse of the loss's curvature is multiplied by, for the classical covariance."""
        return 1.0

    @abstractmethod
    def residuals(self, outcomes: Array, predicted: Array) -> tuple[Array, Array]:
        """For a plot: each row's expected value, and how far its outcome lies above that."""

    def infer(self, data: FitData, fitted: Fitted) -> Inferred:
        found, residuals = likelihood(data, fitted), None
        if found.parameters is not None:
            parts = data.tasks.run(
                "fitted-rows", _fitted_rows, data.problems, coefficients=fitted.coefficients[0]
            )
            outcomes, weights, predicted = map(np.concatenate, zip(*parts, strict=True))
            residuals = self.measure_residuals(
                outcomes, weights, predicted, max(len(weights) - found.parameters, 1)
            )
            found = Likelihood(found.weight, -residuals.metrics["log_loss"] * found.weight, found.parameters)
        fields = {"likelihood": found, "residuals": residuals}
        return Inferred(fields | self._with_errors(data, fitted, residuals) if data.intervals else fields)

    def _with_errors(self, data: FitData, fitted: Fitted, residuals: Residuals | None) -> dict[str, Any]:
        """With offsets, the corrected coefficients are those of the regression behind the effects."""
        require_clusters(data)
        recipe = data.store.recipe
        data, fitted = with_group_means(data, fitted)
        compared = contrasts(recipe.encoding, recipe.trained.encoding, binary_columns(data.tasks, data.store))
        factor = self.classical_factor(residuals) if residuals else 1.0
        plan = EffectPlan(compared, self.effect_levels, partial(rows_by_batch, self.effect_rows), factor)
        effects, covariances, coefficients = marginal_effects(data, fitted.coefficients[0], plan)
        corrected = coefficients[: recipe.coefficients].tolist()
        if residuals is None:
            errors = self.user_errors(recipe, getattr(covariances, effects.kind), constants=False)
            intervals = Intervals(corrected, errors, 0.0)
            if effects.kind == "clustered":
                nested = self.sandwich_intervals(data, intervals, covariances, None).clustered or []
                errors = [None if other is None else one for one, other in zip(errors, nested, strict=True)]
            return {"effects": effects, "intervals": structs.replace(intervals, std_error=errors)}
        kind = data.errors or ("robust" if residuals.overdispersed and not recipe.options.cluster else None)
        intervals = Intervals(corrected, self.user_errors(recipe, covariances.classical), 0.0)
        return {"effects": effects, "intervals": self.sandwich_intervals(data, intervals, covariances, kind)}

    # Tables and words

    def shown_scores(self, scores: pa.Table) -> pd.DataFrame:
        """The columns of the scores that an explanation shows."""
        return scores.select(
            [name for name in ("prediction", "lower", "upper") if name in scores.column_names]
        ).to_pandas()

    def errors_in_table(self, fit: Manifest, robust: bool) -> str | None:
        if fit.intervals and fit.lam is not None:
            return fit.errors_of_effects
        return super().errors_in_table(fit, robust)

    def summary_table(self, table: pd.DataFrame, fit: Manifest) -> pd.DataFrame:
        table = table if fit.intervals else super().summary_table(table, fit)
        if self.ratio_column is None:
            return table
        slopes = table.get("corrected", table["estimate"]).where(self.coefficient_scales(fit)[0] > 0)
        return table.assign(**{self.ratio_column: np.exp(slopes.clip(upper=700))})

    def estimate_tables(
        self, table: pd.DataFrame, summary: pd.DataFrame, fit: Manifest
    ) -> list[EstimateTable]:
        reading, ratio = self.coefficient_reading, [self.ratio_column] if self.ratio_column else []
        if fit.intervals is None:
            return [EstimateTable("Coefficients", summary, reading, fit.not_estimable)]
        reading += f" The errors are {(kind := self.errors_in_table(fit, robust=False))}."
        columns = ["estimate", *_TESTED, *ratio, *(["robust_std_error"] if kind == "classical" else [])]
        if fit.lam is not None:
            columns = ["corrected", *_TESTED, *ratio, "in_scores"]
            reading += (
                " Report corrected, which allows for the neighbours' features and labels. in_scores is the estimate "
                "that the scores use."
            )
        shown = summary.assign(in_scores=summary["estimate"])[columns]
        return [EstimateTable("Coefficients", shown, reading, fit.not_estimable)]

    def statistics(self, fit: Manifest) -> dict[str, float | None]:
        return {"clusters": fit.effects.clusters if fit.effects else None}


def checked_labels(tasks: Tasks, tables: CheckedTables, summarise: Any) -> list[Any]:
    """What `summarise` makes of the labels in each part of the checked table."""
    return tasks.run(
        "survey-labels", _summarised, [part.path for part in tables.node_parts], summarise=summarise
    )


def _summarised(path: str, summarise: Any) -> Any:
    return summarise(read_parquet(path, [LABEL])[LABEL].drop_null().to_numpy())


def _fitted_rows(problem: Problem, coefficients: Array) -> tuple[Array, ...]:
    return problem.labels.predictions(problem.labels.probability(problem.log_odds(coefficients)))[:3]
