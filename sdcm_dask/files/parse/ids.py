"""Ids of any type: when two are the same, and the keys that order them.

An integer is the same id as its digits in text, and as a float that holds it exactly. `007` is not 7.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.kernels import ids as kernels
from sdcm_dask.wording import listed

NO_WORDS = np.empty(0, np.uint64)

# Whole numbers as pandas (12.0), R (1e+05) and NumPy (1.200000000000000000e+01) print floats.
# 12.000 and 12,000 are not among them: they may be twelve thousand.
_PRINTED_FLOAT = (
    r"-?(?:(?:0|[1-9]\d*)[.,](?:00?|0{4,})|(?:0|[1-9]\d{3,})[.,]000"
    r"|\d(?:\.\d{1,18})?e\+\d\d)"
)
# What is left of a long id that went through a spreadsheet or a float.
_ROUNDED = r"-?(?:\d(?:[.,]\d+)?E\+\d\d|[1-9]\d{16,}\.0+|9[0-9]{15}\.0+)"
_SCIENTIFIC = r"^-?[1-9](?:[.,](?P<decimals>\d+)[eE]\+?|[eE]\+)(?P<power>\d{1,3})$"


class Keys(NamedTuple):
    """The high and low 64-bit words of each id's sort key. `low` is empty when all ids are integers."""

    high: np.ndarray
    low: np.ndarray


