"""Read the edge table, whatever its shape, as pairs of node numbers."""

import os
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.headers import READ_AS_EDGE
from sdcm_dask.files.partitions import Partition, group_fragments
from sdcm_dask.files.sources import Source, open_source
from sdcm_dask.findings import Findings
from sdcm_dask.networks import columns
from sdcm_dask.networks.adjacency_list import read_adjacency_list
from sdcm_dask.networks.file_start import file_start
from sdcm_dask.networks.matching import EdgePart, MatchedEdges, match_edges
from sdcm_dask.networks.matrix import find_matrix, matrix_pairs
from sdcm_dask.networks.network_files import network_pairs
from sdcm_dask.networks.network_formats import NetworkFile, network_format, read_network
from sdcm_dask.networks.nominations import stack_nominations
from sdcm_dask.networks.pairs import PAIR_ENDS
from sdcm_dask.networks.unknown_ends import check_unknown_ends, describe_unknown_ends
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables import node_columns
from sdcm_dask.tables.node_numbering import number_nodes
from sdcm_dask.tables.node_table import NodeTable
from sdcm_dask.wording import counted, option


@dataclass
class EdgeTable:
    """The edges of one check. `read` fills in `parts` and `ties`, and brings the other fields up to date."""

    nodes: NodeTable
    """With any nodes that the edges add."""
    options: TableOptions
    """With the ends and the weight that read the same table again."""
    weight_decimal: str | None
    scoring: bool
    """Whether the options may be those of training, made for a table of another shape."""
    folder: str
    tasks: Tasks
    findings: Findings
    parts: list[EdgePart] = field(default_factory=list)
    ties: list[str] = field(default_factory=list)
    nominees: list[str] = field(default_factory=list)
    """The columns that hold the far ends."""

    def read(self, data: Any) -> None:
        title = "The edge table" + (f" {os.fspath(data)}" if isinstance(data, str | os.PathLike) else "")
        if pairs := self._open_other_format(title, data):
            self.options = replace(self.options, src=None, dst=None)
            self._match_pairs(pairs)
        else:
            source = _open(data, self.options, self.tasks)
            title = source.title
            self._read_table(source)
        if not self.parts and not self.findings.problems:
            self.findings.notice(
                f"{title} has no edges between two different nodes, so every node stands alone."
            )

    @property
    def _staging(self) -> str:
        return f"{self.folder}/staging"

    @property
    def _names_ends(self) -> bool:
        """Whether the user has said that the edges are in columns, which rules out the other shapes."""
        return bool(self.options.src or self.options.dst) and not self.scoring

    def _open_other_format(self, title: str, data: Any) -> Source | None:
        """Return the pairs of a network file or an adjacency list, or None for a table."""
        start = file_start(data)
        if network := data if isinstance(data, NetworkFile) else start and read_network(start):
            if self._names_ends:
                raise InputError(
                    f"{title} is a {network.format} file, which knows its edges' ends: leave out {option('src')} "
                    f"and {option('dst')}."
                )
            return network_pairs(title, network, self.options, self.nodes, self.tasks, self.findings)
        if start is None or self._names_ends:
            return None
        index, prefix = self.nodes.numbering.index, f"{self._staging}/adjacency-list"
        return read_adjacency_list(title, start, index, prefix, self.tasks, self.findings)

    def _read_table(self, source: Source) -> None:
        tasks, findings, index = self.tasks, self.findings, self.nodes.numbering.index
        if not source.visible_columns:
            self._count(MatchedEdges(), source)
            return
        reading = Findings()
        source = columns.detect_missing_header(source, self.options, index, tasks, reading)
        partitions = source.partitions(self._staging, tasks, reading)
        headed = columns.has_header(source)
        matrix = None if self._names_ends else find_matrix(source, partitions, headed, self.nodes, tasks)
        for name, number in reading.audit.counts.items():
            findings.count(name, number)
        for text in reading.audit.notices:
            if not matrix or READ_AS_EDGE not in text:
                findings.notice(text)
        if matrix:
            self.options = replace(self.options, src=None, dst=None)
            self._match_pairs(
                matrix_pairs(source.title, matrix, self.options.weight, self.nodes, tasks, findings)
            )
            return
        if not (chosen := columns.choose_columns(source, partitions, self.options, index, tasks, findings)):
            return
        self.nominees = chosen.dst
        self.options = replace(
            self.options, src=chosen.src, dst=",".join(chosen.dst), weight=chosen.weight, kind=chosen.kind
        )
        if len(chosen.dst) == 1:
            self._match(source, partitions, self.options)
            return
        names, prefix = [chosen.src, *chosen.dst], f"{self._staging}/nominations"
        self._match_pairs(
            stack_nominations(source, partitions, names, self.options, index, prefix, tasks, findings)
        )

    def _match_pairs(self, pairs: Source) -> None:
        weight = pairs.named(self.options.weight, option("weight"), self.findings)
        kind = pairs.named(self.options.kind, option("kind"), self.findings)
        self.options = replace(self.options, weight=weight, kind=kind)
        options = replace(self.options, src=PAIR_ENDS[0], dst=PAIR_ENDS[1])
        self._match(pairs, pairs.partitions(self._staging, self.tasks, self.findings), options)

    def _match(self, source: Source, partitions: list[Partition], options: TableOptions) -> None:
        tasks, findings, nodes = self.tasks, self.findings, self.nodes
        rules = columns.edge_rules(source, partitions, options, self.weight_decimal, tasks, findings)
        self.weight_decimal = rules.weight.spelling.decimal if rules.weight else None
        match_to = partial(match_edges, tasks, partitions, rules, folder=f"{self.folder}/edges")
        index = nodes.numbering.index
        matched = match_to(index, keep_unknown=options.unknown == "add")
        check_unknown_ends(
            matched.stats, (source, partitions), (nodes.source, nodes.partitions), options, index, tasks
        )
        if matched.unknown_ids and not findings.problems:
            self._add_nodes(matched, source)
            files.remove(f"{self.folder}/edges")
            matched = match_to(self.nodes.numbering.index, keep_unknown=False)
        self.parts, self.ties = matched.parts, matched.ties
        self._count(matched, source)

    def _count(self, matched: MatchedEdges, source: Source) -> None:
        findings, counts = self.findings, matched.stats.counts
        findings.count("edge_rows", counts["rows"])
        findings.count("edges_with_unknown_ends", counts["unknown"])
        findings.count("self_loops", counts["self_loops"])
        findings.count("zero_weight_edges", counts["zero_weight"])
        if counts["no_kind"]:
            findings.refuse(
                f"{source.title}, column {self.options.kind!r}, is blank for {counted(counts['no_kind'], 'edge')}. "
                "Give those a kind of their own, such as 'other'."
            )
        if counts["unknown"]:
            text = f"{describe_unknown_ends(matched.stats, source, self.options)}; they were dropped."
            if counts["unknown_id"]:
                text += f" To keep such ends as unlabelled nodes, pass {option('unknown')} add."
            findings.notice(text)

    def _add_nodes(self, matched: MatchedEdges, source: Source) -> None:
        """Add the edges' unknown ids as nodes and number all nodes again, widening the id type if needed."""
        nodes, stats, id_type = self.nodes, matched.stats, self.nodes.rules.id_type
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
        self.nodes = replace(nodes, rules=rules, numbering=numbering)


def check_edge_headers(data: Any, options: TableOptions, tasks: Tasks, findings: Findings) -> None:
    """Record what is wrong with the named columns, which is all that can be checked without the nodes."""
    if not isinstance(data, NetworkFile) and not network_format(file_start(data)):
        source = _open(data, options, tasks)
        if source.columns:
            columns.find_named_columns(source, options, findings)


def _open(data: Any, options: TableOptions, tasks: Tasks) -> Source:
    far_ends = [options.dst, *options.dst.split(",")] if options.dst else []
    named = dict.fromkeys(name for name in (options.src, *far_ends, options.weight, options.kind) if name)
    return open_source(data, "edge table", tasks, expected=list(named), header_optional=True)
