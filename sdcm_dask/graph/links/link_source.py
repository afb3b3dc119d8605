"""Read a link table into buckets by value, from which either value nodes or pairs are made.

Under a cap, a value with more accounts within one batch leaves only a single row there, without an account. So a
bucket gets at most `cap` rows of a value from each batch, however common it is.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import is_unnamed, match
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import as_integers, column_text, id_buckets
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.link_tables import LinkReading, LinkTable
from sdcm_dask.graph.links.link_values import find_placeholders, find_separator, folded_text, shared_values
from sdcm_dask.runtime import files
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.wording import counted, link_option, listed, listed_headers

BUCKET_ROWS = 500_000
ROW_COUNTS = ("rows", "rows_without_id", "blank_rows")
_SAMPLE_ROWS = 50_000


class LinkColumns(NamedTuple):
    """The headers of a link table's two columns, and how its values are read."""

    title: str
    id: str
    value: str
    reading: LinkReading

    @property
    def where(self) -> str:
        return f"{self.title}, column {self.value!r},"


class ValueBuckets(NamedTuple):
    """Rows of a `value` and its `account`, with `counts` of what the table held, and some unknown accounts."""

    columns: LinkColumns
    buckets: list[Bucket]
    counts: Counter[str]
    strangers: list[str]

    @property
    def unknown(self) -> str:
        rows = counted(self.counts["unknown"], "row")
        return f"{rows} whose {self.columns.id!r} is not in the node table ({listed(self.strangers, 3)})"

    def report_skipped(self, findings: Findings, *others: str) -> None:
        skipped = list(others)
        if rows := self.counts["blank_rows"]:
            skipped.append(f"{counted(rows, 'row')} whose {self.columns.value!r} is blank or ignored")
        if rows := self.counts["rows_without_id"]:
            skipped.append(f"{counted(rows, 'row')} whose {self.columns.id!r} is blank")
        if self.counts["unknown"]:
            skipped.append(self.unknown)
        if skipped:
            findings.notice(f"{self.columns.title}: skipped {'; '.join(skipped)}.")


def read_link_table(
    tasks: Tasks,
    kind: str,
    link: LinkTable,
    id: str,
    folder: str,
    findings: Findings,
    index: NodeIndex | None = None,
    cap: int | None = None,
) -> ValueBuckets:
    """`id` is the usual column of accounts. With the nodes' `index` an account is its number, and else its id."""
    columns, partitions = _open(tasks, kind, link, id, f"{folder}/staging", findings)
    count = max(1, math.ceil(sum(partition.rows for partition in partitions) / BUCKET_ROWS))
    shared = {"columns": columns, "index": index, "cap": cap}
    buckets, results = shuffle_by(
        tasks, "spread-values", _scatter, count, f"{folder}/spread", partitions, **shared
    )
    files.remove(f"{folder}/staging")
    counts = sum((counts for counts, _ in results), Counter[str]())
    strangers = [account for _, accounts in results for account in accounts]
    return ValueBuckets(columns, buckets if buckets[0].paths else [], counts, strangers)


def _scatter(
    out: Buckets, partition: Partition, columns: LinkColumns, index: NodeIndex | None, cap: int | None
) -> tuple[Counter[str], list[str]]:
    counts: Counter[str] = Counter()
    strangers: list[str] = []
    for table in partition.read([columns.id, columns.value]):
        accounts = column_text(table, columns.id, columns.title)
        rows, values = shared_values(table[columns.value], columns.reading, columns.where)
        known = named = cells.mask(accounts.is_valid())
        if index is None:
            counts["text_ids"] += as_integers(accounts).null_count - accounts.null_count
        else:
            numbers = index.lookup(accounts)
            known = numbers >= 0
            strangers = strangers or cells.examples(accounts.filter(named & ~known))
            accounts = pa.array(numbers)
        has_value = np.bincount(rows, minlength=len(known)) > 0
        marked = {"rows_without_id": ~named, "unknown": named & ~known, "blank_rows": known & ~has_value}
        counts.update({name: int(mask.sum()) for name, mask in marked.items()}, rows=len(known))
        if len(uses := pa.table({"value": values, "account": accounts.take(rows)}).filter(known[rows])):
            if cap:
                within, _, over = split_at_cap(
                    uses.append_column("rows", [np.ones(len(uses), np.int64)]), cap
                )
                uses = pa.concat_tables([within, over])
            # Only value nodes compare the spellings of a value, which must then share a bucket.
            keys = uses["value"] if cap else folded_text(cells.flat(uses["value"]))
            out.write(uses, id_buckets(keys, out.count))
    return counts, strangers


