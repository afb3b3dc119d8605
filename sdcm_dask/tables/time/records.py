"""What a graph remembers about time, so that later tables are treated as its own were."""

import msgspec
import numpy as np

from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.time.clock import Clock

LIVES = 4
"""How many spans of time a value's counts are kept over, beside its total."""
_NEARLY_A_DAY = 1 - 1 / 86_400_000


class Timing(msgspec.Struct, frozen=True):
    """The moment of a graph, and when its labels count. All times and durations are in the `clock`'s unit."""

    clock: Clock
    as_of: float
    mature_age: float
    """The age from which a row's label trains a model."""
    good_after: float | None = None
    label_delay: float | None = None
    labels_by_day: bool = False
    """Whether the labels have dates alone, and so arrive at the end of their day."""

    @property
    def wait(self) -> float:
        """How long an event's label takes if it has no time of its own."""
        return self.mature_age if self.label_delay is None else self.label_delay

    def label_moments(self, written: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """When labels with these `written` times count, for events of these `times`."""
        if self.labels_by_day:
            written = self.clock.exact(written + (written % 1 == 0) * _NEARLY_A_DAY)
        return np.maximum(written, times)

    def is_mature(self, times: np.ndarray, moment: float) -> np.ndarray:
        return np.asarray(self.clock.after(times, self.mature_age) <= moment)

    def outcomes_at(
        self, moment: float, times: np.ndarray, arrived: np.ndarray, outcomes: np.ndarray
    ) -> np.ndarray:
        """The `outcomes` as they were known or presumed at a moment, with NaN for the others.

        A label without a time is as old as its row. But with `good_after`, a negative one is only a presumption.
        """
        unknown = (times > moment) | (arrived > moment)
        if self.good_after is None:
            return np.where(unknown, np.nan, outcomes)
        unknown |= np.isnan(outcomes) | (np.isnan(arrived) & (outcomes == 0) & ~np.isnan(times))
        return np.where(unknown, np.where(self.is_mature(times, moment), 0.0, np.nan), outcomes)


class Role(msgspec.Struct, frozen=True):
    """A link column. Columns of one `kind`, such as a payer and a payee, hold the same kind of thing."""

    column: str
    kind: str
    lives: tuple[float, ...] = ()
    """The mean lives of its fading sums, the shortest first. A row of age a counts exp(-a / life)."""


class HistoryPlan(msgspec.Struct, frozen=True):
    """What the columns of a table of events are made of."""

    roles: tuple[Role, ...]
    numbers: tuple[str, ...]
    """The features whose usual size is followed for each value."""
    base_rate: float
    first: float
    """The time of the first event."""
    long_life: float
    """The longest mean life, which is also the unit of every column that is a time."""
    horizon: float
    """A value that has had no event and no label for so long is forgotten."""


class EventSummary(msgspec.Struct, frozen=True):
    """How a table with many rows for each node becomes features: its columns by their part, and its levels."""

    id: str
    time: str | None
    numbers: dict[str, Spelling]
    levels: dict[str, tuple[str, ...]]
    """For each column of text: the levels whose shares are features, which are none if there are many."""
    spans: tuple[float, ...]
    """The stretches before the graph's moment over which rows are counted."""
