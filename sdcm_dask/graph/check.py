"""Check and number the user's node and edge tables, or raise one error that lists all their problems."""

import uuid
from dataclasses import dataclass, replace
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.files import in_memory
from sdcm_dask.files.parquet import is_row_index
from sdcm_dask.findings import Audit, Findings
from sdcm_dask.networks.file_start import file_start
from sdcm_dask.networks.matching import EdgePart
from sdcm_dask.networks.network_files import network_nodes
from sdcm_dask.networks.network_formats import read_network
from sdcm_dask.networks.table import EdgeTable, check_edge_headers
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.incomplete import without_incomplete_labels
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.tables.infer.labels import FindRule, OutcomeRule, yes_no_rule
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.tables.node_numbering import NodePart
from sdcm_dask.tables.node_table import NodeTable, encode_features, read_nodes
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.terms.formula import Formula
from sdcm_dask.wording import listed, option


@dataclass(frozen=True)
class CheckedTables:
    """Numbered nodes and edges between node numbers, as files in scratch space."""

    n_nodes: int
    options: TableOptions
    """With the real headers in place of the names that the user gave."""
    node_parts: list[NodePart]
    edge_parts: list[EdgePart]
    """Edges with an unknown end, self-loops and zero weights are gone. Repeats and both directions remain."""
    tie_files: list[str]
    """As `MatchedEdges.ties`."""
    index: NodeIndex
    encoding: Encoding
    formula: Formula | None
    baseline: Baseline
    label: OutcomeRule | None
    label_total: float
    """The sum of the outcomes, whose number is among the audit's counts."""
    audit: Audit


def check_tables(
    nodes: Any,
    edges: Any,
    options: TableOptions,
    scratch: str,
    tasks: Tasks,
    *,
    like: Trained | None = None,
    find_rule: FindRule | None = yes_no_rule,
) -> CheckedTables:
    """Check and number two tables, a graph, a network file, or a node table alone (`edges=None`).

    With `like`, the feature columns are read as they were in training, and compared with them.
    Raises one `InputError` that lists every problem found, and warns with `InputWarning`.
    """
    folder = f"{scratch}/tables-{uuid.uuid4().hex[:12]}"
    check = _Check(options, folder, tasks, like, find_rule)
    try:
        check.read(nodes, edges)
        if narrower := check.without_nominees():
            files.remove(folder)
            check = narrower
            check.read(nodes, edges)
        checked = check.finish()
    finally:
        files.remove(f"{folder}/staging")
    check.findings.warn()
    return checked


class _Check:
    """One run of `check_tables`. It continues after a problem where it can, to report them all together."""

    def __init__(
        self,
        options: TableOptions,
        folder: str,
        tasks: Tasks,
        saved: Trained | None,
        find_rule: FindRule | None,
    ) -> None:
        self.find_rule = find_rule
        self.given = self.options = options
        self.folder, self.tasks, self.saved = folder, tasks, saved
        self.findings = Findings()
        self.nodes: NodeTable | None = None
        self.edges: EdgeTable | None = None

    def read(self, node_data: Any, edge_data: Any) -> None:
        findings = self.findings
        node_data, edge_data = self._split_network(node_data, edge_data)
        with findings.collecting():
            self.nodes = read_nodes(
                node_data, self.options, self.saved, self.folder, self.tasks, findings, self.find_rule
            )
            self.options = self.nodes.options if self.nodes else self.options
        if edge_data is None:
            return
        with findings.collecting():
            if self.nodes is None:
                check_edge_headers(edge_data, self.options, self.tasks, findings)
                return
            decimal = self.saved.baseline.weight_decimal if self.saved else None
            scoring = self.saved is not None
            self.edges = EdgeTable(
                self.nodes, self.options, decimal, scoring, self.folder, self.tasks, findings
            )
            self.edges.read(edge_data)
            self.nodes, self.options = self.edges.nodes, self.edges.options

    def without_nominees(self) -> "_Check | None":
        """Return a new check with fewer features, if columns of nominations became features by default."""
        if not self.nodes or not self.edges or self.saved or self.options.features is not None:
            return None
        source, used = self.nodes.source, [rule.column for rule in self.nodes.rules.features]
        nominees = [name for name in self.edges.nominees if name in used]
        if len(self.edges.nominees) < 2 or not nominees:
            return None
        features = [name for name in used if name not in nominees]
        check = _Check(replace(self.given, features=features), self.folder, self.tasks, None, self.find_rule)
        check.findings.notice(
            f"{source.title} has the ends of edges in {listed(nominees)}, so those are not features. To choose the "
            f"features yourself, list them in {option('features')}."
        )
        return check

    def finish(self) -> CheckedTables:
        findings, nodes = self.findings, self.nodes
        findings.stop_if_refused()
        assert nodes is not None
        nodes = without_incomplete_labels(nodes, self.tasks, findings)
        numbering = nodes.numbering
        findings.count("labeled_nodes", numbering.labeled)
        findings.count("unlabeled_nodes", numbering.nodes - numbering.labeled)
        encoding, baseline, formula = encode_features(nodes, self.saved, self.tasks, findings)
        options = replace(self.options, id="index") if is_row_index(nodes.rules.id) else self.options
        return CheckedTables(
            numbering.nodes,
            options,
            numbering.parts,
            self.edges.parts if self.edges else [],
            self.edges.ties if self.edges else [],
            numbering.index,
            encoding,
            formula,
            Baseline(baseline.columns, self.edges.weight_decimal if self.edges else None, nodes.likely_times),
            nodes.rules.label,
            numbering.total,
            findings.audit,
        )

    def _split_network(self, node_data: Any, edge_data: Any) -> tuple[Any, Any]:
        """Return the nodes and edges of a graph or a network file. Tables are returned as they are."""
        if in_memory.is_graph(node_data):
            if edge_data is not None:
                raise InputError("A graph has its own edges: give no edge table with it.")
            node_data, edge_data, self.options = in_memory.graph_tables(
                node_data, self.options, self.findings
            )
        elif (start := file_start(node_data)) and (network := read_network(start)):
            edge_data = network if edge_data is None else edge_data
            node_data, self.options = network_nodes(node_data, network, self.options)
        return node_data, edge_data
