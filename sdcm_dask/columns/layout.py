"""The graph's columns, each declared once: its name, its formula, and the part of an explanation that it belongs to.

`batch` works out what the formulas take for whole blocks, and `one_row` for a new node.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from sdcm_dask.files.parse import cells
from sdcm_dask.graph.store import PLAIN_KIND, Recipe, Store
from sdcm_dask.kernels.family import Family
from sdcm_dask.terms.codings import BooleanCoding, CategoryCoding, Coding, NumberCoding
from sdcm_dask.terms.encoding import Encoding

FEATURE, NETWORK = "feature", "network"
_FAR_PRIOR = 1e-3
_MOST_FEATURE_COLUMNS = 720
_MOST_DEGREES = 4
_LARGEST = float(np.finfo(np.float32).max)


class ColumnPlan(msgspec.Struct, frozen=True):
    """What the trees' columns are made of."""

    kinds: dict[str, float]
    """Each kind of link, with its mean edge weight."""
    averaged: list[str]
    """The terms that are taken over the neighbours."""
    degrees: list[str]
    """The kinds whose log degrees are taken over the neighbours too."""
    base_rate: float
    """The family's `usual_tally`: for a yes/no label, the share of positives."""


class NamedPart(NamedTuple):
    """A row of an explanation. `link` is the kind of link that it comes through, if there is one."""

    kind: str
    name: str
    link: str | None = None


class Around(NamedTuple):
    """One source, such as a term: the node's own value, and what its neighbours by one kind of link have."""

    own: np.ndarray
    mean: np.ndarray
    largest: np.ndarray
    smallest: np.ndarray
    two_steps: np.ndarray
    four_steps: np.ndarray


class Heard(NamedTuple):
    """The labels around a node by one kind: its `near_statistics`, its neighbours' means of their own last two, and
    the mean of the `evidence_of` the nodes two steps away.
    """

    near: np.ndarray
    their_near: np.ndarray
    far: np.ndarray
    base_rate: float


class Statistic(NamedTuple):
    name: str
    part: str
    """The words of its part of an explanation, with places for the label and the kind of link."""
    formula: Callable[[Any], np.ndarray]


