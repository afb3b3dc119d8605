"""Tables in several text files of which only one has the header."""

import re
from collections.abc import Sequence
from dataclasses import replace

from sdcm_dask.errors import InputError
from sdcm_dask.files import headers
from sdcm_dask.files.csv_dialect import TextLayout
from sdcm_dask.wording import counted, listed_text

HEADER_FILE = re.compile(r"(?i)([^/]*[_.-])?(headers?|col(umn)?_?(s|names))(\.\w+)*$")


def share_header(parts: Sequence[TextLayout], expected: Sequence[str]) -> list[TextLayout]:
    """Give the parts without a header that of the file which has one, and put that file first."""
    if len(parts) < 2:
        return list(parts)
    leader = max(parts, key=lambda part: _header_evidence(part, expected))
    bare = {part.path for part in parts if part is not leader and _lacks_header(part, leader, expected)}
    if not bare:
        return list(parts)
    others = [
        _continuing(part, leader) if part.path in bare else part for part in parts if part is not leader
    ]
    if any(_header_evidence(leader, expected)):
        notice = (
            f"The header of {leader.path} was also used for {counted(len(bare), 'file')} without one, such as "
            f"{min(bare)}."
        )
        leader = replace(leader, notices=[*leader.notices, notice])
    return [leader, *others]


def require_header(parts: Sequence[TextLayout], expected: Sequence[str], title: str) -> None:
    """Raise `InputError` if the files start with numbers, and none has an expected column name."""
    if not parts or not expected or any(headers.count_expected(part.columns, expected) for part in parts):
        return
    first = parts[0].header or []
    if 2 * headers.count_numbers(first) >= headers.count_filled(first):
        raise InputError(
            f"{title} seems to have no header: it starts with {listed_text(first)}, and has no column "
            f"{expected[0]!r}. Put the column names in the first line, or in a file header.csv in the folder "
            "of its parts."
        )


def _header_evidence(part: TextLayout, expected: Sequence[str]) -> tuple[int, bool, bool, bool]:
    """Score the signs that a file's first row is a header, strongest first."""
    if part.header is None:
        return 0, False, False, False
    return (
        headers.count_expected(part.columns, expected),
        bool(HEADER_FILE.match(part.path.rpartition("/")[2])),
        headers.has_end_names(part.columns),
        part.names_numbers,
    )


def _lacks_header(part: TextLayout, leader: TextLayout, expected: Sequence[str]) -> bool:
    """Whether a part starts with a record. One cell may equal a column's name by chance, as y does."""
    if part.header is None:
        return leader.header is not None and not part.networkx
    if part.columns == leader.columns or part.names_numbers or headers.has_end_names(part.columns):
        return False
    if headers.count_expected(part.columns, expected[:1]):
        return False
    return headers.count_expected(part.columns, leader.columns) < 2


def _continuing(part: TextLayout, leader: TextLayout) -> TextLayout:
    """Return a layout that reads a part from its very first line, under the leader's column names."""
    has_its_own = part.delimiter != " " and len(part.columns) == len(leader.columns)
    delimiter = part.delimiter if has_its_own else leader.delimiter
    return TextLayout(part.path, part.encoding, delimiter, leader.columns, leader.header, 0, 0, [])
