"""What training learned about each feature column: how it was written, and how its values were spread.

Later tables are read by these rules, and compared with these figures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from sdcm_dask.options import MissingWords
from sdcm_dask.runtime.formats.parquet import parquet_batches
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.terms.formula import Formula
from sdcm_dask.terms.statistics import LevelSummary, NumberSummary

SHARES = np.linspace(0, 1, 21)
"""The shares at which quantiles are kept."""
_SAMPLE_ROWS = 20_000


class Spelling(msgspec.Struct, frozen=True, omit_defaults=True):
    """How a column's cells are written. None means that no cell showed it."""

    kind: str
    """One of number, date, boolean and category."""
    decimal: str | None = None
    month_first: bool | None = None
    units: tuple[str, ...] = ()
    """Currency and percent signs."""
    year_first: bool = False
    """Whether a date's year of two digits comes before its month and day."""
    elapsed: bool = False
    """Whether the dates are durations or times of day."""


class Distribution(msgspec.Struct, frozen=True, omit_defaults=True):
    """The quantiles at `SHARES` of `count` values."""

    count: int = 0
    quantiles: tuple[float, ...] = ()

    @classmethod
    def of(cls, values: np.ndarray) -> "Distribution":
        return (
            cls(len(values), tuple(np.quantile(values, SHARES, method="nearest").tolist()))
            if len(values)
            else cls()
        )


def number_shift(points: np.ndarray, shares: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
    """The largest share of `values` that has crossed one of `points`, up to which those `shares` used to lie."""
    if not len(points) or not len(values):
        return 0.0
    order = np.argsort(values)
    cumulative = np.append(0, np.cumsum(weights[order])) / weights.sum()
    slack = 1e-6 * np.abs(points)  # The same number may have passed through single precision.
    below = cumulative[np.searchsorted(values[order], points - slack)]
    up_to = cumulative[np.searchsorted(values[order], points + slack, "right")]
    return float(max((below - shares).max(), (shares - up_to).max()))


def level_shift(before: np.ndarray, now: np.ndarray) -> float:
    """The share of the rows that has moved between levels, from each level's share."""
    return float(np.abs(now - before).sum() / 2)


class ColumnBaseline(msgspec.Struct, frozen=True, omit_defaults=True):
    """One column in training. The shares of a category's levels, or of true, are in its coding."""

    spelling: Spelling
    rows: int
    missing: float
    """The share of rows without a value."""
    least: float = 0.0
    most: float = 0.0
    values: Distribution = Distribution()
    sizes: Distribution = Distribution()
    """Of the absolute values that are not 0, in which a change of unit shows even if most values are 0."""
    own_words: MissingWords = MissingWords()
    """The words for missing values in the table that this column was added from."""


class Baseline(msgspec.Struct, frozen=True):
    """The columns in training, and the decimal mark of the edges' weights. A saved model may have none."""

    columns: dict[str, ColumnBaseline] = {}
    weight_decimal: str | None = None
    times: tuple[str, ...] = ()
    """The node table's columns that look like times."""

    def __add__(self, other: "Baseline") -> "Baseline":
        return Baseline(self.columns | other.columns, self.weight_decimal, self.times)

    @property
    def decimal_marks(self) -> frozenset[str]:
        return frozenset(filter(None, (column.spelling.decimal for column in self.columns.values())))


class Trained(NamedTuple):
    """What a model expects of a node table: the encoding of its columns, and their baseline."""

    encoding: Encoding
    baseline: Baseline
    formula: Formula | None = None


def measure_baseline(
    tasks: Tasks,
    path: str,
    spellings: dict[str, Spelling],
    summaries: dict[str, NumberSummary | LevelSummary],
) -> Baseline:
    """Describe the columns of `spellings`. Quantiles come from `path`, the first part of the numbered nodes."""
    numbers = [name for name, spelling in spellings.items() if spelling.kind in ("number", "date")]
    spreads = tasks.run_one("measure-quantiles", _distributions, path, columns=numbers) if numbers else {}
    columns = {}
    for name, spelling in spellings.items():
        summary = summaries[name]
        column = ColumnBaseline(spelling, summary.rows, 1 - summary.known / summary.rows)
        if name in spreads and isinstance(summary, NumberSummary):
            values, sizes = spreads[name]
            column = replace(column, least=summary.least, most=summary.most, values=values, sizes=sizes)
        columns[name] = column
    return Baseline(columns)


def sample_numbers(path: str, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """The known values of the first nodes, which are a random sample since nodes are in hash order."""
    rows = min(_SAMPLE_ROWS, 200 * _SAMPLE_ROWS // len(columns))
    _, batch = next(parquet_batches(path, columns, rows))
    return {name: batch[name].drop_null().cast(pa.float64()).to_numpy() for name in columns}


def _distributions(path: str, columns: Sequence[str]) -> dict[str, tuple[Distribution, Distribution]]:
    return {
        name: (Distribution.of(values), Distribution.of(np.abs(values[values != 0])))
        for name, values in sample_numbers(path, columns).items()
    }
