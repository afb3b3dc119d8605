"""A fitted model as a folder: `fit.json`, `coefficients.csv` and `scores.parquet`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec.structs import asdict, replace

from sdcm_dask.columns.layout import NamedPart
from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.errors import InputError
from sdcm_dask.files.parse.ids import id_buckets
from sdcm_dask.graph.loading.terms import terms_of
from sdcm_dask.graph.store import (
    GRAPH_CONTENTS,
    PLAIN_KIND,
    Recipe,
    Store,
    read_store,
    recipe_with_outcome,
    recipe_with_released_keys,
)
from sdcm_dask.inference.units import with_tests
from sdcm_dask.kernels.walks import NewEdges
from sdcm_dask.manifest import KindWorth, Manifest
from sdcm_dask.outcomes.choice.response import LogitResponse, Response
from sdcm_dask.outcomes.outcome import EstimateTable, Outcome, outcome_of
from sdcm_dask.outcomes.scores import SCORES, table_parts
from sdcm_dask.results.trees import TREE_CONTENTS, TREES
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.formats.spreadsheet import write_csv
from sdcm_dask.runtime.scratch import PROBE, Scratch
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.witness import Witness
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.wording import listed, option

if TYPE_CHECKING:  # It loads Dask's data frames, which a scorer does without.
    from sdcm_dask.preparing.graph import Graph

FORMAT_VERSION = 3
MANIFEST = "fit.json"
GRAPH = "graph"
REPORT = "report.html"
FORWARD = "forward.parquet"
CHECKPOINTS = "checkpoints"
_COEFFICIENTS, _EFFECTS, IMPORTANCE = "coefficients.csv", "effects.csv", "importance.csv"
MEMBERSHIP = "membership.csv"
SCORE_TABLES = (SCORES, "choices.parquet", "choosers.parquet")
CONTENTS = Contents(
    MANIFEST,
    (_COEFFICIENTS, _EFFECTS, IMPORTANCE, MEMBERSHIP, REPORT, FORWARD),
    SCORE_TABLES,
    {GRAPH: GRAPH_CONTENTS, TREES: TREE_CONTENTS},
    (CHECKPOINTS,),
)
_FORMAT = Format(
    "saved model",
    MANIFEST,
    FORMAT_VERSION,
    "Give the folder that `sdcm fit --out` or `model.save` wrote.",
    {1: dict, 2: lambda saved: saved | {"encoding": recipe_with_outcome(saved["encoding"])}},
    lambda saved: saved | {"encoding": recipe_with_released_keys(saved["encoding"])},
)

_IDLE = ((0.01, 0.3), (0.2, 0.1))
"""A kind is idle below one of these weights and losses without it, each as a share of the largest among the kinds.
Even noise has some such loss, since it holds the offsets near zero."""
_TYPICAL_NODES = 2000

OneRow = Callable[[pa.Table, NewEdges, np.ndarray], tuple[float, np.ndarray]]
"""From a new node's features, edges and kinds' pulls on its offset, to its log-odds and their parts."""


@dataclass(frozen=True)
class Result:
    """A fit, whose scores are in `folder`. `owner` keeps a temporary folder alive, and `graph` a temporary store."""

    folder: str
    manifest: Manifest
    graph: "Graph | None" = None
    owner: Scratch | None = None
    saved: "Result | None" = None
    """The copy that was saved last."""

    network_findings: ClassVar[tuple[str, str]] = (
        "linked nodes are not clearly more alike than their features explain",
        "linked nodes choose more alike than their features explain",
    )
    """What the test of the network says if it fails, and if it rejects."""
    page: ClassVar[tuple[str, str]] = ("sdcm_dask.report.page", "page.html")
    """The report's template, and a module that it lies beside."""
    omitted_scores: ClassVar[tuple[str, ...]] = ()
    """The usual columns of the scores that have no meaning for this kind of model."""

    @property
    def outcome(self) -> Outcome:
        return outcome_of(self.recipe)

    @property
    def recipe(self) -> Recipe:
        return self.manifest.recipe

    @property
    def id(self) -> str:
        return str(self.recipe.options.id)

    @property
    def classes(self) -> int | None:
        """The number of latent classes; None for a model without any."""
        return self.manifest.classes

    @property
    def shares(self) -> np.ndarray:
        return np.array(self.manifest.shares)

    @property
    def standardized(self) -> np.ndarray:
        """Classes by terms, with the intercept first."""
        return np.array(self.manifest.standardized)

    @property
    def fit_columns(self) -> list[str]:
        return self.outcome.fit_columns(self.manifest)

    @property
    def notices(self) -> list[str]:
        """What the fit and the check of the input had to say."""
        fit = self.manifest
        found = [*fit.notices, *(fit.effects.notices if fit.effects else ()), *self.outcome.notices(fit)]
        if not fit.effects and self.term_count and (unknown := fit.not_estimable):
            within = f" of a {column!r}" if (column := self.recipe.options.fixed_effects) else ""
            found.append(
                f"The coefficient of {listed(unknown)} is not estimable: the term is the same for every labelled "
                f"node{within}."
            )
        if fit.lam is not None and fit.audit.counts.get("edges_with_periods"):
            found.append(
                "The edges of all periods were pooled into one network, in which later ties explain earlier choices. "
                "PeerEffects uses each period's own."
            )
        return [*dict.fromkeys(found), *fit.audit.notices]

    @property
    def term_count(self) -> int:
        """How many coefficients are reported for each class, apart from constants."""
        return int(np.count_nonzero(self.coefficient_scales()[0]))

    @property
    def leads_with_effects(self) -> bool:
        return self.outcome.leads_with_effects

    @property
    def cross_validates(self) -> bool:
        return True

    def coefficient_scales(self) -> tuple[np.ndarray, np.ndarray]:
        return self.outcome.coefficient_scales(self.manifest)

    def errors_in_table(self, robust: bool) -> str | None:
        return self.outcome.errors_in_table(self.manifest, robust)

    def statistics(self) -> dict[str, float | None]:
        return self.outcome.statistics(self.manifest)

    def outcome_facts(self) -> dict[str, str]:
        return self.outcome.fit_facts(self.manifest)

    def labeler(self, threshold: float) -> Callable[[pd.DataFrame], pd.DataFrame]:
        """What turns a partition of the predictions into what `predict` gives."""
        return partial(self.outcome.predicted, options=self.recipe.options, threshold=threshold)

    def response(self) -> Response:
        """Of a model of choices."""
        return LogitResponse(self.manifest)

    def attribute_coefficients(self, denominator: int) -> tuple[np.ndarray, list[np.ndarray] | None]:
        """Classes by attributes, for ratios to the one at `denominator`; and any covariance in each class."""
        table, facts = self.coefficients(), self.manifest.choices
        sizes = table.get("corrected", table["estimate"]).to_numpy().reshape(len(self.shares), -1)
        covariances = (
            list(map(np.array, facts.errors.attribute_covariance)) if facts and facts.errors else None
        )
        return sizes[:, : self.outcome.attribute_count], covariances

    def check_explains(self) -> None:
        """Refuse an explanation that this model cannot give."""

    def coefficients(self) -> pd.DataFrame:
        """The table of `coefficients.csv`."""
        rows, units = self.outcome.coefficient_rows(self.recipe.encoding)
        table = pd.concat([rows] * len(self.shares), ignore_index=True)
        table["estimate"] = (self.standardized @ units.T).ravel()
        if self.classes is not None:
            table["class"] = np.repeat(np.arange(self.classes), len(rows))
        kept, table = table.columns, self.outcome.with_errors(table, self.manifest)
        if unknown := self.manifest.not_estimable:
            table.loc[table["term"].isin(unknown), table.columns.difference(kept)] = np.nan
            table["estimable"] = ~table["term"].isin(unknown)
        return table

    def effects(self) -> pd.DataFrame:
        """The table of `effects.csv`."""
        if self.manifest.effects is None:
            raise InputError(
                f"This model has no marginal effects. Fit LLGR, Logit or GLM with {option('intervals', True)}."
            )
        table = pd.DataFrame(
            map(asdict, self.manifest.effects.rows), columns=["term", "alternative", "effect", "std_error"]
        )
        table = table.drop(columns="alternative") if table["alternative"].isna().all() else table
        return with_tests(table.astype({"effect": float, "std_error": float}), "effect")

    def importance(self) -> pd.DataFrame:
        raise InputError(
            "Only Boosted has importances. See this model's `coefficients_`, or `plots.coefficients`."
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files that say what drives the choice, by name."""
        return ({_EFFECTS: self.effects()} if self.manifest.effects else {}) | {
            _COEFFICIENTS: self.coefficients()
        }

    def summary_table(self) -> pd.DataFrame:
        table = self.coefficients()
        table = (
            table.assign(term=term_names(table))
            .set_index("term")
            .drop(columns="alternative", errors="ignore")
        )
        if self.classes is not None:
            return pd.DataFrame({f"class {t}": rows["estimate"] for t, rows in table.groupby("class")})
        return self.outcome.summary_table(table, self.manifest)

    def estimate_tables(self) -> list[EstimateTable]:
        """What the summary and the report show."""
        table = self.coefficients()
        summary = self.summary_table().drop(columns="estimable", errors="ignore")
        tables = self.outcome.estimate_tables(table.set_axis(term_names(table).array), summary, self.manifest)
        if not self.manifest.effects or not self.manifest.effects.rows:
            return tables
        effects = self.effects()
        effects = effects.set_axis(term_names(effects).array).loc[:, "effect":]
        reading = (
            f"The mean change in {self.outcome.words.expected} for one unit of a number, or from the reference "
            f"level. The errors are {self.manifest.errors_of_effects}, and a 95% interval runs from lower to upper."
            f"{self.outcome.effects_hint}"
        )
        own = EstimateTable(
            "Average marginal effects", effects, reading, list(effects.index[effects["effect"].isna()])
        )
        return [own, *tables] if self.leads_with_effects else [*tables, own]

    def own_facts(self) -> dict[str, str]:
        """Lines of the summary that only this kind of model has."""
        return {}

    def shown_facts(self, facts: dict[str, str]) -> dict[str, str]:
        """The summary's lines, from those that suit a graph of nodes."""
        return facts

    def own_answers(self) -> dict[str, tuple[str, list[str]]]:
        """Likewise for the report: by section, a lead and its details."""
        return {}

    def own_figures(self) -> dict[str, str]:
        return {}

    def kinds_fact(self) -> str:
        return "weights " + ", ".join(
            f"{name} {kind.weight:.2g}" for name, kind in self.manifest.kinds.items()
        )

    def idle_kinds(self) -> list[str]:
        """The kinds of link that carry no weight in the model, and so are no evidence."""
        largest = max([0, *(kind.loss_without or 0 for kind in self.manifest.kinds.values())])
        return [
            name
            for name, kind in self.manifest.kinds.items()
            if any(
                kind.weight < weight and (kind.loss_without or 0) <= loss * largest
                for weight, loss in (_IDLE[:1] if kind.loss_without is None else _IDLE)
            )
        ]

    def explain(
        self, tasks: Tasks, store: Store, positions: np.ndarray, links: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """As `Outcome.explain`. `links` has the nodes' shared values, the most suspect first."""
        return self.outcome.explain(tasks, store, self.manifest, self.score_parts(), positions)

    def explain_events(self, tasks: Tasks, store: Store, positions: np.ndarray) -> list[pd.DataFrame] | None:
        """All the frames of an explanation, from a model whose rows have a history in place of neighbours."""
        return None

    def usual_parts(self, tasks: Tasks, store: Store) -> tuple[list[NamedPart], np.ndarray]:
        """The parts of an explanation of a yes/no label, and what each adds to the log-odds of an average node."""
        positions = np.concatenate(tasks.run("sample-nodes", _typical, store.numbers, store=store))
        _, parts = self.explain(tasks, store, positions, pd.DataFrame())
        usual = parts["contribution"].to_numpy().reshape(len(positions), -1).mean(0)
        return [NamedPart(*row) for row in parts[["kind", "part"]][: len(usual)].to_numpy()], usual

    def offset_parts(self) -> list[str]:
        """The files whose column `offset` is extended to new nodes."""
        return self.score_parts()

    def known_fit(self, tasks: Tasks, store: Store, scores: list[Handle], scratch: str) -> list[Handle]:
        """What `read_fit` and `rescored` need of each block of a later store, whose known nodes have `scores`."""
        return scores

    def rescored(
        self, tasks: Tasks, store: Store, known: list[Handle], extended: Fitted
    ) -> tuple[Fitted, list[Handle] | None]:
        """The fit that the scores of a later store show, and any probabilities that do not follow from it."""
        return extended, None

    def one_row(self, network: LoadedGraph) -> OneRow:
        encoding, coefficients = self.recipe.encoding, self.standardized[0]

        def explained(features: pa.Table, _edges: NewEdges, pulls: np.ndarray) -> tuple[float, np.ndarray]:
            by_term = terms_of(encoding, features)[0] * coefficients
            parts = np.array([by_term[0], *(by_term[1:] @ encoding.term_split), pulls.sum()])
            return parts.sum(), parts

        return explained

    @property
    def witness(self) -> Witness:
        """Tells whether `folder` still holds this fit's scores."""
        if self.owner is None:
            complaint = f"The model in {self.folder} is gone, or was replaced. Load it again."
            return Witness(f"{self.folder}/{MANIFEST}", complaint, "fit_id", self.manifest.fit_id)
        complaint = (
            f"This model's scores were temporary, and are gone from {self.folder}: they last only as long as the "
            "process that fitted it. Fit it again, and call `model.save(path)` before you pickle it, or open "
            "that folder with `load_model`."
        )
        return Witness(f"{self.folder}/{PROBE}", complaint)

    @contextmanager
    def reading(self, purpose: str) -> Iterator[Store]:
        """Yield the fitted store, and raise `InputError` if it or the scores are replaced during the block."""
        with self.witness.watching(), (store := self.store(purpose)).witness.watching():
            yield store

    def kinds(self) -> pd.DataFrame:
        kinds = self.manifest.kinds or {PLAIN_KIND: KindWorth(1.0, self.manifest.edges, 0, None)}
        table = pd.DataFrame({"kind": name, **asdict(worth)} for name, worth in kinds.items())
        return table.astype({"loss_without": float})

    def score_parts(self) -> list[str]:
        """The files with a row for each node. Raises `InputError` if they are gone, or another fit replaced them."""
        self.witness.check()
        return table_parts(self.folder, self.outcome.score_tables[0], self.manifest.blocks)

    @property
    def probability_table(self) -> str:
        return self.outcome.score_tables[1]

    def large_files(self, folder: str) -> list[str]:
        """Those that saving copies, as they are named in a folder."""
        names = dict.fromkeys(self.outcome.score_tables)
        paths = [path for name in names for path in table_parts(folder, name, self.manifest.blocks)]
        return [*paths, f"{folder}/{FORWARD}"] if self.manifest.forward else paths

    def forward_rows(self) -> pa.Table:
        """The rows behind the forward figures, in the order of time."""
        with self.witness.watching():
            return read_parquet(f"{self.folder}/{FORWARD}")

    @property
    def graph_place(self) -> str:
        return self.graph.path if self.graph else self.manifest.graph.path

    def find_store(self) -> Store | None:
        """The store that was fitted, if it is still where it was."""
        try:
            store = read_store(f"{self.folder}/{GRAPH}" if self.graph_place == GRAPH else self.graph_place)
        except InputError:
            return None
        return store if store.fingerprint == self.manifest.graph.fingerprint else None

    def store(self, purpose: str) -> Store:
        if (store := self.find_store()) is None:
            raise InputError(
                f"{purpose} needs the model's graph, which is gone from {self.graph_place!r} or was replaced. "
                "Restore it, or prepare the same tables there again."
            )
        return store

    def write(self, folder: str, graph_place: str) -> None:
        """Write the small files, the manifest last, into a folder that has the scores."""
        for name, table in self.tables().items():
            write_csv(table, f"{folder}/{name}")
        _FORMAT.write(folder, replace(self.manifest, graph=replace(self.manifest.graph, path=graph_place)))

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle refers to the saved copy if there is one, since that outlives this process."""
        result = self.saved if self.saved and self.saved.witness.holds() else self
        return type(self), (result.folder, result.manifest, result.graph, result.owner)


def read_manifest(folder: str) -> Manifest:
    return _FORMAT.read(folder, Manifest)


def term_names(table: pd.DataFrame) -> pd.Series:
    """Each coefficient's term, with its alternative, or with its part of a peer effect, if it has one."""
    for name in table.columns.intersection(["alternative", "part"]):
        return table["term"] + (" (" + table[name].astype("string") + ")").fillna("")
    return table["term"]


def _typical(block: int, store: Store) -> np.ndarray:
    """The positions of a sample of nodes, chosen by their ids, and so the same whatever the blocks."""
    ids = store.read("nodes", block, ["id"])["id"].combine_chunks()
    return store.blocks[block].start + np.flatnonzero(
        id_buckets(ids, max(1, store.nodes // _TYPICAL_NODES)) == 0
    )
