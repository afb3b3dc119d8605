"""Copy a Stata, SPSS or SAS table to Parquet, a chunk at a time, through pyreadstat."""

import io
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.charsets import open_bytes
from sdcm_dask.files.column_names import match
from sdcm_dask.files.labelled.value_labels import LabelledColumn, coded_apart
from sdcm_dask.files.parse import cells
from sdcm_dask.files.partitions import corrupt_file, partition_rows, write_fragment
from sdcm_dask.files.staging import StagedFile
from sdcm_dask.runtime import files
from sdcm_dask.wording import listed, option

READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_TYPES = {"string": pa.string(), "float": pa.float32(), "double": pa.float64()}
"""The rest are integers. A float stays 32 bits wide, so that the check of the ids knows its precision."""
_FALLBACK_ENCODING = "WINDOWS-1252"
_SECOND, _DAY = 1000, 86_400_000
_SPSS_EPOCH, _EPOCH = np.datetime64("1582-10-14", "ms"), np.datetime64("1960-01-01", "ms")
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_SAS_DATES = (
    r"DATE|NLDATE(MN|W|WN|YM|YQ|YR|YW|L|M|S|MD)?|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN"
    r"|(WEEK|WORD)DAT[EX]|([BE]|IS)8601DA"
)
_WIDTH = r"\d*(\.\d*)?$"  # Nothing else may follow: users name their own formats DATEGRP. or TIMEPT.
_FORMATS: dict[str, list[tuple[str, np.datetime64 | None, int]]] = {
    "Stata": [(r"%-?t?d", _EPOCH, _DAY), (r"%-?t[cC]", _EPOCH, 1)],
    "SPSS": [(r"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR", _SPSS_EPOCH, _SECOND), (r"[DM]?TIME", None, _SECOND)],
    "SAS": [
        (
            rf"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM[A-Z]{{0,3}}|([BE]|IS)8601D[TNXZ]){_WIDTH}",
            _EPOCH,
            _SECOND,
        ),
        (rf"({_SAS_DATES}){_WIDTH}", _EPOCH, _DAY),
        (rf"(TIME|TIMEAMPM|HHMM|MMSS|TOD|([BE]|IS)8601TM){_WIDTH}", None, _SECOND),
    ],
}
"""Each program's display formats, their epoch (None for a duration) and their unit in milliseconds."""


@dataclass(frozen=True)
class LabelledLayout:
    """The columns of a Stata, SPSS or SAS file."""

    path: str
    format: str
    columns: list[str]
    id: str | None
    """The id column of a node or link table, which keeps its codes."""
    holds_edges: bool
    """Whether it is an edge table, whose columns are ids and weights and so keep their codes."""
    header: None = None
    """The names are stored apart from the rows, so no row can be mistaken for a header."""

    def without_header(self) -> "LabelledLayout":
        return self


def labelled_layout(path: str, format: str, expected: Sequence[str], holds_edges: bool) -> LabelledLayout:
    """Read a file's column names. The first of `expected` names the id, unless the table holds edges."""
    with _opened(path, format, []) as read:
        columns = list(read(metadataonly=True)[1].column_names)
    id = match(expected[0], columns) if expected and not holds_edges else None
    return LabelledLayout(path, format, columns, id, holds_edges)


def stage_labelled(layout: LabelledLayout, prefix: str) -> StagedFile:
    """Copy the table to Parquet files whose paths start with `prefix`."""
    staged = StagedFile(layout.path)
    program = layout.format.split()[0]
    with _opened(layout.path, layout.format, staged.notices) as read:
        declared = {"user_missing": True} if layout.format == "SPSS" else {}
        metadata = read(metadataonly=True, **declared)[1]
        labelled = _value_labels(metadata)
        for chunk in _chunks(read, list(labelled)):
            for name, values in chunk.items():
                labelled[name].count(values)
        categories = _choose_categories(layout, labelled, staged.notices)
        for number, chunk in enumerate(_chunks(read, layout.columns)):
            columns = {
                name: labelled[name].as_labels(values)
                if name in categories
                else with_dates(values, program, metadata.original_variable_types[name] or "")
                for name, values in chunk.items()
            }
            staged.fragments.append(write_fragment(pa.table(columns), f"{prefix}-{number}.parquet"))
    return staged


def _value_labels(metadata: Any) -> dict[str, LabelledColumn]:
    """Return the columns with labels, leaving out those of missing values and those that repeat the code."""
    columns = {}
    for name, given in metadata.variable_value_labels.items():
        type = _TYPES.get(metadata.readstat_variable_types[name], pa.float64())
        missing = metadata.missing_ranges.get(name, [])
        codes = [
            code
            for code in given
            if isinstance(code, str) == (type == pa.string())  # Stata labels its missing values by letter.
            and code == code
            and not any(span["lo"] <= code <= span["hi"] for span in missing)
        ]
        pairs = zip(cells.as_text(pa.array(codes, type)).to_pylist(), codes, strict=True)
        if labels := {
            text: label for text, code in pairs if (label := given[code].strip()) not in ("", text)
        }:
            columns[name] = LabelledColumn(labels)
    return columns


