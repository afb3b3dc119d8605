"""From the cells of a link table to the values that accounts share: lists are split, and placeholders link nobody."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import exact_text, id_keys
from sdcm_dask.graph.links.link_tables import LinkReading
from sdcm_dask.options import MissingWords

_NO_VALUE = (
    r"(?i:[(\[<]?(?:none|null|nil|nan|n\.?/?a\.?|undefined|missing|empty|blank|redacted|no[ _-]?(?:value|data)"
    r"|not[ _-]?(?:set|available|applicable|provided|given))[)\]>]?)"
    r"""|[-_.?*#/\\ '"\x{2013}\x{2014}]+|0+(?:[-.:]0+){2,}|0{6,}|::"""
)
"""What programs write for no value: a word, bare punctuation, or an address or a key of zeros."""
_DOUBTFUL_WORD = r"(?i:[(\[<]?(?:unknown|unk|unspecified|other|default|test|anonymous|deleted|false)[)\]>]?)"
_DOUBTFUL_NUMBER = r"(?:0+|-1|-?9{2,}|-9)(?:\.0+)?"
_MANY_ACCOUNTS = 10
_FAR_MORE = 3  # Times the accounts of any ordinary value.

_JOINER = "\x1f"
_BRACKETED = (
    r"(?s)^(?:\[(.*)\]|\{(.*)\}|(?:c|list|List|WrappedArray|ArraySeq|array)\((.*)\)|\((\s*['\x22].*)\))$"
)
_NOT_A_LIST = r"""(?s)\{[\da-fA-F-]{36}\}|.\s*\{?['"][^'"]*['"]\s*:.*|\[-?\d+\.\d+, ?-?\d+\.\d+\]"""
"""A Windows GUID, a JSON object and a pair of coordinates are each one value."""
_ITEM = r"""\s*(?:(?:np\.str_\(|[ub])?'([^']*)'\)?|"([^"]*)"|([^,]+))\s*,?"""
_ADDRESS = r"(?:[^\s,;|@]+@[^\s,;|@]+|\d{1,3}(?:\.\d{1,3}){3})"
_SEPARATORS = ";|,"
_RECURRING = 0.1  # The share of a column's lists with an item that also stands alone in a cell.


def shared_values(column: pa.Array, reading: LinkReading, where: str) -> tuple[np.ndarray, pa.Array]:
    """Each value that may link, and the row of the cell that holds it. `where` names the column in messages."""
    rows, values = _items(cells.flat(column))
    text = _float_text(values, where) if pa.types.is_floating(values.type) else exact_text(values, where)
    if (lists := _as_joined(text, reading.separator)) is not None:
        within, items = _items(pc.split_pattern(lists, _JOINER))
        rows, text = rows[within], exact_text(items, where)
    text = cells.to_nfc(cells.present_text(text, MissingWords(reading.ignore, reading.keep)))
    text = _with_plain_digits(text)
    unwanted = cells.mask(text.is_null()) | _among(text, _NO_VALUE, reading)
    if reading.fold and reading.ignore:
        unwanted |= cells.mask(pc.is_in(folded_text(text), folded_text(pa.array(reading.ignore))))
    return (rows[~unwanted], text.filter(~unwanted)) if unwanted.any() else (rows, text)


def find_placeholders(
    values: pa.Array, accounts: np.ndarray, reading: LinkReading
) -> tuple[np.ndarray, np.ndarray]:
    """Which distinct values, with so many `accounts` each, are placeholders; and which others may be.

    `unknown` or 0 may be a real value. It counts as a placeholder if many accounts have it, and a number among
    other numbers only if far more have it than any other.
    """
    shared = np.flatnonzero(accounts > 1)
    text, counts = values.take(shared), accounts[shared]
    word, number = _among(text, _DOUBTFUL_WORD, reading), _among(text, _DOUBTFUL_NUMBER, reading)
    certain, doubtful = np.zeros((2, len(values)), bool)
    if word.any() or number.any():
        ordinary = counts[~word & ~number]
        among_numbers = 2 * cells.matches(values.slice(0, 1000), r"-?[\d.]+").true_count > min(
            len(values), 1000
        )
        stands_out = counts >= _FAR_MORE * ordinary.max(initial=1) if among_numbers else number
        stands_out = stands_out & (len(values) > 1)
        many = counts >= _MANY_ACCOUNTS
        certain[shared] = many & (word | (number & stands_out))
        unusual = many & (counts >= _FAR_MORE * np.median(np.append(ordinary, 2)))
        doubtful[shared] = word | (number & (unusual if among_numbers else True))
    return certain, doubtful & ~certain


