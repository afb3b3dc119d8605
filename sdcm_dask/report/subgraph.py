"""The part of a graph that a picture can hold: all of a small one, its communities, or a neighbourhood."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.errors import InputError
from sdcm_dask.graph.lookup import by_block, edges_of, is_value, locate, take
from sdcm_dask.graph.store import Store, column, part_path
from sdcm_dask.report.communities import community_means, score_columns
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import parquet_batches
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import counted

_MOST_COMMUNITIES = 200
_LINKS_EACH = 3
_SAMPLED_ENDS = 2_000_000
_EDGES_EACH = 10  # For each node that the picture may hold.
_TWO_STEPS = 150  # Neighbours' neighbours are drawn if they all fit in a picture of so many nodes.


@dataclass(frozen=True)
class Subgraph:
    """What a picture shows: nodes or communities, and the `edges` between them as pairs of indices."""

    keys: np.ndarray
    """The nodes' positions, or the communities' numbers."""
    edges: np.ndarray
    caption: str
    sizes: np.ndarray | None = None
    """The nodes in each community; None in a picture of nodes."""
    groups: np.ndarray | None = None
    """Each node's community; None in a picture of communities."""
    centered: bool = False
    """Whether the others are the neighbourhood of the first."""

    def scores(self, tasks: Tasks, result: Result, store: Store) -> pd.DataFrame:
        """A row for each key: its scores, and as `label` the positive share of the labels that the fit saw."""
        if self.sizes is not None:
            return community_means(tasks, result, store, self.keys)
        table = take(tasks, store, result.score_parts(), self.keys, [*score_columns(result), "labeled"])
        blocks, rows, order = by_block(store, self.keys)
        label = pd.Series(np.concatenate(tasks.run("take-labels", _labels, blocks, rows, store=store))[order])
        return table.to_pandas().assign(label=label.where(column(table, "labeled")))


def choose_subgraph(tasks: Tasks, store: Store, max_nodes: int, around: Any = None) -> Subgraph:
    if around is not None:
        return _neighborhood(tasks, store, around, max_nodes)
    if store.nodes <= max_nodes:
        return _of_nodes(
            tasks,
            store,
            np.concatenate([block.start + np.arange(block.nodes) for block in store.blocks]),
            max_nodes,
            counted(store.nodes, "node"),
        )
    return _of_communities(tasks, store, min(store.communities, max_nodes, _MOST_COMMUNITIES), max_nodes)


def _of_nodes(
    tasks: Tasks, store: Store, positions: np.ndarray, max_nodes: int, what: str, centered: bool = False
) -> Subgraph:
    blocks, rows, _ = by_block(store, positions)
    edges = np.concatenate(tasks.run("edges-among", _among, blocks, rows, positions=positions, store=store))
    edges = _through_values(edges, len(positions))
    shown = counted(len(edges), "edge")
    if len(edges) > (most := _EDGES_EACH * max_nodes):
        ranks = np.random.default_rng(0).random(len(edges)) - (centered & (edges[:, 0] == 0))
        edges, shown = edges[np.argsort(ranks)[:most]], f"{most:,} of {shown}"
    groups = column(take(tasks, store, store.parts("nodes"), positions, ["community"]), "community")
    return Subgraph(
        positions, edges, what + ("\n" if centered else ", ") + shown, groups=groups, centered=centered
    )


def _among(block: int, rows: np.ndarray, positions: np.ndarray, store: Store) -> np.ndarray:
    """Each edge from `rows` to a later one of `positions`, as indices into those.

    An edge to a shared value has that value's position, after those indices.
    """
    which, neighbor, *_ = edges_of(block, rows, store)
    index = pd.Index(positions)
    near, far = index.get_indexer(rows + store.blocks[block].start)[which], index.get_indexer(neighbor)
    far = np.where(is_value(store, neighbor), len(positions) + neighbor, far)
    return np.column_stack([near, far])[far > near]


def _through_values(edges: np.ndarray, nodes: int) -> np.ndarray:
    """Replace each shared value by lines from the first of its nodes to the others. No line is drawn twice."""
    near, far = edges.T
    first = pd.Series(near).groupby(far).transform("min").to_numpy()
    lines = np.where((far >= nodes)[:, None], np.column_stack([first, near]), edges)
    return pd.DataFrame(lines[lines[:, 0] < lines[:, 1]]).drop_duplicates().to_numpy()


def _neighborhood(tasks: Tasks, store: Store, node: Any, max_nodes: int) -> Subgraph:
    center = locate(tasks, store, [node] if np.ndim(node) == 0 else node, "around")
    if len(center) != 1:
        raise InputError(f"`around` takes one id, and got {len(center):,}.")
    stored = take(tasks, store, store.parts("nodes"), center, ["id"])["id"][0].as_py()
    name = f"{store.recipe.options.id} {stored}"
    first = _linked_to(tasks, store, center)
    count, first = len(first), first[: max_nodes - 1]
    positions, what = np.append(center, first), f"{name} and its {counted(count, 'neighbour')}"
    if count > len(first):
        what = f"{name} and {len(first):,} of its {count:,} neighbours"
    elif 0 < count < (room := min(max_nodes, _TWO_STEPS)):
        wider = pd.unique(np.concatenate([positions, _linked_to(tasks, store, first)]))
        if len(positions) < len(wider) <= room:
            positions, what = wider, f"{name}, its {counted(count, 'neighbour')} and theirs"
    return _of_nodes(tasks, store, positions, max_nodes, what, centered=True)


