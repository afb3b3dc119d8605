"""Decide how to read the edge table, and explain edges that match no node."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables import cells, headers
from sdcm_dask.tables.audit import Findings, run_reading
from sdcm_dask.tables.columns import counted, is_unnamed, listed, match
from sdcm_dask.tables.edges import EdgeRules
from sdcm_dask.tables.features import FeatureRule
from sdcm_dask.tables.ids import as_integers, plain_ids
from sdcm_dask.tables.index import NodeIndex
from sdcm_dask.tables.node_table import find_column, inexact_ids_message
from sdcm_dask.tables.number_format import NumberFormat
from sdcm_dask.tables.options import TableOptions, option
from sdcm_dask.tables.parquet import ParquetLayout
from sdcm_dask.tables.partitions import Partition
from sdcm_dask.tables.profiles import Profile, profile_columns
from sdcm_dask.tables.sources import Source

_SAMPLE_EDGES = 2000
_ROW_KEY = re.compile(
    r"(?i)((edge|link|row|record|transaction|txn)[ _.-]?)?(id|index|idx|key|no|number)|row|#"
)


def settle_header(
    source: Source, options: TableOptions, index: NodeIndex, tasks: Tasks, findings: Findings
) -> Source:
    """A first row that names a node is an edge, not a header."""
    first = source.layouts[0] if source.layouts else None
    if first is None or isinstance(first, ParquetLayout) or first.header is None:
        return source
    named = [name for name in (options.src, options.dst, options.weight) if name]
    if len(first.header) < 2 or headers.named(first.header, named) or headers.names_ends(first.header):
        return source
    if first.header[0] == "":  # Above row numbers.
        return source
    known = tasks.run_one("look-up-header", index.lookup, pa.array(first.header[:2])) >= 0
    if known.sum() == 1:
        findings.notice(
            f"{source.title} starts with {listed(first.header[:2])}, which was read as an edge, not as a "
            "header."
        )
    return source.without_header() if known.any() else source


def resolve_edge_columns(source: Source, options: TableOptions, findings: Findings) -> TableOptions | None:
    """Options that hold the real headers of the ends and the weight; None if the ends were not found."""
    src, dst, weight = (
        find_column(source, getattr(options, name), option(name), findings)
        for name in ("src", "dst", "weight")
    )
    if (options.src and not src) or (options.dst and not dst):
        return None
    free = [name for name in source.visible_columns if name not in (src, dst, weight)]
    if sum(not is_unnamed(name) for name in free) >= (not src) + (not dst):
        free = [name for name in free if not is_unnamed(name)]
    if len(free) < (not src) + (not dst):
        findings.refuse(
            f"{source.title} needs a column for each end of an edge, but has only "
            f"{listed(source.visible_columns)}. Cells may be separated by commas, semicolons, tabs, bars or "
            "spaces."
        )
        return None
    guessed = not src and not dst
    if guessed and len(free) > 2 and _ROW_KEY.fullmatch(free[0]) and not match("weight", free[2:3]):
        findings.refuse(
            f"{source.title} starts with the column {free[0]!r}, which may number its rows. Name the ends "
            f"with {option('src')} and {option('dst')}, out of {listed(free, 20)}."
        )
        return None
    src = src or free.pop(0)
    dst = dst or free.pop(0)
    if len({src, dst, weight}) < 3:
        findings.refuse(
            f"{option('src')}, {option('dst')} and {option('weight')} must name different columns."
        )
        return None
    likely = [name for name in source.visible_columns if headers.names_ends([name])]
    if guessed and len(likely) == 2 and set(likely) != {src, dst}:
        findings.refuse(
            f"{source.title} starts with the columns {src!r} and {dst!r}, but {likely[0]!r} and "
            f"{likely[1]!r} look like the ends of its edges. Name the ends with {option('src')} and "
            f"{option('dst')}."
        )
        return None
    if not options.weight and (unused := match("weight", free)):
        findings.notice(
            f"{source.title} has a column {unused!r} that is not used. For weighted edges, name it in "
            f"{option('weight')}."
        )
    return replace(options, src=src, dst=dst, weight=weight)


def edge_rules(
    source: Source, partitions: Sequence[Partition], options: TableOptions, tasks: Tasks, findings: Findings
) -> EdgeRules:
    assert options.src is not None and options.dst is not None
    weight = None
    if options.weight and partitions:
        profiles = profile_columns(tasks, partitions, [options.weight], options.na_values)
        numbers = NumberFormat(
            source, partitions, profiles, [options.src, options.dst], options, tasks, findings
        )
        with findings.collecting():
            decimal = numbers.weight_decimal(options.weight, sum(partition.rows for partition in partitions))
            weight = FeatureRule(options.weight, "weight", "number", decimal)
    return EdgeRules(options.src, options.dst, weight)


def judge_unknown_ends(
    tally: Profile,
    edges: tuple[Source, Sequence[Partition]],
    nodes: tuple[Source, Sequence[Partition]],
    options: TableOptions,
    index: NodeIndex,
    tasks: Tasks,
) -> None:
    """Refuse unknown ends that are too many, or that the user ruled out."""
    counts, source = tally.counts, edges[0]
    if counts["inexact"]:
        where = f"{source.title}, in {options.src!r} and {options.dst!r},"
        raise InputError(inexact_ids_message(where, counts["inexact"], tally.examples["inexact"]))
    if 2 * counts["unknown"] > counts["rows"]:
        hint = _better_columns(edges, nodes, options, index, tasks)
        if options.unknown != "add" or hint or not counts["known_ends"]:
            advice = f"Check {option('id')}, {option('src')} and {option('dst')}."
            if counts["known_ends"]:
                advice += f" If the node table lists only some nodes, pass {option('unknown')} add."
            raise InputError(
                f"{unknown_ends(tally, source, options)}: more than half of the edges match no node. "
                f"{hint or advice}"
            )
    if counts["unknown"] and options.unknown == "error":
        raise InputError(
            f"{unknown_ends(tally, source, options)}. Mend them, or pass {option('unknown')} drop or add."
        )


def unknown_ends(tally: Profile, source: Source, options: TableOptions) -> str:
    shown = [listed(tally.examples["stranger"], 3)] if tally.examples["stranger"] else []
    shown += [f"{tally.counts['blank']:,} with a blank end"] if tally.counts["blank"] else []
    return (
        f"{source.title} has {tally.counts['unknown']:,} of {counted(tally.counts['rows'], 'edge')} with an "
        f"end that is not in the node table's column {options.id!r} ({'; '.join(shown)})"
    )


def _better_columns(
    edges: tuple[Source, Sequence[Partition]],
    nodes: tuple[Source, Sequence[Partition]],
    options: TableOptions,
    index: NodeIndex,
    tasks: Tasks,
) -> str | None:
    """Say what would make the first edges match: other columns, or ids written another way."""
    names = tuple(edges[0].visible_columns[:50])
    ends = (options.src, options.dst)
    ((sample, shares),) = run_reading(
        tasks, "sample-edges", _sample_edges, edges[1][:1], names=names, ends=ends, index=index
    )
    good = sorted((name for name in shares if shares[name] > 0.75), key=lambda name: -shares[name])[:2]
    if len(good) == 2 and set(good) != set(ends):
        src, dst = sorted(good, key=names.index)
        return f"The edge columns {src!r} and {dst!r} would match: pass --src {src} --dst {dst} (src=, dst=)."
    if not len(sample):
        return None
    columns = (options.id, *[name for name in nodes[0].columns if name != options.id][:50])
    found = run_reading(tasks, "match-node-columns", _match_columns, nodes[1], names=columns, sample=sample)
    *exact, loose = np.any(found, axis=0).mean(axis=1)
    best = int(np.argmax(exact))
    if exact[best] > max(0.75, exact[0] + 0.2):
        name = columns[best] if columns[best] in nodes[0].visible_columns else "index"
        return f"The node column {name!r} would match: pass --id {name} (id={name!r})."
    if loose > max(0.75, exact[0] + 0.2):
        return (
            "The ids would match if leading zeros, thousands separators and letter case were ignored, but "
            "007 and 7 are different ids. Write them the same way in both tables."
        )
    return None


def _id_text(values: pa.ChunkedArray) -> pa.Array:
    try:
        plain = plain_ids(values)
    except InputError:
        return pa.nulls(len(values), pa.string())
    return pc.coalesce(as_integers(plain).cast(pa.string()), plain.cast(pa.string()))


def _sample_edges(
    partition: Partition, names: Sequence[str], ends: Sequence[str], index: NodeIndex
) -> tuple[pa.Array, dict[str, float]]:
    """Some distinct ends, and for each column the share of its distinct values that are nodes."""
    table = next(partition.read([*names, *ends])).slice(0, _SAMPLE_EDGES)
    values = {name: pc.unique(_id_text(table[name])).drop_null() for name in table.column_names}
    shares = {
        name: float((index.lookup(values[name]) >= 0).mean()) for name in names if len(values[name]) > 2
    }
    return pc.unique(pa.concat_arrays([values[name] for name in ends])), shares


def _match_columns(partition: Partition, names: Sequence[str], sample: pa.Array) -> np.ndarray:
    """Which of the sample each column holds; in a last row, which the first holds if written loosely."""

    def loosely(text: pa.Array) -> pa.Array:
        return pc.replace_substring_regex(pc.utf8_lower(text), r"^0+|[,.'\pZ]", "")

    found = np.zeros((len(names) + 1, len(sample)), bool)
    for table in partition.read(names):
        for i, name in enumerate(names):
            found[i] |= cells.mask(pc.is_in(sample, _id_text(table[name])))
        found[-1] |= cells.mask(pc.is_in(loosely(sample), loosely(_id_text(table[names[0]]))))
    return found
