"""Turn the ends of edges into node numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import ID, MAX_KINDS
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import as_integers, inexact_ids, plain_ids
from sdcm_dask.files.partitions import Fragment, Partition, write_fragment
from sdcm_dask.networks.edge_ends import EndsFile, write_edges
from sdcm_dask.options import MissingWords
from sdcm_dask.runtime.formats.parquet import write_plain
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.infer.profiles import Profile
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.tables.time.period_order import period_text


class EdgePart(NamedTuple):
    """Both ends of some edges of one `kind`, which is None if the table has no column for that."""

    ends: EndsFile
    kind: str | None

    @property
    def rows(self) -> int:
        return self.ends.ends // 2


@dataclass(frozen=True)
class EdgeRules:
    """The columns that hold an edge's ends and kind, and how to parse its weight."""

    src: str
    dst: str
    weight: FeatureRule | None
    kind: str | None
    period: str | None = None
    directed: bool = False


@dataclass
class MatchedEdges:
    """The files of edges whose ends are both nodes, and statistics on the rows that were dropped."""

    parts: list[EdgePart] = field(default_factory=list)
    ties: list[str] = field(default_factory=list)
    """Of edges with directions or periods: Parquet files with `src`, `dst` and any `weight`, `kind` and `period`."""
    stats: Profile = field(default_factory=Profile)
    """Counts edges (`rows`, `unknown`, `blank`, `self_loops`, `zero_weight`, `no_kind`) and ends (`known_ends`,
    `unknown_id`, `unknown_text_id`, `inexact`)."""
    unknown_ids: list[Fragment] = field(default_factory=list)
    """Files of the ids that are not nodes, if they were asked for."""


def match_edges(
    tasks: Tasks,
    partitions: Sequence[Partition],
    rules: EdgeRules,
    index: NodeIndex,
    folder: str,
    *,
    keep_unknown: bool,
) -> MatchedEdges:
    """Look up both ends of every edge in `index`, and write the edges as node numbers under `folder`.

    Self-loops, zero weights and edges with an unknown end are counted and dropped. With `keep_unknown`,
    the ids that are not nodes are written to files too.
    """
    prefixes = [f"{folder}/part-{i}" for i in range(len(partitions))]
    total = MatchedEdges()
    shared = {"rules": rules, "index": index, "keep_unknown": keep_unknown}
    for result in tasks.run_reading("map-edges", _match_partition, partitions, prefixes, **shared):
        total.parts += result.parts
        total.ties += result.ties
        total.unknown_ids += result.unknown_ids
        total.stats.add(result.stats)
    return total


def _match_partition(
    partition: Partition, prefix: str, rules: EdgeRules, index: NodeIndex, keep_unknown: bool
) -> MatchedEdges:
    result = MatchedEdges()
    counts = result.stats.counts
    names = [
        rules.src,
        rules.dst,
        *([rules.weight.column] if rules.weight else []),
        *filter(None, [rules.kind, rules.period]),
    ]
    for number, table in enumerate(partition.read(names)):
        ends = [plain_ids(table[name]) for name in names[:2]]
        src, dst = _look_up_both(index, ends)
        keep = (src >= 0) & (dst >= 0)
        counts["rows"] += table.num_rows
        counts["known_ends"] += int((src >= 0).sum() + (dst >= 0).sum())
        if not keep.all():
            counts["unknown"] += int((~keep).sum())
            counts["blank"] += pc.or_(ends[0].is_null(), ends[1].is_null()).true_count
            for side, numbers in enumerate((src, dst)):
                unknown = pa.array(numbers < 0)
                ids = ends[side].filter(unknown)
                result.stats.record(
                    "inexact", inexact_ids(cells.flat(table[names[side]]).filter(unknown), ids)
                )
                result.stats.record("unknown_id", ids.drop_null())
                if keep_unknown and len(ids := pc.unique(ids).drop_null()):
                    result.unknown_ids.append(
                        _write_unknown_ids(ids, f"{prefix}-{number}-{side}.ids", result.stats)
                    )
        loops = keep & (src == dst)
        counts["self_loops"] += int(loops.sum())
        keep &= ~loops
        columns = {"src": src, "dst": dst}
        if rules.weight:
            columns["weight"] = rules.weight.apply(cells.flat(table[names[2]]), MissingWords()).to_numpy()
            zero = keep & (columns["weight"] == 0)
            counts["zero_weight"] += int(zero.sum())
            keep &= ~zero
        if rules.kind:
            columns["kind"] = kinds = _kind_names(table[rules.kind], rules.kind)
            counts["no_kind"] += int((keep & cells.mask(kinds.is_null())).sum())
        if rules.period:
            columns["period"] = period_text(_kind_names(table[rules.period], rules.period))
        if keep.any():
            kept = pa.table(columns) if keep.all() else pa.table(columns).filter(keep)
            result.parts += _write_kinds(kept, index.nodes, f"{prefix}-{number}")
            if rules.directed or rules.period:
                result.ties.append(f"{prefix}-{number}.parquet")
                write_plain(kept, result.ties[-1], nullable=False)
    return result


def _look_up_both(index: NodeIndex, ends: list[pa.Array]) -> list[np.ndarray]:
    """In one reading of the index, if both columns have one type."""
    if ends[0].type != ends[1].type:
        return list(map(index.lookup, ends))
    return np.split(index.lookup(pa.concat_arrays(ends)), 2)


def _write_kinds(edges: pa.Table, nodes: int, prefix: str) -> list[EdgePart]:
    """A file for each kind. Blank kinds and too many kinds are refused later, and need not all be written."""
    by_kind: dict[str | None, pa.Table] = {None: edges}
    if "kind" in edges.column_names:
        kinds = pc.unique(edges["kind"]).drop_null().slice(0, MAX_KINDS + 1).to_pylist()
        by_kind = {kind: edges.filter(pc.equal(edges["kind"], kind)) for kind in kinds}
    parts = []
    for number, (kind, own) in enumerate(by_kind.items()):
        weights = own["weight"].to_numpy() if "weight" in own.column_names else None
        ends = write_edges(
            own["src"].to_numpy(), own["dst"].to_numpy(), weights, nodes, f"{prefix}-{number}.ends"
        )
        parts.append(EdgePart(ends, kind))
    return parts


def _kind_names(values: pa.ChunkedArray, column: str) -> pa.Array:
    """The cells as text, with null for a blank."""
    plain = cells.flat(values)
    if pa.types.is_nested(plain.type):
        raise InputError(
            f"The edge table, column {column!r}, has the type {plain.type}. Store the kinds as text."
        )
    text = pc.utf8_trim_whitespace(plain.cast(pa.string()))
    blank = pc.equal(text, "nan" if pa.types.is_floating(plain.type) else "")
    return cells.to_nfc(cells.blank_out(text, blank))


def _write_unknown_ids(ids: pa.Array, path: str, stats: Profile) -> Fragment:
    """Write ids that are not nodes to `path`, and record in `stats` what an id type needs to hold them."""
    integers = as_integers(ids)
    stats.counts["unknown_text_id"] += integers.null_count
    if integers.null_count < len(ids):
        extent = pc.min_max(integers).as_py()
        stats.least = min(stats.least, extent["min"])
        stats.most = max(stats.most, extent["max"])
    return write_fragment(pa.table({ID: pc.coalesce(integers.cast(ids.type), ids)}), path)
