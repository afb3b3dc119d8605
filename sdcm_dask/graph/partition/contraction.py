"""The smaller graph whose nodes are groups of a larger one's."""

import numpy as np

from sdcm_dask.graph.adjacency import Adjacency, Shard, Sharding, read_shard, read_spread, write_spread
from sdcm_dask.graph.partition.components import Volumes
from sdcm_dask.kernels.partition.groups import gather
from sdcm_dask.kernels.partition.moves import strongest_rows
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.arrays import save_arrays
from sdcm_dask.runtime.shuffle import Bucket, Buckets, shuffle_by
from sdcm_dask.runtime.tasks import Handle, Tasks


def contract(
    tasks: Tasks, adjacency: Adjacency, group: Handle, groups: int, volumes: Handle, most: int, folder: str
) -> Adjacency:
    """The graph between groups, in which parallel edges add up. Nodes of group -1 are left out.

    A row keeps only the `most` ends that are strongest beside the groups' `volumes`, and is not sorted.
    """
    sharding = Sharding.of(groups, adjacency.ends // 2)
    shards = sharding.paths(folder)
    where = len(shards), f"{folder}/spread"
    spread = shuffle_by(
        tasks, "contract", _spread_contracted, *where, adjacency.shards, group=group, sharding=sharding
    )
    shared = {"sharding": sharding, "volumes": volumes, "most": most}
    ends = tasks.run("build-contracted", _build_contracted, spread.buckets, shards, **shared)
    files.remove_soon(f"{folder}/spread")
    return Adjacency(groups, sum(ends), True, shards, folder)


def _spread_contracted(out: Buckets, shard: str, group: np.ndarray, sharding: Sharding) -> None:
    start, indptr, indices, weights = read_shard(shard)
    mine = np.repeat(group[start : start + len(indptr) - 1], np.diff(indptr))
    write_spread(out, mine, gather(group, indices), weights, sharding)


def _build_contracted(shard: Bucket, path: str, sharding: Sharding, volumes: Volumes, most: int) -> int:
    start, rows = sharding.rows(shard.number)
    found = Shard(start, *strongest_rows(*read_spread(shard), start, rows, *volumes, most))
    save_arrays(found, path)
    return len(found.indices)
