"""A model of events with its memory and its journal, as a scorer holds them."""

from collections.abc import Sequence

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.events.result import EventResult
from sdcm_dask.graph.store import STATE, STATE_CONTENTS
from sdcm_dask.history.books import Events
from sdcm_dask.history.layout import HistoryLayout
from sdcm_dask.history.memory import ScorerMemory
from sdcm_dask.history.saved_state import QueuedLabels, read_state
from sdcm_dask.results.result import MANIFEST
from sdcm_dask.results.trees import TREE_CONTENTS, TREES
from sdcm_dask.runtime import files
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.serving.answers import masked_kinds
from sdcm_dask.serving.event_rows import EventReader
from sdcm_dask.serving.journal import JOURNAL_FILES, Journal

Array = np.ndarray

SAVED_SCORER = Format(
    "saved scorer", "scorer.json", 1, "Give a model's folder, or one that `scorer.save` wrote."
)
SCORER_CONTENTS = Contents(
    SAVED_SCORER.manifest, (MANIFEST, *JOURNAL_FILES), nested={TREES: TREE_CONTENTS, STATE: STATE_CONTENTS}
)


class OpenModel:
    """A model with its memory. It holds its own files, so that it can be saved after its folder has gone."""

    def __init__(self, result: EventResult, mask: bool | Sequence[str]) -> None:
        recipe, folder = result.recipe, result.folder
        self.fit_id, self.layout = result.manifest.fit_id, HistoryLayout.of(recipe)
        self.reader = EventReader(recipe)
        self.journal = Journal([role.column for role in self.layout.plan.roles], self.reader.numbers)
        self.masked = masked_kinds(
            mask, result, list(dict.fromkeys(role.kind for role in self.layout.plan.roles))
        )
        with result.witness.watching():
            if files.exists(f"{folder}/{SAVED_SCORER.manifest}"):
                self.masked = sorted({*self.masked, *SAVED_SCORER.read(folder, dict)["masked"]})
                state = read_state(f"{folder}/{STATE}")
                self.journal.read(folder)
            else:
                with result.reading("A scorer") as store:
                    state = read_state(f"{store.path}/{STATE}")
            self.model = result.event_model()
            self.files = {
                path.removeprefix(folder): _content(path)
                for path in (f"{folder}/{MANIFEST}", *result.model_files(folder))
            }
        self.memory, self.words = ScorerMemory.of(recipe, state), result.words(self.model)
        self.followed = [self.reader.numbers.index(name) for name in self.layout.plan.numbers]

    @property
    def remembered_since(self) -> float:
        return self.memory.clock - self.layout.plan.horizon

    def as_planned(self, events: Events) -> Events:
        return events._replace(numbers=events.numbers[:, self.followed])

    def observe(self, events: Events, reading: bool) -> Array:
        events = events._replace(adds=self.memory.is_new(events.id))
        columns = self.memory.observe(self.as_planned(events), reading)
        self.journal.add_events(events.take(events.adds), self.remembered_since)
        return columns

    def label(self, labels: QueuedLabels) -> None:
        self.memory.label(labels)
        self.journal.add_labels(labels, self.remembered_since)

    def check_times(self, times: Array) -> None:
        """One wrong time far ahead would make the memory forget everything, and presume every event negative."""
        clock, plan = self.reader.timing.clock, self.layout.plan
        if len(times) and times.max() > self.memory.clock + plan.horizon:
            raise InputError(
                f"The event's {self.reader.time!r} is {clock.text(times.max())}, more than {clock.words(plan.horizon)} "
                f"after the scorer's last event, at {clock.text(self.memory.clock)}. Check the time, "
                "or fit a newer model."
            )


def _content(path: str) -> bytes:
    with files.reading(path) as file:
        return file.read()
