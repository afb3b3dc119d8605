"""Find the layout of a delimited text file: its encoding, its delimiter and its header."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdcm_dask.errors import InputError
from sdcm_dask.files import headers, quotes
from sdcm_dask.files.charsets import guess_code_page, open_text, sniff_encoding
from sdcm_dask.files.column_names import header_names
from sdcm_dask.files.formats import refuse_other_text
from sdcm_dask.wording import flag, listed_text

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_CHARACTERS = 1 << 18
_SAMPLE_LINES = 400
LONGEST_RECORD = 1 << 24
NETWORKX_EDGE = re.compile(r"(?m)^(\S+ \S+) \{(?:.*?'weight': (?:np\.\w+\()?([^,})\n]+))?.*\}$")


@dataclass(frozen=True)
class TextLayout:
    """How to read one delimited text file."""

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
    networkx: bool = False
    """Whether each edge is followed by its attributes, as `networkx.write_edgelist` prints them."""
    backslashes: bool = False
    """Whether a quote inside a quoted cell follows a backslash."""
    names_numbers: bool = False
    """Whether the header has a word above a column of numbers, which shows that it is no record."""

    def without_header(self) -> "TextLayout":
        return replace(self, columns=headers.positional_names(len(self.columns)), header=None, header_lines=0)


def text_layout(path: str, expected: Sequence[str], header_optional: bool) -> TextLayout | None:
    """Infer a file's layout from its first lines. Returns None for a file with no rows."""
    encoding = sniff_encoding(path)
    try:
        lines = _first_lines(path, encoding)
    except UnicodeError:
        if encoding == "utf-8":
            refuse_other_text(path, "".join(_first_lines(path, encoding, errors="replace")))
        encoding = guess_code_page(path, encoding)
        lines = _first_lines(path, encoding, errors="replace")
    sample = "".join(lines)
    refuse_other_text(path, sample)
    if (edge := NETWORKX_EDGE.search(sample)) and re.fullmatch(r"(#.*\n|\n)*", sample[: edge.start()]):
        columns = headers.positional_names(3 if "'weight': " in sample else 2)
        return TextLayout(path, encoding, " ", columns, None, 0, 0, [], networkx=True)
    delimiters: Sequence[str] = _DELIMITERS
    if declared := re.match(r'"?sep=(.)"?\n', sample):
        delimiters, lines[0] = [declared[1]], "\n"
    sample = "".join(lines)
    escaped = {
        mark: list(io.StringIO(quotes.with_doubled_quotes(sample, mark)))
        for mark in delimiters
        if quotes.uses_backslashes(sample, mark)
    }
    readings = {mark: records(escaped.get(mark, lines), mark) for mark in delimiters}
    delimiter = max(readings, key=lambda mark: _delimiter_score(readings[mark][0], mark, expected))
    rows, starts = readings[delimiter]
    position = headers.first_row(rows, expected)
    if position is None:
        return None
    if row_names := _has_row_names(path, lines, rows):
        position = 0
    header = rows[position]
    names = headers.without_comment_mark(header)
    if names[0] == "#" and delimiter == " ":
        names = names[1:]
    while len(names) > max(headers.usual_width(rows)[0], 1) and not names[-1]:
        names = names[:-1]
    below = position + 1 + any(map(headers.is_decoration, rows[position + 1 : position + 2]))
    if row_names:
        names = header = ["", *names]
    notices = headers.title_notices(path, rows, position, expected)
    if described := headers.count_descriptions(rows, position):
        notices.append(headers.descriptions_notice(path, rows[position + 1], described))
        below = position + 1 + described
    above, size = starts[position], starts[below] - starts[position]
    layout = TextLayout(
        path,
        encoding,
        delimiter,
        header_names(names),
        header,
        above,
        size,
        notices,
        backslashes=delimiter in escaped,
        names_numbers=bool(headers.words_above_numbers(rows[: position + 20], position)),
    )
    if (
        header_optional
        and not described
        and not headers.count_expected(header, expected)
        and headers.is_edge_record(rows, position)
    ):
        if delimiter == "," and header == [str(i) for i in range(len(header))]:
            notices.append(
                f"{path} starts with {','.join(header)}, which was {headers.READ_AS_EDGE}. If that is the "
                f"header that pandas gives unnamed columns, pass {flag('src')} 0 {flag('dst')} 1."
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
    if len(header) > 1 and names != header and names == [str(i + 1) for i in range(len(names))]:
        raise InputError(
            f"{path} starts with {listed_text(header)}, which is one cell fewer than its rows have, and the rows "
            "start with 1, 2, ..., which may be row numbers. Give every column a header."
        )
    return False


def _first_lines(path: str, encoding: str, errors: str = "strict") -> list[str]:
    with open_text(path, encoding) as file:
        file.reconfigure(errors=errors)
        lines: list[str] = []
        size = 0
        while len(lines) < _SAMPLE_LINES and (size < _SAMPLE_CHARACTERS or len(lines) < 10):
            if not (line := file.readline(LONGEST_RECORD)):
                break
            lines.append(line.lstrip("\ufeff").rstrip("\x1a"))
            size += len(line)
    return lines


def records(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Split lines into rows of trimmed cells. Also return each row's first line, then the line after the last."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), 2 * LONGEST_RECORD))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, starts = [], [0]
    for row in reader:
        rows.append([cell.strip() for cell in row])
        starts.append(reader.line_num)
    return rows, starts


def _delimiter_score(
    rows: list[list[str]], delimiter: str, expected: Sequence[str]
) -> tuple[int, bool, float]:
    """Score how well a delimiter splits the rows; higher is better. Ties go to the first of `_DELIMITERS`."""
    width, share = headers.usual_width(rows)
    names = max(
        (headers.count_expected(row, expected) for row in rows[:50] if len(row) >= width - 1), default=0
    )
    if delimiter == " " and any(re.search(r"^[,;|]|[,;|]$", cell) for row in rows[-3:] for cell in row):
        return 0, False, 0.0  # The spaces pad another delimiter.
    if delimiter == "," and all(re.fullmatch(r"\S+ \S+ \d+,\d+", ",".join(row)) for row in rows[-3:]):
        share /= 2  # The commas are in the weights of an edge list.
    return names, width > 1, min(share, 0.6 if delimiter != " " else 0.55)
