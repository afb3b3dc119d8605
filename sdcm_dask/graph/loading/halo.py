"""The halo exchange, which gives each block the values at the far ends of its cut edges, and no others.

Blocks are dealt into groups. A task takes one group's mail and sorts out what is for another group, so a worker
fetches little that it does not need, and the tasks number far fewer than the pairs of blocks.
"""

import math
from typing import Any

import numpy as np

from sdcm_dask.kernels.border import Mail, addressed_to, outgoing
from sdcm_dask.runtime.tasks import Handle, Tasks

GROUP_BLOCKS = 16
"""The most blocks in a group."""


def exchange(
    tasks: Tasks, holders: list[Handle], pieces: list[Handle], dtype: type | None = None
) -> list[Handle]:
    """Each block's halo of the `pieces`, whose last axis is the block's nodes. Each of the `holders` has a `border`."""
    blocks, tasks = range(len(pieces)), tasks.light()
    mail = tasks.map("halo-pack", _packed, blocks, holders, pieces, dtype=dtype)
    return tasks.map("halo-unpack", _unpacked, blocks, deliver(tasks, mail), blocks=len(blocks))


def deliver(tasks: Tasks, mail: list[Handle]) -> list[list[Handle]]:
    """From each block's own `Mail`, the mails that hold all the parcels for each block. See `received`."""
    if len(mail) <= GROUP_BLOCKS:
        return [mail] * len(mail)
    groups = group_count(len(mail), tasks.processes)
    by_sender, sorting = [mail[first::groups] for first in range(groups)], tasks.light().pinned(groups)
    by_receiver = [
        sorting.map("halo-sort", addressed_to, by_sender, first=first, step=groups) for first in range(groups)
    ]
    return [by_receiver[block % groups] for block in range(len(mail))]


def received(block: int, mails: list[Mail], blocks: int) -> tuple[np.ndarray, ...]:
    """A block's halo of each array in the mails that `deliver` named for it."""
    return addressed_to(mails, block, blocks).arrays


def group_count(blocks: int, workers: int) -> int:
    """Unless the workers are far more, each gets whole groups, so that mail is sorted where it was packed."""
    fewest = math.ceil(blocks / GROUP_BLOCKS)
    return min(math.ceil(fewest / workers) * workers, blocks) if 2 * fewest >= workers else fewest


def _packed(block: int, holder: Any, piece: np.ndarray, dtype: type | None) -> Mail:
    return outgoing(block, holder.border, [piece.astype(dtype or piece.dtype, copy=False)], axis=-1)


def _unpacked(block: int, mails: list[Mail], blocks: int) -> np.ndarray:
    return received(block, mails, blocks)[0]
