"""The terms of a model of peer effects, in the order of its coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.terms.encoding import Encoding

PEERS, NO_PEERS, OWN_LAG = "peers", "no_peers", "own_lag"


@dataclass(frozen=True)
class PeerLayout:
    """The intercept, the node's own terms, any peers' means of those, `no_peers`, any `own_lag`, and last `peers`."""

    encoding: Encoding
    contextual: bool
    own_lag: bool

    def __post_init__(self) -> None:
        if taken := set(self.encoding.terms) & set(self.terms[self.own.stop :]):
            raise InputError(
                f"The feature {min(taken)!r} is named as one of the terms of peer effects. Rename it."
            )

    @cached_property
    def terms(self) -> list[str]:
        means = [f"{PEERS}:{term}" for term in self.encoding.terms] if self.contextual else []
        return ["intercept", *self.encoding.terms, *means, NO_PEERS, *[OWN_LAG] * self.own_lag, PEERS]

    @property
    def own(self) -> slice:
        return slice(1, 1 + len(self.encoding.terms))

    @property
    def means(self) -> slice:
        return slice(self.own.stop, self.own.stop + self.contextual * len(self.encoding.terms))

    @property
    def no_peers(self) -> int:
        return self.means.stop

    @property
    def scale(self) -> np.ndarray:
        scale = np.ones(len(self.terms))
        scale[1 : self.no_peers] = np.tile(self.encoding.scale, 1 + self.contextual)
        return scale

    @property
    def units(self) -> np.ndarray:
        """The matrix that takes the coefficients to the user's units, in which a node without peers has means of 0."""
        matrix, centres = np.diag(1 / self.scale), self.encoding.center / self.encoding.scale
        matrix[0, 1 : self.no_peers] = -np.tile(centres, 1 + self.contextual)
        matrix[self.no_peers, self.means] = centres if self.contextual else 0
        return matrix

    def on_means(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of the peers' means, which are 0 unless the model is contextual."""
        return coefficients[self.means] if self.contextual else np.zeros(len(self.encoding.terms))
