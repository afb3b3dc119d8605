"""The block store's format: `graph.json` and, for each block, a Parquet file in each of its `FOLDERS`."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, ClassVar, NamedTuple, cast

import msgspec
import numpy as np
import pyarrow as pa

from sdcm_dask.findings import Audit
from sdcm_dask.graph.links.link_tables import LinkReading
from sdcm_dask.kernels.choices.problem import AnyFamily, AnyProblem
from sdcm_dask.kernels.family import Family
from sdcm_dask.options import TableOptions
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
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.tables.time.records import EventSummary, HistoryPlan, Timing
from sdcm_dask.terms.encoding import Encoding

FORMAT_VERSION = 3
MANIFEST = "graph.json"
FOLDERS = ("nodes", "features", "inner", "cut", "values", "index", "choices", "events", "history", "ties")
"""Of per-block files. Copying, replacing and pruning a store all go by this list. Every store has the first four."""
STATE = "state"
"""The folder of a store of events that has its ledgers as of its moment."""
STATE_CONTENTS = Contents("state.json", pattern=r"[a-z]+(-\d+)?\.arrow")
GRAPH_CONTENTS = Contents(MANIFEST, tables=FOLDERS, nested={STATE: STATE_CONTENTS}, working=("scratch",))
PLAIN_KIND = "edges"
"""The kind of an edge table's rows, unless a column gives them kinds."""
_COMPLETE = ("nodes", "inner", "cut", "values", "index", "choices")  # Their columns seldom have a null.
_UNSAVED = ("path", "published_at", "moment")
_BATCH_CELLS = 1 << 18


class Observations(NamedTuple):
    """A block's observed outcomes, sorted by `node`, which is a row of the block. A node may have several."""

    node: np.ndarray
    outcome: np.ndarray
    weight: np.ndarray

    def where(self, kept: np.ndarray) -> "Observations":
        return self if kept.all() else Observations(*(values[kept] for values in self))

    def without(self, hidden: np.ndarray | None) -> "Observations":
        """Leave out those of weight 0, and those of the nodes that the mask `hidden` marks."""
        return self.where(self.weight > 0 if hidden is None else (self.weight > 0) & ~hidden[self.node])


class StoredOutcome(ABC):
    """What the store and the solver need of an outcome. `outcomes.outcome.Outcome` adds the rest.

    A subclass is a dataclass with a field `type`, by whose default a saved recipe finds the class again.
    """

    TYPES: ClassVar[dict[str, Any]] = {}
    folders: ClassVar[tuple[str, ...]] = ()
    """Of the store, if the observations do not stand in the node files."""

    name: str
    """The user's column."""

    def __init_subclass__(cls) -> None:
        if "type" in vars(cls):
            cls.TYPES[vars(cls)["type"]] = cls

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "StoredOutcome":
        return cast(StoredOutcome, msgspec.convert(saved, cls.TYPES[saved["type"]]))

    @property
    @abstractmethod
    def family(self) -> AnyFamily:
        """The likelihood of an observation."""

    @abstractmethod
    def observations(self, store: "Store", block: int) -> Observations:
        """All of a block's, young ones too."""

    @abstractmethod
    def load_rows(self, store: "Store", block: int, hidden: np.ndarray | None) -> AnyProblem:
        """The observations that train a model, but for those of `hidden` nodes, as a problem without offsets."""

    @property
    def width(self) -> int:
        """How many offsets a node has, and how many coefficients a term."""
        return 1

    def latent_model(self, coefficients: np.ndarray) -> tuple[np.ndarray, Family]:
        """The W of X W + b out of a fit's coefficients, and the family in which that is all there is to `eta`.

        With several offsets for each node, W has a column for each.
        """
        return coefficients, cast(Family, self.family)

    @property
    def attribute_count(self) -> int:
        """How many coefficients follow those of the terms."""
        return 0

    def coefficient_count(self, terms: int) -> int:
        """In each class."""
        return 1 + terms

    def node_bytes(self, nodes: int, terms: int) -> float:
        """What the `folders` add, for each node, to the memory of a task."""
        return 0.0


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
    outcome: StoredOutcome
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
    timing: Timing | None = None
    """If the rows have times, as events or as accounts."""
    history: HistoryPlan | None = None
    """If the rows are events."""
    event_tables: dict[str, EventSummary] = field(default_factory=dict)
    """How the tables with many rows for each node became features."""

    @property
    def coefficients(self) -> int:
        """How many a model has, in each class."""
        return self.outcome.coefficient_count(len(self.encoding.terms))

    @property
    def trained(self) -> Trained:
        return Trained(self.given + self.added, self.baseline, self.encoding.formula)


def recipe_with_outcome(saved: dict[str, Any]) -> dict[str, Any]:
    """Migrate a recipe of format version 2, which has `labels` or `choices`."""
    if saved.get("choices"):
        return saved | {"outcome": saved["choices"] | {"type": "choice"}}
    return saved | {"outcome": (saved["labels"] or {"name": ""}) | {"type": "yes_no"}}


def recipe_with_released_keys(saved: dict[str, Any]) -> dict[str, Any]:
    """Repeat the outcome as `labels` or `choices`, where users' programs read it."""
    keys = {"labels": "yes_no", "choices": "choice"}
    outcome = saved["outcome"]
    return saved | {key: outcome if outcome["type"] == name else None for key, name in keys.items()}


def _from_version_2(saved: dict[str, Any]) -> dict[str, Any]:
    return saved | {"recipe": recipe_with_outcome(saved["recipe"]), "signed_labels": True}


