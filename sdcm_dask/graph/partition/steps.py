"""The steps from a graph's shards to its blocks."""

from typing import NamedTuple

from sdcm_dask.graph.adjacency import Adjacency
from sdcm_dask.graph.disk_arrays import DiskArray
from sdcm_dask.graph.partition.communities import carry_communities, find_communities, refine_communities
from sdcm_dask.graph.partition.components import Connectivity, find_components
from sdcm_dask.graph.partition.packing import Packed, Packing
from sdcm_dask.graph.partition.placement import Placement, find_followers, place_nodes
from sdcm_dask.runtime.tasks import Tasks


class Partitioned(NamedTuple):
    connectivity: Connectivity
    packed: Packed
    placement: Placement


def partition(
    tasks: Tasks,
    adjacency: Adjacency,
    earlier: DiskArray | None,
    *,
    blocks: int,
    nodes: int,
    terms: int,
    seed: int,
    folder: str,
) -> Partitioned:
    """Start from the `earlier` communities, if there are any. The graph has `nodes`, and then its shared values.

    The placement's files go in `folder`, and the others beside the shards.
    """
    connectivity = find_components(tasks, adjacency, adjacency.folder)
    if earlier is None:
        drafting = find_communities(tasks, adjacency, connectivity, seed)
    else:
        drafting = carry_communities(tasks, connectivity, earlier, adjacency.folder)
    leader = find_followers(tasks, adjacency, connectivity.neighbors, blocks)
    [draft] = tasks.gather([drafting])
    found = refine_communities(tasks, adjacency, connectivity.volumes, draft)
    packing = Packing(connectivity, found, draft.piece, nodes, terms, adjacency.folder)
    packed = tasks.run_one("pack-blocks", Packing.into_blocks, packing, blocks)
    placement = place_nodes(tasks, packed, connectivity.neighbors, leader, blocks, nodes, folder)
    return Partitioned(connectivity, packed, placement)
