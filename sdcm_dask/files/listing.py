"""Find the data files that a user's path, folder or pattern stands for."""

import glob
import re

from sdcm_dask.errors import InputError
from sdcm_dask.files.shared_header import HEADER_FILE
from sdcm_dask.runtime import files

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_SIDE_SUFFIXES = (".crc", ".json", ".md", ".log", ".tmp", "$folder$")
_TABLE_LOGS = {"Delta": r"_delta_log/", "Iceberg": r"metadata/.*metadata\.json", "Hudi": r"\.hoodie/"}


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
