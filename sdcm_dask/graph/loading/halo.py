"""The halo exchange, which lets a block see its neighbours' values."""

import numpy as np

from sdcm_dask.runtime.tasks import Handle, Tasks


def exchange(tasks: Tasks, pieces: list[Handle], dtype: type | None = None) -> Handle:
    """Join the blocks' per-node arrays into one for the whole graph, which cut edges index by position.

    One task gathers and every block reads it, so an exchange costs O(blocks) tasks.
    """
    return tasks.one("halo-exchange", np.concatenate, pieces, axis=-1, dtype=dtype)
