"""What the user would change: some nodes' features, or their choice."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import match
from sdcm_dask.graph.loading.terms import terms_of
from sdcm_dask.graph.store import Recipe
from sdcm_dask.outcomes.choice.coding import coding_of
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.peers.layout import PeerLayout
from sdcm_dask.solvers.groups import GroupedRows
from sdcm_dask.terms.codings import BooleanCoding, CategoryCoding, Coding
from sdcm_dask.wording import listed, option

_TRUTHS = {
    "true": True,
    "yes": True,
    "1": True,
    "1.0": True,
    "false": False,
    "no": False,
    "0": False,
    "0.0": False,
}


class Intervention(NamedTuple):
    """The `features` as they are stored, or else the `choice` as 1 or 0."""

    features: dict[str, Any]
    choice: float | None

    @classmethod
    def checked(
        cls, recipe: Recipe, features: Mapping[str, Any] | None, choice: Any, unknown: list[str]
    ) -> "Intervention":
        """`unknown` are the terms that are not estimable."""
        if (choice is None) == (not features) or not isinstance(features or {}, Mapping):
            raise InputError(
                "Say what changes: either `features`, such as {'leader': 1} (--set leader=1), or `choice` (--choice)."
            )
        if choice is not None:
            return cls({}, _choice(recipe, choice))
        encoding = recipe.encoding.reported
        codings = {
            one.column: one for one in recipe.trained.encoding.codings if one.column in encoding.columns
        }
        found = {}
        for given, value in (features or {}).items():
            if (name := match(str(given), list(codings))) is None:
                raise InputError(f"The model has no feature {given!r}. Change one of {listed(codings, 20)}.")
            if all(
                term in unknown
                for term, sources in zip(encoding.terms, encoding.sources, strict=True)
                if name in sources
            ):
                raise InputError(
                    f"The effect of {name!r} is not estimable, so the model cannot say what would follow."
                )
            found[name] = _stored(codings[name], value)
        return cls(found, None)

    def applied(
        self, rows: GroupedRows, features: pa.Table, changed: np.ndarray, layout: PeerLayout
    ) -> GroupedRows:
        """The `rows`, whose `features` are given, with other own terms where the mask `changed` is true."""
        if not self.features or not changed.any():
            return rows
        table, terms = features.filter(changed), rows.terms.copy()
        for name, value in self.features.items():
            values = pa.repeat(pa.scalar(value).cast(table[name].type), len(table))
            table = table.set_column(table.column_names.index(name), name, values)
        terms[: layout.own.stop, changed] = terms_of(layout.encoding, table).T
        return rows._replace(terms=terms)


def _choice(recipe: Recipe, choice: Any) -> float:
    if recipe.options.period:
        values = coding_of(recipe).alternatives
    else:
        values = yes_or_no(recipe).negative, yes_or_no(recipe).positive
    texts = [str(value).lower() for value in values]
    found = texts.index(text) if (text := str(choice).lower()) in texts else _TRUTHS.get(text)
    if found is None:
        raise InputError(f"{option('choice')} is {choice!r}. Give {values[0]!r} or {values[1]!r}.")
    return float(found)


def _stored(coding: Coding, value: Any) -> Any:
    if isinstance(coding, CategoryCoding):
        texts = [str(value), *([f"{value:g}"] if isinstance(value, float) else [])]
        if known := [text for text in texts if text in coding.levels]:
            return known[0]
        raise InputError(
            f"The feature {coding.column!r} has no level {value!r}. Give one of {listed(coding.levels, 20)}."
        )
    if isinstance(coding, BooleanCoding):
        if (truth := _TRUTHS.get(str(value).lower())) is None:
            raise InputError(f"The feature {coding.column!r} is true or false, and cannot be {value!r}.")
        return truth
    try:
        if np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"The feature {coding.column!r} is a number, and cannot be {value!r}.")
