"""What an event's columns say, in a person's words. A fading count is not exact, and so is given as "about"."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.columns.layout import NamedPart
from sdcm_dask.events.model import EventModel, part_of
from sdcm_dask.history.layout import (
    CLOCK,
    DISTINCT,
    LABELS,
    NUMBER,
    PAIRS,
    SPANS,
    TWO_STEPS,
    USE,
    EventColumn,
)
from sdcm_dask.kernels.history import RECENT
from sdcm_dask.manifest import Importance
from sdcm_dask.report.reasons import feature_words
from sdcm_dask.tables.time.records import Role
from sdcm_dask.wording import counted

_LEAST_REASON = 0.05  # In log-odds.
_BURST = 2.0  # Times the usual count, each with one added.
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class _Facts(NamedTuple):
    """One event's columns, as one `column`'s subject has them."""

    column: EventColumn
    values: Mapping[str, float]

    def __call__(self, statistic: str) -> float:
        return self.values[f"{self.column.subject}: {statistic}"]


class EventWords:
    """Words for the parts of one model's explanations. `usual` has the usual values of the counts."""

    def __init__(self, model: EventModel, parts: Sequence[Importance], usual: Mapping[str, float]) -> None:
        self.parts, self.layout, self.usual = model.parts, model.layout, usual
        self.usual_parts = np.array([np.inf, *(part.usual for part in parts)])
        self.columns = {part_of(self.layout, column): column for column in self.layout.columns}
        self.spellings = {name: column.spelling for name, column in model.recipe.baseline.columns.items()}
        assert model.recipe.timing is not None
        self.clock = model.recipe.timing.clock

    def reasons(
        self, contributions: np.ndarray, features: Mapping[str, Any], columns: np.ndarray, most: int
    ) -> list[str]:
        """The parts that raise one event's log-odds most above their usual contribution."""
        excess, values = contributions - self.usual_parts, self.named(columns)
        largest = [
            place for place in np.argsort(-excess, kind="stable")[:most] if excess[place] >= _LEAST_REASON
        ]
        return [
            f"{self.words(self.parts[place], features, values)} ({excess[place]:+.2f})" for place in largest
        ]

    def named(self, columns: np.ndarray) -> dict[str, float]:
        return dict(zip(self.layout.names, columns.tolist(), strict=True))

    def words(self, part: NamedPart, features: Mapping[str, Any], values: Mapping[str, float]) -> str:
        if (column := self.columns.get(part)) is None:
            return feature_words(part.name, features[part.name], self.spellings.get(part.name))
        if column.topic == CLOCK:
            hour, day = values["time: hour of the day"], values["time: day of the week"]
            minutes = min(round(60 * hour), 24 * 60 - 1)
            return (
                f"it is {_DAYS[int(day)]}"
                if "week" in part.name
                else f"it is {minutes // 60:02}:{minutes % 60:02} UTC"
            )
        needed = column.roles if column.topic == PAIRS else column.roles[:1]
        names = [self.layout.plan.roles[role].column for role in needed]
        if blank := [name for name in names if math.isnan(values[f"{name}: events {SPANS[0]}"])]:
            return f"{blank[0]} is blank"
        facts = _Facts(column, values)
        if column.topic == NUMBER:
            return self._number(facts, features[column.about])
        wording = {
            USE: self._use,
            LABELS: self._labels,
            DISTINCT: self._distinct,
            PAIRS: self._pair,
            TWO_STEPS: self._two_steps,
        }
        return wording[column.topic](facts)

    def _ago(self, time: float) -> str:
        return f"{self.clock.words(time * self.layout.plan.long_life)} ago"

    def _use(self, facts: _Facts) -> str:
        subject, lives = facts.column.subject, self.layout.plan.roles[facts.column.roles[1]].lives
        if not (total := round(facts(f"events {SPANS[0]}"))):
            return f"{subject} was never seen before"
        counts = [
            (facts(f"events {span}"), self.usual.get(f"{subject}: events {span}", 0.0)) for span in SPANS[1:]
        ]
        ratios = [(count + 1) / (usual + 1) for count, usual in counts]
        # The shortest life that shows nearly all of the burst.
        span = next(k for k, ratio in enumerate(ratios) if ratio >= 0.8 * max(ratios))
        if ratios[span] >= _BURST and counts[span][0] >= 1.5:
            count, usual = counts[span]
            age = facts("time since the first event") * self.layout.plan.long_life
            if age < lives[span]:  # The value's whole history is within the span, so its count is exact.
                times, window = counted(total, "time"), self.clock.words(age)
            else:
                times, window = f"about {counted(round(count), 'time')}", self.clock.words(lives[span])
            return f"{subject} used {times} in the last {window} (usually {round(usual):,})"
        first, last = (self._ago(facts(f"time since the {end} event")) for end in ("first", "last"))
        return (
            f"{subject} used once before, {last}"
            if total == 1
            else f"{subject} used {total:,} times before, first {first} and last {last}"
        )

    def _labels(self, facts: _Facts) -> str:
        subject = facts.column.subject
        positives, negatives = (round(facts(f"{name} {SPANS[0]}")) for name in ("positives", "negatives"))
        if positives:
            ago = self._ago(facts("time since the last positive"))
            return (
                f"{subject} had a positive label {ago} ({positives:,} of its "
                f"{counted(positives + negatives, 'label')})"
            )
        if negatives:
            ago = self._ago(facts("time since the last negative"))
            return (
                f"{subject} has {counted(negatives, 'negative label')}, the last {ago}, and no positive one"
            )
        return f"{subject} has no label yet"

    def _number(self, facts: _Facts, value: float | None) -> str:
        subject, name = facts.column.subject, facts.column.about
        if math.isnan(mean := facts(f"mean {name}")):
            return f"{subject} has no earlier {name} to compare with"
        said = f"{name} is missing" if value is None else f"{name} is {value:.7g}"
        usual, recent = math.sinh(mean), math.sinh(mean + facts(f"recent {name} less its mean"))
        lately = f", and lately {_rough(recent)}" if abs(recent - usual) > 0.25 * abs(usual) else ""
        return f"{said}, where {subject} usually has {_rough(usual)}{lately}"

    def _distinct(self, facts: _Facts) -> str:
        subject, other = facts.column.subject, facts.column.about
        count, new = round(facts(f"distinct {other} values")), round(facts(f"new {other} values recently"))
        window = self.clock.words(self.layout.plan.roles[facts.column.roles[1]].lives[RECENT])
        lately = f", about {new:,} of them new in the last {window}" if new else ""
        usual = round(self.usual.get(f"{subject}: distinct {other} values", 0))
        return (
            f"{subject} was seen with {counted(count, f'{other} value')} before (usually {usual:,}){lately}"
        )

    def _pair(self, facts: _Facts) -> str:
        first, second = (self.layout.plan.roles[role].column for role in sorted(facts.column.roles))
        swapped = " the other way round" if facts.column.roles[0] > facts.column.roles[1] else ""
        if not (count := round(facts("events"))):
            return f"this {first} and {second} were never seen together{swapped}"
        positives = (
            f", with {counted(round(facts('positives')), 'positive label')}" if facts("positives") else ""
        )
        ago = self._ago(facts("time since the last event"))
        return f"this {first} and {second} were seen together{swapped} {counted(count, 'time')}, last {ago}{positives}"

    def _two_steps(self, facts: _Facts) -> str:
        own, other = (self.layout.plan.roles[role].column for role in facts.column.roles)
        if math.isnan(worst := facts("worst rate")):
            return f"{own} was seen with no other {other}"
        return f"{own} was seen with another {other}, whose recent rate of positives is {worst:.0%}"

    def shared_values(
        self, texts: Sequence[str | None], columns: np.ndarray
    ) -> list[tuple[Role, str, list[int]]]:
        """Each value that was seen before: its role, its text, and its numbers of events, positives and negatives."""
        values, found = self.named(columns), []
        for role, text in zip(self.layout.plan.roles, texts, strict=True):
            counts = [
                values[f"{role.column}: {name} {SPANS[0]}"] for name in ("events", "positives", "negatives")
            ]
            if text is not None and counts[0] > 0:
                found.append((role, text, list(map(round, counts))))
        return sorted(found, key=lambda one: (-one[2][1] / (one[2][0] + 1), one[2][0]))


def _rough(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"
