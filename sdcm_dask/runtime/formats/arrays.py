"""Working files that hold nested dicts and lists of arrays: a JSON line, then each array's bytes.

NumPy's own format will not do. Its headers are parsed as Python, which fails now and then in threads on Python 3.11.
"""

import json
from typing import IO, Any

import numpy as np

from sdcm_dask.runtime import files

_MARK = "__bytes__"


def save_arrays(tree: Any, path: str) -> None:
    """Write nested dicts and lists of arrays and JSON values to one file."""
    arrays: list[np.ndarray] = []

    def refer(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        transposed = value.flags.f_contiguous and not value.flags.c_contiguous
        arrays.append(value.T if transposed else value)
        return {_MARK: [arrays[-1].shape, value.dtype.str, transposed]}

    outline = json.dumps(tree, default=refer)
    with files.writing(path) as file:
        file.write(outline.encode() + b"\n")
        for array in arrays:
            file.write(array.ravel().view(np.uint8).data)


def load_arrays(path: str) -> Any:
    """Read a file that `save_arrays` wrote. Tuples come back as lists."""
    with files.reading(path) as file:
        return json.loads(
            file.readline(),
            object_hook=lambda found: _read_saved(file, path, *found[_MARK]) if _MARK in found else found,
        )


def _read_saved(file: IO[bytes], path: str, shape: list[int], dtype: str, transposed: bool) -> np.ndarray:
    array = read_into(np.empty(shape, dtype), file, path)
    return array.T if transposed else array


def read_into(array: np.ndarray, file: IO[bytes], path: str) -> np.ndarray:
    """Fill a contiguous array with the next bytes of the working file at `path`, and return it."""
    left = array.reshape(-1).view(np.uint8).data
    while len(left):
        if not (count := file.readinto(left)):  # type: ignore[attr-defined]
            raise OSError(f"The working file {path} is cut short. Run this again, without --resume")
        left = left[count:]
    return array
