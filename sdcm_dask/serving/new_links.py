"""From the values and neighbours that a caller names to the new node's edges."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.kernels.walks import NewEdges
from sdcm_dask.linking.link_tables import cleaned_values, value_keys
from sdcm_dask.linking.shared_values import column_text
from sdcm_dask.serving.network import LoadedGraph
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import arrow_ids, id_keys
from sdcm_dask.wording import listed


class NewLinks(NamedTuple):
    """`names` has the value behind each of the `edges`, or None for an edge of the edge table."""

    edges: NewEdges
    names: list[str | None]


def as_text(values: Iterable[Any], what: str) -> pa.Array:
    """Ids or values as a table's reader would spell them."""
    return column_text(pa.table({what: arrow_ids(list(values))}), what, "The new account")


def find_links(network: LoadedGraph, links: Any, edges: Any) -> NewLinks:
    """Values that no other account has link nobody, and are left out."""
    found = sorted([*_through_values(network, links), *_direct(network, edges)], key=lambda link: link[0])
    targets, kinds, weights, names = zip(*found, strict=True) if found else [()] * 4
    return NewLinks(
        NewEdges(np.array(targets, np.int32), np.array(kinds, np.uint8), np.array(weights, np.float32)),
        list(names),
    )


def _listed(given: Any) -> list:
    return (
        []
        if given is None
        else [given]
        if isinstance(given, str) or not isinstance(given, Iterable)
        else list(given)
    )


def _through_values(network: LoadedGraph, links: Any) -> Iterable[tuple[int, int, float, str | None]]:
    readings = network.store.recipe.links
    if links is not None and not isinstance(links, Mapping):
        raise InputError("`links` names each kind with the account's values: {'device': ['d17']}.")
    for kind, given in (links or {}).items():
        if kind not in readings:
            raise InputError(
                f"`links` has the kind {kind!r}, and the model's kinds of shared value are {listed(readings, 20)}. "
                "Name only those."
                if readings
                else "The model has no shared values. Give the linked accounts as `edges`, or fit it with `links=` (at "
                'night, linking = "values").'
            )
        if not (given := _listed(given)):
            continue
        values = cleaned_values(as_text(given, kind), readings[kind])[0].drop_null()
        keys = value_keys(kind, values, readings[kind].fold)
        named = dict(
            zip(
                keys.tolist(),
                zip(network.values.find(keys).tolist(), values.to_pylist(), strict=True),
                strict=True,
            )
        )
        yield from (
            (target, network.kinds.index(kind), 1.0, value) for target, value in named.values() if target >= 0
        )


def _direct(network: LoadedGraph, edges: Any) -> Iterable[tuple[int, int, float, str | None]]:
    store = network.store
    if not isinstance(edges, Mapping) and not (edges := _listed(edges)):
        return
    kinds = [name for name in network.kinds if name not in store.recipe.links]
    by_kind = isinstance(edges, Mapping) and not all(isinstance(weight, Real) for weight in edges.values())
    if edges and (not set(edges) <= set(kinds) if by_kind else len(kinds) != 1):
        raise InputError(
            f"The model's edges have the kinds {listed(kinds, 20)}. Give `edges` as {{{kinds[0]!r}: [id, ...]}}."
            if kinds
            else "The model has no edge table. Give the account's values as `links`."
        )
    for kind, given in dict(edges).items() if by_kind else zip(kinds, [edges], strict=False):
        number, ids = network.kinds.index(kind), _listed(given)
        weights = [store.kinds[number].mean_weight if store.kinds else store.mean_weight] * len(ids)
        if isinstance(given, Mapping) and (weights := list(given.values())):
            if not store.recipe.options.weight:
                raise InputError("The model's edges have no weights. Give `edges` as a list of ids.")
            if not all(isinstance(weight, Real) and 0 <= float(weight) < np.inf for weight in weights):
                raise InputError(
                    f"`edges` has the weights {listed(weights)}. A weight is a finite number, 0 or more."
                )
        text = as_text(ids, "edges")
        targets = np.where(cells.mask(text.is_valid()), network.ids.find(id_keys(text).high), -1).tolist()
        if unknown := [id for id, target in zip(ids, targets, strict=True) if target < 0]:
            warn(
                f"The edges to {listed(unknown)} were skipped: the model knows no such account.", InputWarning
            )
        linked = dict(zip(targets, weights, strict=True))
        yield from (
            (target, number, weight, None) for target, weight in linked.items() if target >= 0 and weight
        )
