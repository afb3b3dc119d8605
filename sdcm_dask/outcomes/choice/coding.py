"""How a graph's choices are coded, and the reserved columns of their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import match
from sdcm_dask.graph.store import Recipe
from sdcm_dask.inference.data import WithFeatures
from sdcm_dask.kernels.choices.problem import AnyFamily, Multinomial
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import listed

NODE, SITUATION, FIRST = "__node__", "__situation__", "__first__"
ALTERNATIVE, COUNT, AVAILABLE = "__alternative__", "__count__", "__available__"
ROW = "__row__"
UNNAMED = "alternative"
"""What the scores call the alternatives of a table that has no column for them."""
MAX_ALTERNATIVES = 64
MAX_COEFFICIENTS = 3000


class Filling(NamedTuple):
    """An attribute that the alternative at a `place` does not have, and the `value` that stands for it."""

    attribute: str
    place: int
    value: Any


@dataclass(frozen=True)
class ChoiceCoding(WithFeatures):
    """`shape` is "label", "period" or "table". `alternatives` are in sort order, as the user writes them.

    A situation is one choice of one node. In a long table it has a row for each available alternative. Otherwise it
    has one row, with the alternative that was chosen, and all are available.
    """

    shape: str
    name: str
    """The column that says what was chosen or, in a long table, that of the alternatives."""
    alternatives: tuple[Any, ...]
    reference: int
    constants: bool
    yes_no: bool
    """Whether the alternatives are a label's no and yes."""
    own_features: bool
    """Whether the choosers' features are in these rows, and not in a node table."""
    attributes: Encoding = field(default_factory=Encoding)
    baseline: Baseline = field(default_factory=Baseline)
    situations: int = 0
    rows: int = 0
    fillings: tuple[Filling, ...] = ()
    utility_columns: Encoding | None = None
    """If `attributes` are the terms of a formula: the encoding of its columns."""
    shared_columns: tuple[str, ...] = ()
    """Those of them that are no attributes: the alternative's name, and the chooser's traits."""

    folders = ("choices",)

    @property
    def family(self) -> AnyFamily:
        return Multinomial(self.constants)

    @property
    def width(self) -> int:
        return len(self.alternatives)

    @property
    def attribute_count(self) -> int:
        return len(self.attributes.terms)

    def coefficient_count(self, terms: int) -> int:
        return (self.constants + terms) * self.width + self.attribute_count

    def node_bytes(self, nodes: int, terms: int) -> float:
        """The offsets of the further alternatives, a node's situations as dense arrays, and its stored rows."""
        situations = self.situations * (12 * terms + self.width * (60 + 20 * self.attribute_count))
        return 250 * (self.width - 1) + (situations + self.rows * (40 + 16 * self.attribute_count)) / nodes

    @property
    def is_long(self) -> bool:
        return self.shape == "table"

    @property
    def names(self) -> list[str]:
        return list(map(str, self.alternatives))

    @property
    def trained_attributes(self) -> Trained:
        return Trained(self.utility_columns or self.attributes, self.baseline, self.attributes.formula)


def coding_of(recipe: Recipe) -> ChoiceCoding:
    if not isinstance(recipe.outcome, ChoiceCoding):
        raise InputError(
            "This is for graphs with --choices, --alternatives or --period, and not for a yes/no label."
        )
    return recipe.outcome


def named_attribute(name: str, among: Sequence[str], argument: str) -> str:
    """The attribute, or term of one, that a user gave as `argument`."""
    if (found := match(str(name), among)) is None:
        raise InputError(
            f"{argument} is {name!r}. Name one of these attributes: {listed(among, 20) or 'there are none'}."
        )
    return found
