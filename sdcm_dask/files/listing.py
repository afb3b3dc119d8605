"""The data files that a user's path, folder or pattern stands for, of which only one may have the header."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace

from sdcm_dask.errors import InputError
from sdcm_dask.files import headers
from sdcm_dask.files.csv_dialect import TextLayout
from sdcm_dask.runtime import files
from sdcm_dask.wording import counted, listed_text

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_SIDE_SUFFIXES = (".crc", ".json", ".md", ".log", ".tmp", "$folder$")
_TABLE_LOGS = {"Delta": r"_delta_log/", "Iceberg": r"metadata/.*metadata\.json", "Hudi": r"\.hoodie/"}
HEADER_FILE = re.compile(r"(?i)([^/]*[_.-])?(headers?|col(umn)?_?(s|names))(\.\w+)*$")


def data_files(root: str, role: str) -> list[str]:
    """List a table's files, leaving out those that Spark, Hadoop and editors put beside them."""
    try:
        system = files.filesystem(root)
        if system.isfile(root):
            return [root]
        if system.isdir(root):
            base = system._strip_protocol(root).rstrip("/")
            inside = [name[len(base) + 1 :] for name in system.find(root)]
            found = [f"{root}/{name}" for name in inside if name and not _is_side_file(name)]
            found = found or [f"{root}/{name}" for name in inside if _is_json_part(name)]
            if found and not any(path.lower().endswith(PARQUET_SUFFIXES) for path in found):
                found += [f"{root}/{name}" for name in inside if _is_hidden_header(name)]
        elif glob.has_magic(root) and (matched := system.glob(root)):
            paths = [name if files.is_local(root) else system.unstrip_protocol(name) for name in matched]
            return [
                path
                for name in paths
                if not _is_side_file(name.rpartition("/")[2])
                or (root.lower().endswith(".json") and _is_json_part(name.rpartition("/")[2]))
                for path in data_files(name, role)
            ]
        else:
            raise InputError(f"The {role} {root} does not exist. Check the path.")
    except InputError:
        raise
    except (ImportError, OSError, ValueError) as error:
        raise InputError(f"The {role} {root} cannot be opened: {error}") from None
    for kind, log in _TABLE_LOGS.items():
        if any(re.match(log, name) for name in inside):
            raise InputError(
                f"The {role} {root} is in the {kind} format, whose files include deleted rows. Export it to "
                "Parquet."
            )
    if not found:
        raise InputError(f"The {role} {root} is a folder with no data files. Check the path.")
    if any(path.lower().endswith(PARQUET_SUFFIXES) for path in found):
        found = [path for path in found if not path.lower().endswith(".txt")]
    return sorted(found)


def _is_side_file(name: str) -> bool:
    hidden = any(part.startswith(("_", ".", "~$")) and "=" not in part for part in name.split("/"))
    return hidden or name.lower().endswith(_SIDE_SUFFIXES) or name.rpartition("/")[2].startswith("README")


def _is_json_part(name: str) -> bool:
    """A JSON file is data only where no other file is, as in a folder that Spark wrote as JSON lines."""
    return name.lower().endswith(".json") and not _is_side_file(name[:-1])


def _is_hidden_header(name: str) -> bool:
    """Whether a file such as `_header.csv` or `.pig_header` may hold the header of a folder's parts."""
    return name.startswith(("_", ".")) and bool(HEADER_FILE.match(name)) and not _is_side_file(name[1:])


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
