"""Adjacency matrices, bare or labelled. A matrix is read whole, in the calling process."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import is_unnamed
from sdcm_dask.files.parquet import is_row_index
from sdcm_dask.files.parse import cells
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.networks.pairs import PAIR_ENDS, ids_in_row_order
from sdcm_dask.networks.sample import ColumnSample, are_nodes, id_text
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_table import NodeTable
from sdcm_dask.wording import counted, listed, option

_NUMBER = r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?"
_ZERO = r"[+-]?[0.,]*([eE][+-]?\d+)?|(?i:false)"
_ONE = r"1([.,]0*)?([eE]\+?0+)?|(?i:true|x)"
_MISSING = r"(?i:n/?a|nan|null|#n/a)"
_AUTOMATIC_NAME = re.compile(r"(?i)(?:v|x|var|col|column)[ _]?(\d+)")


@dataclass(frozen=True)
class Matrix:
    """The cells of a matrix as text, with the labels that it has."""

    values: pa.Array
    """Column after column."""
    shape: tuple[int, int]
    row_labels: list[str] | None
    column_labels: list[str] | None

    def where(self, pattern: str) -> np.ndarray:
        return cells.mask(cells.matches(self.values, pattern)).reshape(self.shape, order="F")


def find_matrix(
    source: Source, partitions: Sequence[Partition], has_header: bool, nodes: NodeTable, tasks: Tasks
) -> Matrix | None:
    """Return the table as a matrix, or None if it is a list of edges."""
    width, rows = len(source.visible_columns), sum(partition.rows for partition in partitions)
    if width < 3 or not 2 < rows <= 2 * width + 2:
        return None
    tables = [table for partition in partitions for table in partition.read(source.columns)]
    columns = {name: pa.concat_arrays([_text(table[name]) for table in tables]) for name in source.columns}
    index = [columns.pop(name).to_pylist() for name in source.columns if is_row_index(name)]
    header, body = list(columns) if has_header else None, list(columns.values())
    top = [column[0].as_py() for column in body]
    counts = top in ([str(i + start) for i in range(width)] for start in (0, 1))
    if not header and (not re.fullmatch(_NUMBER, top[0]) or rows == width + 1 or counts) and _are_labels(top):
        labelled = _labelled(top, [column[1:] for column in body], None, nodes, tasks)
        if labelled:
            return labelled
    if header:
        return _labelled(header, body, index[0] if index else None, nodes, tasks)
    return _headless(source.title, body, nodes)


def matrix_pairs(
    title: str, matrix: Matrix, weight: str | None, nodes: NodeTable, tasks: Tasks, findings: Findings
) -> Source:
    """List the cells that are not zero as edges. Their values go in the column `weight`, if it is named."""
    labels = matrix.row_labels or matrix.column_labels
    if labels is None or _are_positions(matrix, labels, nodes, tasks):
        src = dst = ids_in_row_order(
            f"{title} is an adjacency matrix", matrix.shape[0], nodes, tasks, findings
        )
    else:
        src, dst = pa.array(labels), pa.array(matrix.column_labels or labels)
        findings.notice(f"{title} was read as an adjacency matrix, labelled with ids ({listed(labels, 3)}).")
    apart = src.to_numpy(zero_copy_only=False)[:, None] != dst.to_numpy(zero_copy_only=False)
    missing = matrix.where(_MISSING)
    if count := int((missing & apart).sum()):
        findings.notice(f"{title} has {counted(count, 'missing cell')}, read as no edge.")
    rows, columns = np.nonzero(~matrix.where(_ZERO) & ~missing)
    values = matrix.values.take(columns * matrix.shape[0] + rows)
    ones = cells.matches(values, _ONE)
    valued = values.filter(~cells.mask(ones) & apart[rows, columns])
    if negative := cells.examples(valued.filter(pc.starts_with(valued, "-"))):
        raise InputError(
            f"{title} is an adjacency matrix with negative cells ({listed(negative, 3)}). Write 0 where there is "
            "no edge."
        )
    if len(valued) and not weight:
        findings.notice(
            f"{title} has cells other than 0 and 1 ({listed(cells.examples(valued), 3)}), and each was read as "
            f"an edge of weight 1. To use them as weights, pass {option('weight')} weight."
        )
    table = pa.table([src.take(rows), dst.take(columns)], names=PAIR_ENDS)
    if weight:
        table = table.append_column(
            weight, pc.if_else(pa.array(apart[rows, columns]), pc.if_else(ones, "1", values), "1")
        )
    return Source(title, table.column_names, frame=table)


def refuse_odd_matrix(title: str, samples: Mapping[str, ColumnSample], has_header: bool) -> None:
    """Raise `InputError` for a table that `find_matrix` left, but whose zeros and ones cannot be ends."""
    binary = [
        name
        for name, one in samples.items()
        if cells.matches(one.values.fill_null("0"), f"{_ZERO}|{_ONE}").true_count >= 0.9 * len(one.values)
    ]
    ends = [name for name in samples if name not in binary]
    rows = len(next(iter(samples.values())).values)
    if len(binary) >= 5 and len(ends) < 2 and (rows >= 5 or not has_header):
        raise InputError(
            f"{title} looks like an adjacency matrix, with zeros and ones in {listed(binary, 3)}, but it is not a "
            "square of numbers, bare or labelled with the node table's ids. Give it a row and a column for each "
            "node, with a number in each cell, or give a row for each edge."
        )


def _labelled(
    header: list[str], body: list[pa.Array], index: list[str] | None, nodes: NodeTable, tasks: Tasks
) -> Matrix | None:
    """Read a matrix with a header, and with its rows' labels in the first column, in an index, or absent."""
    rows, first = len(body[0]), body[0].to_pylist()
    corner_is_id = are_nodes(tasks, nodes.numbering.index, pa.array(header[:1]))[0]
    if _are_labels(["", *first]) and not corner_is_id and not re.fullmatch(_NUMBER, header[0]):
        header, body, index = header[1:], body[1:], first
    elif index == [str(i) for i in range(rows)]:
        index = None
    if len(body) < 3:
        return None
    square, names = rows == len(body), _spelled(header)
    automatic = [int(found[1]) for name in header if (found := _AUTOMATIC_NAME.fullmatch(name))]
    index = index and _spelled(index)
    if index and set(index) == (plain := {name.removeprefix("X") for name in names}) != set(names):
        names = [name.removeprefix("X") for name in names]  # R puts X before a name that is a number.
        matrix = _numeric(body, index, names) if len(plain) == len(names) else None
    elif (
        square and (set(names) == set(index or ()) or (names == [str(i) for i in range(rows)] and not index))
    ) or ((square or index) and are_nodes(tasks, nodes.numbering.index, pa.array(names)).mean() > 0.75):
        matrix = _numeric(body, index, names)
    elif square and (
        len(automatic) == rows or all(map(is_unnamed, header)) or names == list(map(str, range(rows)))
    ):
        matrix = _numeric(body, index, None)
        matrix = matrix if matrix and _looks_square(matrix, nodes) else None
    else:
        return None
    if matrix and rows < 5 and not index and not _looks_square(matrix, nodes):
        return None
    return matrix


