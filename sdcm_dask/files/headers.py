"""Find where a table starts among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from sdcm_dask.files.column_names import match
from sdcm_dask.files.parse.cells import means_missing
from sdcm_dask.wording import counted, listed_text

READ_AS_EDGE = "read as an edge"
"""In each notice that a first row was taken for no header. They do not apply to a matrix."""

_SEARCHED_ROWS = 200
_NUMBER = re.compile(r"[+-]?\d[\d.,]*([eE][+-]?\d+)?")
_COMMENT = re.compile(r"[#%](\s|[#%]|$)")
_DECORATION = re.compile(r"[-+=:| ]*(---|===)[-+=:| ]*|\(\d+ rows?( affected)?\)|```\w*")
_END_NAMES = {"source", "target", "src", "dst", "from", "to"}
_IMPORT_ID = re.compile(r"""\{["']ImportId["']:""")
_QUALTRICS_FIELDS = {
    ("StartDate", "Start Date"),
    ("RecordedDate", "Recorded Date"),
    ("ResponseId", "Response ID"),
    ("V1", "ResponseID"),
}


def is_comment(row: Sequence[str], width: int) -> bool:
    """Return whether a row is a comment.

    `#7` may be an id, so a comment needs a space after its mark, or a different width from the table's.
    """
    return row[0].startswith(("#", "%")) and (
        len(row) != width or bool(_COMMENT.match(row[0]) and row[0] != "#")
    )


def is_decoration(row: Sequence[str]) -> bool:
    """Return whether a row is a rule or a row count from a database shell, or a Markdown fence."""
    return bool(_DECORATION.fullmatch(" ".join(row).strip()))


def count_filled(row: Sequence[str]) -> int:
    return sum(1 for cell in row if cell)


def usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, float]:
    """Return the commonest number of cells in a row, and the share of rows that have it."""
    used = [row for row in rows if any(row) and not is_decoration(row)]
    widths = Counter(len(row) for row in used if not row[0].startswith(("#", "%"))) or Counter(map(len, used))
    if not widths:
        return 0, 0.0
    width = max(widths, key=lambda cells: (widths[cells], cells))
    return width, widths[width] / widths.total()


def without_comment_mark(row: Sequence[str]) -> list[str]:
    """Remove the comment mark that NumPy and others put before a header."""
    return [row[0].lstrip("#% "), *row[1:]] if _COMMENT.match(row[0]) and row[0].lstrip("#% ") else list(row)


def count_expected(row: Sequence[str], expected: Sequence[str]) -> int:
    """Count the expected column names that occur in a row."""
    if not any(row):
        return 0
    return sum(
        1
        for name in expected
        if match(name, row) or match(name, without_comment_mark([row[0].replace("#", "# ", 1)]))
    )


def first_row(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int | None:
    """Return the position of the header, or of the first record if there is none, below titles and comments."""
    width, _ = usual_width(rows)
    head = rows[:_SEARCHED_ROWS]
    scores = [
        (count_expected(row, expected), count_filled(row)) if len(row) >= width - 1 else (0, 0)
        for row in head
    ]
    if scores and (best := max(scores))[0]:
        return scores.index(best)
    for i, row in enumerate(head):  # A header that is too short for its rows is still no title.
        if count_expected(row, expected) >= 2 and not is_comment(row, width):
            return i
    records = [
        i for i, row in enumerate(rows) if any(row) and not is_comment(row, width) and not is_decoration(row)
    ]
    if not records:
        return None
    most = max(count_filled(rows[i]) for i in records if len(rows[i]) == width or i == records[0])
    full = [
        i
        for i in records
        if len(rows[i]) >= width - 1 and count_filled(rows[i]) >= min(most, max(2, most // 2))
    ]
    full = [i for i in full if len(rows[i]) == width or not rows[records[-1]][-1] or not rows[i][-1]] or full
    for i in full[:10]:  # A title may have as many cells as a narrow table.
        if len({cell.lower() for cell in rows[i]} & _END_NAMES) >= 2:
            return i
    for i, following in pairwise(full[:6]):
        if _NUMBER.fullmatch(rows[i][0]) or _ids_recur(rows, i):
            break
        apart = following > i + 1 and following + 1 in full
        if (
            apart
            and not any(re.search(r"\d", cell) for cell in rows[following])
            and not _ids_recur(rows, following)
        ):
            return following
    return (full or records)[0]


def title_notices(
    path: str, rows: Sequence[Sequence[str]], position: int, expected: Sequence[str]
) -> list[str]:
    """Return a warning if a row skipped as a title may be data.

    That is so if it has as many cells as the header, and the header has no name that we recognise.
    """
    width = len(rows[position])
    if count_expected(rows[position], expected) or has_end_names(rows[position]):
        return []
    full = [
        row for row in rows[:position] if count_filled(row) == width and not row[0].startswith(("#", "%"))
    ]
    return [
        f"{path} has {listed_text(row)} above its table, which was skipped as a title. If it is data, put a "
        "header in the first line."
        for row in full[-1:]
    ]


def count_numbers(row: Sequence[str]) -> int:
    return sum(1 for cell in row if _NUMBER.fullmatch(cell))


def words_above_numbers(rows: Sequence[Sequence[str]], position: int) -> list[str]:
    """Return a row's words in the columns that hold only numbers below it; none if the row has a number."""
    if count_numbers(rows[position]):
        return []
    below = [row for row in rows[position + 1 :] if len(row) == len(rows[position])]
    columns = ([cell for cell in column if not means_missing(cell)] for column in zip(*below, strict=True))
    return [
        word
        for word, column in zip(rows[position], columns, strict=False)
        if not means_missing(word) and column and all(map(_NUMBER.fullmatch, column))
    ]


def count_descriptions(rows: Sequence[Sequence[str]], position: int) -> int:
    """Count the rows below a header that describe its columns: Qualtrics' questions and import ids."""
    below = rows[position + 1 : position + 3]
    for count, row in enumerate(below, 1):
        if 2 * sum(1 for cell in row if _IMPORT_ID.match(cell)) > count_filled(row):
            return count
    if not below or count_numbers(below[0]):
        return 0
    questions = below[0]
    if _QUALTRICS_FIELDS.intersection(zip(rows[position], questions, strict=False)):
        return 1
    phrases = {cell for cell in words_above_numbers(rows, position + 1) if " " in cell}
    if len(phrases) < (1 if any("?" in cell for cell in questions) else 2):
        return 0
    answers = {cell for row in rows[position + 2 :] for cell in row if cell}
    return int(answers.isdisjoint(questions))


def descriptions_notice(path: str, first: Sequence[str], count: int) -> str:
    return (
        f"{path} has {counted(count, 'more header row')} below its column names, as Qualtrics writes them, "
        f"which {'was' if count == 1 else 'were'} skipped: {listed_text(first, 3)}. If that is data, move it "
        "further down."
    )


def is_edge_record(rows: Sequence[Sequence[str]], position: int) -> bool:
    """Return whether the first row of an edge table is clearly an edge, not a header."""
    ends = rows[position][:2]
    if len(ends) < 2 or not all(ends) or has_end_names(ends):
        return False
    return any(map(_NUMBER.fullmatch, ends)) or _ids_recur(rows, position)


def has_end_names(row: Sequence[str]) -> bool:
    """Return whether the first two cells are usual names for an edge's ends, such as source and target."""
    return all(cell.lower() in _END_NAMES for cell in row[:2])


def _ids_recur(rows: Sequence[Sequence[str]], position: int) -> bool:
    """Return whether one of a row's first two cells is also among the first two of a different, later row."""
    ends = set(rows[position][:2]) - {""}
    return any(row != rows[position] and ends.intersection(row[:2]) for row in rows[position + 1 :])


def positional_names(width: int) -> list[str]:
    """Name the columns of an edge list that has no header."""
    return (
        ["src", "dst", "weight"]
        if width == 3
        else ["src", "dst", *(f"column{i}" for i in range(3, width + 1))]
    )
