"""What the package asks of a kind of outcome. The defaults suit any that has nothing more to say."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.partition.placement import Placement
from sdcm_dask.graph.store import BlockInfo, Observations, Recipe, Store, StoredOutcome, column
from sdcm_dask.inference.data import FitData, WithFeatures
from sdcm_dask.inference.likelihood import likelihood
from sdcm_dask.inference.units import to_user_units
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.family import Family
from sdcm_dask.manifest import Manifest, Numbers
from sdcm_dask.options import StoreOptions, TableOptions
from sdcm_dask.outcomes.scores import SCORES, BlockScores, BlockScoring, class_columns
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.unbounded import check_separation
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import flag, option


class Reading(NamedTuple):
    """The user's tables, and how to read them in `folder`. With a `recipe`, they are read as they were in training."""

    nodes: Any
    edges: Any
    choices: Any
    options: TableOptions
    layout: StoreOptions
    recipe: Recipe | None
    folder: str

    def recipe_of(self, tables: CheckedTables, outcome: StoredOutcome) -> Recipe:
        """Training's, or else a first one, before neighbour features and splines join its terms."""
        terms = Encoding(formula=tables.formula) if tables.formula else tables.encoding
        layout = self.layout.neighbor_hops, self.layout.splines
        return self.recipe or Recipe(
            tables.options, outcome, *layout, tables.encoding, Encoding(), terms, tables.baseline
        )


@dataclass(frozen=True)
class Observed:
    """The checked tables. A plain node table is its own table of observations, with one row for each node."""

    tables: CheckedTables
    recipe: Recipe

    def write(
        self, tasks: Tasks, placement: Placement, blocks: list[BlockInfo], folder: str, findings: Findings
    ) -> tuple[list[BlockInfo], list[str]]:
        """Write the outcome's own folders of the store. Returns the blocks as they are then, and digests."""
        return blocks, []


class Inferred(NamedTuple):
    """What a fit says beyond its optimum, as fields of the manifest. `notice` tells of a solve that stopped early."""

    fields: dict[str, Any]
    notice: str | None = None


class EstimateTable(NamedTuple):
    """Numbers to show, with a line on how to read them. The rows in `unknown` are not estimable."""

    title: str
    numbers: pd.DataFrame
    reading: str = ""
    unknown: Sequence[str] = ()


class Words(NamedTuple):
    """How summaries, tables and plots speak of an outcome."""

    predictor: str = "log-odds"
    """What the terms and the offsets add to."""
    expected: str = "probability"
    """What a marginal effect changes."""
    coefficients: str = "Log-odds of"
    ratios: str | None = "Odds ratios of"
    """The titles of tables of the coefficients, and of their exponentials if those mean anything."""
    constant: str = "Majority class"
    """The model without features."""
    varying: str = "log-odds vary"
    moved: str = "odds"
    """What a coefficient multiplies or, without `ratios`, adds to."""


