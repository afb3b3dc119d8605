"""A fitted `Boosted`: how it is described, explained and applied to later nodes."""

from collections import Counter
from operator import attrgetter

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from sdcm_dask.boosting.predicting import make_columns, offsets_as_fit, predict
from sdcm_dask.boosting.saved import columns_and_pulls, known_columns, known_in, read_ensemble
from sdcm_dask.columns.batch import ColumnMaker
from sdcm_dask.columns.layout import FEATURE, ColumnLayout, NamedPart
from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.columns.one_row import Surroundings
from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import ID
from sdcm_dask.graph.join import align
from sdcm_dask.graph.lookup import take
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.walks import NewEdges
from sdcm_dask.manifest import Boosting, Importance
from sdcm_dask.outcomes.outcome import EstimateTable
from sdcm_dask.report.summary import quality_fact
from sdcm_dask.results.result import IMPORTANCE, OneRow, Result
from sdcm_dask.results.trees import FEATURE_TREES, GRAPH_TREES, TREE_FORMAT, TREES, column_parts
from sdcm_dask.runtime.formats.parquet import parquet_schema
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.wording import counted, rounded

_VALUES_NAMED = 3
_TOP_PARTS = 15


class WithImportance(Result):
    """A model that has no coefficients, and is described by how far each part of its explanations moves the log-
    odds.
    """

    term_count = 0

    @property
    def parts(self) -> list[Importance]:
        return self.manifest.boosting.parts if self.manifest.boosting else self.manifest.event_parts

    def coefficients(self) -> pd.DataFrame:
        raise InputError("Boosted has no coefficients. See its `importance_`, or `plots.importance`.")

    def importance(self) -> pd.DataFrame:
        """The table of `importance.csv`, the largest first."""
        table = pd.DataFrame(map(structs.asdict, self.parts)).drop(columns="usual")
        return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {IMPORTANCE: self.importance()}

    def summary_table(self) -> pd.DataFrame:
        return self.importance().set_index("part")[["importance"]]

    def estimate_tables(self) -> list[EstimateTable]:
        return [EstimateTable("", self.summary_table())]

    def own_answers(self) -> dict[str, tuple[str, list[str]]]:
        parts = [f"{row.part}: {rounded(row.importance)}" for row in self.importance().head(4).itertuples()]
        return {
            "coefficients": (
                f"The parts that move the {self.outcome.words.predictor} most, on average:",
                parts,
            )
        }

    def own_figures(self) -> dict[str, str]:
        from sdcm_dask.report.draw.fit import (  # Workers never load Matplotlib.
            draw_importance,
            importance_height,
        )
        from sdcm_dask.report.figures import image

        return {
            "importance": image(draw_importance, self, _TOP_PARTS, height=importance_height(self, _TOP_PARTS))
        }


