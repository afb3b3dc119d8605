"""A scorer that remembers: it scores each event from the events and the labels that it was given before."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sdcm_dask.errors import InputError
from sdcm_dask.events.model import EventInputs
from sdcm_dask.events.result import EventResult, ExplainedEvents
from sdcm_dask.graph.links.event_values import keys_of
from sdcm_dask.graph.store import STATE
from sdcm_dask.history.saved_state import QueuedLabels
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.methods import read_result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.storage.publish import publishing
from sdcm_dask.serving.answers import answer_frame, shown_time
from sdcm_dask.serving.event_rows import ReadEvents
from sdcm_dask.serving.new_links import listed_cells
from sdcm_dask.serving.open_model import SAVED_SCORER, SCORER_CONTENTS, OpenModel
from sdcm_dask.wording import Audience, addressing, counted

Array = np.ndarray
EventRows: TypeAlias = Mapping[str, object] | Sequence[Mapping[str, object]] | pd.DataFrame


class EventScorer:
    """What `open_scorer` returns for a model of events. Any number of threads may call it.

    Attributes
    ----------
    id
        The name of the id column.
    features
        The columns that an event should have, beside its id, its time and its link columns.
    model_id
        Tells the model from any other. It is the `fit_id` in its `fit.json`.
    state_time
        The time of the latest event that it knows, or at first the model's own moment.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> orders = sdcm.datasets.retail_orders(accounts=300).orders
    >>> times = {"time": "placed_at", "label_time": "chargeback_at", "good_after": "30d"}
    >>> columns = {"id": "order_id", "label": "is_fraud", "link_columns": ["card"], "features": ["amount"]}
    >>> graph = sdcm.prepare(orders, **columns, **times)
    >>> sdcm.Logit().fit(graph).save("model")
    >>> scorer = sdcm.open_scorer("model")
    >>> scorer.features
    ['amount']
    """

    def __init__(self, result: EventResult, reasons: int, mask: bool | Sequence[str]) -> None:
        self._most, self._mask = reasons, mask
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._open = self._warmed_up(OpenModel(result, mask))

    @property
    def id(self) -> str:
        """The name of the id column."""
        return self._open.reader.id

    @property
    def features(self) -> list[str]:
        """The columns that an event should have, beside its id, its time and its link columns."""
        return [rule.name for rule in self._open.reader.rows.rules]

    @property
    def model_id(self) -> str:
        """Tells the model from any other."""
        return self._open.fit_id

    @property
    def state_time(self) -> pd.Timestamp | float:
        """The time of the latest event that the scorer knows."""
        return shown_time(self._open.reader.timing, self._open.memory.clock)

    def score(self, events: EventRows) -> pd.DataFrame:
        """Score events as of their own times, each as if it were the only new one. The scorer does not change.

        Parameters
        ----------
        events
            One event as a dict of its id, time, link columns and features. Or several: a list of dicts, or a frame.

        Returns
        -------
        pandas.DataFrame
            A row for each event: the id, `probability`, lists of its `reasons` and its `shared_values`, `model_id`
            and `state_time`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> orders = sdcm.datasets.retail_orders(accounts=300).orders
        >>> times = {"time": "placed_at", "label_time": "chargeback_at", "good_after": "30d"}
        >>> columns = {"id": "order_id", "label": "is_fraud", "link_columns": ["card"], "features": ["amount"]}
        >>> graph = sdcm.prepare(orders, **columns, **times)
        >>> sdcm.Logit().fit(graph).save("model")
        >>> scorer = sdcm.open_scorer("model")
        >>> order = {"order_id": 9001, "placed_at": "2025-12-30 09:00", "card": "C00017", "amount": 80}
        >>> list(scorer.score(order).columns)
        ['order_id', 'probability', 'reasons', 'shared_values', 'model_id', 'state_time']
        """
        with self._lock:
            model, read = self._read(events)
            clock, events_read = model.memory.clock, model.as_planned(read.events)
            columns = model.memory.read(events_read) if len(read.ids) else np.empty((0, 0))
        return self._answer(model, read, columns, clock)

    def observe(self, events: EventRows, *, score: bool = False) -> pd.DataFrame | None:
        """Add events to the memory, in any order. One whose id is known already counts once. Their labels are not read.

        Parameters
        ----------
        events
            As for `score`. If one of them is refused, none is added.
        score
            Also score each event, from the memory and from the earlier ones among these.

        Returns
        -------
        pandas.DataFrame or None
            With `score`, what the method `score` returns.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> orders = sdcm.datasets.retail_orders(accounts=300).orders
        >>> times = {"time": "placed_at", "label_time": "chargeback_at", "good_after": "30d"}
        >>> columns = {"id": "order_id", "label": "is_fraud", "link_columns": ["card"], "features": ["amount"]}
        >>> graph = sdcm.prepare(orders, **columns, **times)
        >>> sdcm.Logit().fit(graph).save("model")
        >>> scorer = sdcm.open_scorer("model")
        >>> scorer.observe({"order_id": 9001, "placed_at": "2025-12-30 09:00", "card": "C00017", "amount": 80})
        >>> scorer.state_time
        Timestamp('2025-12-30 09:00:00')
        """
        with self._lock:
            model, read = self._read(events)
            model.check_times(read.events.time)
            clock = model.memory.clock
            columns = model.observe(read.events, reading=score and len(read.ids) > 0)
        return self._answer(model, read, columns, clock) if score else None

    def label(self, id: object, label: object, time: object = None) -> None:
        """Record an event's label, which counts for the events after its `time`. A later label replaces an earlier one.

        Parameters
        ----------
        id
            That of an event that the model or the scorer has seen. For several, a list.
        label
            In the table's own values, or 1 and 0. For several events, one for all or a list.
        time
            When it became known, likewise. By default it is the scorer's `state_time`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> orders = sdcm.datasets.retail_orders(accounts=300).orders
        >>> times = {"time": "placed_at", "label_time": "chargeback_at", "good_after": "30d"}
        >>> columns = {"id": "order_id", "label": "is_fraud", "link_columns": ["card"], "features": ["amount"]}
        >>> graph = sdcm.prepare(orders, **columns, **times)
        >>> sdcm.Logit().fit(graph).save("model")
        >>> scorer = sdcm.open_scorer("model")
        >>> order = {"order_id": 9001, "placed_at": "2025-12-30 09:00", "card": "C9", "amount": 80}
        >>> scorer.observe(order)
        >>> scorer.label(9001, 1, time="2025-12-30 10:00")
        >>> scorer.score(order | {"order_id": 9002, "placed_at": "2025-12-30 11:00"})["shared_values"][0]
        ['card C9: 1 known fraud among 1 other']
        """
        ids = listed_cells(id)
        labels, times = (
            _one_for_each(one, len(ids), name) for one, name in ((label, "label"), (time, "time"))
        )
        with self._lock:
            model, reader = self._open, self._open.reader
            keys, signs = keys_of(reader.id_texts(ids)), reader.signs(labels)
            happened = model.memory.event_times(keys)
            if np.isnan(happened).any():
                raise InputError(
                    f"The scorer knows no event {ids[np.isnan(happened).argmax()]!r}. Observe an event before its "
                    f"label; one that is {reader.timing.clock.words(model.layout.plan.horizon)} old is forgotten."
                )
            if time is None:
                arrived = np.full(len(ids), model.memory.clock)
            else:
                arrived = reader.timing.label_moments(reader.label_times(times), -np.inf)
            if (early := arrived < happened).any():
                raise InputError(
                    f"The label of {ids[early.argmax()]!r} has the time {times[early.argmax()]!r}, which is before the "
                    f"event, at {reader.timing.clock.text(happened[early.argmax()])}. Give the time "
                    "at which it became known."
                )
            model.label(QueuedLabels.of(arrived, keys, signs))

    def take_over(self, path: PathLike) -> None:
        """Go on with a later model, and give it the events and labels that it lacks. On an error, nothing changes.

        Parameters
        ----------
        path
            The model's folder, such as `out/nightly/latest/model`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> orders = sdcm.datasets.retail_orders(accounts=300).orders
        >>> times = {"time": "placed_at", "label_time": "chargeback_at", "good_after": "30d"}
        >>> columns = {"id": "order_id", "label": "is_fraud", "link_columns": ["card"], "features": ["amount"]}
        >>> graph = sdcm.prepare(orders, **columns, **times)
        >>> sdcm.Logit().fit(graph).save("model")
        >>> scorer = sdcm.open_scorer("model")
        >>> scorer.observe({"order_id": 9001, "placed_at": "2025-12-30 09:00", "card": "C00017", "amount": 80})
        >>> sdcm.LLGR().fit(graph).save("later")
        >>> scorer.take_over("later")
        >>> scorer.state_time
        Timestamp('2025-12-30 09:00:00')
        """
        if not isinstance(result := read_result(path), EventResult):
            raise InputError(f"The model in {path} is not one of events. Open it with `open_scorer`.")
        new = self._warmed_up(OpenModel(result, self._mask))
        with self._lock:
            old, clocks = self._open, [one.reader.timing.clock for one in (self._open, new)]
            if clocks[0].dated != clocks[1].dated:
                raise InputError(
                    f"The model in {path} tells time in another way. Open it with `open_scorer`."
                )
            if new.memory.clock < old.reader.timing.as_of:
                raise InputError(
                    f"The model in {path} is as of {clocks[1].text(new.memory.clock)}, which is "
                    "before this scorer's model, so the "
                    "events in between would be lost. Open it with `open_scorer`, and observe those again."
                )
            events, labels = old.journal.events_for(new.journal), old.journal.labels
            new.memory.label(labels)  # They wait for their times, by which their events have joined.
            new.journal.add_labels(labels.take(labels.time > new.memory.clock), new.remembered_since)
            new.observe(events, reading=False)
            new.masked = sorted({*new.masked, *old.masked})
            self._open = new

    def save(self, path: PathLike) -> None:
        """Write the model and the memory to a folder, in one step. `open_scorer` goes on from there.

        Parameters
        ----------
        path
            The folder. An earlier state there is replaced.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> orders = sdcm.datasets.retail_orders(accounts=300).orders
        >>> times = {"time": "placed_at", "label_time": "chargeback_at", "good_after": "30d"}
        >>> columns = {"id": "order_id", "label": "is_fraud", "link_columns": ["card"], "features": ["amount"]}
        >>> graph = sdcm.prepare(orders, **columns, **times)
        >>> sdcm.Logit().fit(graph).save("model")
        >>> scorer = sdcm.open_scorer("model")
        >>> scorer.save("state")
        >>> sdcm.open_scorer("state").model_id == scorer.model_id
        True
        """
        with self._saving:
            with self._lock:
                model = self._open
                write_state, write_journal = (
                    model.memory.snapshot(),
                    model.journal.snapshot(model.remembered_since),
                )
            with publishing(files.resolve(path), SCORER_CONTENTS) as folder:
                for name, content in model.files.items():
                    with files.writing(folder + name) as file:
                        file.write(content)
                write_state(f"{folder}/{STATE}")
                write_journal(folder)
                SAVED_SCORER.write(folder, {"masked": model.masked})

    def _read(self, events: Any) -> tuple[OpenModel, ReadEvents]:
        with addressing(Audience(frozenset(self._open.masked))):
            return self._open, self._open.reader.read(events)

    def _answer(self, model: OpenModel, read: ReadEvents, columns: Array, clock: float) -> pd.DataFrame:
        inputs, count = EventInputs(read.features, read.events.time, columns), len(read.ids)
        probability = LOGISTIC.probability(model.model.log_odds(inputs)) if count else np.empty(0)
        reasons: list[list[str]] = [[] for _ in range(count)]
        shared = [list(one) for one in reasons]
        if self._most and count:
            texts = [one if isinstance(one, list) else one.to_pylist() for one in read.texts]
            by_event = [[own[k] for own in texts] for k in range(count)]
            contributions = model.model.contributions(inputs, quick=count == 1)
            explained = ExplainedEvents(inputs, contributions, by_event, model.words)
            reasons, shared = explained.reasons(self._most), explained.shared_value_lines(model.masked)
        state_time = shown_time(model.reader.timing, clock)
        return answer_frame(model.reader.id, read.ids, probability, reasons, shared, model.fit_id, state_time)

    def _warmed_up(self, model: OpenModel) -> OpenModel:
        """So that the first caller does not wait for kernels and trees to load."""
        reader = model.reader
        row = dict.fromkeys(rule.name for rule in reader.rows.rules) | {
            role.column: "1" for role in reader.roles
        }
        read = reader.read(row | {reader.id: 1, reader.time: shown_time(reader.timing, model.memory.clock)})
        self._answer(model, read, model.memory.warmed_up(model.as_planned(read.events)), model.memory.clock)
        return model


def _one_for_each(given: Any, count: int, name: str) -> list[Any]:
    values = listed_cells(given) or [None]
    if len(values) not in (1, count):
        raise InputError(f"For {counted(count, 'id')}, `{name}` is one value, or a list with one for each.")
    return values * count if len(values) == 1 else values