def _choose_categories(
    layout: LabelledLayout, labelled: dict[str, LabelledColumn], notices: list[str]
) -> list[str]:
    """Return the columns to read as their labels, and add a notice for each whose labels are set aside."""
    apart = coded_apart(labelled) if layout.holds_edges else set()
    categories = []
    for name, column in labelled.items():
        is_key = layout.holds_edges or name == layout.id
        if not column.used or (column.is_indicator and not is_key):
            continue
        where = f"{layout.path}, column {name!r},"
        if name in apart or (column.is_category and not is_key):
            categories.append(name)
        elif is_key:
            notices.append(
                f"{where} was read as its codes, not as their labels ({column.examples()}). If the labels are "
                "the ids, save the column as text; if they mean a missing value, blank those cells."
            )
        else:
            notices.append(
                f"{where} has labels for only some of its values ({column.examples()}), so it was read as its "
                f"codes. Those that mean a missing value count as real ones, unless {option('na_values')} "
                "lists them or the file marks them as missing."
            )
    if apart:
        notices.append(
            f"{layout.path} gives the same labels different codes in {listed(sorted(apart))}, so these columns "
            "were read as their labels. The node table needs those labels as text ids."
        )
    return categories


def _chunks(read: Callable[..., Any], names: list[str]) -> Iterator[dict[str, pa.Array]]:
    """Yield the named columns in chunks of rows, with null for every kind of missing value."""
    if not names:
        return
    step = max(partition_rows(len(names)), 1)
    for first in count(0, step):
        data, metadata = read(usecols=names, row_offset=first, row_limit=step)
        rows = len(data[names[0]])
        if rows:
            yield {name: _array(data.pop(name), metadata.readstat_variable_types[name]) for name in names}
        if rows < step:
            return


def _array(values: Any, stored: str) -> pa.Array:
    array = pa.array(values, from_pandas=True).cast(_TYPES.get(stored, pa.int64()))
    return cells.blank_out(array, pc.equal(array, "")) if stored == "string" else array


@contextmanager
def _opened(path: str, format: str, notices: list[str]) -> Iterator[Callable[..., Any]]:
    """Yield a function that reads from the file, and takes pyreadstat's options."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{path} is in the {format} format, which is read through pyreadstat. Install it wherever the "
            "workers run (pip install pyreadstat), or export the table to Parquet or CSV."
        ) from None
    reader = getattr(pyreadstat, READERS[format])
    settings: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}

    def read(**options: Any) -> Any:
        try:
            return reader(local, **settings, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
            undecoded = isinstance(error, UnicodeDecodeError) or "encoding" in str(error)
            if undecoded and "encoding" not in settings and format != "SPSS portable":
                settings["encoding"] = _FALLBACK_ENCODING
                notices.append(
                    f"{path} has text that is not in its declared encoding, and was read as Windows-1252. If "
                    "accented letters look wrong, save it as UTF-8."
                )
                return read(**options)
            if undecoded or "support" in str(error):
                raise InputError(
                    f"{path} is in a form of the {format} format that is not read ({error}). Save it in an "
                    "earlier version, as UTF-8, or export it to CSV."
                ) from None
            raise corrupt_file(path, error) from None

    with _local_file(path) as local:
        if format == "SAS transport" and os.path.getsize(local) % 80:  # The format stores no count of rows.
            raise corrupt_file(path, "it ends within a record of 80 bytes")
        yield read


@contextmanager
def _local_file(path: str) -> Iterator[str]:
    """Yield the path itself, or that of a temporary copy if the file is remote or compressed."""
    with tempfile.TemporaryDirectory() as folder:
        with open_bytes(path) as file:
            if not (isinstance(file, io.BufferedReader) and files.is_local(path)):
                path = f"{folder}/table"
                with open(path, "wb") as copy:
                    shutil.copyfileobj(file, copy)
        yield path


def with_dates(values: pa.Array, program: str, display: str) -> pa.Array:
    """Convert a column to timestamps or durations if its display format says so; else return it as it is."""
    if pa.types.is_string(values.type):
        return values
    if program == "Stata" and (period := re.match(r"%-?t([wmqh])", display)):
        return _period_starts(values, _PERIODS_IN_A_YEAR[period[1]])
    for pattern, epoch, unit in _FORMATS[program]:
        if re.match(pattern, display):
            elapsed = np.rint(_floats(values) * unit).astype("timedelta64[ms]")
            return pa.array(elapsed if epoch is None else epoch + elapsed, from_pandas=True)
    return values


def _period_starts(values: pa.Array, in_a_year: int) -> pa.Array:
    """Convert Stata's weeks, months, quarters or half-years since 1960 to their first days."""
    years, rest = np.divmod(np.floor(_floats(values)), in_a_year)
    months, days = (0, 7 * rest) if in_a_year == 52 else (rest * 12 / in_a_year, 0 * rest)
    month = _EPOCH.astype("datetime64[M]") + (12 * years + months).astype("timedelta64[M]")
    return pa.array(month.astype("datetime64[ms]") + days.astype("timedelta64[D]"), from_pandas=True)


def _floats(values: pa.Array) -> np.ndarray:
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)