class Outcome(WithFeatures):
    """One kind of outcome, as it was found in one graph. It is saved in the graph's recipe."""

    metric_names: ClassVar[tuple[str, ...]] = Family.metric_names
    has_positive: ClassVar[bool] = False
    """Whether one value means yes, so that labels can be counted, ranked and drawn by it."""
    leads_with_effects: ClassVar[bool] = True
    """Whether tables and plots show marginal effects, if there are any, sooner than coefficients."""
    effects_hint: ClassVar[str] = ""
    """What else a reader of the marginal effects needs to know."""
    plain_model: ClassVar[str] = "logit"
    """The name of the model without offsets."""
    has_offset: ClassVar[bool] = False
    """Whether the scores have one `offset` for each node, which a report surveys and draws."""
    drawn_score: ClassVar[str | None] = None
    """The column of the scores that a picture of the network can average and colour by."""
    has_one_predictor: ClassVar[bool] = True
    """Whether a row's `eta` is one number."""
    holds_out: ClassVar[bool] = False
    """Whether the scores have held-out predictions even if no setting asks for a cross-fit."""

    # Reading

    @classmethod
    @abstractmethod
    def claims(cls, given: Mapping[str, Any]) -> bool:
        """Whether these keywords of `prepare`, none of which is None, ask for this kind of outcome."""

    @classmethod
    @abstractmethod
    def read(cls, tasks: Tasks, reading: Reading, findings: Findings) -> Observed:
        """Check the user's tables."""

    def check_size(self, terms: int) -> None:
        """Refuse a number of terms that cannot be fitted."""

    def needs_node_table(self, nodes: Any, choices: Any) -> bool:
        """Whether scoring does. Raises `InputError` if it is given a table that training had not, or the reverse."""
        if choices is not None:
            raise InputError(f"The model was fitted with no choice table. Leave out {option('choices')}.")
        return True

    @classmethod
    def require_one_label(cls, what: str) -> None:
        """Refuse `what` unless each node has at most one observation, in the node files."""

    # Fitting

    @classmethod
    def check_model(cls, model: str) -> None:
        """Refuse, by its name, a model that does not suit this kind of outcome."""

    def check_trees(self) -> None:
        """Refuse `Boosted` unless a node has at most one observation."""

    @classmethod
    def check_settings(cls, settings: Mapping[str, Any]) -> None:
        """Refuse the settings of a model that do not suit this kind of outcome."""
        for name in ("base_rate", "intervals"):
            if settings.get(name):
                raise InputError(f"{option(name)} needs one yes/no label for each node. Leave it out.")

    def check_mean(self, mean: Any) -> None:
        """Refuse observations with this mean, which is NaN without any, if nothing can be learned from them."""
        if np.isnan(mean).all():
            raise InputError("No choice is left to learn from: all are hidden or have weight 0. Keep some.")

    def check_separation(self, tasks: Tasks, problems: list[Handle], fitted: Fitted) -> Fitted:
        """With alpha = 0, mark a fit that has no finite optimum."""
        return check_separation(tasks, problems, fitted)

    def strata(self, observed: Observations) -> list[np.ndarray]:
        """The nodes of each group that the folds share out evenly."""
        return [np.unique(observed.node)]

    def time_strata(self, observed: Observations) -> list[np.ndarray]:
        """Those of which each period of time needs some labels."""
        return self.strata(observed)

    def stratum_sizes(self, labeled: int) -> list[int]:
        """Of the `time_strata`, in a graph with so many labels."""
        return [labeled]

    def most_folds(self, sizes: Sequence[int]) -> int:
        """From the sizes of the `strata`."""
        return sum(sizes)

    def too_few(self, folds: int, most: int) -> str:
        return f"{folds} folds need {folds} choosers, and there are {most}. Use fewer folds, or a fixed {flag('lam')}."

    def simplest(self) -> "Outcome":
        """One with the same likelihood and fewer offsets, if there is any. Tuning and the network test use it."""
        return self

    def in_simplest(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients

    def held_out_quality(self, tasks: Tasks, problems: list[Handle], log_odds: list[Handle]) -> Numbers:
        """The metrics of each row's held-out log-odds."""
        parts = tasks.run("held-out-rows", predictions_at, problems, log_odds)
        return self.family.metrics(*(np.concatenate(items) for items in list(zip(*parts, strict=True))[:3]))

    def infer(self, data: FitData, fitted: Fitted) -> Inferred:
        """`fitted` is the optimum, before any calibration."""
        return Inferred({"likelihood": likelihood(data, fitted)})

    @abstractmethod
    def carried(self, earlier: Manifest, recipe: Recipe) -> np.ndarray:
        """The coefficients of an earlier fit to this kind of outcome, for the terms of `recipe`."""

    # Scores

    @property
    def score_tables(self) -> tuple[str, str]:
        """The table with a row for each node, and the one with the predictions. They may be the same."""
        return SCORES, SCORES

    @property
    def held_out_columns(self) -> list[str]:
        """Those of the nodes' table from which a node's `LeftOut` prediction is read again, after a cross-fit."""
        return []

    def predictions_in(self, scores: pa.Table, held_out: bool) -> np.ndarray:
        """The family's predictions, from rows of the nodes' table that has `held_out_columns`."""
        names = [name if held_out else name.removeprefix("held_out_") for name in self.held_out_columns]
        columns = [column(scores, name, np.float64) for name in names]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    @property
    def unit(self) -> float:
        """What 1 in X W + b is in the units that users see."""
        return 1.0

    def judged_by(
        self, tasks: Tasks, store: Store, facts: list[Handle], left_out: list[Handle], uses_graph: bool
    ) -> "Outcome":
        """With what the held-out predictions of a fit tell about its errors, if the scores need that."""
        return self

    def evidence(self, tasks: Tasks, store: Store, facts: list[Handle]) -> list[Handle] | None:
        """Each block's `BlockScoring.evidence`, if the scores need it."""
        return None

    @abstractmethod
    def offset_columns(self, classes: int | None, has_offsets: bool) -> list[str]:
        """Those of the nodes' table, class by class. `classes` is None for a model without any."""

    def fit_columns(self, fit: Manifest) -> list[str]:
        """The columns from which `read_fit` rebuilds a fit."""
        return [*class_columns(fit.classes), *self.offset_columns(fit.classes, fit.has_offsets)]

    def read_fit(self, table: pa.Table, fit: Manifest) -> BlockFit:
        """A node with nulls gets no offsets, and the classes' shares as its membership."""
        names, classes = self.offset_columns(fit.classes, fit.has_offsets), len(fit.shares)
        offsets = np.array([table[name].fill_null(0.0).to_numpy() for name in names], np.float64) / self.unit
        offsets = np.ascontiguousarray(
            offsets.reshape(classes, len(names) // classes, len(table)).transpose(0, 2, 1)
        )
        shares = zip(class_columns(fit.classes), fit.shares, strict=False)
        membership = [table[name].fill_null(share).to_numpy() for name, share in shares]
        return BlockFit(
            offsets[:, :, 0] if self.width == 1 else offsets,
            np.array(membership, np.float64) if membership else np.ones((1, len(table)), np.float32),
        )

    @abstractmethod
    def score_block(self, store: Store, block: int, given: BlockScoring) -> BlockScores:
        """A block's part of each of the `score_tables`."""

    @abstractmethod
    def predicted(self, scores: pd.DataFrame, options: TableOptions, threshold: float) -> pd.DataFrame:
        """What `predict` gives, from a partition of the predictions."""

    @abstractmethod
    def explain(
        self, tasks: Tasks, store: Store, fit: Manifest, score_parts: list[str], positions: np.ndarray
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The `scores` and `parts` of an explanation, each indexed by the places of the nodes in `positions`."""

    @abstractmethod
    def explanation(
        self, scores: pa.Table, features: pa.Table, parts: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """What `explain` gives, from some nodes' rows of the scores and the features, and the `parts` of X W + b.

        The parts' index counts the nodes or, with several offsets for each, each node's offsets in turn.
        """

    def node_outcomes(self, store: Store, block: int) -> np.ndarray:
        """One outcome for each node, which an explanation shows for a neighbour, or NaN."""
        return store.weighed_outcomes(block)

    def as_written(self, outcomes: np.ndarray) -> Any:
        """Such outcomes in the user's own values."""
        return outcomes

    # Coefficients and words

    @property
    def words(self) -> Words:
        return Words()

    @property
    def event(self) -> str:
        """What a model predicts, as in `the chance that smokes is yes`."""
        return f"the mean of {self.name}"

    @property
    def affected(self) -> str:
        """What a marginal effect changes."""
        return self.event

    @property
    def short_name(self) -> list[Any]:
        """The same for the axis of a plot: the column, and perhaps its value."""
        return [self.name]

    def coefficient_rows(self, encoding: Encoding) -> tuple[pd.DataFrame, np.ndarray]:
        """What names each reported coefficient, and the matrix that gives those from one class's standardised ones."""
        terms = ["intercept", *encoding.reported.terms]
        return pd.DataFrame({"term": terms}), to_user_units(encoding)[: len(terms)]

    def coefficient_scales(self, fit: Manifest) -> tuple[np.ndarray, np.ndarray]:
        """For each of those, its term's scale, or 0 for a constant; and its spread among the observations."""
        scale = fit.recipe.encoding.reported.scale
        return np.append(0, scale), np.append(0, fit.spread.terms[: len(scale)])

    def with_errors(self, table: pd.DataFrame, fit: Manifest) -> pd.DataFrame:
        """The table of coefficients, with any standard errors and intervals."""
        return table

    def errors_in_table(self, fit: Manifest, robust: bool) -> str | None:
        """The kind of errors that a journal's table gives the coefficients. "robust" asks for that column."""
        return None

    def summary_table(self, table: pd.DataFrame, fit: Manifest) -> pd.DataFrame:
        """The coefficients of a model without classes, with whatever helps to compare them."""
        scales = self.coefficient_scales(fit)[0]
        return table.assign(standardized=table["estimate"] * np.where(scales > 0, scales, np.nan))

    def estimate_tables(
        self, table: pd.DataFrame, summary: pd.DataFrame, fit: Manifest
    ) -> list[EstimateTable]:
        """What a summary shows of the coefficients' `table`, or of its own `summary`. Both are indexed by name."""
        return [EstimateTable("", summary, "", fit.not_estimable)]

    def input_facts(self) -> dict[str, str]:
        """Named lines about the observations in the graph."""
        return {}

    def fit_facts(self, fit: Manifest) -> dict[str, str]:
        """Named lines for the summary."""
        return {"Intervals": "none: this latent-class model has no standard errors"} if fit.classes else {}

    def notices(self, fit: Manifest) -> list[str]:
        return []

    def statistics(self, fit: Manifest) -> dict[str, float | None]:
        """For the foot of a journal's table."""
        return {}


def predictions_at(problem: AnyProblem, log_odds: np.ndarray) -> tuple[np.ndarray, ...]:
    """What the family's `metrics` take, and the row of each."""
    return problem.labels.predictions(problem.labels.probability(log_odds))


def outcome_of(recipe: Recipe) -> Outcome:
    return cast(Outcome, recipe.outcome)