def _linked_to(tasks: Tasks, store: Store, positions: np.ndarray) -> np.ndarray:
    """The other nodes that are linked to these, or share a value with them."""
    blocks, rows, _ = by_block(store, positions)
    found = np.concatenate(tasks.run("neighbours", _neighbors, blocks, rows, store=store))
    if (shared := is_value(store, found)).any():
        found = np.append(found[~shared], _linked_to(tasks, store, np.unique(found[shared])))
    return pd.unique(found[~np.isin(found, positions)])


def _neighbors(block: int, rows: np.ndarray, store: Store) -> np.ndarray:
    """The far ends of the edges of `rows`: the heaviest first, with ties broken at random."""
    _, neighbor, weight, _ = edges_of(block, rows, store)
    return pd.unique(neighbor[np.lexsort((np.random.default_rng(0).random(len(weight)), -weight))])


def _of_communities(tasks: Tasks, store: Store, count: int, max_nodes: int) -> Subgraph:
    """Communities are numbered from the largest down, and lie in that order among a block's nodes and its values."""
    starts = np.array(tasks.run("community-starts", _starts, store.numbers, store=store, count=count))
    sizes = np.diff(starts[:, 0]).sum(0)
    shared = {"store": store, "starts": tasks.share(starts), "step": 1 + 2 * store.edges // _SAMPLED_ENDS}
    pairs = np.concatenate(tasks.run("community-links", _linked_pairs, store.numbers, **shared))
    links = np.bincount(pairs, minlength=count**2).reshape(count, count)
    links += links.T
    near = np.repeat(np.arange(count), min(_LINKS_EACH, count))
    far = np.argsort(-links, axis=1, kind="stable")[:, :_LINKS_EACH].ravel()
    edges = np.unique(np.sort(np.column_stack([near, far])[links[near, far] > 0], axis=1), axis=0)
    if not len(edges) and store.edges and sizes[0] <= max_nodes:
        return _of_largest(tasks, store, starts[:, 0], int((np.cumsum(sizes) <= max_nodes).sum()), max_nodes)
    caption = f"{store.nodes:,} nodes as {count:,} {'community' if count == 1 else 'communities'}"
    if count < store.communities:
        caption = (
            f"The {count:,} largest of {store.communities:,} communities\n"
            f"({sizes.sum():,} of {store.nodes:,} nodes)"
        )
    return Subgraph(np.arange(count), edges, caption, sizes=sizes)


def _of_largest(tasks: Tasks, store: Store, starts: np.ndarray, count: int, max_nodes: int) -> Subgraph:
    """Communities that no edge joins, as villages are, would show no tie. So the largest are drawn node by node."""
    positions = np.concatenate([np.arange(own[0], own[count]) for own in starts])
    which = "The largest community" if count == 1 else f"The {count:,} largest communities"
    return _of_nodes(
        tasks, store, positions, max_nodes, f"{which}:\n{len(positions):,} of {store.nodes:,} nodes"
    )


def _starts(block: int, store: Store, count: int) -> np.ndarray:
    """The positions at which the first `count` communities and then all others begin, for nodes and for values."""
    info, community = store.blocks[block], store.graph_arrays(block, community=np.int32)["community"]
    runs = (0, community[: info.nodes]), (info.nodes, community[info.nodes :])
    return info.start + np.array([first + np.searchsorted(run, np.arange(count + 1)) for first, run in runs])


def _linked_pairs(block: int, store: Store, starts: np.ndarray, step: int) -> np.ndarray:
    """Of every `step`-th edge end of a node, those that join two drawn communities, as `near * count + far`."""
    count = starts.shape[-1] - 1
    start = store.blocks[block].start
    pairs = []
    for kind, origin in [("inner", start), ("cut", 0)]:
        ends = store.read("nodes", block, [f"{kind}_ends"])[0].to_numpy()
        first_ends = np.append(0, np.cumsum(ends, dtype=np.int64))[starts[block, 0] - start]
        if not len(sampled := np.arange(0, first_ends[-1], step)):
            continue
        near = np.searchsorted(first_ends, sampled, side="right") - 1
        neighbor = _sample_neighbors(part_path(store.path, kind, block), step, len(sampled))
        far = (np.searchsorted(starts.ravel(), neighbor + origin, side="right") - 1) % (count + 1)
        pairs.append((near * count + far)[(near != far) & (far < count)])
    return np.concatenate(pairs, dtype=np.int32) if pairs else np.empty(0, np.int32)


def _sample_neighbors(path: str, step: int, count: int) -> np.ndarray:
    """The first `count` of every `step`-th far end."""
    found = []
    for row, batch in parquet_batches(path, ["neighbor"], 1 << 14):
        if row >= count * step:
            break
        found.append(batch[0].to_numpy()[-row % step :: step].astype(np.int64))
    return np.concatenate(found)[:count]


def _labels(block: int, rows: np.ndarray, store: Store) -> np.ndarray:
    return store.outcomes(block)[rows]
