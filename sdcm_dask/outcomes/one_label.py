"""An outcome that is one number for each node, in a column of the node table, with a generalised linear model."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import GROUP
from sdcm_dask.files.in_memory import as_frame
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables, check_tables
from sdcm_dask.graph.limits import check_before_edges
from sdcm_dask.graph.loading.terms import feature_batches, load_terms, terms_of
from sdcm_dask.graph.lookup import take
from sdcm_dask.graph.store import Observations, Recipe, Store
from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.sandwich import Sandwich
from sdcm_dask.inference.units import carried_terms, std_errors, with_tests
from sdcm_dask.kernels.family import Family, Loss
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.kernels.threads import each_in_threads, totals
from sdcm_dask.manifest import Intervals, Manifest, Numbers
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.outcome import Observed, Outcome, Reading
from sdcm_dask.outcomes.scores import SCORES, BlockScores, BlockScoring, class_columns, moments
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.regression import regress
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.labels import OutcomeRule
from sdcm_dask.wording import rounded

Array = np.ndarray

_SLOPE_TOL = 1e-3


class OneLabel(Outcome):
    """A subclass gives the `family`, the rule for its column, and itself from what was read."""

    score_name: ClassVar[str] = "expected"
    dtype: ClassVar[type] = np.float64
    """Of the outcomes, as the family takes them."""
    has_offset = True
    problem_type: ClassVar[type[Problem]] = Problem

    @property
    @abstractmethod
    def family(self) -> Family: ...

    @staticmethod
    @abstractmethod
    def find_rule(table: ProfiledTable) -> OutcomeRule:
        """How to read the column. Raises `InputError` if it holds no such outcome."""

    @classmethod
    @abstractmethod
    def found_in(cls, tables: CheckedTables) -> Self: ...

    @classmethod
    def read(cls, tasks: Tasks, reading: Reading, findings: Findings) -> Observed:
        nodes, edges, _, options, layout, recipe, folder = reading
        like = recipe.trained if recipe else None
        if edges is not None:
            if (frame := as_frame(nodes)) is not None:  # An Arrow stream can be read only once.
                nodes = frame
            check_before_edges(tasks, nodes, options, layout, like, f"{folder}/nodes-alone")
        tables = check_tables(
            nodes, edges, options, f"{folder}/tables", tasks, like=like, find_rule=cls.find_rule
        )
        return Observed(
            tables,
            recipe or reading.recipe_of(tables, cls.found_in(tables).surveyed(tasks, tables, findings)),
        )

    def surveyed(self, tasks: Tasks, tables: CheckedTables, findings: Findings) -> Self:
        """With what only a pass over the checked labels tells."""
        return self

    def observations(self, store: Store, block: int) -> Observations:
        outcomes, weights = store.outcomes(block), store.arrays("nodes", block, weight=np.float64)["weight"]
        node = np.flatnonzero(~np.isnan(outcomes))
        return Observations(node.astype(np.uint32), outcomes[node].astype(self.dtype), weights[node])

    def load_rows(self, store: Store, block: int, hidden: np.ndarray | None) -> Problem:
        node, outcome, weight = store.observations(block).without(hidden)
        loss = Loss(self.family, outcome, weight)
        return self.problem_type.without_offsets(
            load_terms(store, block, node), node, loss, store.blocks[block].size
        )

    def held_out_quality(self, tasks: Tasks, problems: list[Handle], log_odds: list[Handle]) -> Numbers:
        """With the slope of the outcomes on the log-odds, which is 1 if those are calibrated."""
        rows = tasks.run("held-out-rows", _with_outcomes, problems, log_odds)
        outcomes, weights, eta = (np.concatenate(items) for items in zip(*rows, strict=True))
        metrics = self.family.metrics(outcomes, weights, self.family.probability(eta))
        if not self.has_one_predictor:
            return metrics
        features = np.asfortranarray(np.column_stack([np.ones_like(eta), eta - eta.mean()]), np.float32)
        problem = Problem.of_rows(features, Loss(self.family, outcomes, weights))
        line = regress(Tasks(here=True), [problem], 1e-6, np.array([eta.mean(), 1.0]), _SLOPE_TOL)
        return metrics | {"calibration_slope": float(line.coefficients[1]) if line.converged else None}

    def carried(self, earlier: Manifest, recipe: Recipe) -> np.ndarray:
        return carried_terms(np.array(earlier.standardized), earlier.recipe.encoding, recipe.encoding)

    @property
    def held_out_columns(self) -> list[str]:
        return [f"held_out_{self.score_name}"]

    def offset_columns(self, classes: int | None, has_offsets: bool) -> list[str]:
        return ["offset"] if classes is None else [f"offset_{t}" for t in range(classes)]

    def score_block(self, store: Store, block: int, given: BlockScoring) -> BlockScores:
        fit, facts = given.fit, given.facts
        slopes, family = self.latent_model(given.coefficients)
        predicted = np.empty((len(facts.labeled), *family.probability(np.empty(0)).shape[1:]))
        offset = self.unit * (fit.membership * fit.offsets).sum(0)
        trained = facts.labeled & ~store.is_young(block)

        def score(batch: tuple[slice, pa.Table]) -> tuple[np.ndarray, np.ndarray]:
            run, features = batch
            terms = terms_of(store.recipe.encoding, features)
            eta = fit.log_odds(terms, slopes, np.arange(run.start, run.stop, dtype=np.uint32))
            if given.probability is None:
                predicted[run] = fit.mixed(np.array(list(map(family.probability, eta))), run)
            else:
                predicted[run] = given.probability[run]
            linear = self.unit * (fit.membership[:, run] * (eta - fit.offsets[:, run])).sum(0)
            of_terms = moments(np.compress(trained[run], terms.T[1:], axis=1))
            of_scores = moments(predicted[None, run] if self.has_positive else np.empty((1, 0)))
            return of_terms, np.hstack([moments(np.array([linear, offset[run]])), of_scores])

        sums = totals(each_in_threads(score, feature_batches(store, block), given.threads))
        held_out = None
        if given.left_out is not None:
            held_out = predicted.copy()
            held_out[given.left_out.rows] = given.left_out.probability
        table = {str(store.recipe.options.id): store.read("nodes", block, ["id"])["id"]}
        own, of_held_out = self.prediction_columns(store, block, predicted, held_out, given.evidence)
        table |= {**own, "offset": offset, **facts._asdict(), **of_held_out}
        if given.classes:
            names = [*class_columns(given.classes), *self.offset_columns(given.classes, True)]
            table |= dict(zip(names, [*fit.membership, *fit.offsets], strict=True))
        return BlockScores({SCORES: table}, *sums)

    def prediction_columns(
        self, store: Store, block: int, predicted: Array, held_out: Array | None, evidence: Array | None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The scores' columns from the family's predictions: those that lead, and the held-out ones."""
        return {self.score_name: predicted}, {} if held_out is None else {self.held_out_columns[0]: held_out}

    def predicted(self, scores: pd.DataFrame, options: TableOptions, threshold: float) -> pd.DataFrame:
        if threshold != 0.5:
            raise InputError("threshold needs one yes/no label for each node. Leave it out.")
        return scores[[options.id]].assign(**{self.name: scores[self.score_name]})

    def explain(
        self, tasks: Tasks, store: Store, fit: Manifest, score_parts: list[str], positions: np.ndarray
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        scores, features = (
            take(tasks, store, parts, positions) for parts in (score_parts, store.parts("features"))
        )
        encoding = fit.recipe.encoding
        count = len(positions)
        coefficients = self.latent_model(np.array(fit.standardized))[0]
        nodes, terms = self.read_fit(scores, fit), terms_of(encoding, features)
        eta = nodes.log_odds(terms, coefficients, np.arange(count, dtype=np.uint32))
        by_term = terms * (nodes.membership.T @ coefficients)
        nothing = [None] * count
        rows = [("baseline", "intercept", nothing, by_term[:, 0])]
        for name, contribution in zip(
            encoding.columns, (by_term[:, 1:] @ encoding.term_split).T, strict=True
        ):
            shown = fit.recipe.options.fixed_effects if name == GROUP else name
            rows.append(("feature", str(shown), features[name].to_pylist(), contribution))
        rows.append(("network", "offset", nothing, (nodes.membership * nodes.offsets).sum(0)))
        if fit.classes:
            mixed = self.mixed_log_odds(eta, nodes.membership)
            rows.append(("mixture", "classes", nothing, mixed - (nodes.membership * eta).sum(0)))
        kinds, names, values, contributions = zip(*rows, strict=True)
        parts = {"kind": kinds * count, "part": names * count, "value": np.array(values, object).T.ravel()}
        parts["contribution"] = np.array(contributions).T.ravel()
        return self.explanation(scores, features, pd.DataFrame(parts, np.arange(count).repeat(len(rows))))

    def explanation(
        self, scores: pa.Table, features: pa.Table, parts: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        totals = parts["contribution"].groupby(level=0).sum().to_numpy()
        return scores.select([self.score_name]).to_pandas().assign(log_odds=totals), parts

    def mixed_log_odds(self, eta: np.ndarray, membership: np.ndarray) -> np.ndarray:
        """Those of the mean, over the classes, of what `eta` predicts."""
        return np.asarray(self.family.start((membership * self.family.probability(eta)).sum(0)))

    def sandwich_intervals(
        self, data: FitData, intervals: Intervals, covariances: Sandwich, kind: str | None
    ) -> Intervals:
        """With the robust errors, any clustered ones, and the `kind` that is reported."""
        recipe, clustered = data.store.recipe, None
        if recipe.options.cluster:
            errors = np.array(self.user_errors(recipe, covariances.clustered), object)
            constants = recipe.coefficients - len(recipe.encoding.terms)
            errors[np.append([covariances.nested.any()] * constants, covariances.nested)[: len(errors)]] = (
                None
            )
            clustered = errors.tolist()
        return structs.replace(
            intervals, robust=self.user_errors(recipe, covariances.robust), clustered=clustered, kind=kind
        )

    def user_errors(
        self, recipe: Recipe, covariance: np.ndarray, constants: bool = True
    ) -> list[float | None]:
        """Of the reported coefficients. The `constants` have none beside fixed effects."""
        own, units = recipe.coefficients, self.coefficient_rows(recipe.encoding)[1]
        errors: list[float | None] = std_errors(units, covariance[:own, :own]).tolist()
        blank = own - len(recipe.encoding.terms) if recipe.encoding.groups or not constants else 0
        return [*[None] * blank, *errors[blank:]]

    def with_errors(self, table: pd.DataFrame, fit: Manifest) -> pd.DataFrame:
        if (intervals := fit.intervals) is None:
            return table
        table = table.assign(corrected=self.coefficient_rows(fit.recipe.encoding)[1] @ intervals.corrected)
        table = with_tests(table.assign(std_error=np.array(intervals.reported[1], float)), "corrected")
        if intervals.robust:
            table = table.assign(
                classical_std_error=np.array(intervals.std_error, float),
                robust_std_error=np.array(intervals.robust, float),
            )
        return table

    def errors_in_table(self, fit: Manifest, robust: bool) -> str | None:
        if fit.intervals is None:
            return None
        if (kind := fit.intervals.reported[0]) == "clustered":
            return fit.errors_of_effects
        return "robust" if robust and fit.intervals.robust else kind

    def fit_facts(self, fit: Manifest) -> dict[str, str]:
        if fit.lam is None:
            return super().fit_facts(fit)
        spread = f"{self.words.varying} by {rounded(fit.spread.features)} from the features"
        if fit.network_matters and fit.offset_spread is not None:
            spread += f" and {rounded(self.unit * fit.offset_spread)} from the network, each node's own label left out"
        return {"Spread": f"{spread} (standard deviations)"} | super().fit_facts(fit)


def _with_outcomes(problem: Problem, log_odds: np.ndarray) -> tuple[np.ndarray, ...]:
    return problem.labels.outcomes, problem.labels.weights, log_odds