def _headless(title: str, body: list[pa.Array], nodes: NodeTable) -> Matrix | None:
    rows, first = len(body[0]), body[0].to_pylist()
    labelled = len(body) == rows + 1 and _are_labels(["", *first])
    matrix = _numeric(body[1:], _spelled(first), None) if labelled else _numeric(body, None, None)
    if matrix is None:
        return None
    if matrix.shape[1] == rows:
        return matrix if _looks_square(matrix, nodes) else None
    if len(body) > 4 and matrix.where(f"{_ZERO}|{_ONE}").mean() > 0.6 and not _are_labels(["", *first]):
        raise InputError(
            f"{title} looks like an adjacency matrix, but has {rows:,} rows and {len(body):,} columns. Give it "
            "a row and a column for each node, or give a row for each edge."
        )
    return None


def _numeric(body: list[pa.Array], rows: list[str] | None, columns: list[str] | None) -> Matrix | None:
    matrix = Matrix(pa.concat_arrays(body), (len(body[0]), len(body)), rows, columns)
    return matrix if matrix.where(f"{_NUMBER}|{_ZERO}|{_ONE}|{_MISSING}").all() else None


def _looks_square(matrix: Matrix, nodes: NodeTable) -> bool:
    """Tell a small matrix from a list that happens to have as many edges as columns."""
    size, empty = matrix.shape[0], matrix.where(f"{_ZERO}|{_MISSING}")
    even_diagonal = empty.diagonal().all() or matrix.where(_ONE).diagonal().all()
    if size < 5:
        return size == nodes.numbering.nodes and bool(empty.diagonal().all())
    return size >= 10 or bool(even_diagonal or empty.mean() > 0.4)


def _are_positions(matrix: Matrix, labels: list[str], nodes: NodeTable, tasks: Tasks) -> bool:
    """Whether the labels are only the numbers that pandas or R give to rows without names."""
    if matrix.shape[0] != matrix.shape[1]:
        return False
    known = are_nodes(tasks, nodes.numbering.index, pa.array(labels))
    if labels == [str(i) for i in range(len(labels))]:
        return not known.all() and (len(labels) == nodes.numbering.nodes or not known[0])
    return labels == [str(i + 1) for i in range(len(labels))] and (
        matrix.column_labels is None or not known.any()
    )


def _are_labels(row: Sequence[str]) -> bool:
    """Whether the cells after the corner are filled and all different."""
    return all(row[1:]) and len(set(row[1:])) == len(row) - 1


def _spelled(labels: Sequence[str]) -> list[str]:
    return id_text(pa.array(labels, pa.string())).to_pylist()


def _text(values: pa.ChunkedArray) -> pa.Array:
    flat = cells.flat(values)
    if cells.kind_of(flat.type) == "other":
        return pa.repeat(str(flat.type), len(flat))
    return cells.as_text(flat).fill_null("")
