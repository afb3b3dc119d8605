"""Link accounts in pairs: group them by value, expand each group into pairs, and add up each pair's weights."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import id_keys
from sdcm_dask.findings import Findings
from sdcm_dask.graph.links.link_source import (
    ROW_COUNTS,
    Placeholders,
    read_link_table,
    report_placeholders,
    split_at_cap,
)
from sdcm_dask.graph.links.link_tables import LinkReading, LinkTable
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import part_name, read_parquet, write_parquet
from sdcm_dask.runtime.memory import require_disk
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import counted, listed

MOST_KINDS = 32
BATCH_PAIRS = 500_000
_DISK_BYTES_PER_PAIR = 48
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


class SharedValues(NamedTuple):
    """The groups of accounts in one link table or one of its buckets, and the largest values over the cap."""

    groups: list[GroupFile]
    counts: Counter[str]
    over_cap: list[tuple[str, int]]

    def report(self) -> dict[str, Any]:
        names = (*ROW_COUNTS, "shared_values", "capped_values", "capped_rows")
        return {name: self.counts[name] for name in names} | {"most_shared": dict(self.over_cap)}


def read_shared_values(tasks: Tasks, kind: LinkKind, folder: str, findings: Findings) -> SharedValues:
    """Group a link table by value, in files under `folder`. What is skipped goes into `findings`."""
    read = read_link_table(tasks, kind.name, kind.link, "", folder, findings, cap=kind.cap)
    found = tasks.run(
        "group-values", _group, read.buckets, folder=folder, cap=kind.cap, reading=read.columns.reading
    )
    files.remove(f"{folder}/spread")
    report_placeholders([placeholders for _, placeholders in found], kind.name, read.columns, findings)
    counts = sum((part.counts for part, _ in found), read.counts)
    over_cap = sorted((one for part, _ in found for one in part.over_cap), key=lambda one: (-one[1], one[0]))
    capped = []
    if over_cap:
        largest = ", ".join(f"{listed([text])} on {counted(rows, 'row')}" for text, rows in over_cap[:3])
        values = counted(counts["capped_values"], "value")
        capped.append(f"{values} shared by more than the cap of {kind.cap:,} accounts ({largest})")
    read.report_skipped(findings, *capped)
    if not counts["shared_values"]:
        title, _, value, _ = read.columns
        findings.notice(f"{title} links no accounts: no {value!r} is shared by 2 to {kind.cap:,} of them.")
    return SharedValues([group for part, _ in found for group in part.groups], counts, over_cap[:_SHOWN])


def _group(bucket: Bucket, folder: str, cap: int, reading: LinkReading) -> tuple[SharedValues, Placeholders]:
    """Write the groups of 2 to `cap` accounts in one bucket, and count the values over the cap."""
    if not len(uses := bucket.read()):
        return SharedValues([], Counter(), []), Placeholders({}, {})
    uses, size, over_cap = split_at_cap(uses, cap)
    values = pc.dictionary_encode(cells.flat(uses["value"]))
    which = values.indices.to_numpy()
    accounts = np.bincount(which, minlength=len(values.dictionary))
    placeholders, certain = Placeholders.among(values.dictionary, accounts, reading)
    links = (size > 1) & ~certain[which]
    counts = Counter(
        capped_values=len(over_cap),
        capped_rows=int(over_cap["rows"].to_numpy().sum()),
        shared_values=round(float((1 / size[links]).sum())),
    )
    groups = []
    if links.any():
        groups.append(
            GroupFile(f"{folder}/groups-{bucket.number}.parquet", int((size[links] - 1).sum()) // 2)
        )
        table = pa.table({"account": uses["account"].filter(links), "size": size[links].astype(np.int32)})
        write_parquet(table, groups[0].path, use_dictionary=False, compression="lz4")
    largest = over_cap.sort_by([("rows", "descending"), ("value", "ascending")]).slice(0, _SHOWN).to_pydict()
    return SharedValues(
        groups, counts, list(zip(largest["value"], largest["rows"], strict=True))
    ), placeholders


def write_edges(
    tasks: Tasks,
    kinds: Sequence[LinkKind],
    groups: Sequence[Sequence[GroupFile]],
    id_type: pa.DataType,
    scratch: str,
    folder: str,
) -> int:
    """Write `src`, `dst`, `weight` and `kinds` as Parquet parts in `folder`, and count the edges."""
    jobs = [
        (part, number, kind.weight)
        for number, (kind, parts) in enumerate(zip(kinds, groups, strict=True))
        for part in parts
        if kind.weight > 0
    ]
    if not jobs:
        schema = pa.schema({"src": id_type, "dst": id_type, "weight": pa.float64(), "kinds": pa.string()})
        write_parquet(schema.empty_table(), f"{folder}/{part_name(0)}")
        return 0
    pairs = sum(part.pairs for part, _, _ in jobs)
    require_disk(folder, pairs * _DISK_BYTES_PER_PAIR)
    buckets = math.ceil(pairs / BATCH_PAIRS)
    shared = {"id_type": id_type, "batch": BATCH_PAIRS}
    expanded = shuffle_by(
        tasks, "expand-pairs", _expand, buckets, scratch, *zip(*jobs, strict=True), **shared
    )
    names = tuple(kind.name for kind in kinds)
    return sum(tasks.run("merge-pairs", _merge, expanded.buckets, folder=folder, names=names))


def _expand(
    out: Buckets, groups: GroupFile, kind: int, weight: float, id_type: pa.DataType, batch: int
) -> None:
    """Pair each account with the later ones of its group, about `batch` pairs at a time."""
    table = read_parquet(groups.path)
    account, size = cells.flat(table["account"]).cast(id_type), table["size"].to_numpy()
    key, rank = id_keys(account).high, pc.rank(account, tiebreaker="dense").to_numpy()
    later = _later_in_group(size)
    done = np.cumsum(later) - later
    cuts = np.unique(np.searchsorted(done, np.arange(0, groups.pairs, batch)))
    for start, stop in zip(cuts, [*cuts[1:], len(size)], strict=True):
        one = np.repeat(np.arange(start, stop), later[start:stop])
        other = one + 1 + np.arange(len(one)) - (done[one] - done[start])
        swapped = rank[one] > rank[other]
        src, dst = np.where(swapped, other, one), np.where(swapped, one, other)
        pairs = {
            "src": account.take(src),
            "dst": account.take(dst),
            "weight": weight / np.log2(size[one]),
            "kind": np.full(len(one), kind, np.uint8),
        }
        bucket = ((key[src] ^ key[dst]) % np.uint64(out.count)).astype(np.int64)  # Spreads a hub's edges too.
        out.write(pa.table(pairs), bucket)


def _later_in_group(size: np.ndarray) -> np.ndarray:
    """Count the rows after each row in its group. `size` is each row's group size; groups are contiguous."""
    rows = np.arange(len(size))
    run_start = np.maximum.accumulate(np.where(np.diff(size, prepend=0) != 0, rows, 0))
    return size - 1 - (rows - run_start) % size


def _merge(bucket: Bucket, folder: str, names: tuple[str, ...]) -> int:
    """Sum the weights of each pair in a bucket, write the edges, and return their number."""
    pairs = bucket.read()
    src, dst = (pc.rank(cells.flat(pairs[end]), tiebreaker="dense").to_numpy() for end in ("src", "dst"))
    key, weight = src << np.uint64(32) | dst, pairs["weight"].to_numpy()
    order = np.lexsort((weight, key))  # With weights in order, a sum does not depend on the input's order.
    starts = np.flatnonzero(np.diff(key[order], prepend=np.uint64(0)))
    bits = np.bitwise_or.reduceat(1 << pairs["kind"].to_numpy()[order].astype(np.int64), starts)
    masks, which = np.unique(bits, return_inverse=True)
    words = ["+".join(name for k, name in enumerate(names) if mask >> k & 1) for mask in masks.tolist()]
    edges = pairs.select(["src", "dst"]).take(order[starts])
    edges = edges.append_column("weight", pa.array(np.add.reduceat(weight[order], starts)))
    edges = edges.append_column("kinds", pa.array(words, pa.string()).take(which))
    write_parquet(edges, f"{folder}/{part_name(bucket.number)}", use_dictionary=["kinds"])
    return len(edges)
