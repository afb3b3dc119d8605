"""Number the communities from the largest down, and pack them into blocks of equal work.

These steps read the nodes a window at a time, and hold a table of the communities. That leaves out the components
outside the core. Each of those is a community of a few nodes, and they are numbered last and dealt out to the blocks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.disk_arrays import DiskArray, save_in_turn, windows
from sdcm_dask.graph.partition.components import Connectivity
from sdcm_dask.graph.partition.moves import Grouping
from sdcm_dask.kernels.lookups import gather
from sdcm_dask.kernels.partition.groups import add_up, pack, running_middles

_SLACK = 1.08  # A community stays whole if its block then has at most this times the mean work.
_NODE_WORK = 8  # A node's own vectors, in edge ends.


class Packed(NamedTuple):
    """Each node's community, of which there are `communities`, and its block."""

    community: DiskArray
    communities: int
    block: DiskArray


@dataclass(frozen=True)
class Packing:
    """The `found` communities of a graph whose nodes after the first `nodes` are shared values.

    A community that is too large for a block splits along its nodes' `piece`.
    """

    connectivity: Connectivity
    found: Grouping
    piece: Grouping
    nodes: int
    terms: int
    folder: str

    def into_blocks(self, blocks: int) -> Packed:
        rank, work = self._ranked()
        community, count = self._numbered(rank, len(work))
        return Packed(community, count, self._blocks(community, work, blocks))

    @property
    def _spans(self) -> list[slice]:
        return windows(len(self.connectivity.component))

    def _names(self, span: slice) -> np.ndarray:
        """Each node's found community, or else its component after those. It is -1 in a component outside the core."""
        found, component = self.found.group.read(span), self.connectivity.component.read(span)
        others = np.where(component < self.connectivity.core, self.found.groups + component, -1)
        return np.where(found < 0, others, found)

    def _work(self, span: slice) -> np.ndarray:
        return self.connectivity.neighbors.read(span) + float(self.terms + _NODE_WORK)

    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The rank of each of the `_names`, and each rank's work. Shared values alone join the most nodes."""
        work, nodes = np.zeros((2, self.found.groups + self.connectivity.core + 1))
        for span in self._spans:
            names = self._names(span)
            add_up(names, self._work(span), work)
            own = names[: max(self.nodes - span.start, 0)]
            add_up(own, np.ones(len(own)), nodes)
        kept, largest = np.flatnonzero(nodes[:-1]), nodes[:-1].argmax()
        work[largest] += work[:-1].sum(where=nodes[:-1] == 0)
        kept = kept[np.argsort(-work[kept], kind="stable")]
        rank = np.full(len(work), np.flatnonzero(kept == largest)[0], np.int32)
        rank[kept], rank[-1] = np.arange(len(kept)), -1
        return rank, work[kept]

    def _numbered(self, rank: np.ndarray, count: int) -> tuple[DiskArray, int]:
        """Each node's community, and their number. The components outside the core follow the `count` ranked ones."""
        core, _, component, size, _ = self.connectivity

        def numbers_of_components(span: slice) -> np.ndarray:
            nonlocal count
            is_new = (size.read(span) > 0) & (np.arange(span.start, span.stop) >= core)
            count, first = count + int(is_new.sum()), count
            return np.cumsum(is_new, dtype=np.int32) + np.int32(first - 1)

        def communities(span: slice) -> np.ndarray:
            community = gather(rank, self._names(span))
            if numbers is not None:
                outside = np.flatnonzero(community < 0)
                community[outside] = numbers.at(component.read(span)[outside])
            return community

        numbers = (
            save_in_turn(map(numbers_of_components, self._spans), self.folder) if core < len(size) else None
        )
        return save_in_turn(map(communities, self._spans), self.folder), count

    def _blocks(self, community: DiskArray, work: np.ndarray, blocks: int) -> DiskArray:
        """The split communities are lined up, each by piece and then by node, and cut where `pack` says."""
        whole, starts, targets = pack(work, blocks, _SLACK)
        split, pieces = np.flatnonzero(whole < 0), self.piece.groups + 1
        bins = max(
            min(pieces, self.connectivity.core // max(len(split), 1)), 1
        )  # Pieces may have to share one.

        def lined_up(span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Each node's block, or -1; and for the nodes with -1, their bins and their work."""
            own = community.read(span)
            block = np.where(own < len(whole), gather(whole, np.minimum(own, len(whole) - 1)), own % blocks)
            rows = np.flatnonzero(block < 0)
            within = (self.piece.group.read(span)[rows] + np.int64(1)) * bins // pieces
            return (
                block,
                (np.searchsorted(split, own[rows]) * bins + within).astype(np.int32),
                self._work(span)[rows],
            )

        totals = np.zeros(len(split) * bins)
        for span in self._spans if len(split) else ():
            add_up(*lined_up(span)[1:], totals)
        cursor = np.cumsum(totals) - totals

        def blocks_of(span: slice) -> np.ndarray:
            block, *in_line = lined_up(span)
            block[block < 0] = targets[
                np.searchsorted(starts, running_middles(*in_line, cursor), side="right") - 1
            ]
            return block.astype(np.uint16)

        return save_in_turn(map(blocks_of, self._spans), self.folder)
