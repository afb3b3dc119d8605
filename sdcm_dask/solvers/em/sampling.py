"""How long an E-step samples, and which of its draws it keeps."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels import gibbs
from sdcm_dask.solvers.em.state import Mixture

_LAST_GROWTH = 30
_NODE_UPDATES = 20_000  # A small graph takes more sweeps, up to so many updates, which cost less than a task.
_MOST_UPDATES = 16_000_000  # On a large graph, the noise in W averages out over the nodes.
_FEWEST_SWEEPS, _LAST_SWEEPS = 16, 64


class Sampling(NamedTuple):
    """An even number of `exchanges`, each followed by `sweeps` sweeps; at most `draws` are kept for edges."""

    exchanges: int
    sweeps: int
    draws: int = 256

    @classmethod
    def growing(cls, mixture: Mixture, iteration: int) -> "Sampling":
        growth = 2 + min(iteration, _LAST_GROWTH)
        sweeps = growth * int(np.clip(_NODE_UPDATES // mixture.nodes, 8, 64))
        most = max(_MOST_UPDATES // mixture.nodes, _FEWEST_SWEEPS)
        return cls._of(mixture, min(sweeps, most), min(2 + iteration // 4, 8, most // _FEWEST_SWEEPS))

    @classmethod
    def last(cls, mixture: Mixture, iteration: int) -> "Sampling | None":
        """For one more E-step, if the size of the graph kept this iteration's too short for each node's own result."""
        before = cls.growing(mixture, iteration)
        short = (
            _MOST_UPDATES // mixture.nodes < _LAST_SWEEPS and before.exchanges * before.sweeps < _LAST_SWEEPS
        )
        return cls._of(mixture, _LAST_SWEEPS, 4) if short and not mixture.independent else None

    @classmethod
    def _of(cls, mixture: Mixture, sweeps: int, pairs: int) -> "Sampling":
        exchanges = 2 * pairs if mixture.holds_neighbors else 2
        return cls(exchanges, -(-sweeps // exchanges))

    @property
    def burn_in(self) -> int:
        return 1 + self.exchanges * self.sweeps // 8

    @property
    def total(self) -> int:
        """All the sweeps of an E-step."""
        return self.burn_in + self.exchanges * self.sweeps

    @property
    def stride(self) -> int:
        return -(-self.exchanges * self.sweeps // self.draws)

    @property
    def words(self) -> int:
        return -(-self.exchanges * self.sweeps // (self.stride * gibbs.WORD))

    def slots(self, number: int) -> np.ndarray:
        """The `slots` of `gibbs.sweep` after this exchange. The first starts with burn-in."""
        draw, skipped = np.divmod(number * self.sweeps + np.arange(self.sweeps), self.stride)
        slots = np.where(skipped == 0, draw, self.words * gibbs.WORD)
        return slots if number else np.append(np.full(self.burn_in, -1), slots)