def split_at_cap(uses: pa.Table, cap: int) -> tuple[pa.Table, np.ndarray, pa.Table]:
    """Separate the values with at most `cap` accounts from the rest.

    Returns the distinct (value, account) rows within the cap, grouped by value; the size of each such
    row's group; and one row with no account for each value over the cap.
    """
    values = pc.dictionary_encode(cells.flat(uses["value"]))
    accounts = pc.dictionary_encode(cells.flat(uses["account"]))
    value, rows = values.indices.to_numpy().astype(np.int64), uses["rows"].to_numpy()
    account = accounts.indices.fill_null(-1).to_numpy()
    _, first, which = np.unique(value << 32 | (account + 1), return_index=True, return_inverse=True)
    sizes = np.bincount(value[first])
    over = sizes > cap
    over[value[account < 0]] = True
    within = ~over[value[first]]
    kept = uses.take(first[within])
    kept = kept.set_column(2, "rows", pa.array(np.bincount(which, rows)[within].astype(np.int64)))
    over_cap = {
        "value": values.dictionary.filter(over),
        "account": pa.nulls(int(over.sum()), pa.string()),
        "rows": np.bincount(value, rows)[over].astype(np.int64),
    }
    return kept, sizes[value[first[within]]], pa.table(over_cap)


def _open(
    tasks: Tasks, kind: str, link: LinkTable, id: str, staging: str, findings: Findings
) -> tuple[LinkColumns, list[Partition]]:
    """Find the table's two columns, and whether its cells hold lists."""
    reading, id = link.reading, link.reading.id or id
    source = open_source(link.table, f"{kind} table", tasks, expected=[id, *filter(None, [reading.value])])
    found = link_columns(source, kind, id, reading.value)
    columns = LinkColumns(source.title, *found, replace(reading, header=found[1]))
    partitions = source.partitions(staging, tasks, findings)
    if reading.separator or not partitions:
        return columns, partitions
    if lists := tasks.run_reading("find-lists", _separator_in, partitions[:1], column=columns.value)[0]:
        mark, example, certain = lists
        said = f"{columns.where} has cells such as {listed([example])}"
        if certain:
            findings.notice(f"{said}, which were read as lists of values with {mark!r} between them.")
            return columns._replace(reading=replace(columns.reading, separator=mark)), partitions
        findings.notice(
            f"{said}, each of which was read as one value. If they are lists, set 'separator' to {mark!r} for "
            f"{kind!r}, or give each value a row."
        )
    return columns, partitions


def link_columns(source: Source, kind: str, id: str, value: str | None) -> tuple[str, str]:
    """The columns of the account and the value. Of several others, the one named as the kind is the value."""
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header, and a row for each account and value.")
    id_header = source.require(id, "the key 'id'")
    value_header = source.require(value, "the key 'value'") if value else None
    if id_header == value_header:
        raise InputError(
            f"{source.title} has {id_header!r} as both 'id' and 'value'. Name two different columns."
        )
    others = [name for name in source.visible_columns if name != id_header and not is_unnamed(name)]
    value_header = value_header or match(kind, others)
    if value_header is None and len(others) != 1:
        raise InputError(
            f"{source.title} has the columns {listed_headers(source.visible_columns)}. Name the one that "
            "accounts share with the key 'value', or name the kind after it."
        )
    return id_header, value_header or others[0]


class Placeholders(NamedTuple):
    """Values with their numbers of accounts: those that were taken for placeholders, and those that may be."""

    skipped: dict[str, int]
    kept: dict[str, int]

    @classmethod
    def among(
        cls, values: pa.Array, accounts: np.ndarray, reading: LinkReading
    ) -> tuple["Placeholders", np.ndarray]:
        """Those among distinct `values` with so many `accounts`, and the mask of the ones that link nobody."""
        certain, doubtful = find_placeholders(values, accounts, reading)
        skipped, kept = (
            dict(zip(values.filter(rows).to_pylist(), accounts[rows].tolist(), strict=True))
            for rows in (certain, doubtful)
        )
        return cls(skipped, kept), certain


def report_placeholders(
    found: list[Placeholders], kind: str, columns: LinkColumns, findings: Findings
) -> None:
    for one in found:
        for value, accounts in one.skipped.items():
            findings.notice(
                f"{columns.where} has {listed([value])} for {counted(accounts, 'account')}. That was taken for a "
                f"placeholder, and links nobody. If it is a real value, list it in 'keep' for {kind!r}."
            )
        for value, accounts in one.kept.items():
            findings.notice(
                f"{columns.where} has {listed([value])} for {counted(accounts, 'account')}, which it links. If it is "
                f"a placeholder, list it in {link_option('ignore', kind)}."
            )


def _separator_in(partition: Partition, column: str) -> tuple[str, str, bool] | None:
    first = next(partition.read([column]), None)
    return None if first is None else find_separator(first[column].slice(0, _SAMPLE_ROWS))
