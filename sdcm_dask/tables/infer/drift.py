"""Compare a table's columns with those of training, and name each one that has changed.

A change counts if it is both large and more than two samples of these sizes would differ by chance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.column_names import bare_level, spelled_alike
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.dates import as_date
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import (
    SHARES,
    ColumnBaseline,
    Distribution,
    Trained,
    level_shift,
    number_shift,
    sample_numbers,
)
from sdcm_dask.terms.codings import BooleanCoding, CategoryCoding, Coding, NumberCoding
from sdcm_dask.wording import counted, listed

LARGE_SHIFT = 0.25
"""The share of the rows that must have moved. Dates move by themselves, and must do so twice as much."""
_CHANCE = 1.95  # Kolmogorov and Smirnov's critical value at the level 0.001.
_FAR, _ABSURD = 3, 100  # In widths of the training range, beyond its ends.


class Drift(NamedTuple):
    """One change in one column. `change` is "blanks", "scale", "outliers", "unseen", "respelled" or "shares"."""

    column: str
    change: str
    rows: int
    """About how many rows it concerns."""
    message: str


@dataclass
class _Tally:
    """A column today. `counts` has the rows at each of training's levels, or at false and true, then the rest."""

    rows: int
    blanks: int
    counts: np.ndarray
    examples: list
    """Some of the rest: levels that training did not keep, or numbers far outside its range."""

    def __add__(self, other: "_Tally") -> "_Tally":
        examples = sorted({*self.examples, *other.examples})
        return _Tally(
            self.rows + other.rows, self.blanks + other.blanks, self.counts + other.counts, examples
        )

    @property
    def known(self) -> int:
        return self.rows - self.blanks


def find_drift(tasks: Tasks, paths: Sequence[str], trained: Trained, rowless: int = 0) -> list[Drift]:
    """Compare the parts of a numbered node table, in which `rowless` nodes come from the edges alone."""
    codings, baselines = trained.encoding.codings, trained.baseline.columns
    if not codings:
        return []
    parts = tasks.run("compare-columns", _tally_part, paths, trained=trained)
    numbers = [coding.column for coding in codings if isinstance(coding, NumberCoding)]
    samples = tasks.run_one("sample-numbers", sample_numbers, paths[0], columns=numbers) if numbers else {}
    found: list[Drift] = []
    for coding, first, *others in zip(codings, *parts, strict=True):
        today, then = sum(others, first), baselines.get(coding.column)
        today.rows, today.blanks = today.rows - rowless, today.blanks - rowless
        changes = [*_blanks(coding, then, today)]
        if today.known and isinstance(coding, NumberCoding):
            changes += _numbers(coding, then, today, samples[coding.column])
        elif today.known and not isinstance(coding, NumberCoding):
            changes += _levels(coding, then, today)
        found += [Drift(coding.column, *change) for change in changes]
    return found


_Change = tuple[str, int, str]


def _is_large(shift: float, least: float, then: float, today: int) -> bool:
    """Whether a shift in a share is above `least`, and beyond chance for samples of these sizes."""
    return bool(shift > max(least, _CHANCE * np.sqrt(1 / max(then, 1) + 1 / max(today, 1))))


def _blanks(coding: Coding, then: ColumnBaseline | None, today: _Tally) -> Iterator[_Change]:
    share = today.blanks / today.rows
    said = f"is blank in {today.blanks:,} of {counted(today.rows, 'row')}"
    if today.blanks and not coding.missing and not (then and then.missing):
        yield (
            "blanks",
            today.blanks,
            f"{said}, and never was in training. They get the average effect. Check the export.",
        )
    elif then is None:
        if not today.known:
            yield "blanks", today.blanks, f"{said}. Check the export."
    else:
        mean = (share + then.missing) / 2
        beyond_chance = abs(share - then.missing) > 3.3 * np.sqrt(
            mean * (1 - mean) * (1 / then.rows + 1 / today.rows)
        )
        far = not then.missing - LARGE_SHIFT < share < min(2 * then.missing + 0.02, then.missing + 0.15)
        if (far and beyond_chance) or not today.known:
            rows = round(abs(share - then.missing) * today.rows)
            yield (
                "blanks",
                rows,
                f"{said} ({share:.0%}), against {then.missing:.0%} in training. Check the export.",
            )


