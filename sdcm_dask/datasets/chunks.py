"""Write a synthetic graph of any size as Parquet, one Dask task for each chunk of rows.

A chunk holds nodes from all over the graph, and the edges that they draw (see `sampling`).
"""

import math
import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.datasets.dataset import Dataset
from sdcm_dask.datasets.sampling import draw_labels, ends, intercept_for, scramble
from sdcm_dask.errors import InputError
from sdcm_dask.rules import SHARE, whole
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.tasks import Tasks

ID = "account_id"
LABEL = "is_fraud"

_TABLES = ("nodes", "edges", "truth")
_OWN_FILE = re.compile(r"synthetic-\d+\.parquet")
_CHUNK_EDGES = 1_000_000
_CHUNK_CELLS = 4_000_000
_CELLS_BESIDE_FEATURES = 10
_ID_RANGE = 2**32
_SLOPE_NORM = 1.2
_CALIBRATION_NODES = 100_000


class Shape(Protocol):
    """A graph's structure, small enough to send to every task."""

    @property
    def nodes(self) -> int: ...

    @property
    def edges(self) -> int: ...

    def plant(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The community and the offset of each position."""

    def links(self, positions: np.ndarray, quota: int, rng: np.random.Generator, /) -> np.ndarray:
        """The distinct links whose later end is among `positions`; `quota` is their share of the edges."""


@dataclass(frozen=True)
class _PlantedModel:
    intercept: float
    slopes: dict[str, float]
    labeled: float


def write_graph(
    path: files.PathLike, shape: Shape, *, features: int, rate: float, labeled: float, seed: int
) -> Dataset:
    """Write `shape` with standard normal features, and labels of which a share `rate` are positive."""
    whole(0).check("features", features)
    SHARE.check("labeled", labeled)
    whole(0).check("seed", seed)
    folder = files.resolve(path)
    _clear(folder)
    model = _plant_model(shape, features, rate, labeled, seed)
    cells = shape.nodes * (features + _CELLS_BESIDE_FEATURES)
    chunks = min(shape.nodes, math.ceil(max(shape.edges / _CHUNK_EDGES, cells / _CHUNK_CELLS)))
    shared = {"chunks": chunks, "shape": shape, "model": model, "folder": folder, "seed": seed}
    Tasks().run("generate", _write_chunk, range(chunks), **shared)
    terms = {"intercept": model.intercept, **model.slopes}
    coefficients = pd.DataFrame({"term": list(terms), "value": list(terms.values())})
    return Dataset(f"{folder}/nodes", f"{folder}/edges", f"{folder}/truth", coefficients, ID, LABEL)


def _clear(folder: str) -> None:
    """Remove an earlier graph's chunks, which would otherwise be read with the new ones."""
    found = [(table, name) for table in _TABLES for name in files.names(f"{folder}/{table}")]
    visible = [(table, name) for table, name in found if not name.startswith(".")]
    for table, name in visible:
        if not _OWN_FILE.fullmatch(name):
            raise InputError(f"{folder}/{table} holds {name}, which was not generated. Choose another path.")
    for table, name in visible:
        files.remove(f"{folder}/{table}/{name}")


def _plant_model(shape: Shape, features: int, rate: float, labeled: float, seed: int) -> _PlantedModel:
    """Slopes that alternate in sign and shrink, and the intercept that gives `rate` on this graph."""
    slopes = (-1.0) ** np.arange(features) / np.sqrt(1 + np.arange(features))
    slopes *= _SLOPE_NORM / (np.linalg.norm(slopes) or 1)
    rng = np.random.default_rng(seed)
    _, offsets = shape.plant(rng.integers(shape.nodes, size=_CALIBRATION_NODES))
    intercept = intercept_for(rate, offsets + rng.normal(0, np.linalg.norm(slopes), len(offsets)))
    return _PlantedModel(intercept, {f"x{j}": float(slope) for j, slope in enumerate(slopes)}, labeled)


def _write_chunk(
    chunk: int, *, chunks: int, shape: Shape, model: _PlantedModel, folder: str, seed: int
) -> None:
    def share(total: int) -> range:
        return range(total * chunk // chunks, total * (chunk + 1) // chunks)

    def write(table: str, columns: dict[str, object]) -> None:
        write_parquet(pa.table(columns), f"{folder}/{table}/synthetic-{chunk:05}.parquet")

    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[chunk]))
    rows = share(shape.nodes)
    positions = scramble(np.arange(rows.start, rows.stop), shape.nodes, seed)
    later, earlier = ends(rng.permutation(shape.links(positions, len(share(shape.edges)), rng)))
    write("edges", {"src": scramble(later, _ID_RANGE, seed), "dst": scramble(earlier, _ID_RANGE, seed)})

    ids = scramble(positions, _ID_RANGE, seed)
    community, offset = shape.plant(positions)
    features = {name: rng.standard_normal(len(ids), np.float32) for name in model.slopes}
    log_odds = model.intercept + offset
    for name, slope in model.slopes.items():
        log_odds += np.float64(slope) * features[name]
    probability, label, seen = draw_labels(log_odds, model.labeled, rng)
    write("nodes", {ID: ids, LABEL: seen, **features})
    write(
        "truth", {ID: ids, LABEL: label, "probability": probability, "offset": offset, "community": community}
    )
