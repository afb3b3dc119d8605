"""The columns of a table of events, each declared once, in the order in which the scans give them.

`docs/methods/events.md` describes them. Every column is blank for an event whose link column is.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.store import Recipe
from sdcm_dask.kernels.history import PER_PARTNER
from sdcm_dask.tables.time.records import LIVES, HistoryPlan

CLOCK, HISTORY, LABELS, PAIRS, TWO_STEPS = "clock", "history", "labels", "pairs", "two steps"
GROUPS = (HISTORY, LABELS, PAIRS, TWO_STEPS)
"""Those that come from the shared values. The columns of the clock are an event's own."""

USE, NUMBER, DISTINCT = "use", "number", "distinct"
"""Topics, beside those that are a whole group."""

SPANS = ("in all", "at once", "lately", "recently", "over the long run")
"""What a column's name calls the total, and then each life."""

MOST_PAIRED = 5
"""The columns of pairs and of two steps grow as the square of the link columns, and take only the first so many."""


class EventColumn(NamedTuple):
    """`subject` is what the `statistic` is about, such as `card`, and `roles` are the link columns that it reads."""

    subject: str
    statistic: str
    group: str
    roles: tuple[int, ...] = ()
    topic: str = ""
    """A subject's columns of one topic are one part of an explanation."""
    about: str = ""
    """The feature or the other link column that the topic concerns, if there is one."""

    @property
    def name(self) -> str:
        return f"{self.subject}: {self.statistic}"


@dataclass(frozen=True)
class HistoryLayout:
    plan: HistoryPlan
    dated: bool

    @classmethod
    def of(cls, recipe: Recipe) -> "HistoryLayout":
        assert recipe.history and recipe.timing
        return cls(recipe.history, recipe.timing.clock.dated)

    @cached_property
    def lookups(self) -> np.ndarray:
        """Rows of a link column and the role in which its value is looked up: its own, or another of its kind."""
        roles = range(len(self.plan.roles))
        return _rows([*((role, role) for role in roles), *filter(self._are_alike, permutations(roles, 2))], 2)

    @cached_property
    def directions(self) -> np.ndarray:
        """Rows of a role and that of its partners. Those of one role stand together."""
        return _rows(permutations(range(self.paired), 2), 2)

    @cached_property
    def pairs(self) -> np.ndarray:
        """Rows of two roles, and the number of their pair. Roles of one kind come again the other way round."""
        numbered = [(*pair, number) for number, pair in enumerate(combinations(range(self.paired), 2))]
        swapped = [
            (second, first, number) for first, second, number in numbered if self._are_alike((first, second))
        ]
        return _rows([*numbered, *swapped], 3)

    @property
    def paired(self) -> int:
        return min(len(self.plan.roles), MOST_PAIRED)

    @property
    def partner_count(self) -> int:
        return max(self.paired - 1, 0)

    @cached_property
    def pair_of_direction(self) -> np.ndarray:
        numbers = {pair: number for number, pair in enumerate(combinations(range(self.paired), 2))}
        return np.array([numbers[min(pair), max(pair)] for pair in self.directions.tolist()], np.int64)

    @cached_property
    def lives(self) -> np.ndarray:
        return np.array([role.lives for role in self.plan.roles], np.float64).reshape(-1, LIVES)

    @cached_property
    def slots(self) -> list[EventColumn | None]:
        """A column for each number that the scans give, or None for one that has no meaning."""
        names = [role.column for role in self.plan.roles]
        slots: list[EventColumn | None] = []
        if self.dated:
            slots += [
                EventColumn("time", name, CLOCK, (), CLOCK) for name in ("hour of the day", "day of the week")
            ]
        for column, role in self.lookups.tolist():
            slots += self._of_value(column, role)
        for first, second, _ in self.pairs.tolist():
            subject = f"{names[first]} with {names[second]}"
            subject = subject if first < second else f"{names[second]} and {names[first]} swapped"
            statistics = ("events", "time since the last event", "positives")
            slots += [EventColumn(subject, name, PAIRS, (first, second), PAIRS) for name in statistics]
        for role, other in self.directions.tolist():
            subject = f"{names[role]}'s other {names[other]} values"
            statistics = ("worst rate", "mean rate", "mean log size")
            slots += [EventColumn(subject, name, TWO_STEPS, (role, other), TWO_STEPS) for name in statistics]
        return slots

    @cached_property
    def columns(self) -> list[EventColumn]:
        return [column for column in self.slots if column]

    @cached_property
    def kept_slots(self) -> np.ndarray:
        return np.flatnonzero([column is not None for column in self.slots])

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def _of_value(self, column: int, role: int) -> list[EventColumn | None]:
        names = [one.column for one in self.plan.roles]
        subject = names[column] if column == role else f"{names[column]} as {names[role]}"
        events = [
            *(f"events {span}" for span in SPANS),
            "time since the first event",
            "time since the last event",
        ]
        labels = [f"{name} {span}" for name in ("positives", "rate") for span in SPANS]
        labels += ["negatives in all", "time since the first positive", "time since the last positive"]
        labels += ["time since the last negative", "positives in a row"]
        numbers = ("mean {}", "recent {} less its mean", "{} less its mean", "z-score of {}")
        roles = column, role
        slots: list[EventColumn | None] = [EventColumn(subject, name, HISTORY, roles, USE) for name in events]
        slots += [EventColumn(subject, name, LABELS, roles, LABELS) for name in labels]
        slots += [
            EventColumn(subject, pattern.format(number), HISTORY, roles, NUMBER, number)
            for number in self.plan.numbers
            for pattern in numbers
        ]
        if role >= self.paired:
            return slots + [None] * (PER_PARTNER * self.partner_count)
        return slots + [
            EventColumn(subject, pattern.format(names[other]), PAIRS, roles, DISTINCT, names[other])
            for other in range(self.paired)
            if other != role
            for pattern in ("distinct {} values", "new {} values recently")
        ]

    def _are_alike(self, pair: tuple[int, ...]) -> bool:
        return self.plan.roles[pair[0]].kind == self.plan.roles[pair[1]].kind


def _rows(tuples: Iterable[tuple[int, ...]], width: int) -> np.ndarray:
    return np.array(list(tuples), np.int64).reshape(-1, width)