def plain_ids(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Convert ids to int64 or trimmed text; null for a blank, or for a float that is not an exact integer."""
    values = cells.flat(values)
    type = values.type
    if pa.types.is_integer(type):
        too_large = type == pa.uint64() and (pc.max(values).as_py() or 0) >= 2**63
        return values.cast(pa.string() if too_large else pa.int64())
    if pa.types.is_floating(type):
        floats = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
        limit = {16: 2**11, 32: 2**24, 64: 2**53}[type.bit_width]
        exact = (floats == np.rint(floats)) & (np.abs(floats) < limit)
        return pa.array(np.where(exact, floats, 0).astype(np.int64), mask=~exact)
    if type == pa.binary(16):
        return _uuid_text(values)
    try:
        text = cells.as_text(values)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"Values of type {type} cannot be ids. Store ids as integers or text.") from None
    return cells.blank_out(text, pc.equal(pc.binary_length(text), 0))


def inexact_ids(values: pa.Array, plain: pa.Array) -> pa.Array:
    """Return the values that are floats too large or too fractional to be ids. `plain` is their `plain_ids`."""
    if pa.types.is_floating(values.type):
        return values.filter(pc.and_(plain.is_null(), pc.invert(values.is_null(nan_is_null=True))))
    if plain.type == pa.string() and _may_hold_floats(plain):
        return plain.filter(cells.mask(cells.matches(plain, _ROUNDED)) | _lost_digits(plain))
    return values.slice(0, 0)


def _lost_digits(text: pa.Array) -> np.ndarray:
    """Which cells are long numbers in scientific notation, with fewer digits than they once had.

    R writes a round number such as 1.2e+07 so too, but that is short. Six digits are what C and awk round to.
    """
    found = pc.extract_regex(text, _SCIENTIFIC)
    if found.null_count == len(found):
        return np.zeros(len(text), bool)
    decimals, power = found.flatten()
    shown = pc.binary_length(decimals).fill_null(0).to_numpy()
    digits = power.cast(pa.int32()).fill_null(0).to_numpy()
    return (digits > 15) | ((shown < digits) & ((digits >= 10) | (shown == 5)))


def as_integers(plain: pa.Array) -> pa.Array:
    """Convert the result of `plain_ids` to int64, with null for text that is not an integer."""
    if plain.type == pa.int64():
        return plain
    spelled, values = kernels.parse_integers(*_buffers(plain))
    spelled &= cells.mask(plain.is_valid())
    if not spelled.all() and _may_hold_floats(plain):
        printed = cells.matches(plain, _PRINTED_FLOAT)
        floats = pc.replace_substring(plain.filter(printed), ",", ".").cast(pa.float64())
        whole, rows = plain_ids(floats), np.flatnonzero(cells.mask(printed))
        values[rows] = whole.fill_null(0).to_numpy()
        spelled[rows] = cells.mask(whole.is_valid())
    return pa.array(values, mask=None if spelled.all() else ~spelled)


def conform_ids(values: Any, type: pa.DataType) -> pa.Array:
    """Convert a list or array of ids to an integer or text type, with null for an id that does not fit it."""
    plain = plain_ids(arrow_ids(values))
    if not pa.types.is_integer(type):
        return plain.cast(type)
    if type == pa.uint64() and plain.type == pa.string():
        text = pc.coalesce(as_integers(plain).cast(pa.string()), plain)
        fits = pc.or_(pc.less(pc.binary_length(text), 20), pc.less_equal(text, str(2**64 - 1)))
        valid = pc.and_(cells.matches(text, r"0|[1-9]\d{0,19}"), fits)
        return cells.blank_out(text, pc.invert(valid)).cast(type)
    integers = as_integers(plain)
    if type == pa.int64():
        return integers
    limits = np.iinfo(type.to_pandas_dtype())
    outside = pc.or_(
        pc.less(integers, int(limits.min)), pc.greater(integers, min(int(limits.max), 2**63 - 1))
    )
    return cells.blank_out(integers, outside).cast(type)


def unpadded_ids(values: pa.Array) -> pa.Array:
    """Convert ids to text without the zeros that lead any number in them, so that A007 is A7."""
    return pc.replace_substring_regex(plain_ids(values).cast(pa.string()), r"(^|\D)0+(\d)", r"\1\2")


def arrow_ids(values: Any) -> pa.Array:
    """Convert any collection of ids to an Arrow array. Mixed types become text, so no integer is rounded."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return cells.flat(values)
    if getattr(values, "dtype", np.dtype(object)) != np.dtype(object):
        return cells.flat(pa.array(values, from_pandas=True))
    values = list(values)
    types = {type(value) for value in values} - {type(None)}
    if len(types) <= 1 and not any(issubclass(one, tuple | frozenset) for one in types):
        try:
            return cells.flat(pa.array(values, from_pandas=True))
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array([_id_text(value) for value in values], pa.string())


def id_keys(plain: pa.Array) -> Keys:
    """Hash the result of `plain_ids` to sort keys. The key of a null is arbitrary."""
    if plain.type == pa.string():
        return Keys(*kernels.text_keys(*_buffers(cells.to_nfc(plain))))
    words = (plain.fill_null(0) if plain.null_count else plain).to_numpy().view(np.uint64)
    return Keys(kernels.mix_words(read_only(words)), NO_WORDS)


def id_buckets(ids: pa.Array, buckets: int) -> np.ndarray:
    """Assign each id a bucket, the same for an integer and its digits. Later buckets hold higher node numbers."""
    return kernels.key_buckets(id_keys(plain_ids(ids)).high, buckets)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, like those that Arrow gives, so that numba compiles a kernel only once."""
    view = array.view()
    view.flags.writeable = False
    return view


def canonical_text(plain: pa.Array) -> pa.Array:
    """Convert ids to text, with one spelling for equal ids such as 12, "12" and "12.0"."""
    return pc.coalesce(as_integers(plain).cast(pa.string()), plain.cast(pa.string()))


def _id_text(value: Any) -> str | None:
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        number = float(value)
        if number != number:
            return None
        return str(int(number)) if number.is_integer() and abs(number) < 2**53 else repr(number)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return None if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def _buffers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    _, offsets, data = text.buffers()
    if not len(text):
        return read_only(np.zeros(1, np.int32)), read_only(np.empty(0, np.uint8))
    starts = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    return read_only(starts), read_only(np.frombuffer(data or b"", np.uint8))


def _may_hold_floats(text: pa.Array) -> bool:
    offsets, data = _buffers(text)
    used = data[offsets[0] : offsets[-1]]
    return any((used == mark).any() for mark in b".,+")


def _uuid_text(values: pa.Array) -> pa.Array:
    raw = np.frombuffer(values.buffers()[1] or b"", np.uint8, 16 * len(values), 16 * values.offset)
    digits = np.frombuffer(raw.tobytes().hex().encode(), np.uint8).reshape(-1, 32)
    dashed = np.ascontiguousarray(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1))
    offsets = np.arange(len(values) + 1, dtype=np.int32) * 36
    text = pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets), pa.py_buffer(dashed))
    return cells.blank_out(text, values.is_null())


def column_text(table: pa.Table, column: str, title: str) -> pa.Array:
    """A column of ids as text, in which equal ids have one spelling."""
    return exact_text(cells.flat(table[column]), f"{title}, column {column!r},")


def exact_text(values: pa.Array, where: str) -> pa.Array:
    try:
        plain = plain_ids(values)
    except InputError:
        raise InputError(f"{where} has the type {values.type}. Store it as integers or text.") from None
    if len(rounded := inexact_ids(values, plain)):
        raise InputError(
            f"{where} has floats that are not whole, or too large to be exact "
            f"({listed(cells.examples(rounded), 3)}). Rounding would link strangers: export the column again "
            "as integers or text."
        )
    return canonical_text(plain)
