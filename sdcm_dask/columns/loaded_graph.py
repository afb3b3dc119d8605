"""A model's graph in memory, with indexes from ids and from values to its nodes."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.files.parse.ids import id_keys, plain_ids
from sdcm_dask.graph.loading.edges import load_kinds
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.kernels.walks import Rows
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.host import host_threads

Array = np.ndarray

CROWD = 1000
"""What is needed of a value with more nodes is worked out once. One more node hardly changes it."""


class KeyIndex(NamedTuple):
    keys: Array
    positions: Array

    @classmethod
    def of(cls, keys: Array, positions: Array, in_runs: bool) -> "KeyIndex":
        order = np.argsort(keys, kind="stable" if in_runs else None)
        return cls(keys[order], positions[order])

    def find(self, keys: Array) -> Array:
        """Each key's position, or -1."""
        if not len(self.keys):
            return np.full(len(keys), -1)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.positions[places], -1)


class LoadedGraph:
    """Arrays have an item for each position: a block's nodes, then its shared values, then the next block's."""

    def __init__(self, store: Store, score_parts: list[str]) -> None:
        self.store, self.kinds = store, store.kind_names
        is_value = self.by_position([np.zeros(block.nodes, bool) for block in store.blocks], True)
        in_threads(
            [partial(self._read_edges, is_value), partial(self._read_indexes, is_value)], host_threads()
        )
        outcomes = self.by_position([store.weighed_outcomes(block) for block in store.numbers], np.nan)
        self.seen = self.read_column(score_parts, "labeled") & ~np.isnan(outcomes)
        self.positive = self.seen & (outcomes == 1)

    def _read_edges(self, is_value: Array) -> None:
        store = self.store
        counts = {
            "inner_ends": np.int32,
            "cut_ends": np.int32,
            "component": np.int32,
            "component_size": np.int32,
        }
        blocks = [store.graph_arrays(block, **counts) for block in store.numbers]
        inner, cut, self.component, self.component_size = (
            np.concatenate([one[name] for one in blocks]) for name in counts
        )
        self.degree = inner + cut
        ends = zip(*(self._ends(block, one) for block, one in enumerate(blocks)), strict=True)
        targets, kinds, weights = map(np.concatenate, ends)
        self.rows = Rows(
            np.append(0, np.cumsum(self.degree, dtype=np.int64)), targets, kinds, weights, is_value
        )
        self.crowds = np.flatnonzero(is_value & (self.degree > CROWD)).tolist()

    def _read_indexes(self, is_value: Array) -> None:
        store = self.store
        keys = [id_keys(plain_ids(store.read("nodes", block, ["id"])["id"])).high for block in store.numbers]
        self.ids = KeyIndex.of(np.concatenate(keys), np.flatnonzero(~is_value), in_runs=False)
        if store.recipe.links:
            index = pa.concat_tables(store.read("index", block) for block in store.numbers)
            self.values = KeyIndex.of(index["key"].to_numpy(), index["position"].to_numpy(), in_runs=True)

    def by_position(self, blocks: list[Array], at_values: object = 0) -> Array:
        """One array from one for each block's nodes."""
        pairs = zip(blocks, self.store.blocks, strict=True)
        return np.concatenate(
            [part for one, info in pairs for part in (one, np.full(info.values, at_values, one.dtype))]
        )

    def read_column(self, parts: list[str], name: str) -> Array:
        return self.by_position([read_parquet(path, [name])[0].to_numpy() for path in parts])

    def members(self, value: int) -> Array:
        return self.rows.targets[self.rows.indptr[value] : self.rows.indptr[value + 1]]

    def _ends(self, block: int, counts: dict[str, Array]) -> list[Array]:
        """The targets, kinds and weights of a block's rows, each with its inner entries first."""
        store = self.store
        columns = {"neighbor": np.int32} | ({"weight": np.float32} if store.weighted else {})
        inner, cut = (store.arrays(part, block, **columns) for part in ("inner", "cut"))
        inner["neighbor"] += store.blocks[block].start
        if len(store.kinds) > 1:
            inner["kind"], cut["kind"] = load_kinds(block, store)
        joined, size = inner, len(inner["neighbor"]) + len(cut["neighbor"])
        if len(cut["neighbor"]):
            lengths = np.column_stack([counts["inner_ends"], counts["cut_ends"]]).ravel()
            is_cut = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
            joined = {name: np.empty(size, values.dtype) for name, values in inner.items()}
            for name, values in joined.items():
                values[~is_cut], values[is_cut] = inner[name], cut[name]
        kinds = joined["kind"] if "kind" in joined else np.zeros(size, np.uint8)
        return [joined["neighbor"], kinds, joined["weight"] if store.weighted else np.ones(size, np.float32)]
