"""The ties of a graph whose edges have directions or periods: who names whom, and when.

The adjacency pools both, as the models with offsets need. `PeerEffects` reads these files instead.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.graph.check import CheckedTables
from sdcm_dask.graph.partition.placement import Placement
from sdcm_dask.graph.store import BlockInfo, write_part
from sdcm_dask.runtime.formats.parquet import parquet_schema, read_parquet
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import counted, option

_KEYS = ["period", "row", "neighbor"]


def has_periods(checked: CheckedTables) -> bool:
    return bool(checked.tie_files) and "period" in parquet_schema(checked.tie_files[0]).names


def require_directions(checked: CheckedTables) -> None:
    if checked.options.directed and not checked.edge_parts:
        raise InputError(
            f"{option('directed')} needs an edge table, from `src` to `dst`. Give one, or leave it out."
        )


def write_ties(
    tasks: Tasks, edges: list[str], placement: Placement, blocks: Sequence[BlockInfo], store: str
) -> tuple[int, list[str]]:
    """Returns the number of edges without a period, and the files' digests."""
    routed = shuffle_by(
        tasks, "route-ties", _route, len(blocks), f"{store}/scratch", edges, placement=placement
    )
    return sum(routed.results), tasks.run("write-ties", _write_block, routed.buckets, blocks, store=store)


def undated_notice(count: int, column: str | None) -> str:
    return (
        f"The edge table, column {column!r}, is blank for {counted(count, 'edge')}. For peer effects they count in "
        "no period: give each a row for every period in which it held."
    )


def _route(out: Buckets, path: str, placement: Placement) -> int:
    edges = read_parquet(path)
    src, dst = (placement.position.at(edges[name].to_numpy()) for name in ("src", "dst"))
    weighted, nothing = "weight" in edges.column_names, np.zeros(len(edges))
    weight = edges["weight"].to_numpy().astype(np.float64) if weighted else nothing + 1
    period = edges["period"] if "period" in edges.column_names else pa.repeat("", len(edges))
    for row, neighbor, names, named_by in ((src, dst, weight, nothing), (dst, src, nothing, weight)):
        table = pa.table([period, row, neighbor, names, named_by], [*_KEYS, "names", "named_by"])
        out.write(table.append_column("weighted", pa.repeat(weighted, len(table))), placement.block_of(row))
    return int(period.null_count)


def _write_block(routed: Bucket, info: BlockInfo, store: str) -> str:
    """Repeats in one direction add up if the edges have weights, and else count once."""
    ends = routed.read().drop_null().sort_by([(name, "ascending") for name in (*_KEYS, "names", "named_by")])
    merge = "sum" if pc.any(ends["weighted"]).as_py() else "max"
    merged = ends.group_by(_KEYS, use_threads=False).aggregate([("names", merge), ("named_by", merge)])
    merged = merged.sort_by([(name, "ascending") for name in _KEYS])
    table = {"period": merged["period"], "row": pc.subtract(merged["row"], info.start).cast(pa.int32())}
    table["neighbor"] = merged["neighbor"].cast(pa.int32())
    table |= {name: merged[f"{name}_{merge}"] for name in ("names", "named_by")}
    return write_part(pa.table(table), store, "ties", routed.number)
