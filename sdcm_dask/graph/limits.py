"""Refuse too many blocks or terms as early as the options, the header or the node table show them."""

from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import MAX_TERMS
from sdcm_dask.files.sources import open_source
from sdcm_dask.findings import Findings
from sdcm_dask.options import StoreOptions, TableOptions
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import Trained
from sdcm_dask.tables.node_table import read_nodes
from sdcm_dask.terms.encoding import Encoding, fit_encoding
from sdcm_dask.terms.statistics import MAX_LEVELS
from sdcm_dask.wording import counted, option

MAX_BLOCKS = 4096
"""The most blocks that may be asked for. Each block reads a list of all blocks, so the work grows as the square."""

_ABSURD_BLOCKS = 1_000_000  # Up to here, a number above that of the nodes means one block for each node.
_PLANNED_SPLINE_TERMS = 5  # What a column adds on average, since not all get splines.
_SAMPLE_ROWS = 2000


class TermCount(NamedTuple):
    """The terms after hops and splines: how many there are at `least`, and how many are `planned` for."""

    least: int
    planned: int


def require_few_blocks(blocks: int | None, nodes: int | None = None) -> None:
    """Refuse a number of blocks that is too large for so many nodes or, without `nodes`, for any graph."""
    if blocks and (blocks > _ABSURD_BLOCKS or min(blocks, nodes or 0) > MAX_BLOCKS):
        raise InputError(
            f"{option('blocks')} is {blocks:,}, and the limit is {MAX_BLOCKS:,}: every block has its own files and "
            "tasks, so more would only be slower. Leave it out to get as few as the memory allows."
        )


def count_terms(given: Encoding, layout: StoreOptions) -> TermCount:
    """Count the terms after hops and splines, and refuse if they are too many even without splines."""
    hops, columns = layout.neighbor_hops, len(given.terms)
    least = (columns + bool(hops)) * (1 + hops)
    if least > MAX_TERMS:
        raise InputError(
            f"The features make {counted(columns, 'term')}, which {option('neighbor_hops')} {hops} would turn into "
            f"{least:,} terms, and the limit is {MAX_TERMS:,}. List fewer columns in "
            f"{option('features')}, or use fewer hops."
        )
    may_expand = least - columns + len(given.columns) if layout.splines else 0
    return TermCount(least, min(least + _PLANNED_SPLINE_TERMS * may_expand, MAX_TERMS))


def check_before_edges(
    tasks: Tasks, nodes: Any, options: TableOptions, layout: StoreOptions, like: Trained | None, folder: str
) -> None:
    """Read the node table by itself if it may break a limit, so that a refusal does not wait for the edges.

    `like` is what training made of the features, when scoring. The terms are then the model's, and not counted.
    """
    try:
        table = None
        findings = Findings()
        encoding = None
        with suppress(InputError):  # The check of both tables reports it, with all the other problems.
            wide = like is None and _may_be_too_wide(tasks, nodes, options, layout, folder)
            if wide or (layout.blocks or 0) > MAX_BLOCKS:
                table = read_nodes(nodes, options, like, folder, tasks, findings)
            if table and wide and not findings.problems:
                parts = [part.path for part in table.numbering.parts]
                encoding = fit_encoding(tasks, parts, [rule.name for rule in table.rules.features])
        if table:
            require_few_blocks(layout.blocks, table.numbering.nodes)
        if encoding:
            count_terms(encoding, layout)
    finally:
        files.remove(folder)


def _may_be_too_wide(
    tasks: Tasks, nodes: Any, options: TableOptions, layout: StoreOptions, folder: str
) -> bool:
    """Judge generously, from the header and the first rows, whether hops make too many terms."""
    if not layout.neighbor_hops:
        return False
    if isinstance(nodes, pa.Table):
        nodes = nodes.slice(0, _SAMPLE_ROWS)
    elif hasattr(nodes, "npartitions"):
        nodes = nodes.partitions[0]
    elif hasattr(nodes, "iloc"):
        nodes = nodes.iloc[:_SAMPLE_ROWS]
    roles = [name for name in (options.id, options.label, options.sample_weight) if name]
    source = open_source(nodes, "node table", tasks, expected=[*roles, *(options.features or ())[:10]])
    if options.features is None:
        columns = list(set(source.visible_columns) - set(map(source.find, roles)))
    else:
        columns = [found for name in options.features if (found := source.find(name))]
    copies = 1 + layout.neighbor_hops
    if copies * (len(columns) * (MAX_LEVELS + 1) + 1) <= MAX_TERMS:
        return False
    if not (partitions := source.partitions(f"{folder}/sample", tasks, Findings())):
        return False
    sample = next(partitions[0].fragments[0].steps(columns), None)
    if sample is None:
        return False
    categorical, terms = set(map(source.find, options.categorical)), 1
    for name in columns:
        values = sample[name].slice(0, _SAMPLE_ROWS)
        numeric = pa.types.is_nested(values.type) or (name not in categorical and _holds_numbers(values))
        levels = 1 if numeric else min(len(values.unique()), MAX_LEVELS)
        terms += 1 + levels
    return copies * terms > MAX_TERMS


def _holds_numbers(values: pa.ChunkedArray) -> bool:
    """Whether a column is anything but words."""
    if pa.types.is_dictionary(values.type):
        return False
    if values.type not in (pa.string(), pa.large_string()):
        return True
    try:
        values.filter(pc.not_equal(values, "")).cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    return True
