"""Report edges with an end that is not in the node table, and suggest the cause."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.networks.sample import id_text
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.profiles import Profile
from sdcm_dask.tables.node_columns import inexact_ids_message
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.wording import counted, flag, listed, option

_SAMPLE_EDGES = 2000


def check_unknown_ends(
    stats: Profile,
    edges: tuple[Source, Sequence[Partition]],
    nodes: tuple[Source, Sequence[Partition]],
    options: TableOptions,
    index: NodeIndex,
    tasks: Tasks,
) -> None:
    """Raise `InputError` if unknown ends are rounded floats, affect most edges, or are ruled out."""
    counts, source = stats.counts, edges[0]
    if counts["inexact"]:
        where = f"{source.title}, in {options.src!r} and {options.dst!r},"
        raise InputError(inexact_ids_message(where, counts["inexact"], stats.examples["inexact"]))
    if 2 * counts["unknown"] > counts["rows"]:
        hint = _suggest_columns(edges, nodes, options, index, tasks)
        if options.unknown != "add" or hint or not counts["known_ends"]:
            advice = f"Check {option('id')}, {option('src')} and {option('dst')}."
            if counts["known_ends"]:
                advice += f" If the node table lists only some nodes, pass {option('unknown')} add."
            raise InputError(
                f"{describe_unknown_ends(stats, source, options)}: more than half of the edges match no node. "
                f"{hint or advice}"
            )
    if counts["unknown"] and options.unknown == "error":
        raise InputError(
            f"{describe_unknown_ends(stats, source, options)}. Mend them, or pass {option('unknown')} drop or add."
        )


def describe_unknown_ends(stats: Profile, source: Source, options: TableOptions) -> str:
    """Say how many edges have an unknown end, with examples, as the start of a message."""
    shown = [listed(stats.examples["unknown_id"], 3)] if stats.examples["unknown_id"] else []
    shown += [f"{stats.counts['blank']:,} with a blank end"] if stats.counts["blank"] else []
    return (
        f"{source.title} has {stats.counts['unknown']:,} of {counted(stats.counts['rows'], 'edge')} with an "
        f"end that is not in the node table's column {options.id!r} ({'; '.join(shown)})"
    )


def _suggest_columns(
    edges: tuple[Source, Sequence[Partition]],
    nodes: tuple[Source, Sequence[Partition]],
    options: TableOptions,
    index: NodeIndex,
    tasks: Tasks,
) -> str | None:
    """Return a hint if other columns, or ids written another way, would make the first edges match."""
    names = tuple(edges[0].visible_columns[:50])
    ends = (options.src, options.dst)
    ((sample, shares),) = tasks.run_reading(
        "sample-edges", _sample_edges, edges[1][:1], names=names, ends=ends, index=index
    )
    good = sorted((name for name in shares if shares[name] > 0.75), key=lambda name: -shares[name])[:2]
    if len(good) == 2 and set(good) != set(ends):
        src, dst = sorted(good, key=names.index)
        return (
            f"The edge columns {src!r} and {dst!r} would match: pass {flag('src')} {src} {flag('dst')} {dst}."
        )
    if not len(sample):
        return None
    columns = (options.id, *[name for name in nodes[0].columns if name != options.id][:50])
    found = tasks.run_reading("match-node-columns", _match_columns, nodes[1], names=columns, sample=sample)
    *exact, loose = np.any(found, axis=0).mean(axis=1)
    best = int(np.argmax(exact))
    if exact[best] > max(0.75, exact[0] + 0.2):
        name = columns[best] if columns[best] in nodes[0].visible_columns else "index"
        return f"The node column {name!r} would match: pass {option('id', name)}."
    if loose > max(0.75, exact[0] + 0.2):
        return (
            "The ids would match if leading zeros, thousands separators and letter case were ignored, but "
            "007 and 7 are different ids. Write them the same way in both tables."
        )
    return None


def _sample_edges(
    partition: Partition, names: Sequence[str], ends: Sequence[str], index: NodeIndex
) -> tuple[pa.Array, dict[str, float]]:
    """Return the distinct ends of the first edges, and each column's share of distinct values that are nodes."""
    table = next(partition.read([*names, *ends])).slice(0, _SAMPLE_EDGES)
    values = {name: pc.unique(id_text(table[name])).drop_null() for name in table.column_names}
    shares = {
        name: float((index.lookup(values[name]) >= 0).mean()) for name in names if len(values[name]) > 2
    }
    return pc.unique(pa.concat_arrays([values[name] for name in ends])), shares


def _match_columns(partition: Partition, names: Sequence[str], sample: pa.Array) -> np.ndarray:
    """Return a boolean matrix that says which ids of `sample` occur in each column of `names`.

    An extra last row repeats the first column, ignoring case, leading zeros and thousands separators.
    """

    def loosely(text: pa.Array) -> pa.Array:
        return pc.replace_substring_regex(pc.utf8_lower(text), r"^0+|[,.'\pZ]", "")

    found = np.zeros((len(names) + 1, len(sample)), bool)
    for table in partition.read(names):
        for i, name in enumerate(names):
            found[i] |= cells.mask(pc.is_in(sample, id_text(table[name])))
        found[-1] |= cells.mask(pc.is_in(loosely(sample), loosely(id_text(table[names[0]]))))
    return found
