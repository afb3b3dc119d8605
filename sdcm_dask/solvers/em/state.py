"""What the steps of EM hand each other. Arrays are classes by nodes unless they say otherwise.

A node has one yes/no label or several choices. With choices, offsets have the alternatives as a last axis.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.gibbs import CLASS, NO_LIKELIHOOD, ONE_COMMUNITY
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.tasks import Handle, Tasks


class Classes(NamedTuple):
    """The settings of a latent-class fit. `restarts` counts the starts beside the first."""

    count: int  # type: ignore[assignment]
    coupling: float
    e_step: str
    cut_edges: str
    restarts: int
    seed: int


@dataclass(frozen=True)
class Mixture:
    """A fit's fixed data. With `independent`, the classes have shares and no graph."""

    tasks: Tasks
    store: Store
    problems: list[Handle]
    nodes: int
    labels: int
    classes: Classes
    penalty: Penalty
    independent: bool
    communities: list[Handle]
    """Each block's community numbers; empty with `independent`."""
    rescale: list[Handle] | None
    """Each block's halo of `gibbs.rescale`, or None where the sampler sees no cut edges."""
    outward: list[Handle] | None = None
    """Each node's weight of edges to other communities, or None where those do not couple the classes."""
    few_labels: bool = False
    """Whether the corrections for few yes/no labels apply."""
    holds_neighbors: bool = False
    """Whether the sampler holds some neighbours fixed between exchanges: those in other blocks or runs."""

    @property
    def finishes_starts(self) -> bool:
        """Whether every start runs to its end. Independent classes of choices have clear optima, and several."""
        return self.independent and self.store.recipe.outcome.width > 1


class BlockClasses(NamedTuple):
    """A block's offsets, its class probabilities, and the classes at which its chain stands."""

    offsets: np.ndarray
    membership: np.ndarray
    classes: np.ndarray

    @classmethod
    def drawn(cls, offsets: np.ndarray, membership: np.ndarray, rng: np.random.Generator) -> "BlockClasses":
        below = membership[:-1].cumsum(0) <= rng.random(membership.shape[1])
        return cls(offsets, membership.astype(np.float32), below.sum(0).astype(CLASS))


class Parameters(NamedTuple):
    """W of each class, the classes' shares, and a `BlockClasses` for each block."""

    coefficients: np.ndarray
    shares: np.ndarray
    blocks: list[Handle]


class EStepSums(NamedTuple):
    """Sums over nodes from an E-step. The squares are summed over the classes too."""

    mass: np.ndarray
    """What each class holds: of the nodes, or of the labels' weight where classes are independent."""
    score: float
    """The log-likelihood of each label given all the others."""
    squared_move: float
    squared_noise: float
    """What `squared_move` would be from Monte Carlo error alone."""


class Posterior(NamedTuple):
    """A block after an E-step. The last four fields give edge marginals, and are `same_class`'s arguments."""

    state: BlockClasses
    sums: EStepSums | None
    marginals: np.ndarray
    bits: np.ndarray
    likelihood: np.ndarray = NO_LIKELIHOOD
    communities: np.ndarray = ONE_COMMUNITY

    @classmethod
    def factorised(cls, state: BlockClasses, sums: EStepSums | None = None) -> "Posterior":
        """With no draws, an edge's marginal is the product of its ends'."""
        marginals = np.ascontiguousarray(state.membership.T)
        return cls(state, sums, marginals, np.empty((*marginals.shape, 0), np.uint64))


def label_log_likelihood(problem: Problem, coefficients: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """log P(y_i | z_i = t), classes by the problem's choosers."""
    return np.array(
        [problem.chooser_log_likelihood(w, b) for w, b in zip(coefficients, offsets, strict=True)]
    )
