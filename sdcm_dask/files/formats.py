"""Tell a file's format from its first bytes, and refuse by name the formats that are not read."""

import json
import re
import zipfile
from functools import partial
from itertools import islice

from sdcm_dask.errors import InputError
from sdcm_dask.files.charsets import open_bytes, open_text, zip_members
from sdcm_dask.files.partitions import corrupt_file, explain_open_errors
from sdcm_dask.runtime import files

_START_BYTES = 1024
_LONGEST_LINE = 1 << 24
_EXPORT = "Export the table to Parquet or CSV."
_JSON_LINES = "Export the table as JSON lines, with one object on each line, or to Parquet or CSV."
_FROM_R = "In R, save the table with arrow::write_parquet or write.csv."
_FROM_PYTHON = "Load it in Python, and save the table with pandas' to_parquet or to_csv."
_UNPACK = "Unpack it, and name the table or its folder."
_DECRYPT = "Save a copy without encryption."

_READ = {
    "Parquet": rb"PAR1(?![,;|])",
    "Feather": rb"ARROW1\x00|FEA1[^ -~\t\r\n]|\xff{4}..\x00\x00",
    "ORC": rb"ORC[\x00-\x08\x11]|ORC.{0,8}\x00",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "zip": rb"PK\x03\x04",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
    "SPSS": rb"\$FL[23]@\(#\)|\$FL[23].{60}(\x02|\x03|\x00{3})",
    "SPSS portable": rb".{0,100}SPSS PORT FILE.*S\s*P\s*S\s*S\s*P\s*O\s*R\s*T",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_NOT_READ = {
    "an R data file (.rds)": (rb"[XB]\n(\x00{3}[\x02\x03]|[\x02\x03]\x00{3})|A\n[23]\n\d{6}\n", _FROM_R),
    "an R workspace (.RData)": (rb"RD[XAB][23]\n", _FROM_R),
    "an R data file (qs)": (rb"\x0b\x0e\x0a[\x0c\xc1\xcd]", _FROM_R),
    "a Python pickle": (rb"\x80[\x02-\x05]|c[\w.]+\n\w+\n[pq][0\x00]|\([dl]p0\n|[]}]q\x00", _FROM_PYTHON),
    "a NumPy array (.npy)": (rb"\x93NUMPY", _FROM_PYTHON),
    "a MATLAB file": (rb"MATLAB \d\.\d MAT-file", "In MATLAB, save the table with writetable."),
    "an HDF5 file": (rb"(.{512})?\x89HDF\r\n", _EXPORT),
    "a NetCDF file": (rb"CDF[\x01\x02\x05]", _EXPORT),
    "an Avro file": (rb"Obj\x01", _EXPORT),
    "a Hadoop sequence file": (rb"SEQ[\x04-\x06]", _EXPORT),
    "a SQLite database": (rb"SQLite format", files.READ_DATABASE),
    "a DuckDB database": (rb".{8}DUCK..\x00", files.READ_DATABASE),
    "an Access database": (rb"\x00\x01\x00\x00Standard (Jet|ACE)", _EXPORT),
    "a dBase file": (rb"[\x03\x30\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{8}\x00\x00", _EXPORT),
    "a PostgreSQL dump": (rb"PGDMP\x01|PGCOPY\n\xff", _EXPORT),
    "a SAS catalogue of formats": (rb"\x00{12}\xc2\xea\x81\x63", "Name the .sas7bdat file."),
    "a SAS CPORT file": (rb"\*\*COMPRESSED\*\*|LIB CONTROL ", _EXPORT),
    "an encrypted SPSS file": (rb".{8}ENCRYPTEDSAV", _DECRYPT),
    "an encrypted Parquet file": (rb"PARE[^ -~\t\r\n].{0,2}\x00", _DECRYPT),
    "a PDF document": (rb"%PDF-\d", _EXPORT),
    "an RTF document": (rb"\{\\rtf", _EXPORT),
    "an image": (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*", _EXPORT),
    "a tar archive": (rb".{257}ustar(\x00|  \x00)", _UNPACK),
    "a 7z archive": (rb"7z\xbc\xaf", _UNPACK),
    "a RAR archive": (rb"Rar!\x1a\x07", _UNPACK),
    "compressed with LZ4": (rb"\x04\x22\x4d\x18", _UNPACK),
    "compressed with Snappy": (rb"\xff\x06\x00\x00sNaPpY|\x82SNAPPY", _UNPACK),
    "compressed with Unix compress (.Z)": (rb"\x1f\x9d", _UNPACK),
    "compressed twice": (rb"\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd", _UNPACK),
    "a Git LFS pointer": (rb"version https://git-lfs", "Fetch its content with git lfs pull."),
}
_ZIPPED = {
    "a NumPy archive (.npz)": (r".*\.npy", _FROM_PYTHON),
    "a PyTorch file": (r".*/data\.pkl", _FROM_PYTHON),
    "a Word document": (r"word/document\.xml", _EXPORT),
    "a PowerPoint presentation": (r"ppt/presentation\.xml", _EXPORT),
    "an Apple Numbers or Pages document": (r"Index/Document\.iwa", _EXPORT),
}
_TEXT_NOT_READ = {
    "JSON": r'\s*(\[\s*)*\{\s*"|\s*\[\s*\[\s*[\d"-]',
    "HTML": r"\s*(<!--.*?-->\s*)*<(!DOCTYPE html|html|head|body|meta|table|div|style)[\s>]",
    "XML": r"\s*<(\?xml|!DOCTYPE|([\w:]+)[\s>].*</[\w:]+>)",
    "ARFF": r"(\s*%[^\n]*\n)*+\s*@relation\s",
    "SQL": r"(\s*(--|/\*|SET |PRAGMA |BEGIN|DROP )[^\n]*\n)*+\s*(CREATE TABLE|INSERT INTO) ",
}


def file_format(path: str) -> str | None:
    """Return `text`, `workbook` or the name of a format with types; None for a file with no bytes.

    Raises `InputError` for a format that is known but not read.
    """
    with explain_open_errors(path), files.reading(path) as file:
        start = file.read(_START_BYTES)
        if not start:
            return None
        if path.lower().endswith((".##h", ".##d")):  # They have no signature.
            raise InputError(
                f"{path} is a UCINET data set, which is not read. In UCINET, export it as a DL, Pajek or Excel file."
            )
        outer = _readable(start)
        if outer == "zip":
            try:
                members = zip_members(zipfile.ZipFile(file))
            except zipfile.BadZipFile as error:
                raise corrupt_file(path, error) from None
            for name, (pattern, remedy) in _ZIPPED.items():
                if any(re.fullmatch(pattern, member) for member in members):
                    raise InputError(f"{path} is {name}, which is not read. {remedy}")
            if {"[Content_Types].xml", "mimetype"} & set(members):
                return "workbook"
        elif outer:
            return outer
    with open_bytes(path) as file:
        start = file.read(_START_BYTES)
    inner = _readable(start)
    if inner in ("Parquet", "Feather", "ORC", "workbook", "zip"):
        held = {"workbook": "workbook", "zip": "workbook or zip archive"}.get(inner, f"{inner} file")
        raise InputError(f"{path} is a compressed {held}, which is not read. {_UNPACK}")
    for name, (signature, remedy) in _NOT_READ.items():
        if not inner and re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {name}, which is not read. {remedy}")
    return inner or ("JSON lines" if _is_json_lines(path, start) else "text")


def _is_json_lines(path: str, start: bytes) -> bool:
    """Whether the first line is a whole object, and not a whole document such as a network or a frame by columns."""
    if not re.match(rb"(\xef\xbb\xbf)?\s*\{", start):
        return False
    with open_text(path, "utf-8-sig") as file:
        file.reconfigure(errors="replace")
        lines = list(islice(filter(str.strip, iter(partial(file.readline, _LONGEST_LINE), "")), 2))
    try:
        first = json.loads(lines[0])
    except ValueError:
        return False
    is_row = "nodes" not in first and any(not isinstance(value, dict | list) for value in first.values())
    return len(lines) > 1 or is_row


def refuse_other_text(path: str, sample: str) -> None:
    """Raise `InputError` if the start of a text file is in a format other than delimited text."""
    for name, pattern in _TEXT_NOT_READ.items():
        if re.match(pattern, sample, re.IGNORECASE | re.DOTALL):
            remedy = _JSON_LINES if name == "JSON" else _EXPORT
            raise InputError(f"{path} holds {name}, which is not read. {remedy}")
    if control := re.search(r"[\x00-\x08]", sample):
        line = sample.count("\n", 0, control.start()) + 1
        cause = (
            "is in a binary format that is not read, or is corrupt"
            if "\x00" in sample
            else "is not plain text"
        )
        raise InputError(
            f"{path} {cause}: line {line:,} has the control character {control[0]!r}. Remove it, or give a "
            "Parquet, CSV, Excel, Stata or SPSS file."
        )


def _readable(start: bytes) -> str | None:
    return next((name for name, signature in _READ.items() if re.match(signature, start, re.DOTALL)), None)
