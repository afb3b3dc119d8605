"""Helpers for Arrow arrays of cells: convert them to text, and find missing values."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.options import MissingWords

_MISSING_WORDS = ("NA", "N/A", "NaN", "-NaN", "null", "#N/A", "<NA>", "NaT", "\\N")
_MISSING = sorted(
    {"", *(form for word in _MISSING_WORDS for form in (word, word.lower(), word.upper())), "Null"}
    - {"nat", "NAT"}
)
_PADDING = " \t\r\n\x0b\x0c\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
_NUMBERS = {
    ".": r"[+-]?(?:(?:0|[1-9]\d*)(?:\.\d*|,\d{1,2}|,\d{4,})?|\.\d+)(?:[eE][+-]?\d{1,3})?",
    ",": r"[+-]?(?:(?:0|[1-9]\d*)(?:,\d*|\.\d{1,2}|\.\d{4,})?|,\d+)(?:[eE][+-]?\d{1,3})?",
}
"""By decimal mark, the spellings of a number in which no mark can group thousands. `007` is a code, and no number."""
NO_TEXT = pa.scalar(None, pa.string())


def flat(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return one array with no chunks, dictionary or extension type, and with text as `string`."""
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if pa.types.is_dictionary(values.type):
        values = flat(values.dictionary).take(values.indices)
    if pa.types.is_large_string(values.type) or pa.types.is_string_view(values.type):
        values = values.cast(pa.string())
    return values


def kind_of(type: pa.DataType) -> str:
    """Classify an Arrow type as empty, boolean, number, date, text or other."""
    types = pa.types
    if types.is_null(type):
        return "empty"
    if types.is_boolean(type):
        return "boolean"
    if types.is_integer(type) or types.is_floating(type) or types.is_decimal(type):
        return "number"
    if types.is_temporal(type) and not types.is_interval(type):
        return "date"
    return "text" if types.is_string(type) or types.is_large_string(type) else "other"


def as_text(values: pa.Array) -> pa.Array:
    """Convert cells to trimmed text. A whole number gives the same digits whatever its type."""
    if pa.types.is_floating(values.type):
        numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
        whole = (numbers == np.rint(numbers)) & (np.abs(numbers) < 2**63)
        digits = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        return pc.if_else(np.isnan(numbers), NO_TEXT, pc.if_else(whole, digits, values.cast(pa.string())))
    if pa.types.is_decimal(values.type):
        return pc.replace_substring_regex(values.cast(pa.string()), r"\.0+$|E-\d+$", "")
    return trim(values.cast(pa.string()))


def trim(text: pa.Array) -> pa.Array:
    return text if _least_byte(text) > ord(" ") else pc.utf8_trim(text, _PADDING)


def to_nfc(text: pa.Array) -> pa.Array:
    """Normalise accents to Unicode NFC. Arrow's own NFC decomposes them instead before version 26."""
    if _least_byte(text) >= 0:
        return text
    loose = pc.unique(text.filter(pc.match_substring_regex(text, r"[\pM\x{1100}-\x{11FF}]")))
    joined = pa.array([unicodedata.normalize("NFC", value) for value in loose.to_pylist()], text.type)
    return pc.coalesce(joined.take(pc.index_in(text, loose)), text)


def _least_byte(text: pa.Array) -> int:
    """Return the smallest signed byte in the array's buffer, which is negative unless all of it is ASCII."""
    return int(np.frombuffer(text.buffers()[2] or b"", np.int8).min(initial=127))


def means_missing(text: str) -> bool:
    return text in _MISSING


def present_text(values: pa.Array, missing: MissingWords, decimal: str = ".") -> pa.Array:
    """Convert cells to text, with null for blanks and for the words that mean a missing value.

    A number among the user's own words matches however it is spelled.
    """
    text, added = as_text(values), [word.strip() for word in missing.added]
    words = {*_MISSING} - {*missing.kept} | {"", *added}
    text = blank_out(text, pc.is_in(text, pa.array(sorted(words))))
    if numbers := named_numbers(added):
        spelled = blank_out(text, pc.invert(matches(text, _NUMBERS[decimal])))
        floats = pc.replace_substring(pc.utf8_ltrim(spelled, "+"), ",", ".").cast(pa.float64())
        text = blank_out(text, pa.array(np.isin(floats.to_numpy(zero_copy_only=False), numbers)))
    return text


def named_numbers(words: Iterable[str]) -> list[float]:
    """The numbers among a user's words, apart from those too long to be told from their neighbours as floats."""
    numbers = [float(word.replace(",", ".")) for word in words if re.fullmatch(_NUMBERS["."], word.strip())]
    return [number for number in numbers if abs(number) < 2**53]


def blank_out(values: pa.Array, where: pa.Array) -> pa.Array:
    """Replace the values with null where `where` is true."""
    return pc.if_else(where, pa.scalar(None, values.type), values) if where.true_count else values


def matches(text: pa.Array, pattern: str) -> pa.Array:
    """Return which cells match the pattern in full; false for nulls."""
    return pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False)


def mask(flags: pa.Array) -> np.ndarray:
    """Convert Arrow booleans to a NumPy mask, with false for nulls."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def examples(values: pa.Array, limit: int = 5) -> list:
    """The first few distinct values."""
    return pc.unique(values.slice(0, 1000)).slice(0, limit).to_pylist()
