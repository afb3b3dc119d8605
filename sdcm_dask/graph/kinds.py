"""One adjacency from several kinds of link: the edge table's kinds, and each link table's shared values."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import MAX_KINDS, MAX_NODES, spelled_alike
from sdcm_dask.findings import Findings
from sdcm_dask.graph.adjacency import (
    Adjacency,
    Shard,
    build_adjacency,
    read_shard,
    shard_paths,
    shard_spans,
    write_shard,
)
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.links.link_tables import LinkReading, LinkTable
from sdcm_dask.graph.links.value_nodes import read_value_nodes
from sdcm_dask.graph.store import PLAIN_KIND, Kind
from sdcm_dask.networks.edge_ends import EndsFile
from sdcm_dask.networks.matching import EdgePart
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import save_arrays
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_numbering import NodePart
from sdcm_dask.wording import listed, option, reading_kind


class KindFiles(NamedTuple):
    """One kind's edges, and its number of shared values."""

    name: str
    ends: list[EndsFile]
    values: int = 0


class Linked(NamedTuple):
    """All the edges of a graph. Shared values are numbered after the nodes, in the parts `values`."""

    kinds: list[KindFiles]
    values: list[NodePart]
    size: int
    rows: int
    named: bool
    """Whether the user gave kinds or links."""
    keys: list[NodePart]
    """As in `ValueNodes`."""
    readings: dict[str, LinkReading]


def read_kinds(
    tasks: Tasks, checked: CheckedTables, links: dict[str, LinkTable], folder: str, findings: Findings
) -> Linked:
    """Split the checked edges by kind, and read the link tables."""
    parts = checked.edge_parts
    rows = sum(part.rows for part in parts)
    kinds = [KindFiles(PLAIN_KIND, [part.ends for part in parts])] if parts or not links else []
    if checked.options.kind and parts:
        kinds = _split_by_kind(parts, checked.options.kind)
        if alike := spelled_alike(kind.name for kind in kinds):
            findings.notice(
                f"The edge table, column {checked.options.kind!r}, has kinds that differ only in case, spaces or "
                f"punctuation, and were kept apart: {listed(alike, 6)}. If they are one kind, write it one way."
            )
    names = [*(kind.name for kind in kinds), *links]
    if len(set(names)) < len(names) or len(names) > MAX_KINDS:
        raise InputError(
            f"The kinds of link are {listed(names, 40)}. Give at most {MAX_KINDS}, each with its own name."
        )
    values, index, size = list[NodePart](), list[NodePart](), checked.n_nodes
    readings = {}
    for number, (name, link) in enumerate(links.items()):
        with findings.collecting(), reading_kind(name):
            found = read_value_nodes(tasks, name, link, checked, size, f"{folder}/{number}", findings)
            kinds.append(KindFiles(name, found.edges, sum(part.rows for part in found.values)))
            index += found.keys
            readings[name] = found.reading
            values, size, rows = values + found.values, size + kinds[-1].values, rows + found.rows
    findings.stop_if_refused()
    if size > MAX_NODES:
        raise InputError(
            f"Nodes and shared values number {size:,}, and the limit is {MAX_NODES:,}. Split the graph."
        )
    return Linked(kinds, values, size, rows, bool(links or checked.options.kind), index, readings)


def join_kinds(tasks: Tasks, linked: Linked, folder: str) -> tuple[Adjacency, tuple[Kind, ...]]:
    """Merge the repeats within each kind. Two nodes that several kinds link keep an edge for each."""
    spans = shard_spans(linked.size, 2 * linked.rows)
    each = [build_adjacency(tasks, kind.ends, spans, f"{folder}/{k}") for k, kind in enumerate(linked.kinds)]
    if not linked.named:
        return each[0], ()
    weighted, shards = (any(one.weighted for one in each), shard_paths(folder, spans))
    sources = list(zip(*(one.shards for one in each), strict=True))
    weights = np.sum(tasks.run("join-kinds", _join_shards, sources, shards, weighted=weighted), axis=0)
    for k in range(len(each)):
        files.remove(f"{folder}/{k}")
    kinds = tuple(
        Kind(kind.name, one.ends // 2, float(weight / one.ends) if one.ends else 1.0, kind.values)
        for kind, one, weight in zip(linked.kinds, each, weights, strict=True)
    )
    joined = replace(
        each[0],
        ends=sum(one.ends for one in each),
        weighted=weighted,
        shards=shards,
        folder=folder,
        has_kinds=len(each) > 1,
    )
    return joined, kinds


def _split_by_kind(parts: list[EdgePart], column: str) -> list[KindFiles]:
    names = sorted({str(part.kind) for part in parts})
    if len(names) > MAX_KINDS:
        raise InputError(
            f"The edge table, column {column!r}, has more than {MAX_KINDS} kinds ({listed(names)}). Group them, or "
            f"name another column in {option('kind')}."
        )
    return [KindFiles(name, [part.ends for part in parts if part.kind == name]) for name in names]


def _join_shards(sources: tuple[str, ...], path: str, weighted: bool) -> list[float]:
    """Write one shard from each kind's, and beside it the kind of each end. Returns each kind's sum of weights."""
    shards = list(map(read_shard, sources))
    order = np.argsort(
        np.concatenate([one.sources().astype(np.int64) << 32 | one.indices for one in shards]), kind="stable"
    )
    weights = np.concatenate([one.weights_or_ones() for one in shards])[order] if weighted else np.empty(0)
    indices = np.concatenate([one.indices for one in shards])[order]
    write_shard(
        Shard(shards[0].start, np.sum([one.indptr for one in shards], axis=0), indices, weights), path
    )
    kinds = np.repeat(np.arange(len(shards), dtype=np.uint8), [len(one.indices) for one in shards])
    save_arrays(kinds[order], f"{path}.kinds")
    return [float(one.weights.sum() if len(one.weights) else len(one.indices)) for one in shards]
