"""Short descriptions of frames, JSON files and folders, to compare with the release's."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd


def types(frame):
    """Text is one type, since pandas spells it differently from version to version."""
    return {name: "text" if _is_text(column) else str(column.dtype) for name, column in frame.items()}


def _is_text(column):
    return pd.api.types.infer_dtype(column) == "string"


def values(column):
    cells = [None if pd.isna(cell) else cell for cell in column.tolist()]
    if len(cells) <= 12:
        return cells
    if column.dtype.kind != "f":
        return hashlib.sha256(json.dumps(cells, default=str).encode()).hexdigest()[:12]
    numbers = column.to_numpy(float, na_value=np.nan)
    known, ramp = np.nan_to_num(numbers), np.linspace(-2, 2, len(numbers))
    some = numbers[np.linspace(0, len(numbers) - 1, 6).astype(int)]
    return [*some, known.mean(), (known * ramp).mean(), np.isnan(numbers).sum()]


def table(frame, by=None, unpinned=("community",)):
    """The type and values of each column. The `unpinned` have their type alone."""
    frame = frame.compute() if hasattr(frame, "compute") else frame
    frame = frame.sort_values(by) if by else frame
    columns = {
        name: [kind] if name in unpinned else [kind, _values_if_flat(frame[name])]
        for name, kind in types(frame).items()
    }
    return {"rows": len(frame), "columns": columns}


def _values_if_flat(column):
    """A column that a later release adds may hold lists."""
    return values(column) if column.map(pd.api.types.is_scalar).all() else None


def read_json(path):
    return json.loads(Path(path).read_text())


def keys(value, place=""):
    """The path of every key, at any depth."""
    if isinstance(value, list):
        return set().union(*(keys(item, place) for item in value))
    if not isinstance(value, dict):
        return set()
    return set().union(*(keys(item, f"{place}{key}.") or {place + key} for key, item in value.items()))


def check_manifest(answers, name, path, pinned):
    """Every key is still there, and those in `pinned` have their values."""
    manifest = read_json(path)
    assert manifest["format_version"] >= 1
    paths = keys(manifest)
    parents = {path.rsplit(".", up)[0] for path in paths for up in range(path.count(".") + 1)}
    answers.include(f"{name} keys", paths if answers.recording else parents)
    answers.match(f"{name} values", {key: manifest[key] for key in pinned.split()})
    return manifest


def files(folder):
    found = (path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())
    return {re.sub(r"part-\d+", "part-N", name) for name in found if not Path(name).name.startswith(".")}


def check_partition(scores, edges):
    """Communities are numbered from 0, and hold most of the edges without one holding all."""
    community = scores.set_index("id")["community"]
    sizes = community.value_counts().sort_index()
    assert list(sizes.index) == list(range(len(sizes)))
    assert sizes.max() < len(scores) / 2
    assert (edges["src"].map(community) == edges["dst"].map(community)).mean() > 0.6
