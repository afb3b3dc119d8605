"""The block store's format: `graph.json` and, for each block, a Parquet file in each of its `FOLDERS`."""

import hashlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.linking.link_tables import LinkReading
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import (
    parquet_batches,
    parquet_schema,
    part_name,
    read_parquet,
    write_plain,
)
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.manifests import Format
from sdcm_dask.runtime.storage.witness import Witness
from sdcm_dask.tables.audit import Audit
from sdcm_dask.tables.choices.coding import ChoiceCoding
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.tables.infer.labels import LabelCoding
from sdcm_dask.tables.options import TableOptions
from sdcm_dask.tables.terms.encoding import Encoding

FORMAT_VERSION = 3
MANIFEST = "graph.json"
FOLDERS = ("nodes", "features", "inner", "cut", "values", "index", "choices")
"""Of per-block files. Copying, replacing and pruning a store all go by this list. The last three are optional."""
GRAPH_CONTENTS = Contents(MANIFEST, tables=FOLDERS, working=("scratch",))
PLAIN_KIND = "edges"
"""The kind of an edge table's rows, unless a column gives them kinds."""
# Each version only adds fields, whose defaults describe a graph of the version before.
_FORMAT = Format(
    "graph store", MANIFEST, FORMAT_VERSION, "Make one with `sdcm prepare NODES EDGES`.", {1: dict, 2: dict}
)
OUTCOMES = {-1: 0.0, 1: 1.0}
"""The outcome for each value of the stored `label` column, in which 0 means unlabelled."""
_BATCH_CELLS = 1 << 18


class Observations(NamedTuple):
    """A block's observed outcomes, sorted by `node`, which is a row of the block. A node may have several."""

    node: np.ndarray
    outcome: np.ndarray
    weight: np.ndarray

    def without(self, hidden: np.ndarray | None) -> "Observations":
        """Leave out those of weight 0, and those of the nodes that the mask `hidden` marks."""
        kept = self.weight > 0 if hidden is None else (self.weight > 0) & ~hidden[self.node]
        return self if kept.all() else Observations(*(values[kept] for values in self))


@dataclass(frozen=True)
class BlockInfo:
    """A block's first position in the graph, and its sizes. An edge has an end at each of its two nodes."""

    start: int
    nodes: int
    labeled: int
    inner_ends: int
    cut_ends: int
    values: int = 0
    """Shared values are nodes of the graph too. They follow the `nodes`, and have no id, label or features."""
    young: int = 0
    """How many of the `labeled` nodes are too young to train on."""

    @property
    def size(self) -> int:
        return self.nodes + self.values


@dataclass(frozen=True)
class Kind:
    """One kind of link: its number of edges and their mean weight, and how many shared values are its nodes."""

    name: str
    edges: int
    mean_weight: float
    values: int


@dataclass(frozen=True)
class Recipe:
    """How tables became terms: all that it takes to treat other tables the same way."""

    options: TableOptions
    labels: LabelCoding | None
    neighbor_hops: int
    splines: bool
    given: Encoding
    """The encoding of the node table's columns, without splines. Neighbour features average these terms."""
    added: Encoding
    """The encoding of the columns from `with_features`, without splines."""
    encoding: Encoding
    """The encoding of all columns, which gives the terms that a model fits."""
    baseline: Baseline = field(default_factory=Baseline)
    """How the `given` and `added` columns were written and spread."""
    links: dict[str, LinkReading] = field(default_factory=dict)
    choices: ChoiceCoding | None = None
    """In place of `labels`, for several alternatives or several rows for a node."""

    @property
    def coefficients(self) -> int:
        """How many a model has, in each class."""
        if (choices := self.choices) is None:
            return 1 + len(self.encoding.terms)
        terms = choices.constants + len(self.encoding.terms)
        return terms * len(choices.alternatives) + len(choices.attributes.terms)

    @property
    def choice_coding(self) -> ChoiceCoding:
        if self.choices is None:
            raise InputError(
                "This is for graphs with --choices, --alternatives or --period, and not for a yes/no label."
            )
        return self.choices

    def require_yes_or_no(self, what: str) -> None:
        if self.choices:
            raise InputError(
                f"{what} needs one yes/no label for each node, and this graph has choices or periods."
            )

    @property
    def trained(self) -> Trained:
        return Trained(self.given + self.added, self.baseline, self.encoding.formula)

    @property
    def outcome(self) -> LabelCoding:
        """The coding of the labels. Only tables that are being scored have none."""
        self.require_yes_or_no("This")
        assert self.labels is not None
        return self.labels