_FORMAT = Format(
    "graph store",
    MANIFEST,
    FORMAT_VERSION,
    "Make one with `sdcm prepare NODES EDGES`.",
    {1: dict, 2: _from_version_2},
    lambda saved: saved | {"recipe": recipe_with_released_keys(saved["recipe"])},
)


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
    has_ties: bool = False
    """Whether the edges have directions or periods, which the folder `ties` keeps."""
    signed_labels: bool = False
    """Whether the node files have a `label` of 1, -1, or 0 for none, in place of the `outcome`."""
    moment: float | None = field(default=None, compare=False)
    """An earlier time than the store's own, at which `outcomes` and `is_young` see the labels. It is never saved."""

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
    def observation_bytes(self) -> float:
        """What a table of observations adds, for each node, to the memory of a task."""
        return self.recipe.outcome.node_bytes(self.size, len(self.recipe.encoding.terms))

    @property
    def numbers(self) -> range:
        return range(len(self.blocks))

    def parts(self, table_name: str) -> list[str]:
        return [part_path(self.path, table_name, block) for block in self.numbers]

    def read(self, table_name: str, block: int, columns: list[str] | None = None) -> pa.Table:
        with self._checked_read():
            return read_parquet(part_path(self.path, table_name, block), columns)

    def batches(
        self, table_name: str, block: int, columns: list[str]
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        """As `parquet_batches`, in pieces that fit the processor's cache."""
        rows = max(_BATCH_CELLS // len(columns), 4096)
        batches = parquet_batches(part_path(self.path, table_name, block), columns, rows)
        with self._checked_read():  # The first batch opens the file, which then stays the same.
            first = list(islice(batches, 1))
        return chain(first, batches)

    def arrays(self, table_name: str, block: int, /, **dtypes: type) -> dict[str, np.ndarray]:
        """Columns without nulls as writable arrays, which is what the kernels are compiled for."""
        info = self.blocks[block]
        rows = {"inner": info.inner_ends, "cut": info.cut_ends, "values": info.values}.get(
            table_name, info.nodes
        )
        arrays: dict[str, np.ndarray] = {name: np.empty(rows, dtype) for name, dtype in dtypes.items()}
        for start, batch in self.batches(table_name, block, list(dtypes)) if rows else ():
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
        """The block's observations that train and judge a model, or else its `young` ones."""
        observed = self.recipe.outcome.observations(self, block)
        return observed.where(self.is_young(block)[observed.node] == young)

    def is_young(self, block: int) -> np.ndarray:
        if self.recipe.timing and self.moment is not None:
            times = self.times(block)
            is_mature = self.recipe.timing.is_mature(times, self.moment) | np.isnan(times)
            return ~is_mature & ~np.isnan(self.outcomes(block))
        if not self.blocks[block].young:
            return np.zeros(self.blocks[block].nodes, bool)
        return self.arrays("nodes", block, young=bool)["young"]

    def outcomes(self, block: int) -> np.ndarray:
        """The outcome that the node file has for each node, or NaN."""
        if self.signed_labels:
            return np.array([np.nan, 1, 0])[self.arrays("nodes", block, label=np.int8)["label"]]
        if self.recipe.timing and self.moment is not None:
            facts = self.arrays("nodes", block, time=np.float64, arrived=np.float64, outcome=np.float64)
            return self.recipe.timing.outcomes_at(self.moment, *facts.values())
        return self.arrays("nodes", block, outcome=np.float64)["outcome"]

    def times(self, block: int) -> np.ndarray:
        """When each event happened or each account was made, in a store with times."""
        return self.arrays("nodes", block, time=np.float64)["time"]

    @property
    def has_young(self) -> bool:
        return self.young > 0 or self.moment is not None

    def weighed_outcomes(self, block: int) -> np.ndarray:
        """As `outcomes`, without the labels of weight 0, which are evidence of nothing."""
        weights = self.arrays("nodes", block, weight=np.float64)["weight"]
        return np.where(weights > 0, self.outcomes(block), np.nan)

    def id_type(self) -> pa.DataType:
        return parquet_schema(part_path(self.path, "nodes", 0)).field("id").type

    def write_manifest(self) -> None:
        saved = {name: value for name, value in vars(self).items() if name not in _UNSAVED}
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
        present = {*FOLDERS[:4], *self.recipe.outcome.folders}
        if self.recipe.links:
            present |= {"values", "index"}
        if self.has_ties:
            present.add("ties")
        if self.recipe.history and "history" in folders:
            present |= {"events", "history"}
            for name in files.names(f"{self.path}/{STATE}"):
                files.copy(f"{self.path}/{STATE}/{name}", f"{folder}/{STATE}/{name}")
        for table_name in present.intersection(folders):
            for block in self.numbers:
                files.copy(part_path(self.path, table_name, block), part_path(folder, table_name, block))


def read_store(path: str) -> Store:
    return _FORMAT.read(path, Store, path=path, published_at=path)


def part_path(folder: str, table: str, block: int) -> str:
    return f"{folder}/{table}/{part_name(block)}"


def write_part(table: pa.Table, folder: str, table_name: str, block: int) -> str:
    """Write a block's file, and return its digest. Every fit reads it, so it is not compressed."""
    path = part_path(folder, table_name, block)
    write_plain(table.replace_schema_metadata(), path, nullable=table_name not in _COMPLETE)
    with files.reading(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload, arg-type]


def column(table: pa.Table, name: str, dtype: type | None = None) -> np.ndarray:
    """A column without nulls as an array."""
    chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in table[name].chunks]
    return np.concatenate(chunks, dtype=dtype, casting="unsafe") if chunks else np.empty(0, dtype)


def fingerprint(*digests: str) -> str:
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()[:32]
