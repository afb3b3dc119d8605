"""Check and number the user's node and edge tables, or raise one error that lists all their problems."""

import uuid
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables import edge_columns, node_columns
from sdcm_dask.tables.audit import Audit, Findings
from sdcm_dask.tables.columns import counted
from sdcm_dask.tables.edge_matching import EdgePart, MatchedEdges, match_edges
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.tables.infer.labels import LabelCoding
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.tables.node_numbering import NodePart, number_nodes
from sdcm_dask.tables.node_table import NodeTable, encode_features, read_nodes
from sdcm_dask.tables.options import TableOptions, option
from sdcm_dask.tables.read import in_memory
from sdcm_dask.tables.read.parquet import is_row_index
from sdcm_dask.tables.read.partitions import group_fragments
from sdcm_dask.tables.read.sources import Source, open_source
from sdcm_dask.tables.terms.encoding import Encoding
from sdcm_dask.tables.unknown_ends import check_unknown_ends, describe_unknown_ends


@dataclass(frozen=True)
class CheckedTables:
    """Numbered nodes and edges between node numbers, as Parquet files in scratch space."""

    n_nodes: int
    options: TableOptions
    """With the real headers in place of the names that the user gave."""
    node_parts: list[NodePart]
    edge_parts: list[EdgePart]
    """Edges with an unknown end, self-loops and zero weights are gone. Repeats and both directions remain."""
    index: NodeIndex
    encoding: Encoding
    baseline: Baseline
    labels: LabelCoding | None
    audit: Audit


def check_tables(
    nodes: Any, edges: Any, options: TableOptions, scratch: str, tasks: Tasks, *, like: Trained | None = None
) -> CheckedTables:
    """Check and number two tables, a graph, or a node table alone (`edges=None`).

    With `like`, the feature columns are read as they were in training, and compared with them.
    Raises one `InputError` that lists every problem found, and warns with `InputWarning`.
    """
    check = _Check(options, f"{scratch}/tables-{uuid.uuid4().hex[:12]}", tasks, like)
    try:
        checked = check.run(nodes, edges)
    finally:
        files.remove(check.staging)
    check.findings.warn()
    return checked


class _Check:
    """One run of `check_tables`. It continues after a problem where it can, to report them all together."""

    def __init__(self, options: TableOptions, folder: str, tasks: Tasks, saved: Trained | None) -> None:
        self.options, self.folder, self.tasks, self.saved = options, folder, tasks, saved
        self.staging = f"{folder}/staging"
        self.findings = Findings()
        self.weight_decimal = saved.baseline.weight_decimal if saved else None

    def run(self, node_data: Any, edge_data: Any) -> CheckedTables:
        findings = self.findings
        if in_memory.is_graph(node_data):
            if edge_data is not None:
                raise InputError("A graph has its own edges: give no edge table with it.")
            node_data, edge_data, self.options = in_memory.graph_tables(node_data, self.options, findings)
        nodes = source = None
        edge_parts: list[EdgePart] = []
        with findings.collecting():
            nodes = read_nodes(node_data, self.options, self.saved, self.folder, self.tasks, findings)
            self.options = nodes.options if nodes else self.options
        if edge_data is not None:
            with findings.collecting():
                named = [name for name in (self.options.src, self.options.dst, self.options.weight) if name]
                source = open_source(
                    edge_data, "edge table", self.tasks, expected=named, header_optional=True
                )
                if nodes:
                    nodes, edge_parts = self._read_edges(source, nodes)
                elif source.columns:
                    edge_columns.resolve_edge_columns(source, self.options, findings)
        findings.stop_if_refused()
        assert nodes is not None
        if source and not edge_parts:
            findings.notice(
                f"{source.title} has no edges between two different nodes, so every node stands alone."
            )

        numbering, rule = nodes.numbering, nodes.rules.label
        labeled = numbering.positives + numbering.negatives
        findings.audit.counts |= {"labeled_nodes": labeled, "unlabeled_nodes": numbering.nodes - labeled}
        labels = None
        if rule:
            labels = LabelCoding(
                rule.name, rule.negative, rule.positive, numbering.positives, numbering.negatives
            )
        encoding, baseline = encode_features(nodes, self.saved, self.tasks, findings)
        options = replace(self.options, id="index") if is_row_index(nodes.rules.id) else self.options
        return CheckedTables(
            numbering.nodes,
            options,
            numbering.parts,
            edge_parts,
            numbering.index,
            encoding,
            Baseline(baseline.columns, self.weight_decimal),
            labels,
            findings.audit,
        )

    def _read_edges(self, source: Source, nodes: NodeTable) -> tuple[NodeTable, list[EdgePart]]:
        tasks, findings, index = self.tasks, self.findings, nodes.numbering.index
        matched = MatchedEdges()
        source = edge_columns.detect_missing_header(source, self.options, index, tasks, findings)
        if source.visible_columns and (
            options := edge_columns.resolve_edge_columns(source, self.options, findings)
        ):
            self.options = options
            partitions = source.partitions(self.staging, tasks, findings)
            rules = edge_columns.edge_rules(source, partitions, options, self.weight_decimal, tasks, findings)
            self.weight_decimal = rules.weight.spelling.decimal if rules.weight else None
            match_to = partial(match_edges, tasks, partitions, rules, folder=f"{self.folder}/edges")
            matched = match_to(index, keep_unknown=options.unknown == "add")
            check_unknown_ends(
                matched.stats, (source, partitions), (nodes.source, nodes.partitions), options, index, tasks
            )
            if matched.unknown_ids and not findings.problems:
                nodes = self._add_nodes(nodes, matched, source)
                files.remove(f"{self.folder}/edges")
                matched = match_to(nodes.numbering.index, keep_unknown=False)
        counts = matched.stats.counts
        findings.count("edge_rows", counts["rows"])
        findings.count("edges_with_unknown_ends", counts["unknown"])
        findings.count("self_loops", counts["self_loops"])
        findings.count("zero_weight_edges", counts["zero_weight"])
        if counts["unknown"]:
            text = f"{describe_unknown_ends(matched.stats, source, self.options)}; they were dropped."
            if counts["unknown_id"]:
                text += f" To keep such ends as unlabelled nodes, pass {option('unknown')} add."
            findings.notice(text)
        return nodes, matched.parts

    def _add_nodes(self, nodes: NodeTable, matched: MatchedEdges, source: Source) -> NodeTable:
        """Add the edges' unknown ids as nodes and number all nodes again, widening the id type if needed."""
        stats, id_type = matched.stats, nodes.rules.id_type
        if stats.counts["unknown_text_id"]:
            id_type = pa.string()
        elif pa.types.is_integer(id_type):
            limits = np.iinfo(id_type.to_pandas_dtype())
            if stats.least < limits.min or stats.most > limits.max:
                id_type = pa.string() if id_type == pa.uint64() else pa.int64()
        rules = replace(nodes.rules, id_type=id_type)
        files.remove(f"{self.folder}/nodes")
        unknown_ids = group_fragments(matched.unknown_ids, 1)
        numbering = number_nodes(self.tasks, nodes.partitions, rules, f"{self.folder}/nodes", unknown_ids)
        node_columns.check_node_limit(numbering.nodes, source)
        added = numbering.nodes - nodes.numbering.nodes
        self.findings.count("added_nodes", added)
        self.findings.notice(
            f"{describe_unknown_ends(stats, source, self.options)}; that added "
            f"{counted(added, 'unlabelled node')}."
        )
        return replace(nodes, rules=rules, numbering=numbering)
