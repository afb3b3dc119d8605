"""Make each value that several accounts share a node, linked to those accounts.

Edges then number as the rows of the link table do, however many accounts share a value.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.links.link_source import (
    ROW_COUNTS,
    LinkColumns,
    Placeholders,
    read_link_table,
    report_placeholders,
)
from sdcm_dask.graph.links.link_tables import LinkReading, LinkTable
from sdcm_dask.graph.links.link_values import folded_text, value_keys
from sdcm_dask.networks.edge_ends import EndsFile, write_edges
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import read_parquet, write_parquet
from sdcm_dask.runtime.shuffle import Bucket
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_numbering import NodePart
from sdcm_dask.wording import counted, link_option, listed

_CROWDED_SHARE, _CROWDED_ACCOUNTS = 0.2, 100


class ValueNodes(NamedTuple):
    """One kind's shared values as parts with `kind` and `value`, and its edges."""

    values: list[NodePart]
    edges: list[EndsFile]
    rows: int
    """The number of edges."""
    keys: list[NodePart]
    """Files with every value's `key`, and the `number` of its one account or, if `shared`, its own in the part."""
    reading: LinkReading
    """With what the table itself showed."""


class _Grouped(NamedTuple):
    """What one bucket held. `alike` are spellings of one value, and `largest` counts the most shared one."""

    values: int
    edges: int
    foldable: int
    alike: list[str]
    largest: tuple[int, str]
    placeholders: Placeholders


def read_value_nodes(
    tasks: Tasks,
    name: str,
    link: LinkTable,
    checked: CheckedTables,
    first: int,
    folder: str,
    findings: Findings,
) -> ValueNodes:
    """Number one kind's shared values from `first` on, in files under `folder`, and report what is skipped."""
    link = link._replace(reading=link.reading.ignoring(checked.options.na_values))
    id, index = str(checked.options.id), checked.index
    read = read_link_table(tasks, name, link, id, folder, findings, index)
    columns, counts = read.columns, read.counts
    if counts["unknown"] and (checked.options.unknown != "drop" or 2 * counts["unknown"] > counts["rows"]):
        findings.refuse(
            f"{columns.title} has {read.unknown}. Write the ids as the node table does, and give each of them a row "
            "there."
        )
    read.report_skipped(findings)
    for count in ROW_COUNTS:
        findings.count(f"links.{name}.{count}", counts[count])
    places = [f"{folder}/{bucket.number}" for bucket in read.buckets]
    groups = tasks.run("group-values", _group, read.buckets, places, name=name, reading=columns.reading)
    files.remove(f"{folder}/spread")
    report_placeholders([group.placeholders for group in groups], name, columns, findings)
    _report_values(groups, name, columns, checked.n_nodes, findings)
    starts = first + np.cumsum([0, *(group.values for group in groups)])
    parts, keys = [], []
    for place, start, group in zip(places, starts.tolist(), groups, strict=False):
        if group.values:
            parts.append(NodePart(f"{place}/values", start, group.values))
        if group.largest[0]:
            keys.append(NodePart(f"{place}/index", start, group.values))
    edges = tasks.run("number-values", _number, parts)
    return ValueNodes(parts, edges, sum(group.edges for group in groups), keys, columns.reading)


def _group(bucket: Bucket, place: str, name: str, reading: LinkReading) -> _Grouped:
    """Write the bucket's values that have two or more accounts, in sort order, and the edges to them."""
    uses = bucket.read()
    if not len(uses):
        return _Grouped(0, 0, 0, [], (0, ""), Placeholders({}, {}))
    coded = pc.dictionary_encode(cells.flat(uses["value"]))
    order = pc.sort_indices(coded.dictionary).to_numpy()
    spellings, code = coded.dictionary.take(order), np.argsort(order)[coded.indices.to_numpy()]
    same = pc.dictionary_encode(folded_text(spellings)).indices.to_numpy()
    _, firsts, variants = np.unique(same, return_index=True, return_counts=True)
    if reading.fold:  # A value takes the first of its spellings.
        code = firsts[same][code]
    pairs = np.unique(code.astype(np.int64) << 32 | uses["account"].to_numpy())
    value, node = pairs >> 32, pairs.astype(np.int32)
    accounts = np.bincount(value, minlength=len(spellings))
    placeholders, certain = Placeholders.among(spellings, accounts, reading)
    accounts[certain] = 0
    shared = accounts > 1
    number, kept = np.cumsum(shared, dtype=np.int32) - 1, shared[value]
    number[value[~kept]] = node[~kept]
    index = pa.table({"key": value_keys(name, spellings, reading.fold), "number": number, "shared": shared})
    write_parquet(index.filter(accounts > 0), f"{place}/index")
    if shared.any():
        write_parquet(
            pa.table({"kind": pa.repeat(name, int(shared.sum())), "value": spellings.filter(shared)}),
            f"{place}/values",
        )
        write_parquet(pa.table({"src": node[kept], "dst": number[value[kept]]}), f"{place}/values-edges")
    alike = spellings.filter(same == variants.argmax()).to_pylist()[:3]
    largest = int(accounts.max()), spellings[int(accounts.argmax())].as_py()
    foldable = int((variants > 1).sum())
    return _Grouped(int(shared.sum()), int(accounts[shared].sum()), foldable, alike, largest, placeholders)


def _number(part: NodePart) -> EndsFile:
    """Write a part's edges again, with the values' numbers in the whole graph."""
    src, dst = (column.to_numpy() for column in read_parquet(f"{part.path}-edges").columns)
    return write_edges(src, dst + np.int32(part.start), None, part.start + part.rows, f"{part.path}.ends")


def _report_values(
    groups: list[_Grouped],
    name: str,
    columns: LinkColumns,
    nodes: int,
    findings: Findings,
) -> None:
    title, _, column, reading = columns
    if not any(group.values for group in groups):
        findings.notice(f"{title} links no accounts: no {column!r} is shared by two of them.")
    if not reading.fold and (foldable := sum(group.foldable for group in groups)):
        alike = next(group.alike for group in groups if group.foldable)
        findings.notice(
            f"{title}, column {column!r}, has {counted(foldable, 'value')} in spellings that differ only in case or "
            f"spaces ({listed(alike)}), which were kept apart. To join them, pass {link_option('fold', name)}."
        )
    accounts, value = max((group.largest for group in groups), default=(0, ""))
    if accounts >= max(_CROWDED_ACCOUNTS, _CROWDED_SHARE * nodes):
        findings.notice(
            f"{title}, column {column!r}, has {listed([value])} for {accounts:,} of the {nodes:,} nodes. If it is a "
            f"placeholder, list it in {link_option('ignore', name)}."
        )
