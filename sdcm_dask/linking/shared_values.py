"""Group a link table's rows by value, to find the accounts that share each one.

If a value has more accounts than the cap within one batch, its rows there are replaced by a single row
with no account. So a bucket gets at most `cap` rows of a value from each batch, however common it is.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.linking.link_source import LinkColumns, Placeholders, open_link_table, report_placeholders
from sdcm_dask.linking.link_tables import LinkReading, LinkTable
from sdcm_dask.linking.link_values import find_placeholders
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.shuffle import read_bucket, write_buckets
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings, run_reading
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import as_integers, id_buckets
from sdcm_dask.tables.read.partitions import Partition
from sdcm_dask.wording import counted, listed

BUCKET_ROWS = 500_000
_SHOWN = 10


class LinkKind(NamedTuple):
    """One link table's settings."""

    name: str
    link: LinkTable
    weight: float
    cap: int


class GroupFile(NamedTuple):
    """A Parquet file of `account` and `size`, in which the `size` accounts of each value are consecutive."""

    path: str
    pairs: int


@dataclass
class SharedValues:
    """The groups of accounts found in one link table, and counts of what was read and skipped."""

    groups: list[GroupFile] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    over_cap: list[tuple[str, int]] = field(default_factory=list)
    """The values over the cap that have most rows, with their rows."""
    placeholders: list[Placeholders] = field(default_factory=list)

    def add(self, other: "SharedValues") -> None:
        self.groups += other.groups
        self.placeholders += other.placeholders
        self.counts.update(other.counts)
        self.over_cap = sorted(self.over_cap + other.over_cap, key=lambda one: (-one[1], one[0]))[:_SHOWN]

    def report(self) -> dict[str, Any]:
        names = ("rows", "rows_without_id", "blank_rows", "shared_values", "capped_values", "capped_rows")
        return {name: self.counts[name] for name in names} | {"most_shared": dict(self.over_cap)}


def read_shared_values(tasks: Tasks, kind: LinkKind, folder: str, findings: Findings) -> SharedValues:
    """Group a link table by value, in files under `folder`. What is skipped goes into `findings`."""
    shared = SharedValues()
    if not (opened := open_link_table(tasks, kind.name, kind.link, "", f"{folder}/staging", findings)):
        return shared
    columns, partitions = opened
    buckets = max(1, math.ceil(sum(partition.rows for partition in partitions) / BUCKET_ROWS))
    prefixes = [f"{folder}/spread/{k}" for k in range(len(partitions))]
    settings = {"columns": columns, "cap": kind.cap, "buckets": buckets}
    shuffle_paths = []
    for paths, counts in run_reading(
        tasks, "spread-values", _scatter_values, partitions, prefixes, **settings
    ):
        shuffle_paths += paths
        shared.counts.update(counts)
    if shuffle_paths:
        targets = [f"{folder}/groups-{k}.parquet" for k in range(buckets)]
        for part in tasks.run(
            "group-values",
            _group,
            range(buckets),
            targets,
            shuffle_paths=shuffle_paths,
            cap=kind.cap,
            reading=columns.reading,
        ):
            shared.add(part)
    files.remove(f"{folder}/staging")
    files.remove(f"{folder}/spread")
    report_placeholders(shared.placeholders, kind.name, columns, findings)
    _report_skipped(shared, columns, kind.cap, findings)
    return shared


def _scatter_values(
    partition: Partition,
    prefix: str,
    columns: LinkColumns,
    cap: int,
    buckets: int,
) -> tuple[list[str], Counter[str]]:
    """Write a partition's (value, account) rows into buckets by value. Return the files and the counts."""
    paths: list[str] = []
    counts: Counter[str] = Counter()
    for batch in columns.read(partition):
        account = batch.accounts
        counts["rows"] += len(account)
        counts["rows_without_id"] += account.null_count
        counts["text_ids"] += as_integers(account).null_count - account.null_count
        counts["blank_rows"] += int((cells.mask(account.is_valid()) & ~batch.has_value).sum())
        ones = np.ones(len(batch.rows), np.int64)
        uses = pa.table(
            {"value": batch.values, "account": account.take(batch.rows), "rows": ones}
        ).drop_null()
        if len(uses):
            uses, _, over_cap = _split_at_cap(uses, cap)
            uses = pa.concat_tables([uses, over_cap])
            paths.append(f"{prefix}-{len(paths)}")
            write_buckets(uses, id_buckets(uses["value"], buckets), buckets, paths[-1])
    return paths, counts


def _split_at_cap(uses: pa.Table, cap: int) -> tuple[pa.Table, np.ndarray, pa.Table]:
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


def _group(bucket: int, path: str, shuffle_paths: list[str], cap: int, reading: LinkReading) -> SharedValues:
    """Write the groups of 2 to `cap` accounts in one bucket to `path`, and count the values over the cap."""
    shared = SharedValues()
    if not len(uses := read_bucket(shuffle_paths, bucket)):
        return shared
    uses, size, over_cap = _split_at_cap(uses, cap)
    largest = over_cap.sort_by([("rows", "descending"), ("value", "ascending")]).slice(0, _SHOWN)
    shared.over_cap = list(zip(largest["value"].to_pylist(), largest["rows"].to_pylist(), strict=True))
    values = pc.dictionary_encode(cells.flat(uses["value"]))
    which = values.indices.to_numpy()
    accounts = np.bincount(which, minlength=len(values.dictionary))
    certain, doubtful = find_placeholders(values.dictionary, accounts, reading)
    shared.placeholders.append(Placeholders.of(values.dictionary, accounts, certain, doubtful))
    links = (size > 1) & ~certain[which]
    shared.counts.update(
        capped_values=len(over_cap),
        capped_rows=int(over_cap["rows"].to_numpy().sum()),
        shared_values=round(float((1 / size[links]).sum())),
    )
    if links.any():
        table = pa.table({"account": uses["account"].filter(links), "size": size[links].astype(np.int32)})
        write_parquet(table, path, use_dictionary=False, compression="lz4")
        shared.groups.append(GroupFile(path, int((size - 1).sum()) // 2))
    return shared


def _report_skipped(shared: SharedValues, columns: LinkColumns, cap: int, findings: Findings) -> None:
    counts, (title, id, value, _) = shared.counts, columns
    skipped = []
    if counts["capped_values"]:
        largest = ", ".join(
            f"{listed([text])} on {counted(rows, 'row')}" for text, rows in shared.over_cap[:3]
        )
        skipped.append(
            f"{counted(counts['capped_values'], 'value')} shared by more than the cap of "
            f"{cap:,} accounts ({largest})"
        )
    if counts["blank_rows"]:
        skipped.append(f"{counted(counts['blank_rows'], 'row')} whose {value!r} is blank or ignored")
    if counts["rows_without_id"]:
        skipped.append(f"{counted(counts['rows_without_id'], 'row')} whose {id!r} is blank")
    if skipped:
        findings.notice(f"{title}: skipped {'; '.join(skipped)}.")
    if not counts["shared_values"]:
        findings.notice(f"{title} links no accounts: no {value!r} is shared by 2 to {cap:,} of them.")
