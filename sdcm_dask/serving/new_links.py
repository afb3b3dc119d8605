"""A new node's links into the graph, and the offset that they give it."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import arrow_ids, column_text, id_keys
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.links.link_tables import LinkReading
from sdcm_dask.graph.links.link_values import shared_values, value_keys
from sdcm_dask.kernels.walks import NewEdges
from sdcm_dask.serving.rows import cell_of, plain_cell
from sdcm_dask.solvers.problems import kind_weights
from sdcm_dask.wording import listed, reading_kind

Array = np.ndarray


class NewLinks(NamedTuple):
    """`names` has the value behind each of the `edges`, or None for an edge of the edge table."""

    edges: NewEdges
    names: list[str | None]


def as_text(values: Iterable[Any], what: str) -> pa.Array:
    """Ids or values as a table's reader would spell them."""
    return column_text(pa.table({what: arrow_ids(list(map(plain_cell, values)))}), what, "The new account")


Link = tuple[int, int, float, str | None]
"""A position in the graph, the kind and the weight of the edge to it, and the value behind that."""


def find_links(network: LoadedGraph, links: Mapping[str, list], edges: Any) -> list[Link]:
    """Values that no other account has link nobody, and are left out."""
    return [*_through_values(network, links), *_direct(network, edges)]


def as_new_links(links: Iterable[Link]) -> NewLinks:
    found = sorted(links, key=lambda link: link[0])
    targets, kinds, weights, names = zip(*found, strict=True) if found else [()] * 4
    return NewLinks(
        NewEdges(np.array(targets, np.int32), np.array(kinds, np.uint8), np.array(weights, np.float32)),
        list(names),
    )


def with_own_values(
    links: Any, account: Mapping[Any, Any], readings: Mapping[str, LinkReading]
) -> dict[str, list]:
    """The values in `links` by kind, and those among the account's own fields, under a kind's name or its column's."""
    if links is not None and not isinstance(links, Mapping):
        raise InputError("`links` names each kind with the account's values: {'device': ['d17']}.")
    found = {kind: listed_cells(given) for kind, given in (links or {}).items()}
    for kind, reading in readings.items():
        for name in dict.fromkeys(filter(None, (kind, *kind.split("+"), reading.header or reading.value))):
            is_shared = (
                name != kind and sum(name == (one.header or one.value) for one in readings.values()) > 1
            )
            if (cell := cell_of(account, name)[1]) is not None and not is_shared:
                found[kind] = [*found.get(kind, ()), *listed_cells(cell)]
    return found


def listed_cells(given: Any) -> list:
    if given is None:
        return []
    is_one = isinstance(given, str | bytes | bytearray | memoryview) or not isinstance(given, Iterable)
    return [given] if is_one or getattr(given, "ndim", 1) == 0 else list(given)


def _through_values(network: LoadedGraph, links: Mapping[str, list]) -> Iterable[Link]:
    readings = network.store.recipe.links
    for kind, given in links.items():
        if kind not in readings:
            raise InputError(
                f"`links` has the kind {kind!r}, and the model's kinds of shared value are {listed(readings, 20)}. "
                "Name only those."
                if readings
                else "The model has no shared values. Give the linked accounts as `edges`, or fit it with `links=` (at "
                'night, linking = "values").'
            )
        if not given:
            continue
        column = arrow_ids(list(map(plain_cell, given)))
        with reading_kind(kind):
            _, values = shared_values(column, readings[kind], f"The new account's {kind!r}")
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


def _direct(network: LoadedGraph, edges: Any) -> Iterable[Link]:
    store = network.store
    if not isinstance(edges, Mapping) and not (edges := listed_cells(edges)):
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
        number, ids = network.kinds.index(kind), listed_cells(given)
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


class OffsetSolver:
    def __init__(self, network: LoadedGraph, spec: Spec, offsets: Array) -> None:
        self.network, self.spec, self.offsets, store = network, spec, offsets, network.store
        self.factors = spec.penalty.lam * kind_weights(store, spec.kind_weights)
        if spec.normalize:
            self.factors /= [kind.mean_weight for kind in store.kinds] or store.mean_weight
        self.crowds = {value: self._sums(network.members(value), np.empty(0)) for value in network.crowds}

    def pulls(self, new: NewLinks) -> Array:
        """Each kind's part in the offset. They add up to it."""
        network, (targets, kinds, weights) = self.network, new.edges
        if not len(targets):
            return np.zeros(len(self.factors))
        through_value = np.array([name is not None for name in new.names])
        shared = network.rows.is_value[targets]
        _, firsts = np.unique(network.component[targets], return_index=True)
        size = network.component_size[targets[firsts]].sum() + 1 + (through_value & ~shared).sum()
        gamma = self.spec.gamma + self.spec.kappa / size
        # For each edge: its part of the pull, and of the diagonal, once the value's own offset is eliminated.
        pulled = np.empty(len(targets))
        held = np.empty(len(targets))
        own = self._scale(len(targets))
        for k, (target, factor) in enumerate(
            zip(targets.tolist(), self.factors[kinds] * weights, strict=True)
        ):
            others = network.members(target) if shared[k] else targets[k : k + 1]
            total, moment = self.crowds.get(target) or self._sums(others, targets)
            if not through_value[k]:
                pulled[k], held[k] = factor * own * moment, factor * own * total
                continue
            factor *= self._scale(len(others) + 1)
            passed_on = factor * own / max(factor * (total + own) + gamma, 1e-300)
            pulled[k], held[k] = passed_on * factor * moment, factor * own * (1 - passed_on)
        return np.bincount(kinds, pulled, len(self.factors)) / max(held.sum() + gamma, 1e-300)

    def _scale(self, degree: Any) -> Any:
        return degree ** (-0.5 if self.spec.normalize else 0.0)

    def _sums(self, nodes: Array, targets: Array) -> tuple[float, float]:
        """Of the nodes' scales, and of those times their offsets. Each of the sorted `targets` has one more edge."""
        added = targets.searchsorted(nodes, "right") - targets.searchsorted(nodes)
        scales = self._scale(self.network.degree[nodes] + added)
        return float(scales.sum()), float((scales * self.offsets[nodes]).sum())
