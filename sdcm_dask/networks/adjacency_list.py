"""Adjacency lists: lines of different lengths, each with a node and then its neighbours."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import pyarrow as pa

from sdcm_dask.files.charsets import open_text
from sdcm_dask.files.partitions import BATCH_ROWS, Fragment, write_fragment
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.networks.file_start import FileStart, text_encoding
from sdcm_dask.networks.header_words import numbered_families
from sdcm_dask.networks.pairs import PAIR_ENDS, staged_pairs
from sdcm_dask.networks.sample import are_nodes
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.wording import listed

_FIRST_NODE = re.compile(r'^([^\s:;,|"]+)(:\s|:$|[\t;,|])')  # Another mark may follow it than the neighbours.
_NETWORKX_COMMENTS = re.compile(r"#.*\n# GMT .*\n#")


def read_adjacency_list(
    title: str, start: FileStart, index: NodeIndex, prefix: str, tasks: Tasks, findings: Findings
) -> Source | None:
    """Return the pairs of an adjacency list, or None if the file is a table, even one with a broken line."""
    lines = [line for line in start.text.splitlines() if not line.startswith(("#", "%"))]
    marks = [mark for mark in "\t;,|" if 4 * sum(mark in line for line in lines) > len(lines)]
    delimiter = max(marks, key="".join(lines).count, default=" ")
    try:
        rows = list(_rows(lines, delimiter))
    except csv.Error:
        return None
    marked = bool(_NETWORKX_COMMENTS.match(start.text)) and "{" not in "".join(lines)
    if not rows or not (marked or _is_ragged(rows[1:]) or _is_ragged(rows)):
        return None
    later = {cell for row in rows[1:] for cell in row}
    has_header = (
        not marked and later.isdisjoint(rows[0]) and not are_nodes(tasks, index, pa.array(rows[0])).any()
    )
    header, rows = rows[0] if has_header else [], rows[has_header:]
    if header[2:] and numbered_families(header[1:]) != [header[1:]]:
        return None  # Some columns hold other things than neighbours.
    if not marked and not _lists_neighbors(rows, index, tasks):
        return None
    shared = {"delimiter": delimiter, "has_header": has_header, "prefix": prefix}
    (fragments,) = tasks.run_reading("read-adjacency-list", _stage, [start.path], **shared)
    example = max(rows, key=len)
    findings.notice(
        f"{title} was read as an adjacency list: each line links its first node to the others, such as "
        f"{example[0]!r} to {listed(example[1:], 3)}."
        + (f" Its first line, {listed(header, 3)}, was skipped as a header." if header else "")
    )
    return staged_pairs(title, fragments)


def _lists_neighbors(rows: list[list[str]], index: NodeIndex, tasks: Tasks) -> bool:
    """Whether each line starts with another node, and goes on with nodes."""
    starts = {row[0] for row in rows}
    neighbors = [cell for row in rows for cell in row[1:] if cell]
    if not neighbors or not _is_ragged(rows) or len(starts) < len(rows):
        return False
    both = starts.intersection(neighbors)
    return all(
        (are_nodes(tasks, index, pa.array(ids)) | [id in both for id in ids]).mean() >= least
        for ids, least in ((list(starts), 0.5), (neighbors, 0.75))
    )


def _is_ragged(rows: list[list[str]]) -> bool:
    """Whether the lengths vary more than a cut line, a title or an optional weight would explain."""
    widths = Counter(map(len, rows))
    if len(widths) < 2:
        return False
    ((usual, count),) = widths.most_common(1)
    varied = len(rows) - count >= max(0.1 * len(rows), 2)
    return usual == 1 or (varied and set(widths) != {2, 3})


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    plain = (_FIRST_NODE.sub(rf"\1{delimiter}", line.strip("\ufeff\r\n ")) for line in lines)
    kept = (line.strip(" ") for line in plain if line and not line.startswith(("#", "%")))
    for row in csv.reader(kept, delimiter=delimiter, skipinitialspace=True):
        if any(row):
            yield [cell.strip() for cell in row]


def _stage(path: str, delimiter: str, has_header: bool, prefix: str) -> list[Fragment]:
    fragments: list[Fragment] = []
    with open_text(path, text_encoding(path)) as file:
        rows = islice(_rows(file, delimiter), has_header, None)
        pairs = ((row[0], cell) for row in rows for cell in row[1:] if cell)
        while batch := list(islice(pairs, BATCH_ROWS // 4)):
            table = pa.table(
                [pa.array(end, pa.string()) for end in zip(*batch, strict=True)], names=PAIR_ENDS
            )
            fragments.append(write_fragment(table, f"{prefix}-{len(fragments)}.parquet"))
    return fragments
