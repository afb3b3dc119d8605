"""The statistics of cleaned columns from which an encoding is made."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks

POOL_ABOVE_LEVELS = 50
MAX_LEVELS = 100
MIN_LEVEL_ROWS = 10
MIN_LEVEL_SHARE = 0.001
SPLINE_ABOVE_VALUES = 10
_MAX_BINS = 1 << 14
_SIGN = np.uint64(1 << 63)

Reader = Callable[[str, list[str]], pa.Table]
"""Gives the named columns of a file, or columns that it computes from the file."""


@dataclass
class Histogram:
    """Counts of floats by their leading bits: exact for few values, and never more than `_MAX_BINS` bins.

    The result is the same for any order and split of the rows. A sample would need the rows' ids for that.
    """

    shift: int
    bins: np.ndarray
    counts: np.ndarray
    least: np.ndarray
    """The smallest value in each bin."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        ordered = np.sort(values + 0.0)
        bits = ordered.view(np.uint64)
        bins = np.where(bits >= _SIGN, ~bits, bits | _SIGN)  # These integers sort as the floats do.
        return cls(0, bins, np.ones(bits.size, np.int64), ordered)._compact()

    def __add__(self, other: "Histogram") -> "Histogram":
        shift = max(self.shift, other.shift)
        bins = np.concatenate([part.bins >> np.uint64(shift - part.shift) for part in (self, other)])
        least = np.concatenate([self.least, other.least])
        counts = np.concatenate([self.counts, other.counts])
        order = np.argsort(least)
        return Histogram(shift, bins[order], counts[order], least[order])._compact()

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        ends = np.cumsum(self.counts)
        ranks = shares * (ends[-1] - 1)
        below, above = (
            self.least[np.searchsorted(ends, rank, "right")] for rank in (np.floor(ranks), np.ceil(ranks))
        )
        return below + (above - below) * (ranks % 1)

    def _compact(self) -> "Histogram":
        changes = self.bins[1:] ^ self.bins[:-1]
        extra = 0
        if changes.size >= _MAX_BINS:  # Drop the fewest bits that leave at most _MAX_BINS bins.
            extra = int(np.partition(changes, -_MAX_BINS)[-_MAX_BINS]).bit_length()
        starts = np.flatnonzero(np.append(True, changes >> np.uint64(extra)))
        bins = self.bins[starts] >> np.uint64(extra)
        return Histogram(self.shift + extra, bins, np.add.reduceat(self.counts, starts), self.least[starts])


@dataclass
class NumberSummary:
    """The count, mean, spread and range of a numeric or boolean column. `known` counts non-missing rows."""

    rows: int
    boolean: bool
    known: int = 0
    mean: float = 0.0
    squares: float = 0.0
    """The sum of squared distances from the mean."""
    least: float = np.inf
    most: float = -np.inf
    histogram: Histogram | None = None

    @classmethod
    def of(cls, values: pa.Array, quantiles: bool = False) -> "NumberSummary":
        summary = cls(len(values), pa.types.is_boolean(values.type))
        known = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        known = known[~np.isnan(known)]
        if known.size:
            with np.errstate(over="ignore", invalid="ignore"):
                summary.known, summary.mean = known.size, float(known.mean())
                summary.squares = float(np.square(known - summary.mean).sum())
            summary.least, summary.most = float(known.min()), float(known.max())
            summary.histogram = Histogram.of(known) if quantiles else None
        return summary

    @property
    def largest(self) -> float:
        return max(-self.least, self.most)

    def add(self, other: "NumberSummary") -> None:
        self.rows += other.rows
        if not other.known:
            return
        gap, share = other.mean - self.mean, other.known / (self.known + other.known)
        self.squares += other.squares + gap * self.known * share * gap
        self.mean += gap * share
        self.known += other.known
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.histogram = (
            self.histogram + other.histogram if self.histogram and other.histogram else other.histogram
        )

    def knots(self, count: int) -> tuple[float, ...]:
        """Distinct quantiles from the least to the greatest value; none for a column with few values."""
        if self.histogram is None or self.histogram.bins.size <= SPLINE_ABOVE_VALUES:
            return ()
        inner = self.histogram.quantiles(np.linspace(0, 1, count)[1:-1])
        return tuple(np.unique([self.least, *inner, self.most]).tolist())


