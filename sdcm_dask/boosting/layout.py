"""Which columns the trees see, in what order, and the part of an explanation that each belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.store import PLAIN_KIND, Recipe, Store
from sdcm_dask.results.manifest import ColumnPlan
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.terms.codings import BooleanCoding, CategoryCoding, Coding
from sdcm_dask.tables.terms.encoding import Encoding

FEATURE, NETWORK = "feature", "network"
FEATURE_STATISTICS = (
    "mean",
    "largest",
    "smallest",
    "own less mean",
    "mean two steps away",
    "mean four steps away",
)
NEAR_LABELS = ("positives", "rate", "Newton step")
FAR_LABELS = ("mean rate", "mean Newton step", "pooled rate", "pooled Newton step")
_MOST_FEATURE_COLUMNS = 720
_MOST_DEGREES = 4
_LARGEST = float(np.finfo(np.float32).max)


class NamedPart(NamedTuple):
    """A row of an explanation. `link` is the kind of link that it comes through, if there is one."""

    kind: str
    name: str
    link: str | None = None


class Column(NamedTuple):
    name: str
    part: NamedPart


def plan_columns(store: Store, logit: np.ndarray, base_rate: float) -> ColumnPlan:
    """If there are too many terms to average them all, keep those of the columns that weigh most in the `logit`."""
    kinds = {kind.name: kind.mean_weight for kind in store.kinds} or {PLAIN_KIND: store.mean_weight}
    largest = [kind.name for kind in sorted(store.kinds, key=lambda kind: -kind.edges)] or [PLAIN_KIND]
    degrees, own, fitted = largest[:_MOST_DEGREES], store.recipe.trained.encoding, store.recipe.encoding
    room = max(_MOST_FEATURE_COLUMNS // (len(FEATURE_STATISTICS) * len(kinds)) - len(degrees), 2)
    size = dict(zip(fitted.columns, np.abs(fitted.shares.T * logit[1:]).max(1, initial=0), strict=True))
    kept = np.argsort([-size.get(source, 0.0) for (source,) in own.sources], kind="stable")[:room]
    return ColumnPlan(kinds, [own.terms[k] for k in sorted(kept)], degrees, base_rate)


@dataclass(frozen=True)
class ColumnLayout:
    """The node's own features come first, then the `graph_columns`: those without labels, then those from labels."""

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
    def categories(self) -> list[int]:
        return [k for k, coding in enumerate(self.own.codings) if isinstance(coding, CategoryCoding)]

    @cached_property
    def offset_parts(self) -> list[NamedPart]:
        """LLGR's offset is shared out among these, one for each kind."""
        return [self._part("known {label} across the network{through}", kind) for kind in self.plan.kinds]

    @cached_property
    def graph_columns(self) -> list[Column]:
        kinds, label = list(self.plan.kinds), self.recipe.outcome.name
        columns = [Column(f"{kind}: log degree", self._part("the number of {near}", kind)) for kind in kinds]
        columns += [
            Column(
                f"{kind}: {source}: {statistic}",
                self._part(
                    "the nodes a few steps away{through}" if "steps" in statistic else "the {near}",
                    kind,
                ),
            )
            for source in [*self.plan.averaged, *(f"log degree by {kind}" for kind in self.plan.degrees)]
            for kind in kinds
            for statistic in FEATURE_STATISTICS
        ]
        for kind in kinds:
            near, far = (
                self._part("known {label} among {near}", kind),
                self._part("known {label} two steps away{through}", kind),
            )
            columns += [Column(f"{kind}: {label}: {name}", near) for name in NEAR_LABELS]
            columns += [Column(f"{kind}: {label}: {name} two steps away", far) for name in FAR_LABELS]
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
        matrix = np.empty((len(features), len(self.own.codings)), np.float32)
        for k, coding in enumerate(self.own.codings):
            matrix[:, k] = _for_trees(coding, cells.flat(features[coding.column]))
        return matrix


def _for_trees(coding: Coding, values: pa.Array) -> np.ndarray:
    """A blank in a column that had none in training becomes its mean, which trees of earlier releases need."""
    if isinstance(coding, CategoryCoding):
        codes = coding.codes(values)
        unknown = cells.mask(values.is_null()) if coding.pooled else codes == len(coding.levels)
        return np.where(unknown, np.nan, codes)
    numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False).clip(-_LARGEST, _LARGEST)
    usual = coding.share if isinstance(coding, BooleanCoding) else coding.mean
    return numbers if coding.missing else np.where(np.isnan(numbers), usual, numbers)
