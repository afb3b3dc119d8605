"""How one cleaned column becomes terms: as a number, as a boolean or as a category."""

from collections.abc import Sequence
from typing import ClassVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells

OTHER = "(other)"
_RUN = 1 << 15  # Rows that stay in the cache between two operations.
_DEGREE = 3


class NumberCoding(msgspec.Struct, frozen=True, tag_field="kind", tag="number"):
    """Encodes a number as one standardised term, or as B-splines on `knots`; as no term if `scale` is 0."""

    kind: ClassVar[str] = "number"
    column: str
    missing: bool
    mean: float
    scale: float
    knots: tuple[float, ...] = ()

    @property
    def terms(self) -> list[str]:
        if self.knots:
            return [f"{self.column}:spline{i}" for i in range(1, len(self.knots) + _DEGREE)]
        return [self.column] if self.scale else []

    def fill(self, values: pa.Array, out: np.ndarray) -> None:
        numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if (absent := np.isnan(numbers)).any():
            numbers = np.where(absent, self.mean, numbers)
        if self.knots:
            from scipy.interpolate import BSpline

            inner, steps = np.array(self.knots), np.arange(1, _DEGREE + 1)
            below = inner[0] - (inner[1] - inner[0]) * steps[::-1]
            above = inner[-1] + (inner[-1] - inner[-2]) * steps
            basis = BSpline(np.concatenate([below, inner, above]), np.eye(len(out)), _DEGREE)
            out[:] = basis(np.clip(numbers, inner[0], inner[-1])).T
        elif self.scale:
            for first in range(0, len(numbers), _RUN):
                run = slice(first, first + _RUN)
                np.multiply(numbers[run] - self.mean, 1 / self.scale, out=out[0, run])


class BooleanCoding(msgspec.Struct, frozen=True, tag_field="kind", tag="boolean"):
    """Encodes a boolean as one 0/1 term, unless it is constant. `share` of its known values are true."""

    kind: ClassVar[str] = "boolean"
    column: str
    missing: bool
    share: float

    @property
    def terms(self) -> list[str]:
        return [self.column] if 0 < self.share < 1 else []

    def fill(self, values: pa.Array, out: np.ndarray) -> None:
        out[:] = values.cast(pa.float64()).fill_null(0.0 if self.missing else self.share).to_numpy()


class CategoryCoding(msgspec.Struct, frozen=True, tag_field="kind", tag="category"):
    """Encodes a category as a 0/1 term for each level but the first.

    If `pooled`, an extra last term, and the last of `shares`, stand for all the levels not listed.
    """

    kind: ClassVar[str] = "category"
    column: str
    missing: bool
    levels: tuple[str, ...]
    shares: tuple[float, ...]
    pooled: bool = False

    @property
    def terms(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.coded_levels[1:]]

    @property
    def coded_levels(self) -> tuple[str, ...]:
        return (*self.levels, OTHER) if self.pooled else self.levels

    def codes(self, values: pa.Array) -> np.ndarray:
        return level_codes(values, self.levels)

    def fill(self, values: pa.Array, out: np.ndarray) -> None:
        codes = self.codes(values)
        out[:] = codes == np.arange(1, len(out) + 1)[:, None]
        neutral = np.array(self.shares[1:])[:, None]
        if not self.pooled:
            out[:, codes == len(self.levels)] = neutral
        if values.null_count:
            out[:, cells.mask(values.is_null())] = 0 if self.missing else neutral


class GroupCoding(msgspec.Struct, frozen=True, tag_field="kind", tag="groups"):
    """Encodes each group as its fixed effect, which a fit has found. Any other group has the effect 0.

    The term is `STRETCH` times the effect, so that its coefficient is too small for a ridge to pull on.
    """

    STRETCH: ClassVar[float] = 100.0
    kind: ClassVar[str] = "groups"
    column: str
    missing: bool
    levels: tuple[str, ...]
    effects: tuple[float, ...]
    absorbed: tuple[str, ...] = ()
    """The terms that are the same throughout each group, and so are not estimable."""

    @property
    def terms(self) -> list[str]:
        return [self.column]

    def fill(self, values: pa.Array, out: np.ndarray) -> None:
        out[0] = self.STRETCH * np.append(self.effects, 0)[level_codes(values, self.levels)]


Coding = NumberCoding | BooleanCoding | CategoryCoding | GroupCoding


def level_codes(values: pa.Array, levels: Sequence[str]) -> np.ndarray:
    """Return each value's position in `levels`, or `len(levels)` for a null or any other value."""
    known = pa.array(levels, pa.string())
    return pc.index_in(values.cast(pa.string()), known).fill_null(len(known)).to_numpy()


def coding_terms(coding: Coding) -> list[str]:
    """A column's terms, then its missing-value indicator if training had missing values."""
    return [*coding.terms, f"{coding.column}:missing"] if coding.missing else coding.terms