@dataclass
class LevelSummary:
    """The count of each level of a categorical column. `known` counts non-missing rows."""

    rows: int
    known: int
    counts: Counter[str] = field(default_factory=Counter)
    complete: bool = True
    """Whether `counts` has every level; if not, it has every level that may be common."""
    pool_above: int = POOL_ABOVE_LEVELS

    def add(self, other: "LevelSummary") -> None:
        self.rows += other.rows
        self.known += other.known
        self.counts += other.counts
        self.complete &= other.complete

    def kept(self) -> dict[str, int]:
        """The levels that are not pooled, in sort order, with their counts."""
        levels = list(self.counts)
        if not self.complete or len(levels) > self.pool_above:
            least = max(MIN_LEVEL_ROWS, MIN_LEVEL_SHARE * self.known)
            common = [level for level in levels if self.counts[level] >= least]
            levels = sorted(common, key=lambda level: (-self.counts[level], level))[:MAX_LEVELS]
        return {level: self.counts[level] for level in sorted(levels)}


def summarise(
    tasks: Tasks,
    paths: Sequence[str],
    columns: Sequence[str],
    *,
    quantiles: bool = False,
    read: Reader = read_parquet,
) -> dict[str, NumberSummary | LevelSummary]:
    """Summarise columns of Parquet files. Those with very many levels take a second pass, for exact counts."""
    totals = _gather(tasks, paths, columns, quantiles, {}, read)
    candidates = {
        name: pa.array(list(summary.counts), pa.string())
        for name, summary in totals.items()
        if isinstance(summary, LevelSummary) and not summary.complete
    }
    return totals | _gather(tasks, paths, list(candidates), quantiles, candidates, read)


def _gather(
    tasks: Tasks,
    paths: Sequence[str],
    columns: Sequence[str],
    quantiles: bool,
    candidates: dict[str, pa.Array],
    read: Reader,
) -> dict:
    totals: dict = {}
    wave = max(2 * tasks.slots, 200 // max(len(columns), 1))  # Bounds the histograms that this process holds.
    for first in range(0, len(paths) if columns else 0, wave):
        shared = {"names": tuple(columns), "quantiles": quantiles, "candidates": candidates, "read": read}
        for summaries in tasks.run("summarise-columns", _summarise, paths[first : first + wave], **shared):
            for name, summary in summaries.items():
                if totals.setdefault(name, summary) is not summary:
                    totals[name].add(summary)
    return totals


def _summarise(
    path: str, names: Sequence[str], quantiles: bool, candidates: dict[str, pa.Array], read: Reader
) -> dict[str, NumberSummary | LevelSummary]:
    table = read(path, list(names))
    summaries: dict[str, NumberSummary | LevelSummary] = {}
    for name in names:
        values = cells.flat(table[name])
        text = values.type == pa.string()
        summaries[name] = (
            _levels(values, candidates.get(name)) if text else NumberSummary.of(values, quantiles)
        )
    return summaries


def _levels(values: pa.Array, candidates: pa.Array | None) -> LevelSummary:
    known = values.drop_null()
    found = pc.value_counts(known if candidates is None else known.filter(pc.is_in(known, candidates)))
    complete = candidates is None and len(found) <= 1 / MIN_LEVEL_SHARE
    if candidates is None and not complete:  # A level that is common overall is as common in some file.
        found = found.filter(found.field("counts").to_numpy() >= MIN_LEVEL_SHARE * len(known))
    counts = dict(zip(found.field("values").to_pylist(), found.field("counts").to_pylist(), strict=True))
    return LevelSummary(len(values), len(known), Counter(counts), complete)
