"""SplitMix64, which hashes ids and gives the Gibbs sampler its random numbers.

Kernels in other files call `mix`, and numba's cache would not see an edit here. It must never change in any
case, since saved graphs number their nodes by it.
"""

import numpy as np

from sdcm_dask.kernels.jit import kernel

STEP = np.uint64(0x9E3779B97F4A7C15)
"""What the generator adds to its state for each number."""


@kernel
def mix(state: np.uint64) -> np.uint64:
    """The number that the generator gives after `state`."""
    word = state + STEP
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
