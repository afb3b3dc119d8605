"""A fitted model of events: how it is described and explained."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.events.model import EventInputs, EventModel, measure_parts, predict_blocks
from sdcm_dask.events.reasons import EventWords
from sdcm_dask.fitting.forward import Validation
from sdcm_dask.graph.lookup import take
from sdcm_dask.graph.store import Store
from sdcm_dask.history.blocks import text_column
from sdcm_dask.history.layout import GROUPS, HistoryLayout
from sdcm_dask.manifest import NetworkTest
from sdcm_dask.outcomes.scores import SCORES, table_parts
from sdcm_dask.report.reasons import shared_value
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import write_plain
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.records import Role, Timing
from sdcm_dask.wording import counted, masked

_REASONS = 3


def event_fields(
    tasks: Tasks, store: Store, model: EventModel, validation: Validation | None
) -> dict[str, Any]:
    """Of the manifest. The test of the network is that of the forward loss against the model without the graph."""
    z = validation.record.gain_z if validation else None
    test = None if z is None else NetworkTest(z, NormalDist().cdf(-z), 2)
    return {"event_parts": measure_parts(tasks, store, model), "network_test": test}


class ExplainedEvents(NamedTuple):
    """Some events, with their contributions by part, and their values as text by role."""

    inputs: EventInputs
    contributions: np.ndarray
    texts: list[list[str | None]]
    words: EventWords

    def reasons(self, most: int) -> list[list[str]]:
        rows = zip(self.contributions, self.inputs.features.to_pylist(), self.inputs.columns, strict=True)
        return [self.words.reasons(*row, most) for row in rows]

    def shared_values(self) -> list[list[tuple[Role, str, list[int]]]]:
        return [self.words.shared_values(*row) for row in zip(self.texts, self.inputs.columns, strict=True)]

    def shared_value_lines(self, hidden: Collection[str]) -> list[list[str]]:
        """The values of the `hidden` kinds are masked."""
        return [
            [
                shared_value(role.column, masked(text) if role.kind in hidden else text, positives, events)
                for role, text, (events, positives, _) in values
            ]
            for values in self.shared_values()
        ]


class EventResult(Result, ABC):
    network_findings = (
        "later events are not clearly better predicted with their history than without",
        "later events are better predicted with their history than without",
    )
    page = (__name__, "page.html")
    omitted_scores = ("offset", "community")

    @abstractmethod
    def event_model(self) -> EventModel: ...

    @property
    def usual_values(self) -> dict[str, float]:
        return {}

    def words(self, model: EventModel) -> EventWords:
        return EventWords(model, self.manifest.event_parts, self.usual_values)

    def model_files(self, folder: str) -> list[str]:
        """Those that scoring needs, beside the manifest."""
        return []

    def large_files(self, folder: str) -> list[str]:
        return [*super().large_files(folder), *self.model_files(folder)]

    def kinds(self) -> pd.DataFrame:
        """For each kind: its parts' importance together, and how the forward figures change if it is shuffled."""
        fit, rows = self.manifest, []
        worth = {one.name: one for one in (fit.forward.worth if fit.forward else ()) if one.of == "kind"}
        for kind in dict.fromkeys(role.kind for role in HistoryLayout.of(self.recipe).plan.roles):
            importance = sum(part.importance for part in fit.event_parts if part.link == kind)
            rows.append((kind, importance, worth[kind].log_loss if kind in worth else np.nan))
        return pd.DataFrame(rows, columns=["kind", "importance", "loss_without"])

    def shown_facts(self, facts: dict[str, str]) -> dict[str, str]:
        fit, layout, timing = self.manifest, HistoryLayout.of(self.recipe), self.recipe.timing
        assert timing is not None
        kinds = ", ".join(self.kinds()["kind"]) or "none"
        own = {
            "Graph": {
                "Events": (
                    f"{fit.nodes:,} from {timing.clock.text(layout.plan.first)}, of which {fit.labeled:,} "
                    "are labelled and mature"
                ),
                "Links": (
                    f"{kinds} ({counted(sum(one.group in GROUPS for one in layout.columns), 'column')} of "
                    "history)"
                ),
            }
        }
        return {name: text for old, line in facts.items() for name, text in own.get(old, {old: line}).items()}

    def explained(self, tasks: Tasks, store: Store, positions: np.ndarray) -> ExplainedEvents:
        model, roles = self.event_model(), range(len(HistoryLayout.of(self.recipe).plan.roles))
        features, history, links = (
            take(tasks, store, store.parts(name), positions) for name in ("features", "history", "events")
        )
        times = take(tasks, store, store.parts("nodes"), positions, ["time"])[0].to_numpy()
        columns = (
            np.array([one.to_numpy() for one in history.columns[1:]], np.float32)
            .reshape(len(model.layout.names), len(times))
            .T
        )
        inputs = EventInputs(features, times, columns)
        contributions = model.contributions(inputs) if len(times) else np.empty((0, len(model.parts)))
        texts = [[row[text_column(role)] for role in roles] for row in links.to_pylist()]
        return ExplainedEvents(inputs, contributions, texts, self.words(model))

    def explain_events(self, tasks: Tasks, store: Store, positions: np.ndarray) -> list[pd.DataFrame]:
        """The frames of an `Explanation`, each indexed by the places of the events in `positions`."""
        found = self.explained(tasks, store, positions)
        words, parts = found.words, []
        for place, features in enumerate(found.inputs.features.to_pylist()):
            values = words.named(found.inputs.columns[place])
            for part, contribution in zip(words.parts, found.contributions[place], strict=True):
                value = (
                    words.words(part, features, values) if part in words.columns else features.get(part.name)
                )
                parts.append((place, part.kind, part.name, value, contribution, part.link))
        links = [
            (place, role.kind, text, *counts)
            for place, values in enumerate(found.shared_values())
            for role, text, counts in values
        ]
        scores = take(tasks, store, self.score_parts(), positions, ["probability"]).to_pandas()
        return [
            scores.assign(log_odds=found.contributions.sum(1), reasons=found.reasons(_REASONS)),
            *(
                pd.DataFrame(rows, columns=["place", *names]).astype({"place": int}).set_index("place")
                for rows, names in (
                    (parts, ["kind", "part", "value", "contribution", "link"]),
                    ([], ["neighbor", "label", "positive", "weight"]),
                    (links, ["kind", "value", "others", "positive", "negative"]),
                )
            ),
        ]


def write_event_scores(tasks: Tasks, store: Store, result: EventResult, folder: str) -> int:
    """Score a store of events that was prepared by the result's recipe. Returns how many came after the fit."""
    probabilities = predict_blocks(tasks, store, result.event_model())
    paths = table_parts(folder, SCORES, len(store.blocks))
    return sum(
        tasks.run(
            "write-scores",
            _write_scores,
            store.numbers,
            probabilities,
            paths,
            store=store,
            fitted=result.recipe.timing,
        )
    )


def _write_scores(block: int, probability: np.ndarray, path: str, store: Store, fitted: Timing) -> int:
    """An event is `labeled` if the fit could see its label."""
    labeled = ~np.isnan(replace(store, moment=fitted.as_of).outcomes(block))
    ids = store.read("nodes", block, ["id"])[0]
    write_plain(
        pa.table({str(store.recipe.options.id): ids, "probability": probability, "labeled": labeled}), path
    )
    return int((store.times(block) > fitted.as_of).sum())
