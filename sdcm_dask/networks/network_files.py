"""Make tables of a network file: its edges beside a node table, or both tables when it comes alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import match
from sdcm_dask.files.in_memory import cell_array
from sdcm_dask.files.parse.ids import arrow_ids, as_integers
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.networks.network_formats import NetworkFile
from sdcm_dask.networks.pairs import PAIR_ENDS, ids_in_row_order
from sdcm_dask.networks.sample import are_nodes, id_text
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_table import NodeTable
from sdcm_dask.wording import listed, option


def network_nodes(path: Any, network: NetworkFile, options: TableOptions) -> tuple[pa.Table, TableOptions]:
    """Return the node table that a network file holds, and options that name its id column."""
    attributes = dict(network.node_attributes)
    if options.label and not match(options.label, list(attributes)):
        raise InputError(
            f"{path} is a {network.format} file whose nodes have no attribute {options.label!r}, named by "
            f"{option('label')}; they have {listed(attributes, 20) or 'none'}. Name one of those, or give a node "
            "table, with this file as its edge table."
        )
    names = _node_names(network, options)
    named, ids = next(iter(names.items()))
    for name, values in names.items():
        if name == named or values.equals(ids):
            attributes.pop(name, None)
    id = options.id or "id"
    attributes.pop(id, None)
    ids = ids if (integers := as_integers(ids)).null_count else integers
    table = pa.table({id: ids, **{name: cell_array(values) for name, values in attributes.items()}})
    return table, replace(options, id=id)


def network_pairs(
    title: str,
    network: NetworkFile,
    options: TableOptions,
    nodes: NodeTable,
    tasks: Tasks,
    findings: Findings,
) -> Source:
    """List a network file's edges, between those names of its nodes that the node table uses."""
    ids = _matching_ids(title, network, options, nodes, tasks, findings)
    ends = np.array(network.ends, np.int64).reshape(-1, 2)
    columns = {name: ids.take(ends[:, side]) for side, name in enumerate(PAIR_ENDS)}
    attributes = {name: values for name, values in network.edge_attributes.items() if name not in columns}
    columns |= {name: cell_array(values) for name, values in attributes.items()}
    if options.weight:
        columns |= {} if len(ends) else {options.weight: pa.array([], pa.float64())}
    elif (unused := match("weight", list(attributes)) or match("value", list(attributes))) and (
        set(attributes[unused]) - {1, None}
    ):
        findings.notice(
            f"{title} has the edge attribute {unused!r}, which is not used. For weighted edges, name it in "
            f"{option('weight')}."
        )
    return Source(title, list(columns), frame=pa.table(columns))


def _node_names(network: NetworkFile, options: TableOptions) -> dict[str, pa.Array]:
    """Return the ways to name each node, best first. The file's own keys are under the empty name."""
    attributes = network.node_attributes
    keys = id_text(arrow_ids(network.keys))
    own = network.has_own_ids and network.keys != [f"n{i}" for i in range(len(keys))]
    names = {}
    for wanted in (options.id or "id", *([""] if own else []), "name", "label", ""):
        if not wanted:
            names[""] = keys
        elif name := match(wanted, list(attributes)):
            values = id_text(arrow_ids(attributes[name]))
            if (
                wanted == options.id
                or network.format == "Pajek"
                or len(values.drop_null().unique()) == len(keys)
            ):
                names[name] = values
    return names


def _matching_ids(
    title: str,
    network: NetworkFile,
    options: TableOptions,
    nodes: NodeTable,
    tasks: Tasks,
    findings: Findings,
) -> pa.Array:
    """Return the names that the node table uses. A mere number in the file is the last resort."""
    names, size = _node_names(network, options), len(network.keys)
    known = {name: are_nodes(tasks, nodes.numbering.index, ids) for name, ids in names.items()}
    labels = sorted(
        (name for name in names if name or network.has_own_ids), key=lambda one: -known[one].sum()
    )
    if labels and 2 * known[best := labels[0]].sum() > min(size, nodes.numbering.nodes):
        for rival in labels[1:]:
            if known[rival].sum() == known[best].sum() and not names[rival].equals(names[best]):
                used, unused = (f"attribute {name!r}" if name else "own ids" for name in (best, rival))
                findings.notice(
                    f"{title} was matched to the node table by its nodes' {used}, but their {unused} would match "
                    f"too. To decide, give the nodes an attribute {options.id!r} with their ids."
                )
        return names[best]
    if network.has_own_ids:
        return names[labels[0]]
    if known[""].all() or (not labels and size != nodes.numbering.nodes and known[""][:1].all()):
        given = "no labels"
        if labels:
            given = f"labels that are not in the node table ({listed(names[labels[0]][:3].to_pylist())})"
        findings.notice(
            f"{title} gives its nodes {given}, so their numbers in the file were read as ids. If they are not, "
            "label the nodes with their ids."
        )
        return names[""]
    if labels:
        return names[labels[0]]
    return ids_in_row_order(f"{title} is a {network.format} file", size, nodes, tasks, findings)
