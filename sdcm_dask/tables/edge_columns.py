"""Decide how to read the edge table."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.columns import is_unnamed, listed, match
from sdcm_dask.tables.edge_matching import EdgeRules
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.infer.profiles import profile_columns
from sdcm_dask.tables.node_columns import find_column
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.tables.options import TableOptions, option
from sdcm_dask.tables.read import headers
from sdcm_dask.tables.read.parquet import ParquetLayout
from sdcm_dask.tables.read.partitions import Partition
from sdcm_dask.tables.read.sources import Source

_ROW_KEY = re.compile(
    r"(?i)((edge|link|row|record|transaction|txn)[ _.-]?)?(id|index|idx|key|no|number)|row|#"
)


def detect_missing_header(
    source: Source, options: TableOptions, index: NodeIndex, tasks: Tasks, findings: Findings
) -> Source:
    """Return the source with its first row read as an edge, if that row holds a node's id."""
    first = source.layouts[0] if source.layouts else None
    if first is None or isinstance(first, ParquetLayout) or first.header is None:
        return source
    named = [name for name in (options.src, options.dst, options.weight) if name]
    header = first.header
    if len(header) < 2 or headers.count_expected(header, named) or headers.has_end_names(header):
        return source
    if header[0] == "":  # A blank first header stands above row numbers.
        return source
    known = tasks.run_one("look-up-header", index.lookup, pa.array(header[:2])) >= 0
    if known.sum() == 1:
        findings.notice(
            f"{source.title} starts with {listed(header[:2])}, which was read as an edge, not as a header."
        )
    return source.without_header() if known.any() else source


def resolve_edge_columns(source: Source, options: TableOptions, findings: Findings) -> TableOptions | None:
    """Return the options with `src`, `dst` and `weight` set to the table's own headers.

    Ends that the user did not name are the first unused columns. Returns None, with the error recorded in
    `findings`, if a named end does not exist. Raises `InputError` if the ends cannot be chosen safely.
    """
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
        raise InputError(
            f"{source.title} needs a column for each end of an edge, but has only "
            f"{listed(source.visible_columns)}. Cells may be separated by commas, semicolons, tabs, bars or "
            "spaces."
        )
    guessed = not src and not dst
    if guessed and len(free) > 2 and _ROW_KEY.fullmatch(free[0]) and not match("weight", free[2:3]):
        raise InputError(
            f"{source.title} starts with the column {free[0]!r}, which may number its rows. Name the ends "
            f"with {option('src')} and {option('dst')}, out of {listed(free, 20)}."
        )
    src = src or free.pop(0)
    dst = dst or free.pop(0)
    if len({src, dst, weight}) < 3:
        raise InputError(
            f"{option('src')}, {option('dst')} and {option('weight')} must name different columns."
        )
    likely = [name for name in source.visible_columns if headers.has_end_names([name])]
    if guessed and len(likely) == 2 and set(likely) != {src, dst}:
        raise InputError(
            f"{source.title} starts with the columns {src!r} and {dst!r}, but {likely[0]!r} and "
            f"{likely[1]!r} look like the ends of its edges. Name the ends with {option('src')} and "
            f"{option('dst')}."
        )
    if not options.weight and (unused := match("weight", free)):
        findings.notice(
            f"{source.title} has a column {unused!r} that is not used. For weighted edges, name it in "
            f"{option('weight')}."
        )
    return replace(options, src=src, dst=dst, weight=weight)


def edge_rules(
    source: Source,
    partitions: Sequence[Partition],
    options: TableOptions,
    earlier: str | None,
    tasks: Tasks,
    findings: Findings,
) -> EdgeRules:
    """Check the weight column, if there is one, and return the rules for reading the edges.

    `earlier` is the decimal mark that the weights had in training.
    """
    assert options.src is not None and options.dst is not None
    weight = None
    if options.weight and partitions:
        profiles = profile_columns(tasks, partitions, [options.weight], options.missing_words)
        table = ProfiledTable(
            source, partitions, profiles, [options.src, options.dst], options, tasks, findings
        )
        with findings.collecting():
            decimal = table.weight_decimal(
                options.weight, sum(partition.rows for partition in partitions), earlier
            )
            weight = FeatureRule(options.weight, "weight", Spelling("number", decimal))
    return EdgeRules(options.src, options.dst, weight)
