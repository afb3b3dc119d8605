"""Working files that hold nested dicts and lists of arrays: a JSON line, then each array as `.npy`."""

import json
from typing import Any

import numpy as np

from sdcm_dask.runtime import files


def save_arrays(tree: Any, path: str) -> None:
    """Write nested dicts and lists of arrays and JSON values to one file."""
    arrays: list[np.ndarray] = []

    def refer(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {"__array__": True}

    outline = json.dumps(tree, default=refer)
    with files.writing(path) as file:
        file.write(outline.encode() + b"\n")
        for array in arrays:
            np.lib.format.write_array(file, array, allow_pickle=False)


def load_arrays(path: str) -> Any:
    """Read a file that `save_arrays` wrote. Tuples come back as lists."""
    with files.reading(path) as file:
        return json.loads(
            file.readline(),
            object_hook=lambda found: np.lib.format.read_array(file) if "__array__" in found else found,
        )
