"""From groups of accounts to an edge table: expand each group into pairs, then add up each pair's weights."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.linking.shared_values import GroupFile, LinkKind
from sdcm_dask.runtime.formats.parquet import part_name, read_parquet, write_parquet
from sdcm_dask.runtime.memory import require_disk
from sdcm_dask.runtime.shuffle import read_bucket, write_buckets
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import id_keys

MOST_KINDS = 32
BATCH_PAIRS = 500_000
_DISK_BYTES_PER_PAIR = 48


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
    prefixes = [f"{scratch}/pairs/{k}" for k in range(len(jobs))]
    shared = {"id_type": id_type, "buckets": buckets, "batch": BATCH_PAIRS}
    written = tasks.run("expand-pairs", _expand, *zip(*jobs, strict=True), prefixes, **shared)
    shuffle_paths = [path for paths in written for path in paths]
    targets = [f"{folder}/{part_name(k)}" for k in range(buckets)]
    names = tuple(kind.name for kind in kinds)
    return sum(
        tasks.run("merge-pairs", _merge, range(buckets), targets, shuffle_paths=shuffle_paths, names=names)
    )


def _expand(
    groups: GroupFile, kind: int, weight: float, prefix: str, id_type: pa.DataType, buckets: int, batch: int
) -> list[str]:
    """Pair each account with the later ones of its group, about `batch` pairs at a time."""
    table = read_parquet(groups.path)
    account, size = cells.flat(table["account"]).cast(id_type), table["size"].to_numpy()
    key, rank = id_keys(account).high, pc.rank(account, tiebreaker="dense").to_numpy()
    later = _later_in_group(size)
    done = np.cumsum(later) - later
    cuts = np.unique(np.searchsorted(done, np.arange(0, groups.pairs, batch)))
    paths = []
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
        bucket = ((key[src] ^ key[dst]) % np.uint64(buckets)).astype(np.int64)  # Spreads a hub's edges too.
        paths.append(f"{prefix}-{start}")
        write_buckets(pa.table(pairs), bucket, buckets, paths[-1])
    return paths


def _later_in_group(size: np.ndarray) -> np.ndarray:
    """Count the rows after each row in its group. `size` is each row's group size; groups are contiguous."""
    rows = np.arange(len(size))
    run_start = np.maximum.accumulate(np.where(np.diff(size, prepend=0) != 0, rows, 0))
    return size - 1 - (rows - run_start) % size


def _merge(bucket: int, path: str, shuffle_paths: list[str], names: tuple[str, ...]) -> int:
    """Sum the weights of each pair in a bucket, write the edges to `path`, and return their number."""
    pairs = read_bucket(shuffle_paths, bucket)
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
    write_parquet(edges, path, use_dictionary=["kinds"])
    return len(edges)