def evidence_of(family: Family, outcomes: np.ndarray, eta: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """For each `eta` under the model without offsets: the family's two `tallies`, the residual and its variance.

    For a yes/no label the tallies are whether it is positive, and 1. `constants` are that model's intercepts.
    """
    _, slope, curvature = family.derivatives(outcomes, np.ones(len(outcomes)), eta)
    return np.array([*family.tallies(outcomes, np.tile(constants, len(outcomes))), -slope, curvature])


def near_statistics(sums: np.ndarray, base_rate: float) -> np.ndarray:
    """From sums of evidence: the positives, their smoothed rate above the base rate, and a Newton step."""
    positives, labels, residual, variance = sums
    return np.array([positives, (positives - base_rate * labels) / (labels + 1), residual / (variance + 1)])


def _far_rate(heard: Heard) -> np.ndarray:
    return (heard.far[0] - heard.base_rate * heard.far[1]) / (heard.far[1] + _FAR_PRIOR)


_NEAR, _FAR = "the {near}", "the nodes a few steps away{through}"
_NEAR_LABELS, _FAR_LABELS = "known {label} among {near}", "known {label} two steps away{through}"
FEATURE_STATISTICS = (
    Statistic("mean", _NEAR, lambda around: around.mean),
    Statistic("largest", _NEAR, lambda around: around.largest),
    Statistic("smallest", _NEAR, lambda around: around.smallest),
    Statistic("own less mean", _NEAR, lambda around: around.own - around.mean),
    Statistic("mean two steps away", _FAR, lambda around: around.two_steps),
    Statistic("mean four steps away", _FAR, lambda around: around.four_steps),
)
LABEL_STATISTICS = (
    Statistic("positives", _NEAR_LABELS, lambda heard: heard.near[0]),
    Statistic("rate", _NEAR_LABELS, lambda heard: heard.near[1]),
    Statistic("Newton step", _NEAR_LABELS, lambda heard: heard.near[2]),
    Statistic("mean rate two steps away", _FAR_LABELS, lambda heard: heard.their_near[0]),
    Statistic("mean Newton step two steps away", _FAR_LABELS, lambda heard: heard.their_near[1]),
    Statistic("pooled rate two steps away", _FAR_LABELS, _far_rate),
    Statistic(
        "pooled Newton step two steps away",
        _FAR_LABELS,
        lambda heard: heard.far[2] / (heard.far[3] + _FAR_PRIOR),
    ),
)


def from_sources(by_kind: Iterable[Around]) -> np.ndarray:
    """Columns by nodes, in the layout's order, from arrays of sources by nodes."""
    values = np.array([[one.formula(around) for one in FEATURE_STATISTICS] for around in by_kind])
    return values.transpose(2, 0, 1, 3).reshape(-1, values.shape[3])


def from_labels(by_kind: Iterable[Heard]) -> np.ndarray:
    return np.array([one.formula(heard) for heard in by_kind for one in LABEL_STATISTICS])


class Column(NamedTuple):
    name: str
    part: NamedPart


def plan_columns(store: Store, logit: np.ndarray, base_rate: float) -> ColumnPlan:
    """If there are too many terms to average them all, keep those of the columns that weigh most in the `logit`."""
    kinds = {kind.name: kind.mean_weight for kind in store.kinds} or {PLAIN_KIND: store.mean_weight}
    largest = [kind.name for kind in sorted(store.kinds, key=lambda kind: -kind.edges)] or [PLAIN_KIND]
    degrees, own, fitted = largest[:_MOST_DEGREES], store.recipe.trained.encoding, store.recipe.encoding
    room = max(_MOST_FEATURE_COLUMNS // (len(FEATURE_STATISTICS) * len(kinds)) - len(degrees), 2)
    slopes = store.recipe.outcome.latent_model(logit)[0][1:]
    sizes = np.abs(slopes).max(1) if slopes.ndim > 1 else np.abs(slopes)
    size = dict(zip(fitted.columns, (fitted.term_split.T * sizes).max(1, initial=0), strict=True))
    kept = np.argsort([-size.get(source, 0.0) for (source,) in own.sources], kind="stable")[:room]
    return ColumnPlan(kinds, [own.terms[k] for k in sorted(kept)], degrees, base_rate)


@dataclass(frozen=True)
class ColumnLayout:
    """The node's own features come first, then the `graph_columns`: those without labels, then those from labels.

    A node has a row for each of its offsets. If those are several, one for each class, the class's number leads
    the row, and the columns from labels are that class's.
    """

    recipe: Recipe
    plan: ColumnPlan

    @cached_property
    def own(self) -> Encoding:
        return self.recipe.trained.encoding

    @cached_property
    def features(self) -> list[str]:
        """The stored columns that the trees or LLGR read."""
        return list(dict.fromkeys([*self.own.columns, *self.recipe.encoding.columns]))

    @property
    def lanes(self) -> int:
        """How many rows a node has."""
        return self.recipe.outcome.width

    @property
    def leading(self) -> list[str]:
        """The names of the columns before the node's own features."""
        return ["class"] if self.lanes > 1 else []

    @property
    def own_columns(self) -> list[str]:
        return [*self.leading, *self.own.columns]

    @property
    def label_columns(self) -> int:
        """How many of the `graph_columns` come from labels. The last is the offset."""
        return 1 + len(self.plan.kinds) * len(LABEL_STATISTICS)

    @property
    def categories(self) -> list[int]:
        first = len(self.leading)
        own = (k for k, coding in enumerate(self.own.codings, first) if isinstance(coding, CategoryCoding))
        return [*range(first), *own]

    @property
    def stored_columns(self) -> list[str]:
        """The names of a node's graph columns, in which those from labels come once for each of its rows."""
        names = [column.name for column in self.graph_columns]
        if self.lanes == 1:
            return names
        shared, own = names[: -self.label_columns], names[-self.label_columns :]
        return [*shared, *(f"class {lane}: {name}" for lane in range(self.lanes) for name in own)]

    @property
    def offset_columns(self) -> list[str]:
        """Those of the `stored_columns` that hold LLGR's left-out offsets."""
        return self.stored_columns[:: -self.label_columns][: self.lanes][::-1]

    def rows(self, shared: np.ndarray, from_labels: np.ndarray) -> np.ndarray:
        """The trees' matrix, from nodes by the columns that their rows share, and nodes by the rest."""
        if self.lanes == 1:
            return np.hstack([shared, from_labels])
        classes = np.tile(np.arange(self.lanes, dtype=np.float32), len(shared))[:, None]
        own = from_labels.reshape(len(classes), from_labels.shape[1] // self.lanes)
        return np.hstack([classes, shared.repeat(self.lanes, axis=0), own])

    @cached_property
    def offset_parts(self) -> list[NamedPart]:
        """LLGR's offset is shared out among these, one for each kind."""
        return [self._part("known {label} across the network{through}", kind) for kind in self.plan.kinds]

    @cached_property
    def graph_columns(self) -> list[Column]:
        kinds, label = list(self.plan.kinds), self.recipe.outcome.name
        columns = [Column(f"{kind}: log degree", self._part("the number of {near}", kind)) for kind in kinds]
        columns += [
            Column(f"{kind}: {source}: {one.name}", self._part(one.part, kind))
            for source in [*self.plan.averaged, *(f"log degree by {kind}" for kind in self.plan.degrees)]
            for kind in kinds
            for one in FEATURE_STATISTICS
        ]
        columns += [
            Column(f"{kind}: {label}: {one.name}", self._part(one.part, kind))
            for kind in kinds
            for one in LABEL_STATISTICS
        ]
        return [*columns, Column("LLGR's left-out offset", self.offset_parts[0])]

    @cached_property
    def parts(self) -> list[NamedPart]:
        network = dict.fromkeys([*(column.part for column in self.graph_columns), *self.offset_parts])
        return [*(NamedPart(FEATURE, name) for name in self.features), *sorted(network, key=self._link_order)]

    def _link_order(self, part: NamedPart) -> int:
        return [*self.plan.kinds, None].index(part.link)

    def _part(self, pattern: str, kind: str) -> NamedPart:
        near, through = f"neighbours by {kind}", f" through {kind}"
        if kind in self.recipe.links:
            near = f"others with the same {kind}"
        elif list(self.plan.kinds) == [PLAIN_KIND]:
            near, through = "neighbours", ""
        return NamedPart(
            NETWORK, pattern.format(near=near, through=through, label=self.recipe.outcome.name), kind
        )

    def own_matrix(self, features: pa.Table) -> np.ndarray:
        """The node's own features, rows by columns."""
        return tree_matrix(self.own, features)


def tree_matrix(encoding: Encoding, features: pa.Table) -> np.ndarray:
    """Rows by the encoding's columns, as trees read them."""
    matrix = np.empty((len(features), len(encoding.codings)), np.float32)
    for k, coding in enumerate(encoding.codings):
        matrix[:, k] = _for_trees(coding, cells.flat(features[coding.column]))
    return matrix


def _for_trees(coding: Coding, values: pa.Array) -> np.ndarray:
    """A blank in a column that had none in training becomes its mean, which the trees of format version 2 need."""
    if isinstance(coding, CategoryCoding):
        codes = coding.codes(values)
        unknown = cells.mask(values.is_null()) if coding.pooled else codes == len(coding.levels)
        return np.where(unknown, np.nan, codes)
    numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False).clip(-_LARGEST, _LARGEST)
    assert isinstance(coding, BooleanCoding | NumberCoding)
    usual = coding.share if isinstance(coding, BooleanCoding) else coding.mean
    return numbers if coding.missing else np.where(np.isnan(numbers), usual, numbers)
