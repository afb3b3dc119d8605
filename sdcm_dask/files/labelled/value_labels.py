"""Decide whether a column with value labels is read as its labels or as its codes."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.truths import NO, YES

_LABELLED_SHARE = 0.9
"""A category may have a few stray codes without a label."""


@dataclass
class LabelledColumn:
    """A column's value labels, and counts of the cells that have one."""

    labels: dict[str, str]
    """The label of each code. Codes are spelled as `cells.as_text` spells them."""
    used: Counter[str] = field(default_factory=Counter)
    """The number of cells that hold each labelled code."""
    other_cells: int = 0
    other_codes: set[str] = field(default_factory=set)
    """The codes without a label; if there are many, only enough to outnumber the labels."""

    def count(self, values: pa.Array) -> None:
        text = cells.as_text(values).drop_null()
        known = pc.is_in(text, pa.array(list(self.labels), pa.string()))
        found = pc.value_counts(text.filter(known))
        self.used.update(dict(zip(*(part.to_pylist() for part in found.flatten()), strict=True)))
        others = text.filter(pc.invert(known))
        self.other_cells += len(others)
        if len(self.other_codes) <= len(self.labels):
            self.other_codes.update(pc.unique(others)[: len(self.labels) + 1].to_pylist())

    @property
    def is_indicator(self) -> bool:
        """Whether the codes are 0 and 1, and no label says that 0 is yes or that 1 is no."""
        zero, one = (self.labels.get(code, "").lower() for code in "01")
        return self.labels.keys() | self.other_codes <= {"0", "1"} and zero not in YES and one not in NO

    @property
    def is_category(self) -> bool:
        """Whether most of the codes, and nearly all of the cells, have a label."""
        labelled = self.used.total()
        return len(self.used) > len(self.other_codes) and labelled >= _LABELLED_SHARE * (
            labelled + self.other_cells
        )

    def as_labels(self, values: pa.Array) -> pa.Array:
        """Replace codes with their labels. A label that several codes share is followed by the code."""
        sharing = Counter(self.labels.values())
        levels = [
            label if sharing[label] == 1 else f"{label} ({code})" for code, label in self.labels.items()
        ]
        text = cells.as_text(values)
        return pc.coalesce(pa.array(levels).take(pc.index_in(text, pa.array(list(self.labels)))), text)

    def examples(self) -> str:
        """Write the commonest labelled codes, for a message."""
        shown = [f"{code} = {self.labels[code]!r}" for code, _ in self.used.most_common(5)]
        return ", ".join(shown) + (", ..." if len(self.used) > 5 else "")


def coded_apart(columns: dict[str, LabelledColumn]) -> set[str]:
    """Return the columns that give one label different codes, as Stata's `encode` does to two ends."""
    codes = {
        name: {label: code for code, label in column.labels.items()}
        for name, column in columns.items()
        if column.is_category
    }
    return {
        name
        for a, b in combinations(codes, 2)
        if any(codes[b].get(label, code) != code for label, code in codes[a].items())
        for name in (a, b)
    }
