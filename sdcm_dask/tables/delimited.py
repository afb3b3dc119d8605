"""Delimited text files: find their layout, then copy their cells to Parquet as text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sdcm_dask.errors import InputError
from sdcm_dask.tables import cells, headers
from sdcm_dask.tables.columns import counted, header_names, listed
from sdcm_dask.tables.decoding import code_page, marked_encoding, open_text
from sdcm_dask.tables.partitions import damaged
from sdcm_dask.tables.staging import Staged

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_CHARACTERS = 1 << 18
_SAMPLE_LINES = 400
_CHUNK_CHARACTERS = 1 << 21
_LONGEST_RECORD = 1 << 24
_NETWORKX_EDGE = re.compile(r"(?m)^(\S+ \S+) \{(?:.*?'weight': (?:np\.\w+\()?([^,})\n]+))?.*\}$")


@dataclass(frozen=True)
class TextLayout:
    path: str
    encoding: str
    delimiter: str
    """A space stands for any run of spaces and tabs."""
    columns: list[str]
    header: list[str] | None
    """The header's cells as they stand in the file."""
    lines_above: int
    """Lines before the header, or before the first record."""
    header_lines: int
    notices: list[str]
    networkx: bool
    """Whether each edge is followed by its attributes, as `networkx.write_edgelist` prints them."""

    def without_header(self) -> "TextLayout":
        if self.header is None:
            return self
        return replace(self, columns=headers.positional_names(len(self.columns)), header=None, header_lines=0)


def text_layout(path: str, expected: Sequence[str], header_optional: bool) -> TextLayout | None:
    """None for a file with no rows."""
    encoding = marked_encoding(path)
    try:
        lines = _first_lines(path, encoding)
    except UnicodeError:
        encoding = code_page(path, encoding)
        lines = _first_lines(path, encoding, errors="replace")
    sample = "".join(lines)
    if control := re.search(r"[\x00-\x08]", sample):
        line = sample.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path} is corrupt, or is no table: line {line:,} has the control character {control[0]!r}. "
            "Remove it, or give a Parquet, CSV, TSV or Excel file."
        )
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<(\?xml|!DOCTYPE|html)', sample, re.IGNORECASE):
        raise InputError(f"{path} holds JSON, XML or HTML. Give a Parquet, CSV, TSV or Excel file.")
    if (edge := _NETWORKX_EDGE.search(sample)) and re.fullmatch(r"(#.*\n|\n)*", sample[: edge.start()]):
        columns = headers.positional_names(3 if "'weight': " in sample else 2)
        return TextLayout(path, encoding, " ", columns, None, 0, 0, [], networkx=True)
    delimiters: Sequence[str] = _DELIMITERS
    if declared := re.match(r'"?sep=(.)"?\n', sample):
        delimiters, lines[0] = [declared[1]], "\n"
    readings = {delimiter: _records(lines, delimiter) for delimiter in delimiters}
    delimiter = max(readings, key=lambda mark: _merit(readings[mark][0], mark, expected))
    rows, starts = readings[delimiter]
    position = headers.first_row(rows, expected)
    if position is None:
        return None
    if row_names := _has_row_names(path, lines, rows):
        position = 0
    header = rows[position]
    names = headers.unmarked(header)
    if names[0] == "#" and delimiter == " ":
        names = names[1:]
    while len(names) > max(headers.usual_width(rows)[0], 1) and not names[-1]:
        names = names[:-1]
    below = position + 1 + any(map(headers.is_decoration, rows[position + 1 : position + 2]))
    if row_names:
        names = header = ["", *names]
    notices = headers.title_notices(path, rows, position, expected)
    size = starts[below] - starts[position]
    layout = TextLayout(
        path,
        encoding,
        delimiter,
        header_names(names),
        header,
        starts[position],
        size,
        notices,
        networkx=False,
    )
    if header_optional and not headers.named(header, expected) and headers.is_edge_record(rows, position):
        if delimiter == "," and header == [str(i) for i in range(len(header))]:
            notices.append(
                f"{path} starts with {','.join(header)}, which was read as an edge. If that is the header "
                "that pandas gives unnamed columns, pass --src 0 --dst 1 (src=, dst=)."
            )
        return layout.without_header()
    return layout


