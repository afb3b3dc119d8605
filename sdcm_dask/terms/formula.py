"""A formula that has been fitted to a node table, as a record of text and numbers, and the terms that it makes."""

from collections.abc import Mapping
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.terms.codings import CategoryCoding
from sdcm_dask.terms.expressions import Evaluation, column_name, parse
from sdcm_dask.wording import counted

TRUTHS = ("False", "True")


class Factor(msgspec.Struct, frozen=True):
    """One expression of a formula. It has either the `levels` of a category, or the `means` of its numbers."""

    name: str
    expression: str
    columns: tuple[str, ...]
    learned: list[dict[str, Any]] = []
    levels: CategoryCoding | None = None
    means: tuple[float, ...] = ()

    @property
    def is_column(self) -> bool:
        return column_name(parse(self.expression)) is not None

    def names(self, reduced: bool) -> list[str]:
        """Of its parts of terms. A `reduced` category leaves out its reference level."""
        if self.levels is None:
            several = range(1, len(self.means) + 1)
            return [f"{self.name}[{k}]" for k in several] if len(several) > 1 else [self.name]
        if reduced and self.levels.levels == TRUTHS:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels.levels[reduced:]]

    def evaluate(self, table: pa.Table, unmoved: pa.Table | None = None) -> tuple[Any, np.ndarray]:
        """The values on the rows that have all its columns, and a mask of those rows."""
        table = table.select(self.columns)
        known = ~np.any(
            [cells.mask(cells.flat(one).is_null(nan_is_null=True)) for one in table.columns], axis=0
        )
        if not known.any():
            return np.empty((0, max(len(self.means), 1))), known
        if not known.all():
            table = table.filter(known)
            unmoved = None if unmoved is None else unmoved.filter(known)
        with np.errstate(all="ignore"):
            values = Evaluation(table, self.learned, unmoved)(parse(self.expression))
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(1))
            example = " and ".join(f"{name!r} is {table[name][bad[0]].as_py()!r}" for name in self.columns)
            raise InputError(
                f"The formula's {self.name} is not a finite number in {counted(len(bad), 'row')}, such as where "
                f"{example}. Mend or blank those cells, or use a transform that suits them, such as log1p for zeros."
            )
        return values, known

    def as_text(self, table: pa.Table) -> pa.Array:
        """Each row's level, or null."""
        values, known = self.evaluate(table)
        if isinstance(values, np.ndarray):
            values = values.ravel()
            values = (
                pc.if_else(values, *TRUTHS[::-1]) if values.dtype == bool else cells.as_text(pa.array(values))
            )
        return values if known.all() else values.take(pa.array(np.cumsum(known) - 1, mask=~known))

    def parts(self, table: pa.Table, unmoved: pa.Table | None = None, level: str | None = None) -> np.ndarray:
        """Its numbers, or a 0/1 row for every level, by the table's rows. With `level`, all rows have that one."""
        if self.levels is None:
            values, known = self.evaluate(table, unmoved)
            parts = np.repeat(np.array(self.means)[:, None], len(table), axis=1)
            parts[:, known] = values.reshape(-1, len(self.means)).T
            return parts
        parts = np.empty((len(self.levels.levels), len(table)))
        text = (
            self.as_text(table if unmoved is None else unmoved)
            if level is None
            else pa.repeat(level, len(table))
        )
        self.levels.fill(text, parts[1:])
        parts[0] = 1 - parts[1:].sum(0)
        return parts


class Use(NamedTuple):
    """A factor's place in `Formula.factors`, and whether its reference level is left out."""

    factor: int
    reduced: bool


class Formula(msgspec.Struct, frozen=True, dict=True):
    """Each of the `products` makes a term for every combination of its factors' parts.

    Then comes a mark of missing values for each column in `marked`. `center` and `scale` standardise the terms.
    """

    factors: tuple[Factor, ...]
    products: tuple[tuple[Use, ...], ...]
    marked: tuple[str, ...] = ()
    center: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @cached_property
    def _names(self) -> list[list[str]]:
        return [
            [":".join(names) for names in product(*(self.factors[k].names(reduced) for k, reduced in uses))]
            for uses in self.products
        ]

    @cached_property
    def terms(self) -> list[str]:
        return [name for names in self._names for name in names] + [f"{name}:missing" for name in self.marked]

    @cached_property
    def term_factors(self) -> list[list[Factor]]:
        """The factors of each term but the marks."""
        pairs = zip(self.products, self._names, strict=True)
        return [[self.factors[k] for k, _ in uses] for uses, names in pairs for _ in names]

    @cached_property
    def sources(self) -> list[tuple[str, ...]]:
        """The columns that each term comes from."""
        named = (
            dict.fromkeys(name for factor in factors for name in factor.columns)
            for factors in self.term_factors
        )
        return [*map(tuple, named), *((name,) for name in self.marked)]

    def narrowed(self, column: str) -> tuple["Formula", list[int]]:
        """The formula of the terms that come from a column, and their places."""
        places = [k for k, sources in enumerate(self.sources) if column in sources]
        products = tuple(
            uses for uses in self.products if any(column in self.factors[k].columns for k, _ in uses)
        )
        center, scale = (tuple(values[k] for k in places) for values in (self.center, self.scale))
        return Formula(
            self.factors, products, (column,) if column in self.marked else (), center, scale
        ), places

    def fill(
        self,
        table: pa.Table,
        out: np.ndarray,
        unmoved: pa.Table | None = None,
        levels: Mapping[str, str] | None = None,
    ) -> None:
        """Write the terms as the rows of `out`. `levels` sets factors by name, and `unmoved` is as in `Evaluation`."""
        used = {k: self.factors[k] for uses in self.products for k, _ in uses}
        parts = {
            k: factor.parts(table, unmoved, (levels or {}).get(factor.name)) for k, factor in used.items()
        }
        row = 0
        for uses in self.products:
            for chosen in product(*(parts[k][reduced:] for k, reduced in uses)):
                term = reduce(np.multiply, chosen)
                out[row] = (term - self.center[row]) / self.scale[row] if self.scale else term
                row += 1
        for place, name in enumerate(self.marked, row):
            out[place] = cells.mask(cells.flat(table[name]).is_null(nan_is_null=True))
