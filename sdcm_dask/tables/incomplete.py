"""Labelled nodes with blank cells: `missing="drop"` takes their labels, and a blank group is otherwise refused."""

from collections import Counter
from dataclasses import replace
from functools import reduce
from typing import Any

import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import CLUSTER, GROUPINGS, ID, LABEL
from sdcm_dask.findings import Findings
from sdcm_dask.runtime.formats.parquet import read_parquet, write_plain
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_numbering import label_counts
from sdcm_dask.tables.node_table import NodeTable
from sdcm_dask.wording import counted, option


def without_incomplete_labels(nodes: NodeTable, tasks: Tasks, findings: Findings) -> NodeTable:
    """The table in which every labelled node has its groups and, if the options ask for it, all its features."""
    options, numbering, title = nodes.options, nodes.numbering, nodes.source.title
    dropping = options.missing == "drop"
    names = [rule.name for rule in nodes.rules.features] if dropping else []
    groups = {GROUPINGS[name]: column for name, column in options.groupings.items()}
    names += groups
    if not names or not nodes.rules.label:
        return nodes
    parts = tasks.run("count-blanks", count_blanks, [part.path for part in numbering.parts], names=names)
    blanks, known = (sum((part[k] for part in parts), Counter[str]()) for k in range(2))
    # A feature that no node has is left out, so it makes none incomplete.
    blanks = Counter({name: count for name, count in blanks.items() if known[name] or name in groups})
    if not blanks:
        return nodes
    if not dropping:
        name = next(iter(blanks))
        where = next(one.path for one, part in zip(numbering.parts, parts, strict=True) if part[0][name])
        example = tasks.run_one("find-example", _id_without, where, name)
        raise InputError(
            f"{title}, column {groups[name]!r}, is blank for {counted(blanks[name], 'labelled node')}, such "
            f"as {example!r}. Give each a {'cluster' if name == CLUSTER else 'group'}, or leave them unlabelled "
            f"with {option('missing')} drop."
        )
    kept = [part._replace(path=f"{part.path}.complete") for part in numbering.parts]
    paths = [[part.path for part in parts] for parts in (numbering.parts, kept)]
    left = tasks.run("drop-incomplete", _drop, *paths, names=list(blanks))
    labeled, total = (sum(counts[name] for counts in left) for name in ("labeled", "total"))
    dropped = numbering.labeled - labeled
    most = ", ".join(f"{groups.get(name, name)!r} ({n:,})" for name, n in blanks.most_common(5))
    if not labeled or (nodes.rules.label.has_classes and total in (0, labeled)):
        raise InputError(
            f"{title} has labels of both classes only with blanks, in {most}. Leave out those columns, or "
            f"{option('missing')} drop."
        )
    findings.count("incomplete_labels", dropped)
    findings.notice(
        f"{title} has blanks for {counted(dropped, 'labelled node')}, in {most}. Those nodes stay in the graph "
        "without their labels."
    )
    return replace(nodes, numbering=replace(numbering, parts=kept, labeled=labeled, total=total))


def count_blanks(path: str, names: list[str]) -> tuple[Counter[str], Counter[str]]:
    """By column: the labelled nodes with a blank, and all nodes with a value."""
    table = read_parquet(path, [LABEL, *names])
    labeled = table.filter(table[LABEL].is_valid())
    blanks = Counter({name: labeled[name].null_count for name in names})
    return blanks, Counter({name: len(table) - table[name].null_count for name in names})


def _id_without(path: str, name: str) -> object:
    table = read_parquet(path, [ID, LABEL, name])
    return table[ID].filter(pc.and_(table[LABEL].is_valid(), table[name].is_null()))[0].as_py()


def _drop(path: str, target: str, names: list[str]) -> dict[str, Any]:
    table = read_parquet(path, as_stored=True)
    incomplete = reduce(pc.or_, (table[name].is_null() for name in names))
    table = table.set_column(
        table.column_names.index(LABEL), LABEL, pc.if_else(incomplete, None, table[LABEL])
    )
    write_plain(table, target)
    return label_counts(table)
