"""The benchmarks' graphs. Synthetic ones are generated once, under `out/bench`."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import sdcm_dask as sdcm
from benchmarks import public_data, shapes

FOLDER = Path(os.environ.get("SDCM_BENCH", "out/bench")).resolve()
_SYNTHETIC: dict[str, Callable[[Path], Any]] = {
    "binomial": shapes.binomial,
    "100k/1M": partial(sdcm.datasets.account_graph, nodes=100_000, edges=1_000_000),
    "1M/10M": partial(sdcm.datasets.account_graph, nodes=1_000_000, edges=10_000_000),
    "3M/30M": partial(sdcm.datasets.account_graph, nodes=3_000_000, edges=30_000_000),
    "10M/100M": partial(sdcm.datasets.account_graph, nodes=10_000_000, edges=100_000_000),
    "40M/400M": partial(sdcm.datasets.account_graph, nodes=40_000_000, edges=400_000_000),
    "100M/1B": partial(sdcm.datasets.account_graph, nodes=100_000_000, edges=1_000_000_000),
    "grid": partial(shapes.grid, side=1000),
    "star": partial(shapes.star, leaves=5_000_000),
    "pairs": partial(shapes.pairs, pairs=3_000_000),
    "no-communities": partial(shapes.binomial, nodes=3_000_000, edges=30_000_000),
}


class Case(NamedTuple):
    nodes: Path
    edges: Path
    id: str
    label: str
    features: list[str] | None = None
    positive: str | None = None

    def prepare(self, blocks: int | None) -> sdcm.Graph:
        options = {"id": self.id, "label": self.label, "features": self.features, "positive": self.positive}
        return sdcm.prepare(self.nodes, self.edges, blocks=blocks, **options)


def case(name: str) -> Case | None:
    """None for public data that is absent."""
    if name not in _SYNTHETIC:
        if (folder := public_data.find(name)) is None:
            return None
        return Case(next(folder.glob("nodes.*")), next(folder.glob("edges.*")), **public_data.OPTIONS[name])
    folder = FOLDER / name.replace("/", "-")
    if not (done := folder.with_suffix(".done")).exists():
        _SYNTHETIC[name](folder)
        done.touch()
    return Case(folder / "nodes", folder / "edges", "account_id", "is_fraud")


def synthetic(name: str) -> Case:
    found = case(name)
    assert found is not None
    return found
