"""The outcome of choices among several alternatives, of which a node may make many."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import WEIGHT
from sdcm_dask.findings import Findings
from sdcm_dask.graph.store import Observations, Recipe, Store, column
from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.effects import marginal_effects
from sdcm_dask.inference.units import carried_terms, with_tests
from sdcm_dask.kernels.choices.problem import AnyProblem, Multinomial
from sdcm_dask.kernels.family import Family, Loss
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.kernels.softmax import Softmax
from sdcm_dask.manifest import ChoiceFacts, Manifest
from sdcm_dask.outcomes.choice.coding import (
    ALTERNATIVE,
    COUNT,
    FIRST,
    MAX_COEFFICIENTS,
    NODE,
    ChoiceCoding,
    coding_of,
)
from sdcm_dask.outcomes.choice.columns import OF_LONG_TABLES
from sdcm_dask.outcomes.choice.effects import effect_plan
from sdcm_dask.outcomes.choice.errors import KINDS_OF_ERROR, coefficient_rows, describe_choices
from sdcm_dask.outcomes.choice.explanation import explain_choices, explain_classes
from sdcm_dask.outcomes.choice.observed import read_choices
from sdcm_dask.outcomes.choice.problems import chooser_features, load_situations, stored_rows
from sdcm_dask.outcomes.choice.scores import likeliest, offset_names, score_choices, table_names
from sdcm_dask.outcomes.outcome import EstimateTable, Inferred, Observed, Outcome, Reading
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.unbounded import marked_unbounded
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import counted, flag, listed, option

Array = np.ndarray

_UNBOUNDED_UTILITY = 10.0  # A utility for one standard deviation.


@dataclass(frozen=True)
class Choice(ChoiceCoding, Outcome):
    type: str = "choice"

    metric_names = Multinomial.metric_names
    leads_with_effects = False
    has_one_predictor = False
    effects_hint = (
        " The probability, and any attribute that changes, are those of the alternative in brackets."
    )

    @classmethod
    def claims(cls, given: Mapping[str, Any]) -> bool:
        named = not given.keys().isdisjoint(("choices", "period", "reference", *OF_LONG_TABLES))
        named |= bool(given.get("adoption") or given.get("wide"))
        return named or np.size(given.get("alternatives", ())) > 0 or not given.get("constants", True)

    @classmethod
    def read(cls, tasks: Tasks, reading: Reading, findings: Findings) -> Observed:
        return read_choices(tasks, reading, findings, cls)

    def check_size(self, terms: int) -> None:
        if not (count := self.coefficient_count(terms)):
            raise InputError(
                "With --no-constants (constants=False), the model needs an attribute or a feature. Give one."
            )
        if count > MAX_COEFFICIENTS:
            raise InputError(
                f"{terms:,} terms for each of {self.width} alternatives make {count:,} coefficients, and the limit is "
                f"{MAX_COEFFICIENTS:,}. List fewer columns in {option('features')}, or merge rare alternatives."
            )

    def needs_node_table(self, nodes: Any, choices: Any) -> bool:
        if not self.is_long:
            return super().needs_node_table(nodes, choices)
        if choices is None:
            raise InputError(
                f"The model was fitted with a choice table. Give the one to score in {option('choices')}."
            )
        if nodes is not None and self.own_features:
            raise InputError("The model was fitted without a node table. Leave it out.")
        return not self.own_features

    @classmethod
    def require_one_label(cls, what: str) -> None:
        raise InputError(
            f"{what} needs one yes/no label for each node, and this graph has choices or periods."
        )

    def observations(self, store: Store, block: int) -> Observations:
        """A row for each alternative that was chosen: its place, and its count times its weight."""
        rows = store.read("choices", block, [NODE, ALTERNATIVE, COUNT, WEIGHT])
        rows = rows.filter(column(rows, COUNT) > 0)
        weights = column(rows, COUNT) * column(rows, WEIGHT)
        return Observations(column(rows, NODE, np.uint32), column(rows, ALTERNATIVE, np.int8), weights)

    def load_rows(self, store: Store, block: int, hidden: Array | None) -> AnyProblem:
        return load_situations(block, store, None if hidden is None else ~hidden, observed=True).problem

    def row_features(
        self, store: Store, block: int, hidden: Array | None, columns: list[str]
    ) -> Iterator[tuple[slice, pa.Table]]:
        rows = stored_rows(
            store, block, None if hidden is None else ~hidden, True, columns if self.own_features else [NODE]
        )
        yield slice(None), chooser_features(store, block, rows.filter(rows[FIRST]), columns)

    def all_features(self, store: Store, block: int) -> Iterator[pa.Table]:
        own = store.recipe.encoding.columns if self.own_features else []
        yield store.read("choices", block, [NODE, *own, *self.attributes.columns])
        if not self.own_features:
            yield from super().all_features(store, block)

    def node_terms(self, store: Store, block: int, encoding: Encoding, count: int) -> Array:
        """Features that stand in the situations are averaged over each node's."""
        if not self.own_features:
            return super().node_terms(store, block, encoding, count)
        rows = stored_rows(store, block, None, False, encoding.columns)
        firsts, nodes = rows.filter(rows[FIRST]), store.blocks[block].nodes
        node = column(firsts, NODE, np.int64)
        sums = np.array([np.bincount(node, term, nodes) for term in encoding.transform(firsts).T[:count]])
        return (sums / np.maximum(np.bincount(node, minlength=nodes), 1)).astype(np.float32)

    @classmethod
    def check_settings(cls, settings: Mapping[str, Any]) -> None:
        super().check_settings({"base_rate": settings.get("base_rate")})
        if settings.get("gamma") == settings.get("kappa") == 0:
            raise InputError(
                f"Choices need a prior that holds every offset. Set {flag('gamma')} or {flag('kappa')} above 0."
            )

    def check_trees(self) -> None:
        if self.shape != "label" or not self.constants:
            raise InputError(
                "Boosted needs one yes/no label for each node, or one with several classes and their constants. For "
                "choices or periods, use LLGR."
            )

    def latent_model(self, coefficients: Array) -> tuple[Array, Family]:
        """Of a label with several classes."""
        return coefficients.reshape(-1, self.width), Softmax(self.width)

    def check_separation(self, tasks: Tasks, problems: list[Handle], fitted: Fitted) -> Fitted:
        if np.abs(fitted.coefficients[:, self.constants * self.width :]).max(initial=0) < _UNBOUNDED_UTILITY:
            return fitted
        cause = "some terms or attributes separate the choices, and with alpha = 0 nothing holds their coefficients."
        return marked_unbounded(fitted, f"{cause} Set {flag('alpha')} above 0.")

    @property
    def is_binary(self) -> bool:
        """Whether each situation is a yes/no label in all but name."""
        return self.width == 2 and self.constants and not self.is_long

    def strata(self, observed: Observations) -> list[Array]:
        if not self.is_binary:
            return super().strata(observed)
        ever = np.unique(observed.node[observed.outcome == 1])
        return [np.setdiff1d(observed.node, ever), ever]

    def simplest(self) -> Outcome:
        return _Binary(**vars(self)) if self.is_binary else self

    def in_simplest(self, coefficients: Array) -> Array:
        return coefficients[1::2] - coefficients[::2] if self.is_binary else coefficients

    def infer(self, data: FitData, fitted: Fitted) -> Inferred:
        fields = super().infer(data, fitted).fields | {"choices": describe_choices(data, fitted)}
        if data.intervals and len(fitted.shares) == 1:
            fields["effects"] = marginal_effects(data, fitted.coefficients[0], effect_plan(data))[0]
        return Inferred(fields)

    def carried(self, earlier: Manifest, recipe: Recipe) -> Array:
        old, coefficients = coding_of(earlier.recipe), np.array(earlier.standardized)
        if (old.names, old.constants) != (self.names, self.constants):
            raise InputError(
                f"The warm start has the alternatives {listed(old.names, 20)}, and this graph has "
                f"{listed(self.names, 20)}. Both must have the same, and the same {option('constants')}. Otherwise "
                f"leave out {option('warm_start')}."
            )
        on_terms, on_attributes = np.split(
            coefficients, [coefficients.shape[1] - old.attribute_count], axis=1
        )
        lacking = int(not self.constants)  # An intercept of 0 stands in where there is none.
        by_alternative = on_terms.reshape(
            len(on_terms), on_terms.shape[1] // self.width, self.width
        ).transpose(2, 0, 1)
        terms = [
            carried_terms(np.pad(one, [(0, 0), (lacking, 0)]), earlier.recipe.encoding, recipe.encoding)[
                :, lacking:
            ]
            for one in by_alternative
        ]
        attributes = carried_terms(np.pad(on_attributes, [(0, 0), (1, 0)]), old.attributes, self.attributes)[
            :, 1:
        ]
        return np.hstack([np.stack(terms, axis=2).reshape(len(coefficients), -1), attributes])

    @property
    def score_tables(self) -> tuple[str, str]:
        return table_names(self)

    def offset_columns(self, classes: int | None, has_offsets: bool) -> list[str]:
        return offset_names(self, classes, has_offsets)

    score_block = staticmethod(score_choices)
    predicted = likeliest
    explain = staticmethod(explain_choices)
    coefficient_rows = coefficient_rows

    def explanation(
        self, scores: pa.Table, features: pa.Table, parts: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        return explain_classes(self, scores, parts)

    def node_outcomes(self, store: Store, block: int) -> Array:
        """The alternative that each node chose most."""
        node, alternative, weight = self.observations(store, block)
        totals = np.zeros((store.blocks[block].nodes, self.width), np.float32)
        np.add.at(totals, (node, alternative), weight)
        return np.where(totals.any(1), totals.argmax(1), np.nan)

    def as_written(self, outcomes: Array) -> Any:
        return pd.Series(self.alternatives).take(outcomes.astype(int)).array

    @property
    def event(self) -> str:
        if self.yes_no and not self.reference:
            return f"the chance that {self.name} is {self.alternatives[1]}"
        return f"the choice of {self.name}, against {self.names[self.reference]}"

    @property
    def affected(self) -> str:
        return f"the chance of each alternative of {self.name}"

    def coefficient_scales(self, fit: Manifest) -> tuple[Array, Array]:
        on_terms = np.append(0, fit.recipe.encoding.scale) if self.constants else fit.recipe.encoding.scale
        scales = np.append(self.attributes.scale, on_terms.repeat(self.width - 1))
        return scales, np.ones(len(scales))

    def with_errors(self, table: pd.DataFrame, fit: Manifest) -> pd.DataFrame:
        if (errors := _facts(fit).errors) is None:
            return table
        kinds = {f"{kind}_std_error": np.array(getattr(errors, kind), float) for kind in KINDS_OF_ERROR}
        table = table.assign(corrected=errors.corrected, std_error=kinds[f"{errors.kind}_std_error"])
        return with_tests(table, "corrected").assign(**kinds)

    def errors_in_table(self, fit: Manifest, robust: bool) -> str | None:
        if (errors := _facts(fit).errors) is None:
            return None
        if robust and (errors.kind == "classical" or (fit.lam is None and not fit.recipe.options.cluster)):
            return "robust"
        return fit.clustered_by(errors.clusters) if errors.kind == "clustered" else errors.kind

    def summary_table(self, table: pd.DataFrame, fit: Manifest) -> pd.DataFrame:
        return table

    def estimate_tables(
        self, table: pd.DataFrame, summary: pd.DataFrame, fit: Manifest
    ) -> list[EstimateTable]:
        reading = "Utility for one unit. A term with an alternative in brackets counts against the reference."
        if (errors := _facts(fit).errors) is None:
            return [
                EstimateTable(
                    "Coefficients", summary, reading, list(table.index[table["term"].isin(fit.not_estimable)])
                )
            ]
        columns = ["estimate", "std_error", "lower", "upper", "z", "p_value"]
        reading += f" The errors are {self.errors_in_table(fit, robust=False)}."
        if fit.lam is not None:
            table = table.assign(in_scores=table["estimate"])
            columns = ["corrected", *columns[1:], "in_scores"]
            reading += (
                " They and corrected are of a logit on the terms and the left-out offsets. They assume that clusters "
                "are independent given those, and that the features do not go with what the offsets miss. The "
                "intercepts' errors allow for how the mean offset varies between communities."
            )
        elif errors.kind != "classical":
            columns.append("classical_std_error")
        else:
            columns.append("robust_std_error")
            if not np.allclose(table["clustered_std_error"], table["robust_std_error"], equal_nan=True):
                columns.append("clustered_std_error")
        groups = (
            [(f"Class {t}", rows) for t, rows in table.groupby("class")]
            if fit.classes
            else [("Coefficients", table)]
        )
        tables = [
            EstimateTable(title, rows[columns], "", list(rows.index[rows["classical_std_error"].isna()]))
            for title, rows in groups
        ]
        return [*tables[:-1], tables[-1]._replace(reading=reading)]

    def input_facts(self) -> dict[str, str]:
        facts = {"Choices": f"{self.situations:,} situations, among {', '.join(self.names)}"}
        return facts | ({"Attributes": ", ".join(self.attributes.terms)} if self.attribute_count else {})

    def fit_facts(self, fit: Manifest) -> dict[str, str]:
        choices, statistics = _facts(fit), self.statistics(fit)
        largest = sorted(zip(choices.shares, self.names, strict=True), reverse=True)
        chosen = ", ".join(f"{name} {share:.1%}" for share, name in largest[:6]) + (
            ", ..." if self.width > 6 else ""
        )
        facts = super().fit_facts(fit) if fit.lam is not None else {}
        if fit.classes and choices.errors:
            shares, errors = (
                ", ".join(f"{one:.1%}" for one in row) for row in (fit.shares, choices.errors.share_errors)
            )
            facts["Class shares"] = f"{shares} (standard errors {errors})"
        facts["Choices"] = f"{counted(choices.situations, 'situation')}: {chosen}"
        facts["Null"] = f"log-likelihood {choices.null_log_likelihood:,.2f} at equal shares"
        if fit.likelihood and (plain := statistics["rho_squared"]) is not None:
            adjusted = plain + (fit.likelihood.parameters or 0) / choices.null_log_likelihood
            facts["Null"] += f"; against that, rho-squared {plain:.4f}, adjusted {adjusted:.4f}"
        if constants := choices.constants_log_likelihood:
            facts["Constants"] = f"log-likelihood {constants:,.2f} with constants alone"
            if statistics["rho_squared_constants"] is not None:
                facts["Constants"] += f"; against that, rho-squared {statistics['rho_squared_constants']:.4f}"
        return facts

    def notices(self, fit: Manifest) -> list[str]:
        return errors.notices if (errors := _facts(fit).errors) else []

    def statistics(self, fit: Manifest) -> dict[str, float | None]:
        choices, value = _facts(fit), fit.likelihood.value if fit.likelihood else None
        null, constants = choices.null_log_likelihood, choices.constants_log_likelihood
        return {
            "situations": choices.situations,
            "null_log_likelihood": null,
            "rho_squared": 1 - value / null if value is not None and null else None,
            "constants_log_likelihood": constants,
            "rho_squared_constants": 1 - value / constants if value is not None and constants else None,
        }


class _Binary(Choice):
    """Two alternatives as a logit of the second against the first. It is never saved."""

    family = LOGISTIC
    has_one_predictor = True
    width = 1

    @property
    def is_binary(self) -> bool:
        return True

    def load_rows(self, store: Store, block: int, hidden: Array | None) -> AnyProblem:
        features, nodes, loss, *_ = load_situations(
            block, store, None if hidden is None else ~hidden, observed=True
        ).problem
        labels = Loss(LOGISTIC, loss.counts[:, 1].astype(np.int8), loss.weights)
        return Problem.without_offsets(features, nodes, labels, store.blocks[block].size)


def _facts(fit: Manifest) -> ChoiceFacts:
    assert fit.choices is not None
    return fit.choices
