"""How a fitted model of choices responds to situations: what shares, elasticities and surpluses are made of."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import logsumexp, softmax

from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.manifest import Manifest
from sdcm_dask.outcomes.choice.explanation import stored_fit
from sdcm_dask.solvers.fitted import BlockFit

Array = np.ndarray


class Response(Protocol):
    def of_block(self, store: Store, block: int, scores: str) -> object:
        """What `respond` needs of a block's nodes, whose scores are in the file `scores`."""

    def respond(
        self, problem: ChoiceProblem, nodes: object, money: int | None = None, move: Array | None = None
    ) -> tuple[Array, Array]:
        """The probabilities and, given the place of an attribute that is `money`, each situation's worth in that.

        A worth is the expected largest utility over minus the money's coefficient. `move` changes the parameters.
        """

    def check_money(self, place: int) -> None:
        """Refuse an attribute by whose coefficient utilities cannot be divided."""


@dataclass(frozen=True)
class LogitResponse:
    """Of Logit and LLGR, with or without classes.

    A move has each class's coefficients, then either the logs of the classes' shares or a factor on the offsets.
    """

    fit: Manifest

    def of_block(self, store: Store, block: int, scores: str) -> BlockFit:
        return stored_fit(scores, self.fit)

    def respond(
        self, problem: ChoiceProblem, nodes: object, money: int | None = None, move: Array | None = None
    ) -> tuple[Array, Array]:
        assert isinstance(nodes, BlockFit)
        coefficients, stretch = np.array(self.fit.standardized), 1.0
        if move is not None:
            coefficients = coefficients + move[: coefficients.size].reshape(coefficients.shape)
            if (
                len(coefficients) > 1
            ):  # A chooser's own membership depends on the parameters, and the shares do not.
                shares = softmax(np.log(self.fit.shares) + move[coefficients.size :])
                nodes = nodes._replace(membership=np.broadcast_to(shares[:, None], nodes.membership.shape))
            else:
                stretch += move[coefficients.size :].sum()
        offsets = nodes.offsets if stretch == 1 else stretch * nodes.offsets
        utilities = [problem.log_odds(w, own) for w, own in zip(coefficients, offsets, strict=True)]
        probabilities = nodes.mixed(np.array(list(map(problem.loss.probability, utilities))), problem.rows)
        if money is None:
            return probabilities, np.zeros(len(probabilities))
        worths = [
            logsumexp(own, axis=1, b=problem.loss.available) / -problem.split(w)[1][money]
            for w, own in zip(coefficients, utilities, strict=True)
        ]
        return probabilities, nodes.mixed(np.array(worths), problem.rows)

    def check_money(self, place: int) -> None:
        """Every coefficient is one number in each class."""
