"""CSV files that are safe to open in a spreadsheet."""

from typing import Any

import pandas as pd

from sdcm_dask.runtime import files

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def write_csv(frame: pd.DataFrame, path: str) -> None:
    """Write a frame as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    safe = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_as_text))
    text = safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    files.write_text(text if text.isascii() else "\ufeff" + text, path)