def find_separator(column: pa.Array) -> tuple[str, str, bool] | None:
    """A mark that may part several values in a cell, such a cell, and whether the column shows that it does.

    It shows that if items of its lists also stand alone in other cells.
    """
    column = cells.flat(column)
    if column.type != pa.string():
        return None
    text = pc.unique(cells.as_text(column).drop_null())
    if (joined := _as_joined(text, None)) is not None:
        text = pc.unique(_items(pc.split_pattern(joined, _JOINER))[1])
    for mark in _SEPARATORS:
        item = rf"[^\s{_SEPARATORS}]+"
        is_list = cells.mask(cells.matches(text, rf"{item}(?: ?[{mark}] ?{item})+[{mark}]?"))
        is_list &= ~cells.mask(cells.matches(text, r"-?\d+,\d+|-?\d+\.\d+, ?-?\d+\.\d+"))
        if is_list.any():
            lists = text.filter(is_list)
            within, items = _items(pc.split_pattern(lists, mark))
            recurs = cells.mask(pc.is_in(cells.trim(items), text.filter(~is_list)))
            return mark, lists[0].as_py(), len(np.unique(within[recurs])) >= _RECURRING * len(lists)
    return None


def value_keys(kind: str, values: pa.Array, fold: bool) -> np.ndarray:
    """A 64-bit hash of each cleaned value together with its kind."""
    return id_keys(pc.binary_join_element_wise(kind, folded_text(values) if fold else values, _JOINER)).high


def folded_text(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(text), r"[\s\p{Z}]+", "")


def _with_plain_digits(text: pa.Array) -> pa.Array:
    """A number that was typed in full-width digits, as East Asian keyboards do, is the same number."""
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    wide = cells.matches(text, r"[\x{FF10}-\x{FF19}]+")
    return pc.replace_with_mask(text, wide, pc.utf8_normalize(text.filter(wide), "NFKC"))


def _among(text: pa.Array, pattern: str, reading: LinkReading) -> np.ndarray:
    found = cells.mask(cells.matches(text, pattern))
    return found & ~cells.mask(pc.is_in(text, pa.array(reading.keep, pa.string()))) if reading.keep else found


def _items(values: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """The items of a column of lists, each with its row. Any other column has one item in each row."""
    if not hasattr(values.type, "value_type"):
        return np.arange(len(values)), values
    lengths = pc.list_value_length(values).fill_null(0).to_numpy()
    within, items = _items(cells.flat(pc.list_flatten(values)))
    return np.repeat(np.arange(len(values)), lengths)[within], items


def _as_joined(text: pa.Array, separator: str | None) -> pa.Array | None:
    """The cells with `_JOINER` between the items of each list, or None if there is no list.

    Lists are as Python, JSON, R, Spark and PostgreSQL print them, several addresses, or parted by the `separator`.
    """
    if not separator and not pc.match_substring_regex(text, r"[\]})]$|[@.].*[,;| ]").true_count:
        return None
    text = _without_escapes(text)
    bracketed = pc.and_(cells.matches(text, _BRACKETED), pc.invert(cells.matches(text, _NOT_A_LIST)))
    inner = pc.replace_substring_regex(text.filter(bracketed), _BRACKETED, r"\1\2\3\4")
    spaced = cells.matches(inner, r"[-\d.\s]+")  # NumPy prints numbers without commas.
    inner = pc.if_else(spaced, pc.replace_substring_regex(inner, r"\s+", ","), inner)
    text = pc.replace_with_mask(
        text, bracketed, pc.replace_substring_regex(inner, _ITEM, r"\1\2\3" + _JOINER)
    )
    addresses = cells.matches(text, rf"{_ADDRESS}(?:[\s,;|]+{_ADDRESS})+[,;|]?")
    text = pc.if_else(addresses, pc.replace_substring_regex(text, r"[\s,;|]+", _JOINER), text)
    return pc.replace_substring(text, separator, _JOINER) if separator else text


def _without_escapes(text: pa.Array) -> pa.Array:
    """JSON writes a letter outside ASCII as an escape. Write such lists again, with the letters themselves."""
    escaped = cells.matches(text, r'\[".*\\u[\da-f]{4}.*"\]')
    if not escaped.true_count:
        return text

    def plain(cell: str) -> str:
        try:
            return json.dumps(json.loads(cell), ensure_ascii=False)
        except ValueError:
            return cell

    return pc.replace_with_mask(
        text, escaped, pa.array(map(plain, text.filter(escaped).to_pylist()), pa.string())
    )


def _float_text(values: pa.Array, where: str) -> pa.Array:
    """Whole floats as integers, and the others as a CSV file would have them."""
    numbers = values.to_numpy(zero_copy_only=False)
    fractional = np.isfinite(numbers) & (numbers != np.rint(numbers))
    whole = exact_text(cells.blank_out(values, pa.array(fractional)), where)
    return pc.replace_with_mask(
        whole, pa.array(fractional), pa.array(numbers[fractional].astype(str), pa.string())
    )
