"""Make each value that several accounts share a node, linked to those accounts.

Edges then number as the rows of the link table do, however many accounts share a value.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.linking.link_source import LinkColumns, Placeholders, open_link_table, report_placeholders
from sdcm_dask.linking.link_tables import LinkReading, LinkTable
from sdcm_dask.linking.link_values import find_placeholders, folded_text, value_keys
from sdcm_dask.linking.shared_values import BUCKET_ROWS
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import read_parquet, write_parquet
from sdcm_dask.runtime.shuffle import read_bucket, write_buckets
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings, run_reading
from sdcm_dask.tables.check import CheckedTables
from sdcm_dask.tables.node_index import KeyTable
from sdcm_dask.tables.node_numbering import NodePart
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import id_buckets
from sdcm_dask.tables.read.partitions import Partition
from sdcm_dask.wording import counted, listed

_CROWDED_SHARE, _CROWDED_ACCOUNTS = 0.2, 100


class ValueNodes(NamedTuple):
    """One kind's shared values as parts with `kind` and `value`, and its edges as files with `src` and `dst`."""

    values: list[NodePart]
    edges: list[str]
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
    if not (
        opened := open_link_table(tasks, name, link, str(checked.options.id), f"{folder}/staging", findings)
    ):
        return ValueNodes([], [], 0, [], link.reading)
    columns, partitions = opened
    buckets = max(1, math.ceil(sum(partition.rows for partition in partitions) / BUCKET_ROWS))
    prefixes = [f"{folder}/spread/{k}" for k in range(len(partitions))]
    shared = {"columns": columns, "index": checked.index.shared(tasks), "buckets": buckets}
    scattered = run_reading(tasks, "spread-values", _scatter, partitions, prefixes, **shared)
    counts = sum((counts for _, counts, _ in scattered), Counter[str]())
    strangers = [account for _, _, accounts in scattered for account in accounts]
    _report_skipped(counts, strangers, columns, checked.options.unknown, findings)

    for count in ("rows", "without_id", "blank"):
        findings.count(f"links.{name}.{count}", counts[count])

    spread = [path for paths, _, _ in scattered for path in paths]
    places = [f"{folder}/{k}" for k in range(buckets if spread else 0)]
    groups = tasks.run(
        "group-values", _group, range(len(places)), places, spread=spread, name=name, reading=columns.reading
    )
    report_placeholders([group.placeholders for group in groups], name, columns, findings)
    _report_values(groups, name, columns, checked.n_nodes, findings)
    starts = first + np.cumsum([0, *(group.values for group in groups)])
    parts = [
        NodePart(f"{place}/values", int(start), group.values)
        for place, start, group in zip(places, starts, groups, strict=False)
        if group.values
    ]
    edges = tasks.run("number-values", _number, parts)
    for done in ("staging", "spread"):
        files.remove(f"{folder}/{done}")
    index = [
        NodePart(f"{place}/index", int(start), group.values)
        for place, start, group in zip(places, starts, groups, strict=False)
        if group.largest[0]
    ]
    return ValueNodes(parts, edges, sum(group.edges for group in groups), index, columns.reading)


def _scatter(
    partition: Partition,
    prefix: str,
    columns: LinkColumns,
    index: KeyTable,
    buckets: int,
) -> tuple[list[str], Counter[str], list[str]]:
    """Write (value, node) rows into buckets by folded value. Returns the files, counts, and some unknown accounts."""
    paths: list[str] = []
    counts: Counter[str] = Counter()
    strangers: list[str] = []
    for uses in columns.read(partition):
        node, named = index.lookup(uses.accounts), cells.mask(uses.accounts.is_valid())
        unknown = named & (node < 0)
        counts.update(
            rows=len(node),
            without_id=int((~named).sum()),
            unknown=int(unknown.sum()),
            blank=int(((node >= 0) & ~uses.has_value).sum()),
        )
        strangers = strangers or cells.examples(uses.accounts.filter(unknown))
        if (used := node[uses.rows] >= 0).any():
            paths.append(f"{prefix}-{len(paths)}")
            table = pa.table({"value": uses.values, "node": node[uses.rows]}).filter(used)
            write_buckets(
                table, id_buckets(folded_text(uses.values.filter(used)), buckets), buckets, paths[-1]
            )
    return paths, counts, strangers


def _group(bucket: int, place: str, spread: list[str], name: str, reading: LinkReading) -> _Grouped:
    """Write the bucket's values that have two or more accounts, in sort order, and the edges to them."""
    uses = read_bucket(spread, bucket)
    if not len(uses):
        return _Grouped(0, 0, 0, [], (0, ""), Placeholders({}, {}))
    coded = pc.dictionary_encode(cells.flat(uses["value"]))
    order = pc.sort_indices(coded.dictionary).to_numpy()
    spellings, code = coded.dictionary.take(order), np.argsort(order)[coded.indices.to_numpy()]
    same = pc.dictionary_encode(folded_text(spellings)).indices.to_numpy()
    _, firsts, variants = np.unique(same, return_index=True, return_counts=True)
    if reading.fold:  # A value takes the first of its spellings.
        code = firsts[same][code]
    pairs = np.unique(code.astype(np.int64) << 32 | uses["node"].to_numpy())
    value, node = pairs >> 32, pairs.astype(np.int32)
    accounts = np.bincount(value, minlength=len(spellings))
    certain, doubtful = find_placeholders(spellings, accounts, reading)
    placeholders = Placeholders.of(spellings, accounts, certain, doubtful)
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
    return _Grouped(
        int(shared.sum()),
        int(accounts[shared].sum()),
        int((variants > 1).sum()),
        alike,
        largest,
        placeholders,
    )


def _number(part: NodePart) -> str:
    """Write a part's edges again, with the values' numbers in the whole graph."""
    edges = read_parquet(f"{part.path}-edges")
    numbered = edges.set_column(1, "dst", [edges["dst"].to_numpy() + np.int32(part.start)])
    write_parquet(numbered, path := f"{part.path}-numbered")
    return path


def _report_skipped(
    counts: Counter[str],
    strangers: list[str],
    columns: LinkColumns,
    unknown: str,
    findings: Findings,
) -> None:
    title, id, value, _ = columns
    absent = (
        f"{counted(counts['unknown'], 'row')} whose {id!r} is not in the node table ({listed(strangers, 3)})"
    )
    if counts["unknown"] and (unknown != "drop" or 2 * counts["unknown"] > counts["rows"]):
        findings.refuse(
            f"{title} has {absent}. Write the ids as the node table does, and give each of them a row there."
        )
    skipped = [
        text
        for count, text in (
            (counts["blank"], f"{counted(counts['blank'], 'row')} whose {value!r} is blank or ignored"),
            (counts["without_id"], f"{counted(counts['without_id'], 'row')} whose {id!r} is blank"),
            (counts["unknown"], absent),
        )
        if count
    ]
    if skipped:
        findings.notice(f"{title}: skipped {'; '.join(skipped)}.")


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
            f"spaces ({listed(alike)}), which were kept apart. To join them, pass --fold-values (in Python, "
            f"'fold': True for {name!r})."
        )
    accounts, value = max((group.largest for group in groups), default=(0, ""))
    if accounts >= max(_CROWDED_ACCOUNTS, _CROWDED_SHARE * nodes):
        findings.notice(
            f"{title}, column {column!r}, has {listed([value])} for {accounts:,} of the {nodes:,} nodes. If it is a "
            f"placeholder, list it in --ignore-values (in Python, 'ignore' for {name!r})."
        )
