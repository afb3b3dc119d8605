"""The outcome of one yes/no label for each node. Yes is 1, and no is 0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.store import Observations, Recipe, StoredOutcome
from sdcm_dask.inference.curves import CurveRows, counts_by_class, logistic_curve, rows_by_batch
from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.effects import EffectPlan, EffectRows, binary_columns, marginal_effects
from sdcm_dask.inference.group_means import with_group_means
from sdcm_dask.inference.sandwich import require_clusters
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.manifest import Intervals, Manifest
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.one_label import OneLabel
from sdcm_dask.outcomes.outcome import EstimateTable, Inferred
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.intervals import BiasCorrection
from sdcm_dask.tables.infer.labels import LabelRule, yes_no_rule
from sdcm_dask.terms.contrasts import contrasts
from sdcm_dask.wording import counted, flag, option

_TESTED = ["std_error", "lower", "upper", "z", "p_value"]


@dataclass(frozen=True)
class YesNo(OneLabel):
    """The label column, its two values as the user writes them, and how many nodes have each."""

    name: str
    negative: Any = 0
    positive: Any = 1
    positives: int = 0
    negatives: int = 0
    type: str = "yes_no"

    family = LOGISTIC
    metric_names = LOGISTIC.metric_names
    has_positive = True
    score_name = drawn_score = "probability"
    dtype = np.int8
    find_rule = staticmethod(yes_no_rule)

    @classmethod
    def claims(cls, given: Mapping[str, Any]) -> bool:
        return True

    @classmethod
    def found_in(cls, tables: CheckedTables) -> Self:
        if not isinstance(rule := tables.label, LabelRule):
            return cls("")
        positives = round(tables.label_total)
        return cls(
            rule.name,
            rule.negative,
            rule.positive,
            positives,
            tables.audit.counts["labeled_nodes"] - positives,
        )

    @classmethod
    def check_settings(cls, settings: Mapping[str, Any]) -> None:
        if settings.get("intervals") and settings.get("classes"):
            raise InputError(
                "Latent-class logit has no intervals for a yes/no label: its classes are estimated too, and standard "
                "errors that ignored this would be too small. Use LLGR or Logit for intervals."
            )

    def check_mean(self, mean: Any) -> None:
        if not 0 < mean < 1:
            raise InputError(
                f"No node with {self.name} = {self.positive if mean == 0 else self.negative!r} is left to learn from: "
                "all are hidden, too young or have weight 0. Keep labels of both classes."
            )

    def strata(self, observed: Observations) -> list[np.ndarray]:
        return [observed.node[observed.outcome == outcome] for outcome in (0, 1)]

    def stratum_sizes(self, labeled: int) -> list[int]:
        return [self.negatives, self.positives]

    def most_folds(self, sizes: Sequence[int]) -> int:
        return min(sizes)

    def too_few(self, folds: int, most: int) -> str:
        return (
            f"{folds} folds need {folds} labels of each class, and one class has {counted(most, 'label')}. Use fewer "
            f"folds, more labels, or a model that needs no folds, such as LLGR with a fixed {flag('lam')}."
        )

    def infer(self, data: FitData, fitted: Fitted) -> Inferred:
        """With intervals: the marginal effects, and the corrected log-odds with their errors."""
        fields, recipe = super().infer(data, fitted).fields, data.store.recipe
        if not data.intervals:
            return Inferred(fields)
        require_clusters(data)
        data, fitted = with_group_means(data, fitted)
        given = data.tasks, data.store, data.problems, fitted.point(data.tasks), data.penalty, data.stop
        found = BiasCorrection(*given).estimate(offsets=data.has_offsets)
        compared = contrasts(recipe.encoding, recipe.trained.encoding, binary_columns(data.tasks, data.store))
        effects, covariances, _ = marginal_effects(
            data, fitted.coefficients[0], EffectPlan(compared, [None], partial(rows_by_batch, _logit_rows))
        )
        corrected, errors = (
            found.coefficients[: recipe.coefficients],
            self.user_errors(recipe, found.covariance),
        )
        intervals = Intervals(corrected.tolist(), errors, found.mean_slope)
        if not data.has_offsets:
            intervals = self.sandwich_intervals(data, intervals, covariances, data.errors)
        notice = f"The solves behind the intervals stopped early. Raise {option('max_rounds')} or {option('gamma')}."
        return Inferred(
            fields | {"intervals": intervals, "effects": effects}, None if found.converged else notice
        )

    def predicted(self, scores: pd.DataFrame, options: TableOptions, threshold: float) -> pd.DataFrame:
        return scores[[options.id]].assign(
            **{self.name: self.as_written(scores["probability"].to_numpy() >= threshold)}
        )

    def as_written(self, outcomes: np.ndarray) -> Any:
        return pd.Series([self.negative, self.positive]).take(outcomes.astype(int)).array

    def mixed_log_odds(self, eta: np.ndarray, membership: np.ndarray) -> np.ndarray:
        prior = np.log(np.maximum(membership, 1e-300, dtype=np.float64))
        yes, no = (np.logaddexp.reduce(prior + LOGISTIC.log_likelihood(np.array(y), eta)) for y in (1, 0))
        return yes - no

    @property
    def event(self) -> str:
        return f"the chance that {self.name} is {self.positive}"

    @property
    def short_name(self) -> list[Any]:
        return [self.name, self.positive]

    def errors_in_table(self, fit: Manifest, robust: bool) -> str | None:
        if fit.intervals and fit.lam is not None:
            return "from the model, given its lam"
        return super().errors_in_table(fit, robust)

    def summary_table(self, table: pd.DataFrame, fit: Manifest) -> pd.DataFrame:
        if fit.intervals is None:
            return super().summary_table(table, fit)
        slopes = table["corrected"].where(table.index != "intercept")
        return table.assign(
            odds_ratio=np.exp(slopes.clip(upper=700)), marginal_effect=slopes * fit.intervals.mean_slope
        )

    def estimate_tables(
        self, table: pd.DataFrame, summary: pd.DataFrame, fit: Manifest
    ) -> list[EstimateTable]:
        """An interval stands beside its own estimate."""
        if fit.intervals is None:
            return super().estimate_tables(table, summary, fit)
        if fit.lam is None:
            kind = self.errors_in_table(fit, robust=False)
            columns = ["estimate", *_TESTED, "odds_ratio"]
            if kind == "classical" and fit.intervals.robust:
                columns.append("robust_std_error")
            reading = f"The errors are {kind}."
        else:
            columns = ["corrected", *_TESTED, "odds_ratio", "in_scores"]
            reading = (
                "Their size and errors depend on lam, gamma and kappa, which yes/no labels cannot tell, so report the "
                "effects. in_scores is the estimate that the scores use."
            )
        return [
            EstimateTable(
                "Log-odds", summary.assign(in_scores=summary["estimate"])[columns], reading, fit.not_estimable
            )
        ]

    def input_facts(self) -> dict[str, str]:
        counts = f"{self.positive} for {self.positives:,} and {self.negative} for {self.negatives:,}"
        return {"Labels": f"{self.name} is {counts}"}

    def statistics(self, fit: Manifest) -> dict[str, float | None]:
        return {"clusters": fit.effects.clusters if fit.effects else None}


def require_yes_or_no(outcome: type[StoredOutcome], what: str, remedy: str = "") -> None:
    if not issubclass(outcome, YesNo):
        reason = (
            f". {remedy}" if remedy else ", and this graph has another outcome, such as choices or periods."
        )
        raise InputError(f"{what} needs one yes/no label for each node{reason}")


def yes_or_no(recipe: Recipe, what: str = "This") -> YesNo:
    """The recipe's outcome, for `what` needs a yes/no label."""
    require_yes_or_no(type(recipe.outcome), what)
    return cast(YesNo, recipe.outcome)


def _logit_rows(features: pa.Table, rows: Problem, coefficients: np.ndarray, terms: int) -> EffectRows:
    design, outcomes = rows.features.T.astype(np.float64), rows.labels.outcomes
    return CurveRows(
        features,
        rows.labels.weights,
        design,
        coefficients,
        logistic_curve,
        counts_by_class(rows, terms, outcomes, 2),
    )
