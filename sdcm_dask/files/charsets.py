"""Bytes to text: compression, byte-order marks, code pages and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.partitions import corrupt_file, explain_open_errors
from sdcm_dask.runtime import files
from sdcm_dask.wording import listed_text

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    *(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950, 850, 866)),
    "mac_roman",
]
_SAMPLE_BYTES = 1 << 16


def zip_members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]


@contextmanager
def open_bytes(path: str) -> Iterator[Any]:
    """Open a file for binary reading, and decompress it if its first bytes show a compression format."""
    with explain_open_errors(path), files.reading(path) as file, ExitStack() as stack:
        start = file.read(10)
        file.seek(0)
        try:
            if start.startswith(b"\x1f\x8b"):
                yield stack.enter_context(gzip.open(file))
            elif re.match(rb"BZh\d1AY&SY", start):
                yield stack.enter_context(bz2.open(file))
            elif start.startswith(b"\xfd7zXZ"):
                yield stack.enter_context(lzma.open(file))
            elif start.startswith(b"\x28\xb5\x2f\xfd"):
                yield stack.enter_context(pa.CompressedInputStream(file, "zstd"))
            elif start.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                if len(members := zip_members(archive)) != 1:
                    raise InputError(f"{path} holds {len(members)} files. Unzip it and name the table.")
                try:
                    member = archive.open(members[0])
                except RuntimeError:
                    raise InputError(
                        f"{path} is a zip archive with a password, or with a method of compression that is "
                        "not read. Unzip it and name the table."
                    ) from None
                yield stack.enter_context(member)
            else:
                yield file
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise corrupt_file(path, error) from None


def sniff_encoding(path: str) -> str:
    """Return the Unicode encoding that a file's first bytes show, or else UTF-8."""
    with open_bytes(path) as file:
        start = file.read(1024)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) <= max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def guess_code_page(path: str, failed: str) -> str:
    """Return the likeliest code page of a file that the encoding `failed` could not decode."""
    if failed != "utf-8":
        raise corrupt_file(path, f"it is not valid {failed.removesuffix('-sig')} text")
    sample = b""
    with open_bytes(path) as file:
        while len(sample) < _SAMPLE_BYTES and (chunk := file.read(1 << 20)):
            if not chunk.isascii():
                sample += b"\n".join(line for line in chunk.splitlines() if not line.isascii()) + b"\n"
    sample = sample[: sample.rfind(b"\n", 0, _SAMPLE_BYTES) + 1 or _SAMPLE_BYTES]
    as_utf8 = sample.decode("utf-8", "replace")
    if 2 * as_utf8.count("\ufffd") <= len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        near = re.findall(r".{0,20}\ufffd.{0,20}", as_utf8)
        raise InputError(
            f"{path} mixes UTF-8 with another encoding ({listed_text(near, 1)}). Save all of it as UTF-8."
        )
    # On a few accented letters statistics do worse than assuming Western Europe.
    western = sample.decode("cp1252", "replace")
    if not re.search(r"\ufffd|[^\x00-\x7f]{4}|[a-z][³¹¿¯£¥¾¼‡ˆ‰ƒ„†‚Ÿ][a-z]", western):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is not None:
        return best.encoding
    if "\ufffd" in western:
        raise InputError(f"{path} is in an encoding that was not recognised. Save it as UTF-8.")
    return "cp1252"


@contextmanager
def open_text(path: str, encoding: str) -> Iterator[io.TextIOWrapper]:
    """Open a file as text, with every line ending converted to a line feed."""
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, encoding, newline=None)
