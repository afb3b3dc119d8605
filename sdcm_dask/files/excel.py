"""Excel and OpenDocument workbooks. A sheet has at most a million rows, so one task reads it whole."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files import headers
from sdcm_dask.files.column_names import header_names
from sdcm_dask.files.parse.numbers import AMBIGUOUS
from sdcm_dask.files.partitions import corrupt_file, explain_open_errors
from sdcm_dask.files.staging import StagedFile
from sdcm_dask.runtime import files

_SAMPLE_ROWS = 400
_EXACT_DIGITS = 1e15


@dataclass(frozen=True)
class SheetLayout:
    """Which sheet of a workbook holds the table, and where on it the table starts."""

    path: str
    sheet: str
    notices: list[str]
    columns: list[str]
    header: list[str] | None
    rows_above: int
    first_column: int
    header_rows: int
    """The header, and the rows below it that describe its columns."""

    def without_header(self) -> "SheetLayout":
        if self.header is None:
            return self
        return replace(self, columns=headers.positional_names(len(self.columns)), header=None, header_rows=0)


def sheet_layout(path: str, expected: Sequence[str], header_optional: bool) -> SheetLayout | None:
    """Find the table on the first sheet with the most expected columns. Returns None if there are no rows."""
    found = []
    for name, sample in _read(path, None, _SAMPLE_ROWS).items():
        rows = [[_text(cell) for cell in row] for row in sample]
        if (position := headers.first_row(rows, expected)) is not None:
            header = [cell for cell in rows[position] if cell]
            edges = headers.has_end_names(header) or bool(re.search("edge|link", name.lower()))
            score = headers.count_expected(header, expected), len(header) > 1, edges == header_optional
            found.append((score, name, rows, position))
    if not found:
        return None
    (named, *_), name, rows, position = max(found, key=lambda sheet: sheet[0])
    left = min(next(i for i, cell in enumerate(row) if cell) for row in rows[position:] if any(row))
    rows = [row[left:] for row in rows]
    notices = headers.title_notices(path, rows, position, expected)
    if len(found) > 1:
        notices.append(
            f"{path} has several sheets, and only {name!r} was read. To use another, save it as a file of "
            "its own."
        )
    header = rows[position]
    layout = SheetLayout(path, name, notices, header_names(header), header, position, left, 1)
    if described := headers.count_descriptions(rows, position):
        notices.append(headers.descriptions_notice(path, rows[position + 1], described))
        return replace(layout, header_rows=1 + described)
    if header_optional and not named and headers.is_edge_record(rows, position):
        return layout.without_header()
    return layout


def stage_sheet(layout: SheetLayout, prefix: str) -> StagedFile:
    """Copy a sheet's cells, as text, to Parquet files whose paths start with `prefix`."""
    rows = _read(layout.path, layout.sheet, None)[layout.sheet][layout.rows_above + layout.header_rows :]
    rows = [row for row in rows if any(map(_text, row))]
    columns = [
        pa.array([_text(row[i]) for row in rows], pa.string())
        for i in range(layout.first_column, layout.first_column + len(layout.columns))
    ]
    staged = StagedFile(layout.path, notices=list(layout.notices))
    staged.write([pa.table(columns, names=layout.columns)], prefix)
    return staged


def _read(path: str, sheet: str | None, limit: int | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetVisibleEnum

    with explain_open_errors(path), files.reading(path) as file:
        try:
            book = CalamineWorkbook.from_filelike(file)
            shown = [
                entry.name for entry in book.sheets_metadata if entry.visible == SheetVisibleEnum.Visible
            ]
            return {
                name: book.get_sheet_by_name(name).to_python(nrows=limit)
                for name in ([sheet] if sheet else shown)
            }
        except PasswordError:
            raise InputError(f"{path} is a workbook with a password. Save a copy without one.") from None
        except CalamineError as error:
            if "Cannot detect file format" in str(error):
                raise InputError(
                    f"{path} is an office document, but no workbook could be read from it. If it has a "
                    "password, save a copy without one; otherwise export the table to Excel or CSV again."
                ) from None
            raise corrupt_file(path, error) from None


def _text(cell: Any) -> str:
    """Write a cell as text that parses back to its value, whichever decimal mark the text cells use."""
    if not isinstance(cell, float):
        return str(cell).strip()
    if abs(cell) >= _EXACT_DIGITS:  # Spreadsheets keep 15 digits; this form makes the id check refuse it.
        return f"{cell:.16E}"
    if cell.is_integer():
        return str(int(cell))
    return f"{cell!r}0" if re.fullmatch(AMBIGUOUS, repr(cell)) else repr(cell)