def _numbers(
    coding: NumberCoding, then: ColumnBaseline | None, today: _Tally, sample: np.ndarray
) -> Iterator[_Change]:
    dated = then is not None and then.spelling.kind == "date"
    show = _as_date if dated else "{:,.6g}".format
    advice = "Check its unit and how it is written. If the change is real, fit the model again."
    if then is None:  # A model without a baseline knows the mean and the deviation alone.
        if len(sample) and coding.scale and abs(sample.mean() - coding.mean) > 2 * coding.scale:
            means = f"its mean is {show(sample.mean())}, and was {show(coding.mean)} in training"
            yield "scale", today.known, f"is on another scale: {means}. {advice}"
            return
    else:
        for before, values, which in (
            (then.values, sample, ""),
            (then.sizes, np.abs(sample[sample != 0]), ", without zeros and signs,"),
        ):
            shift = number_shift(np.array(before.quantiles), SHARES, values, np.ones(len(values)))
            if _is_large(shift, LARGE_SHIFT * (1 + dated), before.count, len(values)):
                now, was = (
                    " to ".join(map(show, np.take(one.quantiles, [2, -3])))
                    for one in (Distribution.of(values), before)
                )
                said = (
                    f"is on another scale, or has shifted: most values{which} are from {now}, against {was}"
                )
                yield "scale", round(shift * today.known), f"{said} in training. {advice}"
                return
    _, far, absurd = today.counts
    if absurd or far >= max(3, today.known * max(0.01, 3 / then.rows if then else 0)):
        usual = f"{show(then.least)} to {show(then.most)}" if then else f"values around {show(coding.mean)}"
        example = show(max(today.examples, key=abs))
        said = f"has {counted(far + absurd, 'value')} far outside training's {usual}, such as {example}"
        yield "outliers", int(far + absurd), f"{said}. {advice}"


def _as_date(days: float) -> str:
    return as_date(np.floor(days))


def _levels(
    coding: BooleanCoding | CategoryCoding, then: ColumnBaseline | None, today: _Tally
) -> Iterator[_Change]:
    levels: Sequence[str]
    if isinstance(coding, BooleanCoding):
        levels = ("false", "true")
        before = np.array([1 - coding.share, coding.share, 0])
        pooled = False
    else:
        levels = coding.levels
        before = np.array(coding.shares if coding.pooled else [*coding.shares, 0])
        pooled = coding.pooled
    shares, rest = today.counts / today.known, int(today.counts[-1])
    sizes = then.rows * (1 - then.missing) if then else today.known, today.known
    grew = pooled and _is_large(shares[-1] - before[-1], min(0.15, (1 - before[-1]) / 2), *sizes)
    respelled = [one for one in today.examples if one in spelled_alike([*levels, one])]
    if pooled and respelled and not grew:
        said = (
            f"has {listed(respelled)}, which differs from a known level only in case, spaces or punctuation"
        )
        yield (
            "respelled",
            rest,
            f"{said}. It gets the pooled effect. If they are one level, write it one way.",
        )
    if rest and not pooled:
        said = f"has levels that the model never saw ({listed(today.examples)}) in {counted(rest, 'row')}"
        yield "unseen", rest, f"{said}. They get the average effect of the known levels."
    elif grew:
        said = f"has levels that were rare or unseen in training ({listed(today.examples)})"
        said += f" in {shares[-1]:.0%} of its rows"
        advice = "They all get the pooled effect. Check whether its codes have changed."
        yield (
            "unseen",
            round((shares[-1] - before[-1]) * today.known),
            f"{said}, against {before[-1]:.0%} then. {advice}",
        )
    # With many levels, chance alone moves a large share of the rows.
    elif _is_large(
        shift := level_shift(before, shares),
        LARGE_SHIFT,
        *(int(n / max(1, len(levels) / 8)) for n in sizes),
    ):
        most = np.abs(shares - before)[:-1].argmax()
        said = (
            f"is {levels[most]!r} in {shares[most]:.0%} of its rows, against {before[most]:.0%} in training"
        )
        yield "shares", round(shift * today.known), f"{said}. Check whether its codes have changed."


def _tally_part(path: str, trained: Trained) -> list[_Tally]:
    table = read_parquet(path, trained.encoding.columns)
    return [
        _tally(cells.flat(table[coding.column]), coding, trained.baseline.columns.get(coding.column))
        for coding in trained.encoding.codings
    ]


def _tally(values: pa.Array, coding: Coding, then: ColumnBaseline | None) -> _Tally:
    """For a number, the counts are of ordinary values, far ones and absurd ones."""
    known, examples = values.drop_null(), []
    if isinstance(coding, CategoryCoding):
        codes, bins = coding.codes(known), len(coding.levels) + 1
        others = pc.unique(known.filter(codes == bins - 1))[:10_000].to_pylist()
        bare = set(map(bare_level, coding.levels))
        examples = sorted(others, key=lambda level: bare_level(level) not in bare)[:5]
    elif isinstance(coding, BooleanCoding):
        codes, bins = pc.cast(known, pa.int8()).to_numpy(), 3
    else:
        assert isinstance(coding, NumberCoding)
        least, most = (
            (then.least, then.most)
            if then
            else (coding.mean - 10 * coding.scale, coding.mean + 10 * coding.scale)
        )
        numbers = known.to_numpy()
        widths = np.maximum(least - numbers, numbers - most) / (most - least or np.inf)
        codes, bins = (widths > _FAR).astype(np.int8) + (widths > _ABSURD), 3
        examples = [float(numbers[widths.argmax()])] if codes.any() else []
    return _Tally(len(values), values.null_count, np.bincount(codes, minlength=bins), examples)
