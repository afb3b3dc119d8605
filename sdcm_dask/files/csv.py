"""Copy the cells of a delimited text file to Parquet, as text."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sdcm_dask.errors import InputError
from sdcm_dask.files import headers, quotes
from sdcm_dask.files.charsets import guess_code_page, open_text
from sdcm_dask.files.csv_dialect import LONGEST_RECORD, NETWORKX_EDGE, TextLayout, records
from sdcm_dask.files.parse import cells
from sdcm_dask.files.partitions import corrupt_file
from sdcm_dask.files.staging import StagedFile
from sdcm_dask.wording import counted, listed_text

_CHUNK_CHARACTERS = 1 << 21


class _BackslashesFound(Exception):
    """The file escapes quotes with a backslash, which its first lines did not show."""


def stage_text(layout: TextLayout, prefix: str) -> StagedFile:
    """Copy a file's cells to Parquet files whose paths start with `prefix`."""
    try:
        return _stage(layout, prefix)
    except UnicodeError:
        encoding = guess_code_page(layout.path, layout.encoding)
    try:
        return _stage(replace(layout, encoding=encoding), prefix)
    except UnicodeError:
        raise corrupt_file(layout.path, f"it is neither UTF-8 nor {encoding} text") from None


def _stage(layout: TextLayout, prefix: str) -> StagedFile:
    staged = StagedFile(layout.path, notices=list(layout.notices))
    commented: list[str] = []
    try:
        staged.write(_tables(layout, staged, commented), prefix)
    except _BackslashesFound:
        return _stage(replace(layout, backslashes=True), prefix)
    if commented:
        staged.notices.append(
            f"{layout.path} has {counted(len(commented), 'line')} skipped as a comment that could be a row "
            f"({listed_text(commented[:3], 2)}). To keep such a row, remove its leading mark."
        )
    if not layout.encoding.startswith("utf"):
        staged.notices.append(
            f"{layout.path} is not UTF-8 and was read as {layout.encoding}. If accented letters look wrong, "
            "save it as UTF-8."
        )
    return staged


def _tables(layout: TextLayout, staged: StagedFile, commented: list[str]) -> Iterator[pa.Table]:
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
    """Yield chunks of whole records, each after the number of its first line. Inner quotes come doubled."""
    before = re.escape(layout.delimiter) + r"\n"
    quoted = rf"(?<![^{before}]){quotes.BACKSLASHED if layout.backslashes else quotes.DOUBLED}"
    whole_records = re.compile(rf'(?:(?:[^"\n]++|{quoted}|(?<=[^{before}])")*+\n)*+')
    line = layout.lines_above + layout.header_lines + 1
    with open_text(layout.path, layout.encoding) as file:
        for _ in range(line - 1):
            file.readline()
        rest = ""
        while len(rest) < LONGEST_RECORD and (more := file.read(_CHUNK_CHARACTERS)):
            text = rest + more + file.readline(LONGEST_RECORD)
            if "\x00" in text:
                raise corrupt_file(layout.path, f"it has null bytes after line {line:,}")
            if unended := not text.endswith("\n"):
                text = text.rstrip("\x1a") + "\n"
            if layout.networkx:
                text = NETWORKX_EDGE.sub(r"\1" if len(layout.columns) == 2 else _with_weight, text)
            if not layout.backslashes and quotes.uses_backslashes(text, layout.delimiter):
                raise _BackslashesFound
            found = whole_records.match(text) if '"' in text else None
            end = found.end() if found else len(text)
            text, rest = text[:end], text[end:]
            if layout.backslashes:
                text = quotes.with_doubled_quotes(text, layout.delimiter)
            if text:
                yield line, text[:-1] if unended and not rest and len(text) > 1 else text
                line += text.count("\n")
    if rest:
        raise InputError(
            f"{layout.path}, line {line:,}, has a quote that is never closed: {listed_text(rest.splitlines()[:1])}. "
            "Mend that line or export the file again."
        )


def _with_weight(edge: re.Match[str]) -> str:
    return f"{edge[1]} {edge[2] or 'NA'}"


def _parse_regular(text: str, layout: TextLayout) -> pa.Table | None:
    """Parse a chunk with Arrow. Returns None if it has comments, padded quotes or rows of another width."""
    if any(mark in text and (text[0] == mark or f"\n{mark}" in text) for mark in "#%"):
        return None
    if layout.delimiter == " ":
        text = text.replace("\t", " ")
        if "  " in text or " \n" in text or "\n " in text or " " in (text[0], text[-1]):
            if '"' in text:
                return None
            text = re.sub(r"  +", " ", text).replace(" \n", "\n").replace("\n ", "\n").strip(" ")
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
    text: str, layout: TextLayout, line: int, staged: StagedFile, commented: list[str]
) -> pa.Table:
    """Parse a chunk row by row, skipping comments and rules. Raises `InputError` for a malformed row."""
    width = len(layout.columns)
    rows, starts = records(list(io.StringIO(text)), layout.delimiter)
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
            if len(row) > width:
                cause = "It may have a delimiter in an unquoted cell: put such cells in quotes"
            elif row is rows[-1] and not text.endswith("\n"):
                cause = "The file ends within that line, so it may be truncated: export or copy it again"
            else:
                cause = "Its rows differ in length: give each a cell for every column, blank ones too"
            raise InputError(
                f"{layout.path}, line {line + start:,}, has {counted(len(row), 'cell')} where the table has "
                f"{counted(width, 'column')}: {listed_text([layout.delimiter.join(row)])}. {cause}."
            )
    return pa.table(
        [pa.array([row[i] for row in kept], pa.string()) for i in range(width)], names=layout.columns
    )
