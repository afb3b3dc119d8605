"""The steps from a graph's shards to its blocks."""

from typing import NamedTuple

from sdcm_dask.graph.adjacency import Adjacency
from sdcm_dask.graph.disk_arrays import DiskArray
from sdcm_dask.graph.partition.communities import carry_communities, find_communities, refine_communities
from sdcm_dask.graph.partition.components import find_components
from sdcm_dask.graph.partition.packing import Packing
from sdcm_dask.graph.partition.placement import Placement, find_followers, place_nodes
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks


class Partitioned(NamedTuple):
    """Each node's community, of which there are `communities`, and its component, as in `Connectivity`."""

    community: DiskArray
    communities: int
    component: DiskArray
    size: DiskArray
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

    The result's files go in `folder`.
    """
    connectivity = find_components(tasks, adjacency, folder)
    if earlier is None:
        drafting = find_communities(tasks, adjacency, connectivity, seed)
    else:
        drafting = carry_communities(tasks, connectivity, earlier, adjacency.working)
    leader = find_followers(tasks, adjacency, connectivity.neighbors, blocks)
    [draft] = tasks.gather([drafting])
    found = refine_communities(tasks, adjacency, connectivity.volumes, draft)
    packing = Packing(connectivity, found, draft.piece, nodes, terms, folder)
    packed = tasks.run_one("pack-blocks", Packing.into_blocks, packing, blocks)
    placement = place_nodes(tasks, packed, connectivity.neighbors, leader, blocks, nodes, folder)
    files.remove_soon(adjacency.working)
    return Partitioned(
        packed.community, packed.communities, connectivity.component, connectivity.size, placement
    )
