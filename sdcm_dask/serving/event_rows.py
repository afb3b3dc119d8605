"""Read the events and the labels that a scorer is given, as `prepare` reads a table of them."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import arrow_ids, exact_text
from sdcm_dask.files.parse.truths import NO, YES
from sdcm_dask.graph.links.event_values import cell_values, keys_of
from sdcm_dask.graph.store import Recipe
from sdcm_dask.history.books import Events, followed_numbers
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.serving.rows import RowReader, cell_of, distinct_cells, plain_cell
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.date_rules import DateRule, order_of
from sdcm_dask.tables.infer.labels import label_key
from sdcm_dask.tables.time.times import TimeColumn
from sdcm_dask.wording import listed, reading_kind

Array = np.ndarray

_PLAIN_VALUE = re.compile(r"(?a)(?=[\w-]*[1-9])[\w-]+|[\w.]+@[\w.-]+|[1-9]\d{0,2}(?:\.\d{1,3}){3}")
"""Text that the rules for a link column leave as it is, so that one event can do without them."""
_YEARS = (1971, 2049)  # Within which a date needs no check for placeholders.


class ReadEvents(NamedTuple):
    """`events` have all the features that are numbers, and `texts` has each role's values."""

    ids: list[Any] | pd.Series
    events: Events
    features: pa.Table
    texts: list[list[str | None] | pa.Array]


def number_columns(recipe: Recipe) -> list[str]:
    """The features that a plan may follow."""
    return [name for name in recipe.given.columns if recipe.baseline.columns[name].spelling.kind == "number"]


