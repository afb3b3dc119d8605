"""Numbers as people write them: 43,835 or 43.835, 1 234,5, $12, 7%, (3)."""

from contextlib import suppress
from string import ascii_letters

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.dates import days
from sdcm_dask.options import MissingWords

AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
NO_NUMBER = pa.array(["None", "none", "NONE", "#NULL!", ".", *(f".{letter}" for letter in ascii_letters)])
"""Missing among numbers and dates, as Python, SPSS, Stata and SAS write it. Among words they are words."""
_CURRENCY = r"(?:(?:US|[ACR])?\$|[€£¥₹]|USD|EUR|GBP|JPY|CHF|CAD|AUD|INR|CNY)"


def _pattern(point: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return rf"[+-]?(?:(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity))"


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}


def strip_symbols(text: pa.Array) -> pa.Array:
    """Remove currency and percent signs, and normalise minus signs and spaces."""
    if not pc.match_substring_regex(text, rf"[^0-9A-Za-z.,+ -]|-$|{_CURRENCY}").true_count:
        return text
    for pattern, replacement in (
        ("[\u2212\u2013]", "-"),
        ("[\u00a0\u202f\u2009]", " "),
        ("\u2019", "'"),
        (r"^\((.*)\)$", r"-\1"),
        (rf"^([+-]?){_CURRENCY} ?", r"\1"),
        (rf" ?(?:{_CURRENCY}|%)$", ""),
        (r"^([\d.,]+)-$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def currencies(text: pa.Array) -> pa.Array:
    """The distinct currency signs and codes in the cells."""
    return pc.unique(pc.extract_regex(text, f"(?P<sign>{_CURRENCY})").drop_null().field(0))


def is_number(stripped: pa.Array, decimal: str) -> pa.Array:
    """Return which cells, after `strip_symbols`, are numbers with this decimal mark."""
    return cells.matches(stripped, _PATTERNS[decimal])


def plain_floats(text: pa.Array) -> pa.Array | None:
    """Parse text with Arrow's fast cast. Returns None unless every cell is a number such as 1234.5."""
    try:
        text.slice(0, 100).cast(pa.float64())  # A failing cast is slow, so try a few cells first.
        floats = text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return None if pc.is_nan(floats).true_count else floats


def parse_numbers(text: pa.Array, decimal: str) -> pa.Array:
    """Parse trimmed text as float64, with null where it is not a number."""
    if decimal == "." and (floats := plain_floats(text)) is not None:
        return floats
    text = strip_symbols(text)
    text = cells.blank_out(text, pc.invert(is_number(text, decimal)))
    for mark in (" ", "'", "+", "," if decimal == "." else "."):
        text = pc.replace_substring(text, mark, "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def as_floats(values: pa.Array, decimal: str, missing: MissingWords) -> np.ndarray:
    """Convert a column of any type to float64, with NaN where missing. Dates become days since 1970."""
    kind, named = cells.kind_of(values.type), cells.named_numbers(missing.added)
    if kind == "date":
        return days(values)
    for word in missing.added:
        with suppress(ValueError):
            named.append(float(word))
    if kind == "text":
        values = parse_numbers(cells.present_text(values, missing, decimal), decimal)
    elif pa.types.is_decimal(values.type):
        values = values.cast(pa.string())  # Arrow's direct cast is off by a rounding.
    elif values.type == pa.float32():
        with np.errstate(over="ignore"):
            named = np.array(named, np.float32).tolist()
    floats = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isin(floats, named), np.nan, floats) if named else floats
