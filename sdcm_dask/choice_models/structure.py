"""What a nested and a mixed logit share: utilities as in Logit, and more parameters that follow theirs."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, helmert

from sdcm_dask.choice_models.maximum import SmoothLoss
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.store import Recipe
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.outcomes.choice.coding import coding_of
from sdcm_dask.outcomes.choice.errors import coefficient_rows

Array = np.ndarray

NETWORK = "network"
"""The term of the left-out offsets."""


class Utilities:
    """The free parameters of Logit's coefficients, in which a term's coefficients sum to 0 over the alternatives.

    The attributes' come last. With `network`, the very last is that of the left-out offsets.
    """

    def __init__(self, recipe: Recipe, network: bool = False) -> None:
        self.recipe, self.coding, self.network = recipe, coding_of(recipe), network
        self.terms = self.coding.constants + len(recipe.encoding.terms)
        self.attributes = self.coding.attribute_count + network
        self.first_attribute = self.terms * (self.coding.width - 1)
        self.size = self.first_attribute + self.attributes

    @property
    def basis(self) -> Array:
        """Logit's coefficients by the parameters. Its columns are orthonormal."""
        on_terms = np.kron(np.eye(self.terms), helmert(self.coding.width).T)
        return np.asarray(block_diag(on_terms, np.eye(self.attributes)))

    def coefficients(self, parameters: Array) -> Array:
        on_terms = parameters[: self.first_attribute].reshape(self.terms, self.coding.width - 1)
        return np.append(on_terms @ helmert(self.coding.width), parameters[self.first_attribute : self.size])

    def gradients(self, piece: ChoiceProblem, slopes: Array) -> Array:
        """Each situation's, from its slopes in the utilities."""
        against = slopes @ helmert(self.coding.width).T
        on_terms = (piece.features[:, :, None] * against[:, None]).reshape(len(slopes), self.first_attribute)
        return np.hstack([on_terms, np.einsum("ksj,sj->sk", piece.attributes, slopes)])

    def ridge(self, alpha: float) -> Array:
        """As `ChoiceProblem.ridge`."""
        on_terms = np.repeat(
            4.0 * alpha * (np.arange(self.terms) >= self.coding.constants), self.coding.width - 1
        )
        return np.append(on_terms, np.full(self.attributes, 2.0 * alpha))

    @cached_property
    def reported(self) -> tuple[pd.DataFrame, Array]:
        """The rows of Logit's table, and the matrix that gives them from the parameters."""
        rows, units = coefficient_rows(self.coding, self.recipe.encoding)
        if self.network:
            rows, units = with_terms(rows, [NETWORK]), block_diag(units, 1.0)
        return rows, units @ self.basis


def with_terms(rows: pd.DataFrame, terms: list[str]) -> pd.DataFrame:
    """A table's rows, and more that have no alternative."""
    more = [(term, None) for term in terms]
    return pd.DataFrame([*rows.itertuples(index=False), *more], columns=rows.columns)


class Structure(SmoothLoss):
    """Its parameters are those of the `utilities`, and then its `own`."""

    own: int
    """How many those are."""
    units_are_choosers = False
    """Whether the likelihood takes a chooser's choices together."""

    def __init__(self, spec: Spec, recipe: Recipe) -> None:
        """Raises `InputError` if the settings do not suit the graph."""
        self.utilities = Utilities(recipe, spec.network)
        self.coding = self.utilities.coding

    def ridge(self, alpha: float) -> Array:
        return np.pad(self.utilities.ridge(alpha), (0, self.own))

    @abstractmethod
    def start(self, logit: Array) -> Array:
        """From the parameters of the utilities at Logit's optimum."""

    @abstractmethod
    def respond(self, problem: ChoiceProblem, parameters: Array, money: int | None) -> tuple[Array, Array]:
        """As `Response.respond`."""

    @property
    @abstractmethod
    def own_terms(self) -> list[str]:
        """The rows of the table after those of the utilities."""

    @abstractmethod
    def estimates(self, parameters: Array) -> Array:
        """The table's, in the user's units."""

    @property
    def rows(self) -> pd.DataFrame:
        return with_terms(self.utilities.reported[0], self.own_terms)

    def chooser_columns(self, problem: ChoiceProblem, parameters: Array) -> dict[str, Array]:
        """What the choices tell about each of a block's nodes."""
        return {}

    def refined(self) -> "Structure | None":
        """The same model with a more exact likelihood, if this one's is simulated."""
        return None

    def check_money(self, place: int) -> None:
        """Refuse an attribute by whose coefficient utilities cannot be divided."""

    @abstractmethod
    def doubts(self, parameters: Array, logit: Array) -> list[str]:
        """Warnings about the optimum, each with its remedy."""

    @abstractmethod
    def facts(self, table: pd.DataFrame) -> dict[str, str]:
        """Lines of the summary, from the table of coefficients by term."""

    @property
    @abstractmethod
    def reading(self) -> str:
        """How to read the table's own rows."""