class EventReader:
    def __init__(self, recipe: Recipe) -> None:
        assert recipe.timing and recipe.history
        self.options, self.timing, self.roles = recipe.options, recipe.timing, recipe.history.roles
        self.id, self.time = str(self.options.id), str(self.options.time)
        self.rows, self.numbers, self.outcome = RowReader(recipe), number_columns(recipe), yes_or_no(recipe)
        spelling = self.timing.clock.spelling or Spelling("date")
        self.times = TimeColumn(
            self.time, DateRule(order_of(spelling)), self.options.missing_words, self.timing.clock
        )

    def read(self, given: Any) -> ReadEvents:
        """From a dict, a list of dicts or a frame. Raises `InputError` if any one of them cannot be read."""
        if isinstance(given, Mapping | pd.Series):
            return self._one(dict(given))
        if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
            if len(given) == 1:
                return self._one(given[0])
            names = list(dict.fromkeys(name for row in given for name in row))
            given = pd.DataFrame({name: _as_series([row.get(name) for row in given]) for name in names})
        elif not isinstance(given, pd.DataFrame):
            if not hasattr(given, "__arrow_c_stream__"):
                raise InputError("The events are a dict of one event's columns, a list of those, or a frame.")
            given = pa.table(given).to_pandas(types_mapper=pd.ArrowDtype)
        if not len(given):
            names = [
                self.id,
                self.time,
                *(role.column for role in self.roles),
                *(rule.name for rule in self.rows.rules),
            ]
            given = pd.DataFrame(columns=list(dict.fromkeys(names)))
        return self._many(given)

    def _one(self, row: Mapping[Any, Any]) -> ReadEvents:
        id, time, *values = (plain_cell(cell) for cell in self._named(row))
        texts = [self._value(cell, role.column) for cell, role in zip(values, self.roles, strict=True)]
        own = str(id) if self._is_plain(id) else self.id_texts([id])[0].as_py()
        keys = keys_of(pa.array([own, *texts], pa.string()))
        features, cleaned = self.rows.read(row)
        numbers = followed_numbers([np.array([cleaned[name]], np.float64) for name in self.numbers], 1)
        events = Events(np.array([self.one_time(time)]), keys[:1], keys[None, 1:], numbers, np.ones(1, bool))
        return ReadEvents([id], events, features, [[text] for text in texts])

    def _many(self, frame: pd.DataFrame) -> ReadEvents:
        ids, times, *values = self._named(cast(Mapping, frame))
        texts = [
            pa.nulls(len(frame), pa.string())
            if column is None
            else self._values(_as_arrow(column), role.column)
            for column, role in zip(values, self.roles, strict=True)
        ]
        keys = np.array(list(map(keys_of, texts)), np.uint64).reshape(len(texts), len(frame)).T
        features = self.rows.read_frame(frame)
        numbers = followed_numbers([features[name].to_numpy() for name in self.numbers], len(frame))
        events = Events(
            self.all_times(times), keys_of(self.id_texts(ids)), keys, numbers, np.ones(len(frame), bool)
        )
        return ReadEvents(ids.reset_index(drop=True), events, features, list(texts))

    def _named(self, row: Mapping[Any, Any]) -> list[Any]:
        """The id, the time, and each role's cell. Of a frame, those are columns."""
        names = [self.id, self.time, *(role.column for role in self.roles)]
        found = [cell_of(row, name) for name in names]
        absent = [name for name, (present, _) in zip(names, found, strict=True) if not present]
        if needed := [name for name in absent if name in names[:2]]:
            raise InputError(f"The event has no {needed[0]!r}. Give each its id and its time.")
        if absent:
            warn(
                f"The event lacks {listed(absent)}, which counts as blank. Give every link column, if only as None.",
                InputWarning,
            )
        return [cell for _, cell in found]

    def _is_plain(self, cell: Any) -> bool:
        is_plain = type(cell) is int or (type(cell) is str and bool(_PLAIN_VALUE.fullmatch(cell)))
        return is_plain and not self.options.na_values

    def _value(self, cell: Any, column: str) -> str | None:
        if cell is None or self._is_plain(cell):
            return None if cell is None else str(cell)
        return cast(str | None, self._values(_as_arrow(_as_series([cell])), column)[0].as_py())

    def _values(self, column: pa.Array, name: str) -> pa.Array:
        with reading_kind(next(role.kind for role in self.roles if role.column == name)):
            values = cell_values(column, self.options, f"The event's {name!r}")
        if values.lists:
            warn(
                f"The event's {name!r} has several values, of which only the first is used. Give one.",
                InputWarning,
            )
        return values.text

    def id_texts(self, ids: Sequence[Any] | pd.Series) -> pa.Array:
        text = exact_text(
            _as_arrow(ids if isinstance(ids, pd.Series) else _as_series(list(ids))),
            f"The event's {self.id!r}",
        )
        if text.null_count:
            raise InputError(f"An event has no {self.id!r}. Give each its id.")
        return text

    def one_time(self, cell: Any) -> float:
        """The usual spellings are read here, since the rules for a whole column are slow for one cell."""
        clock, moment = self.timing.clock, cell
        if not clock.dated and type(cell) in (int, float) and math.isfinite(cell):
            return float(cell)
        if isinstance(cell, str) and cell[4:5] == "-":
            with suppress(ValueError):
                moment = datetime.fromisoformat(cell)
        if clock.dated and isinstance(moment, datetime) and _YEARS[0] <= moment.year < _YEARS[1]:
            return float(
                clock.exact((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() / 86_400)
            )
        return float(self.all_times(_as_series([cell]))[0])

    def label_times(self, times: list[Any]) -> Array:
        return (
            np.array([self.one_time(plain_cell(times[0]))])
            if len(times) == 1
            else self.all_times(_as_series(times))
        )

    def all_times(self, column: pd.Series) -> Array:
        values = _as_arrow(column)
        is_readable = cells.kind_of(values.type) in (
            "number",
            "text",
            "date" if self.timing.clock.dated else "",
        )
        times = (
            self.times.days(pa.table({self.time: values})) if is_readable else np.full(len(values), np.nan)
        )
        if np.isnan(times).any():
            example = "2026-03-01 14:30:05" if self.timing.clock.dated else "a number, as in training"
            raise InputError(
                f"The time {column.iloc[np.isnan(times).argmax()]!r} cannot be read. Give {self.time!r} as {example}."
            )
        return times

    def signs(self, labels: Sequence[Any]) -> Array:
        """1 or -1 for each label, which is one of the table's two values, or says yes or no."""
        known = dict.fromkeys(YES, 1) | dict.fromkeys(NO, -1)
        known |= {label_key(self.outcome.positive): 1, label_key(self.outcome.negative): -1}
        codes, distinct = distinct_cells(_as_series(list(labels)))
        if unknown := [cell for cell in distinct if label_key(plain_cell(cell)) not in known]:
            raise InputError(
                f"The label is {unknown[0]!r}. Give {self.outcome.positive!r} or {self.outcome.negative!r}."
            )
        return np.array([known[label_key(plain_cell(cell))] for cell in distinct], np.int8)[codes]


def _as_series(values: list[Any]) -> pd.Series:
    """Whole numbers beside blanks stay whole, so that a long id keeps its digits."""
    types = set(map(type, values))
    return pd.Series(
        values, dtype=None if types <= {float, type(None)} or types in ({int}, {bool}) else object
    )


def _as_arrow(column: pd.Series) -> pa.Array:
    if column.dtype != object:
        return arrow_ids(column)
    try:
        return cells.flat(pa.array(column, from_pandas=True))
    except (pa.ArrowException, OverflowError):
        return arrow_ids([plain_cell(cell) for cell in column])