def _has_row_names(path: str, lines: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether each row starts with a name that has no header, as R's `write.table` writes them."""
    header, *records = rows
    records = [row for row in records if any(row)]
    if not re.match(r'["\w]', lines[0]) or not any(row[-1] for row in records):
        return False
    if any(len(row) != len(header) + 1 for row in records):
        return False
    names = [row[0] for row in records]
    if lines[0].startswith('"') and re.match(r'"\d+"', lines[1]):
        return len(set(names)) == len(names)
    if len(header) > 1 and names == [str(i + 1) for i in range(len(names))]:
        raise InputError(
            f"{path} starts with {listed(header)}, which is one cell fewer than its rows have, and the rows "
            "start with 1, 2, ..., which may be row numbers. Give every column a header."
        )
    return False


def stage_text(layout: TextLayout, prefix: str) -> Staged:
    """Copy a file's cells to Parquet files whose paths start with `prefix`."""
    try:
        return _stage(layout, prefix)
    except UnicodeError:
        encoding = code_page(layout.path, layout.encoding)
    try:
        return _stage(replace(layout, encoding=encoding), prefix)
    except UnicodeError:
        raise damaged(layout.path, f"it is neither UTF-8 nor {encoding} text") from None


def _first_lines(path: str, encoding: str, errors: str = "strict") -> list[str]:
    with open_text(path, encoding) as file:
        file.reconfigure(errors=errors)
        lines: list[str] = []
        size = 0
        while len(lines) < _SAMPLE_LINES and (size < _SAMPLE_CHARACTERS or len(lines) < 10):
            if not (line := file.readline(_LONGEST_RECORD)):
                break
            lines.append(line.lstrip("\ufeff").rstrip("\x1a"))
            size += len(line)
    return lines


def _records(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Rows of trimmed cells, and the line that each starts on, with one more for the end."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), 2 * _LONGEST_RECORD))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, starts = [], [0]
    for row in reader:
        rows.append([cell.strip() for cell in row])
        starts.append(reader.line_num)
    return rows, starts


def _merit(rows: list[list[str]], delimiter: str, expected: Sequence[str]) -> tuple[int, bool, float]:
    """How well a delimiter explains the rows. Among equals, the first of `_DELIMITERS` wins."""
    width, share = headers.usual_width(rows)
    names = max((headers.named(row, expected) for row in rows[:50] if len(row) >= width - 1), default=0)
    if delimiter == " " and any(re.search(r"^[,;|]|[,;|]$", cell) for row in rows[-3:] for cell in row):
        return 0, False, 0.0  # The spaces pad another delimiter.
    if delimiter == "," and all(re.fullmatch(r"\S+ \S+ \d+,\d+", ",".join(row)) for row in rows[-3:]):
        share /= 2  # The commas are in the weights of an edge list.
    return names, width > 1, min(share, 0.6 if delimiter != " " else 0.55)


def _stage(layout: TextLayout, prefix: str) -> Staged:
    staged = Staged(layout.path, notices=list(layout.notices))
    commented: list[str] = []
    staged.write(_tables(layout, staged, commented), prefix)
    if commented:
        staged.notices.append(
            f"{layout.path} has {counted(len(commented), 'line')} skipped as a comment that could be a row "
            f"({listed(commented[:3], 2)}). To keep such a row, remove its leading mark."
        )
    if not layout.encoding.startswith("utf"):
        staged.notices.append(
            f"{layout.path} is not UTF-8 and was read as {layout.encoding}. If accented letters look wrong, "
            "save it as UTF-8."
        )
    return staged


def _tables(layout: TextLayout, staged: Staged, commented: list[str]) -> Iterator[pa.Table]:
    for line, text in _chunks(layout):
        table = _parse_regular(text, layout)
        if table is None:
            table = _parse_irregular(text, layout, line, staged, commented)
        columns = [cells.trim(cells.flat(column)) for column in table.columns]
        if '="' in text:  # The formula that keeps leading zeros in Excel.
            columns = [pc.replace_substring_regex(column, '^="(.*)"$', r"\1") for column in columns]
        unwanted = reduce(pc.and_, (pc.equal(column, "") for column in columns))
        if layout.header and pc.equal(columns[0], layout.header[0]).true_count:  # Files joined end to end.
            again = reduce(pc.and_, map(pc.equal, columns, layout.header))
            staged.skipped_lines += again.true_count
            unwanted = pc.or_(unwanted, again)
        table = pa.table(columns, names=layout.columns)
        yield table.filter(pc.invert(unwanted)) if unwanted.true_count else table


def _chunks(layout: TextLayout) -> Iterator[tuple[int, str]]:
    """Runs of whole records, each with the number of its first line."""
    before = re.escape(layout.delimiter) + r"\n"
    quoted = rf'(?<![^{before}])"(?:[^"]++|"")*+"'
    whole_records = re.compile(rf'(?:(?:[^"\n]++|{quoted}|(?<=[^{before}])")*+\n)*+')
    line = layout.lines_above + layout.header_lines + 1
    with open_text(layout.path, layout.encoding) as file:
        for _ in range(line - 1):
            file.readline()
        rest = ""
        while len(rest) < _LONGEST_RECORD and (more := file.read(_CHUNK_CHARACTERS)):
            text = rest + more + file.readline(_LONGEST_RECORD)
            if "\x00" in text:
                raise damaged(layout.path, f"it has null bytes after line {line:,}")
            if not text.endswith("\n"):
                text = text.rstrip("\x1a") + "\n"
            if layout.networkx:
                text = _NETWORKX_EDGE.sub(r"\1" if len(layout.columns) == 2 else _with_weight, text)
            found = whole_records.match(text) if '"' in text else None
            end = found.end() if found else len(text)
            text, rest = text[:end], text[end:]
            if text:
                yield line, text
                line += text.count("\n")
    if rest:
        raise damaged(layout.path, f"a quote on line {line:,} is never closed")


def _with_weight(edge: re.Match[str]) -> str:
    return f"{edge[1]} {edge[2] or 'NA'}"


def _parse_regular(text: str, layout: TextLayout) -> pa.Table | None:
    """Arrow's reading, or None if there are comments, padded quotes or rows of another width."""
    if any(mark in text and (text[0] == mark or f"\n{mark}" in text) for mark in "#%"):
        return None
    if layout.delimiter == " ":
        text = text.replace("\t", " ")
        if "  " in text or " \n" in text or "\n " in text or text[0] == " ":
            if '"' in text:
                return None
            text = re.sub(r"  +", " ", text).replace(" \n", "\n").replace("\n ", "\n").lstrip(" ")
    elif '"' in text and ' "' in text and re.search(rf'(?m)(?:^|{re.escape(layout.delimiter)}) +"', text):
        return None
    data = text.encode()
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=layout.columns),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(layout.columns, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None


def _parse_irregular(
    text: str, layout: TextLayout, line: int, staged: Staged, commented: list[str]
) -> pa.Table:
    width = len(layout.columns)
    rows, starts = _records(list(io.StringIO(text)), layout.delimiter)
    kept = []
    for row, start in zip(rows, starts, strict=False):
        if not any(row):
            continue
        if (layout.delimiter == " " and row[0] == "#") or headers.is_decoration(row):
            staged.skipped_lines += 1
        elif headers.is_comment(row, width):
            staged.skipped_lines += 1
            if len(row) == width:
                commented.append(layout.delimiter.join(row))
        elif len(row) == width or (len(row) > width and (not any(row[width:]) or row[width].startswith("#"))):
            kept.append(row[:width])
        elif len(row) < width and layout.header and not any(layout.header[len(row) :]):
            kept.append(row + [""] * (width - len(row)))
        else:
            cause = (
                "is truncated or has a stray line"
                if len(row) < width
                else "has a delimiter in an unquoted cell"
            )
            raise InputError(
                f"{layout.path}, line {line + start:,}, has {counted(len(row), 'cell')} where the table has "
                f"{counted(width, 'column')}: {listed([layout.delimiter.join(row)])}. The file {cause}; "
                "mend that line or export the file again."
            )
    return pa.table(
        [pa.array([row[i] for row in kept], pa.string()) for i in range(width)], names=layout.columns
    )