class TreeResult(WithImportance):
    network_findings = (
        "held-out labels are not clearly better predicted with it than without",
        "held-out labels are better predicted with it than without",
    )
    page = (__name__, "page.html")

    @property
    def boosting(self) -> Boosting:
        assert self.manifest.boosting is not None
        return self.manifest.boosting

    def kinds(self) -> pd.DataFrame:
        return super().kinds().assign(importance=lambda table: table["kind"].map(self.boosting.links))

    def large_files(self, folder: str) -> list[str]:
        trees = [f"{folder}/{TREES}/{name}" for name in (*self.boosting.digests, TREE_FORMAT.manifest)]
        return [*super().large_files(folder), *column_parts(folder, self.manifest.blocks), *trees]

    def own_facts(self) -> dict[str, str]:
        boosting, names = self.boosting, {GRAPH_TREES: "all columns", FEATURE_TREES: "the features"}
        members = {
            name: f"{counted(trees, 'tree')} on {names[name]}" for name, trees in boosting.trees.items()
        }
        blend = " + ".join(
            f"{weight:.2f} x {members.get(name, 'LLGR')}" for name, weight in boosting.weights.items()
        )
        if self.manifest.cross_fit and boosting.labels < self.manifest.cross_fit.labels:
            blend += f"; the trees saw a sample of {boosting.labels:,} labels"
        return {"No graph": quality_fact(boosting.without_graph), "Blend": blend}

    def own_answers(self) -> dict[str, tuple[str, list[str]]]:
        kinds = [f"{name}: {rounded(size)}" for name, size in Counter(self.boosting.links).most_common(5)]
        return super().own_answers() | {
            "network": (
                f"How far each kind of link moves the {self.outcome.words.predictor}, on average:",
                kinds,
            )
        }

    def kinds_fact(self) -> str:
        return "importance " + ", ".join(
            f"{name} {rounded(size)}" for name, size in self.boosting.links.items()
        )

    def idle_kinds(self) -> list[str]:
        return [name for name in super().idle_kinds() if name in self.boosting.unused]

    def explain(
        self, tasks: Tasks, store: Store, positions: np.ndarray, links: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        ensemble = read_ensemble(self)
        (parts, _) = self.usual_parts(tasks, store)
        lanes = ensemble.layout.lanes
        count = len(positions)
        features = take(tasks, store, store.parts("features"), positions)
        contributions = np.zeros((0, len(parts)))
        if count:
            columns, pulls = columns_and_pulls(
                take(tasks, store, self.offset_parts(), positions), ensemble.layout
            )
            contributions = ensemble.contributions(ensemble.inputs(features, columns), pulls)
        shared: dict[tuple[int, str | None], list[str]] = {}
        for node, kind, value in zip(links.index, links["kind"], links["value"], strict=True):
            shared.setdefault((node, kind), []).append(value)
        values = np.full((count, len(parts)), None, object)
        for k, part in enumerate(parts):
            if part.kind == FEATURE:
                values[:, k] = features[part.name].to_pylist()
            else:
                values[:, k] = [_named(shared.get((node, part.link), [])) for node in range(count)]
        kinds, names, through = (items * count * lanes for items in zip(*parts, strict=True))
        table = {
            "kind": kinds,
            "part": names,
            "value": values.repeat(lanes, axis=0).ravel(),
            "contribution": contributions.ravel(),
            "link": through,
        }
        rows = pd.DataFrame(table, np.arange(count * lanes).repeat(len(parts)))
        return self.outcome.explanation(take(tasks, store, self.score_parts(), positions), features, rows)

    def usual_parts(self, tasks: Tasks, store: Store) -> tuple[list[NamedPart], np.ndarray]:
        parts = [NamedPart(part.kind, part.part, part.link) for part in self.boosting.parts]
        return [NamedPart("baseline", "intercept"), *parts], np.array(
            [0.0, *(part.usual for part in self.boosting.parts)]
        )

    def offset_parts(self) -> list[str]:
        return column_parts(self.folder, self.manifest.blocks)

    def known_fit(self, tasks: Tasks, store: Store, scores: list[Handle], scratch: str) -> list[Handle]:
        layout, parts = ColumnLayout(self.recipe, self.boosting.plan), self.offset_parts()
        names = [*known_columns(parquet_schema(parts[0]).names, layout), *layout.offset_columns]
        return align(tasks, store, parts, ID, names, f"{scratch}/columns")[0]

    def rescored(
        self, tasks: Tasks, store: Store, known: list[Handle], extended: Fitted
    ) -> tuple[Fitted, list[Handle] | None]:
        """The graph's columns are made afresh, from the labels that the fit saw."""
        ensemble, labels = read_ensemble(self), tasks.map("known-labels", known_in, known)
        offsets = tasks.map(
            "left-out-offsets", _offsets, known, extended.blocks, names=ensemble.layout.offset_columns
        )
        columns = make_columns(
            ColumnMaker(tasks, store, ensemble.layout), labels, np.array(self.boosting.logits), offsets
        )
        blocks = tasks.map(
            "take-offsets", offsets_as_fit, columns.batches[-1], slope=ensemble.slope, layout=ensemble.layout
        )
        predicted = predict(tasks, store, ensemble, columns)
        return extended._replace(blocks=blocks), tasks.extract(
            "take-scores", attrgetter("probability"), predicted
        )

    def one_row(self, network: LoadedGraph) -> OneRow:
        """The contributions come from one fold's trees, which takes a fifth of the time."""
        ensemble = read_ensemble(self)
        surroundings = Surroundings(network, ensemble.layout, np.array(self.boosting.logits[0]))

        def explained(features: pa.Table, edges: NewEdges, pulls: np.ndarray) -> tuple[float, np.ndarray]:
            inputs = ensemble.inputs(features, surroundings.columns(features, edges, pulls.sum()))
            log_odds = ensemble.log_odds(ensemble.by_fold(inputs))[0]
            return log_odds, ensemble.contributions(inputs, pulls[:, None], quick=True)[0]

        return explained


def _named(values: list[str]) -> str | None:
    shown, more = ", ".join(values[:_VALUES_NAMED]), len(values) - _VALUES_NAMED
    return f"{shown} and {more:,} more" if more > 0 else shown or None


def _offsets(table: pa.Table, extended: BlockFit, names: list[str]) -> np.ndarray:
    """A known node's are the left-out ones, in the columns `names`."""
    saved = np.column_stack([table[name].to_numpy() for name in names])
    return np.where(np.isnan(saved), extended.offsets[0, : len(saved)].reshape(saved.shape), saved)
