"""The first lines of a text file, from which network files and adjacency lists are recognised."""

import os
from typing import Any, NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.files.charsets import guess_code_page, open_text, sniff_encoding
from sdcm_dask.runtime import files

_CHARACTERS = 1 << 16


class FileStart(NamedTuple):
    path: str
    text: str
    """Whole lines, unless the first is very long."""


def file_start(data: Any) -> FileStart | None:
    """Return the start of a single text file. For anything else return None, and let the table reader judge."""
    data = data[0] if isinstance(data, list | tuple) and len(data) == 1 else data
    if not isinstance(data, str | os.PathLike):
        return None
    try:
        path = files.resolve(data)
        if not files.filesystem(path).isfile(path):
            return None
        with open_text(path, sniff_encoding(path)) as file:
            file.reconfigure(errors="replace")
            text = file.read(_CHARACTERS).lstrip("\ufeff")
            text += file.readline(_CHARACTERS)
    except (InputError, ImportError, OSError, ValueError):
        return None
    return None if "\x00" in text else FileStart(path, text)


def text_encoding(path: str) -> str:
    """Return the encoding that decodes a whole file."""
    encoding = sniff_encoding(path)
    try:
        with open_text(path, encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return guess_code_page(path, encoding)
    return encoding
