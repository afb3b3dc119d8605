"""A fitted model as a folder: `fit.json`, `coefficients.csv` and `scores.parquet`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from msgspec.structs import asdict, replace

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import GRAPH_CONTENTS, PLAIN_KIND, Recipe, Store, read_store
from sdcm_dask.results.choice_scores import CHOICE_TABLES, choice_fit_columns, table_names, table_parts
from sdcm_dask.results.manifest import KindWorth, Manifest
from sdcm_dask.results.scores import SCORES, fit_columns
from sdcm_dask.results.trees import TREE_CONTENTS, TREES
from sdcm_dask.results.units import choice_rows, choice_units, to_user_units, with_tests
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.spreadsheet import write_csv
from sdcm_dask.runtime.scratch import PROBE, Scratch
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.witness import Witness
from sdcm_dask.wording import listed

if TYPE_CHECKING:  # It loads Dask's data frames, which a scorer does without.
    from sdcm_dask.graph.graph import Graph

FORMAT_VERSION = 3
MANIFEST = "fit.json"
GRAPH = "graph"
REPORT = "report.html"
CHECKPOINTS = "checkpoints"
_COEFFICIENTS, _EFFECTS, _IMPORTANCE = "coefficients.csv", "effects.csv", "importance.csv"
CONTENTS = Contents(
    MANIFEST,
    (_COEFFICIENTS, _EFFECTS, _IMPORTANCE, REPORT),
    (SCORES, *CHOICE_TABLES),
    {GRAPH: GRAPH_CONTENTS, TREES: TREE_CONTENTS},
    (CHECKPOINTS,),
)
# Each version only adds fields, whose defaults describe a model of the version before.
_FORMAT = Format(
    "saved model",
    MANIFEST,
    FORMAT_VERSION,
    "Give the folder that `sdcm fit --out` or `model.save` wrote.",
    {1: dict, 2: dict},
)

_CONSTANT = 1e-6  # The deviation of a standardised term.


@dataclass(frozen=True)
class Result:
    """A fit, whose scores are in `folder`. `owner` keeps a temporary folder alive, and `graph` a temporary store."""

    folder: str
    manifest: Manifest
    graph: "Graph | None" = None
    owner: Scratch | None = None
    saved: "Result | None" = None
    """The copy that was saved last."""

    @property
    def recipe(self) -> Recipe:
        return self.manifest.recipe

    @property
    def id(self) -> str:
        return str(self.recipe.options.id)

    @property
    def classes(self) -> int | None:
        """The number of latent classes; None for a model without any."""
        return len(self.manifest.shares) if "classes" in self.manifest.settings else None

    @property
    def shares(self) -> np.ndarray:
        return np.array(self.manifest.shares)

    @property
    def standardized(self) -> np.ndarray:
        """Classes by terms, with the intercept first."""
        return np.array(self.manifest.standardized)

    @property
    def fit_columns(self) -> list[str]:
        if choices := self.recipe.choices:
            return choice_fit_columns(choices, self.classes, self.manifest.lam is not None)
        return fit_columns(self.classes)

    @property
    def notices(self) -> list[str]:
        """What the fit and the check of the input had to say."""
        fit, unknown = self.manifest, [] if self.manifest.boosting else self.not_estimable
        absent = f"The coefficient of {listed(unknown)} is not estimable: the term is the same for every labelled node."
        return [
            *fit.notices,
            *(fit.effects.notices if fit.effects else [absent] * bool(unknown)),
            *(fit.choices.errors.notices if fit.choices and fit.choices.errors else ()),
            *fit.audit.notices,
        ]

    def coefficients(self) -> pd.DataFrame:
        """The table of `coefficients.csv`."""
        if self.manifest.boosting:
            raise InputError("Boosted has no coefficients. See its `importance_`, or `plots.importance`.")
        table = self._choice_coefficients() if self.recipe.choices else self._log_odds()
        if unknown := self.not_estimable:
            table["estimable"] = ~table["term"].isin(unknown)
            table.loc[
                ~table["estimable"],
                table.columns.difference(["term", "alternative", "estimate", "class", "estimable"]),
            ] = np.nan
        return table

    def _log_odds(self) -> pd.DataFrame:
        terms, standardized = ["intercept", *self.recipe.encoding.terms], self.standardized
        units = to_user_units(self.recipe.encoding)
        table = pd.DataFrame(
            {"term": terms * len(standardized), "estimate": (standardized @ units.T).ravel()}
        )
        if self.classes is not None:
            table["class"] = np.repeat(np.arange(self.classes), len(terms))
        if intervals := self.manifest.intervals:
            table["corrected"] = units @ intervals.corrected
            table = with_tests(table.assign(std_error=np.array(intervals.reported[1], float)), "corrected")
            if intervals.robust:
                table["classical_std_error"], table["robust_std_error"] = (
                    intervals.std_error,
                    intervals.robust,
                )
        return table

    def _choice_coefficients(self) -> pd.DataFrame:
        rows, facts = choice_rows(self.recipe), self.manifest.choices
        table = pd.concat([rows] * len(self.shares), ignore_index=True)
        table["estimate"] = (self.standardized @ choice_units(self.recipe).T).ravel()
        if self.classes is not None:
            table["class"] = np.repeat(np.arange(self.classes), len(rows))
        if facts is None or (errors := facts.errors) is None:
            return table
        kinds = {
            f"{kind}_std_error": np.array(getattr(errors, kind), float)
            for kind in ("classical", "robust", "clustered")
        }
        table = table.assign(corrected=errors.corrected, std_error=kinds[f"{errors.kind}_std_error"])
        return with_tests(table, "corrected").assign(**kinds)

    @property
    def not_estimable(self) -> list[str]:
        """The terms that are the same for every labelled node, such as a level that none of them has."""
        pairs = zip(self.recipe.encoding.terms, self.manifest.spread.terms, strict=True)
        return [term for term, spread in pairs if spread < _CONSTANT]

    def effects(self) -> pd.DataFrame:
        """The table of `effects.csv`."""
        self.recipe.require_yes_or_no("A marginal effect")
        if self.manifest.effects is None:
            raise InputError(
                "This model has no marginal effects. Fit LLGR or Logit with --intervals (intervals=True)."
            )
        table = pd.DataFrame(map(asdict, self.manifest.effects.rows), columns=["term", "effect", "std_error"])
        return with_tests(table.astype({"effect": float, "std_error": float}), "effect")

    def importance(self) -> pd.DataFrame:
        """The table of `importance.csv`, the largest first."""
        if self.manifest.boosting is None:
            raise InputError(
                "Only Boosted has importances. See this model's `coefficients_`, or `plots.coefficients`."
            )
        table = pd.DataFrame(map(asdict, self.manifest.boosting.parts)).drop(columns="usual")
        return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files that say what drives the choice, by name."""
        if self.manifest.boosting:
            return {_IMPORTANCE: self.importance()}
        return ({_EFFECTS: self.effects()} if self.manifest.effects else {}) | {
            _COEFFICIENTS: self.coefficients()
        }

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
        if boosting := self.manifest.boosting:
            table["importance"] = table["kind"].map(boosting.links)
        return table.astype({"loss_without": float})

    def score_parts(self) -> list[str]:
        """The files with a row for each node. Raises `InputError` if they are gone, or another fit replaced them."""
        self.witness.check()
        return table_parts(self.folder, table_names(self.recipe.choices)[0], self.manifest.blocks)

    @property
    def probability_table(self) -> str:
        return table_names(self.recipe.choices)[1]

    def score_files(self, folder: str) -> list[str]:
        """All files of scores, as they are named in a folder."""
        names = dict.fromkeys(table_names(self.recipe.choices))
        return [path for name in names for path in table_parts(folder, name, self.manifest.blocks)]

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
        return Result, (result.folder, result.manifest, result.graph, result.owner)


def read_result(path: files.PathLike) -> Result:
    folder = files.pinned(path)
    return Result(folder, _FORMAT.read(folder, Manifest))