@dataclass(frozen=True)
class Store:
    """A store's place and manifest. It is small, and tasks take it as an argument."""

    path: str
    fingerprint: str
    blocks: tuple[BlockInfo, ...]
    weighted: bool
    mean_weight: float
    communities: int
    recipe: Recipe
    audit: Audit
    method: dict[str, Any]
    seconds: float
    published_at: str = field(default="", compare=False)
    """Equals `path` once the manifest is there. From then on each read checks that the store is still this one."""
    kinds: tuple[Kind, ...] = ()
    """Empty if the graph has an edge table without kinds, and no link tables."""

    @property
    def kind_names(self) -> list[str]:
        return [kind.name for kind in self.kinds] or [PLAIN_KIND]

    @property
    def size(self) -> int:
        """The number of nodes and shared values."""
        return sum(block.size for block in self.blocks)

    @property
    def nodes(self) -> int:
        return sum(block.nodes for block in self.blocks)

    @property
    def young(self) -> int:
        return sum(block.young for block in self.blocks)

    @property
    def edges(self) -> int:
        return sum(block.inner_ends + block.cut_ends for block in self.blocks) // 2

    @property
    def cut_edges(self) -> int:
        return sum(block.cut_ends for block in self.blocks) // 2

    @property
    def choice_bytes(self) -> float:
        """What choices add, for each node, to the memory of a task."""
        return choice_bytes(self.recipe.choices, self.size, len(self.recipe.encoding.terms))

    @property
    def numbers(self) -> range:
        return range(len(self.blocks))

    def parts(self, kind: str) -> list[str]:
        return [part_path(self.path, kind, block) for block in self.numbers]

    def read(self, kind: str, block: int, columns: list[str] | None = None) -> pa.Table:
        with self._checked_read():
            return read_parquet(part_path(self.path, kind, block), columns)

    def batches(self, kind: str, block: int, columns: list[str]) -> Iterator[tuple[int, pa.RecordBatch]]:
        """As `parquet_batches`, in pieces that fit the processor's cache."""
        rows = max(_BATCH_CELLS // len(columns), 4096)
        batches = parquet_batches(part_path(self.path, kind, block), columns, rows)
        with self._checked_read():  # The first batch opens the file, which then stays the same.
            first = list(islice(batches, 1))
        return chain(first, batches)

    def arrays(self, kind: str, block: int, /, **dtypes: type) -> dict[str, np.ndarray]:
        """Columns without nulls as writable arrays, which is what the kernels are compiled for."""
        info = self.blocks[block]
        rows = {"inner": info.inner_ends, "cut": info.cut_ends, "values": info.values}.get(kind, info.nodes)
        arrays: dict[str, np.ndarray] = {name: np.empty(rows, dtype) for name, dtype in dtypes.items()}
        for start, batch in self.batches(kind, block, list(dtypes)) if rows else ():
            for name, array in arrays.items():
                array[start : start + len(batch)] = batch[name].to_numpy()
        return arrays

    def graph_arrays(self, block: int, **dtypes: type) -> dict[str, np.ndarray]:
        """As `arrays`, for the block's nodes and then its shared values."""
        nodes = self.arrays("nodes", block, **dtypes)
        if not self.blocks[block].values:
            return nodes
        values = self.arrays("values", block, **dtypes)
        return {name: np.concatenate([nodes[name], values[name]]) for name in dtypes}

    def community_numbers(self, block: int) -> np.ndarray:
        """Of the block's nodes and then its shared values."""
        return self.graph_arrays(block, community=np.int32)["community"]

    def observations(self, block: int, young: bool = False) -> Observations:
        """The block's labels that train and judge a model, or else its `young` ones. Yes is 1, and no is 0."""
        labels, weights = self.arrays("nodes", block, label=np.int8, weight=np.float64).values()
        node = np.flatnonzero((labels != 0) & (self.is_young(block) == young))
        return Observations(node.astype(np.uint32), (labels[node] > 0).view(np.int8), weights[node])

    def is_young(self, block: int) -> np.ndarray:
        if not self.blocks[block].young:
            return np.zeros(self.blocks[block].nodes, bool)
        return self.arrays("nodes", block, young=bool)["young"]

    def outcomes(self, block: int) -> np.ndarray:
        """One outcome for each node, for display. It is NaN for a node without any."""
        outcomes = np.full(self.blocks[block].nodes, np.nan, np.float32)
        for observed in [self.observations(block), *([self.observations(block, True)] if self.young else [])]:
            outcomes[observed.node] = observed.outcome
        return outcomes

    def weighed_outcomes(self, block: int) -> np.ndarray:
        """As `outcomes`, without the labels of weight 0, which are evidence of nothing."""
        return np.where(
            self.arrays("nodes", block, weight=np.float64)["weight"] > 0, self.outcomes(block), np.nan
        )

    def id_type(self) -> pa.DataType:
        return parquet_schema(part_path(self.path, "nodes", 0)).field("id").type

    def write_manifest(self) -> None:
        saved = {name: value for name, value in vars(self).items() if name not in ("path", "published_at")}
        _FORMAT.write(self.path, {"nodes": self.nodes, "edges": self.edges, **saved})

    @property
    def witness(self) -> Witness:
        """Tells whether `path` still holds this store."""
        complaint = f"The graph at {self.path} is gone, or was replaced. Prepare or open it again."
        return Witness(f"{self.path}/{MANIFEST}", complaint, "fingerprint", self.fingerprint)

    def _checked_read(self) -> AbstractContextManager[None]:
        """Another store's arrays must never reach the kernels, which do not check their indices."""
        return self.witness.watching() if self.published_at == self.path else nullcontext()

    def copy_to(self, folder: str, folders: tuple[str, ...] = FOLDERS) -> None:
        """Copy block files, without the manifest."""
        absent = ["values", "index"] * (not self.recipe.links) + ["choices"] * (not self.recipe.choices)
        for kind in set(folders) - set(absent):
            for block in self.numbers:
                files.copy(part_path(self.path, kind, block), part_path(folder, kind, block))


def choice_bytes(coding: ChoiceCoding | None, nodes: int, terms: int) -> float:
    """For each node: the offsets of the further alternatives, its situations as dense arrays, and its stored rows."""
    if coding is None:
        return 0.0
    width, attributes = len(coding.alternatives), len(coding.attributes.terms)
    situations = coding.situations * (12 * terms + width * (60 + 20 * attributes))
    return 250 * (width - 1) + (situations + coding.rows * (40 + 16 * attributes)) / nodes


def read_store(path: str) -> Store:
    return _FORMAT.read(path, Store, path=path, published_at=path)


def part_path(folder: str, table: str, block: int) -> str:
    return f"{folder}/{table}/{part_name(block)}"


def write_part(table: pa.Table, folder: str, kind: str, block: int) -> str:
    """Write a block's file, and return its digest. Every fit reads it, so it is not compressed."""
    path = part_path(folder, kind, block)
    write_plain(table.replace_schema_metadata(), path, nullable=kind in ("features", "choices"))
    with files.reading(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload, arg-type]


def column(table: pa.Table, name: str, dtype: type | None = None) -> np.ndarray:
    """A column without nulls as an array."""
    chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in table[name].chunks]
    return np.concatenate(chunks, dtype=dtype, casting="unsafe") if chunks else np.empty(0, dtype)


def fingerprint(*digests: str) -> str:
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()[:32]
