"""Tables and graphs held in memory, copied to scratch space so that tasks read them like any file."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import dask
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import header_names, match
from sdcm_dask.files.parquet import UNNAMED_INDEX, with_index
from sdcm_dask.files.parse.ids import arrow_ids, plain_ids
from sdcm_dask.files.partitions import Fragment, partition_rows, without_dictionaries, write_fragment
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.wording import listed, option

GRAPH_ENDS = ("__src__", "__dst__")


def _libraries(data: Any) -> set[str]:
    return {base.__module__.partition(".")[0] for base in type(data).__mro__}


def is_graph(data: Any) -> bool:
    return bool(_libraries(data) & {"networkx", "igraph"})


def as_frame(data: Any) -> Any:
    """Return the data as a pandas or Dask frame or an Arrow table, or None if it is not a table."""
    if _libraries(data) & {"pandas", "dask", "dask_expr"}:
        return data if getattr(data, "ndim", 0) == 2 and hasattr(data, "columns") else None
    return pa.table(data) if hasattr(data, "__arrow_c_stream__") else None


def frame_columns(frame: Any) -> list[str]:
    """Return a frame's column names, including the levels of a pandas index."""
    if isinstance(frame, pa.Table):
        return header_names(frame.column_names)
    return [name for name, _ in _columns(frame._meta if dask.is_dask_collection(frame) else frame)]


def stage_frame(frame: Any, prefix: str) -> list[Fragment]:
    """Copy a frame to Parquet files whose paths start with `prefix`."""
    if dask.is_dask_collection(frame):
        write = dask.delayed(_write, pure=False)
        names = frame_columns(frame)
        jobs = [write(part, f"{prefix}-{i}", names) for i, part in enumerate(frame.to_delayed())]
        return [fragment for fragments in dask.compute(*jobs) for fragment in fragments]
    return _write(frame, prefix, frame_columns(frame))


def graph_tables(
    graph: Any, options: TableOptions, findings: Findings
) -> tuple[pa.Table, pa.Table, TableOptions]:
    """A graph's node and edge tables, and options that name their id and end columns.

    The id is the node attribute that `options.id` names; else networkx's node, or igraph's name or index.
    """
    if options.src or options.dst:
        raise InputError(f"A graph knows its edges' ends: leave out {option('src')} and {option('dst')}.")
    if options.directed and not graph.is_directed():
        raise InputError(
            f"This graph has no directions. Give a directed one, or leave out {option('directed')}."
        )
    if "igraph" in _libraries(graph):
        attributes = {name: graph.vs[name] for name in graph.vs.attributes()}
        edge_attributes = {name: graph.es[name] for name in graph.es.attributes()}
        ends = list(zip(*graph.get_edgelist(), strict=True)) or [(), ()]
        named = match(options.id or "id", list(attributes))
        keys = attributes.pop("name") if "name" in attributes and not named else range(graph.vcount())
    else:
        keys = list(graph)
        position = {key: i for i, key in enumerate(keys)}
        attributes = attribute_columns([data for _, data in graph.nodes(data=True)])
        edge_attributes = attribute_columns([data for *_, data in graph.edges(data=True)])
        ends = [tuple(position[edge[side]] for edge in graph.edges()) for side in (0, 1)]
        named = match(options.id or "id", list(attributes))
    name = named or options.id or "id"
    ids = arrow_ids(attributes.pop(named) if named else keys)
    if not named and name != "id":
        findings.notice(f"The graph has no node attribute {name!r}, so its nodes' own names are the ids.")
    found = pc.value_counts(plain_ids(ids).drop_null())
    if shared := found.field("values").filter(pc.greater(found.field("counts"), 1))[:6].to_pylist():
        raise InputError(
            f"The graph has more than one node with the same id ({listed(shared)}). Give each node its own, "
            f"or name another attribute with {option('id')}."
        )
    nodes = pa.table({name: ids, **{key: cell_array(values) for key, values in attributes.items()}})
    edges = {end: ids.take(pa.array(rows, pa.int64())) for end, rows in zip(GRAPH_ENDS, ends, strict=True)}
    edges |= {key: cell_array(values) for key, values in edge_attributes.items()}
    if options.weight and not len(ends[0]):
        edges[options.weight] = pa.array([], pa.float64())
    return nodes, pa.table(edges), replace(options, id=name)


def attribute_columns(records: Sequence[dict[Any, Any]]) -> dict[str, list[Any]]:
    """Turn the attributes of each node or edge into columns, with None where one is absent."""
    names = dict.fromkeys(name for record in records for name in record)
    return {str(name): [record.get(name) for record in records] for name in names}


def _columns(frame: Any) -> list[tuple[str, Any]]:
    """A pandas frame's columns and the levels of its index."""
    names = header_names(frame.columns)
    columns = [(name, frame.iloc[:, i]) for i, name in enumerate(names)]
    levels = [
        (UNNAMED_INDEX.replace("0", str(i)) if name is None else str(name), frame.index.get_level_values(i))
        for i, name in enumerate(frame.index.names)
        if str(name) not in names
    ]
    values = dict(columns + levels)
    return [(name, values[name]) for name in with_index(names, [name for name, _ in levels])]


def _write(frame: Any, prefix: str, names: Sequence[str]) -> list[Fragment]:
    fragments = []
    step = partition_rows(len(names))
    for start in range(0, len(frame), step):
        if isinstance(frame, pa.Table):
            table = without_dictionaries(frame.slice(start, step).rename_columns(names))
        else:
            table = pa.table(
                {name: cell_array(values) for name, values in _columns(frame.iloc[start : start + step])}
            )
        fragments.append(write_fragment(table, f"{prefix}-{start}.parquet"))
    return fragments


def cell_array(values: Iterable[Any]) -> pa.Array:
    """Convert values to an Arrow array, or to text if they are of mixed or unknown types."""
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return arrow_ids(list(values))
    value_type = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if getattr(value_type, "extension_name", "").startswith("pandas."):
        return arrow_ids([None if value != value else str(value) for value in values])  # Periods, intervals.
    return pa.nulls(len(array)) if pa.types.is_struct(array.type) and not array.type.num_fields else array
