"""One small network, to be written in every shape."""

import networkx as nx
import numpy as np
import pandas as pd

IDS = list(range(1, 31))
_RANDOM = np.random.default_rng(5)
FRIENDS = {
    id: _RANDOM.choice([one for one in IDS if one != id], _RANDOM.integers(1, 5), replace=False).tolist()
    for id in IDS
} | {30: []}
ARCS = [(id, friend) for id, friends in FRIENDS.items() for friend in friends]
SRC, DST = map(list, zip(*ARCS, strict=True))
NAMES = [f"p{chr(97 + id % 26)}{id}" for id in IDS]


def nodes(ids=IDS) -> pd.DataFrame:
    return pd.DataFrame({"id": ids, "x": [id * 7 % 11 / 3 for id in IDS], "label": [id % 2 for id in IDS]})


def ties(ids=IDS) -> set[frozenset]:
    return {frozenset((ids[a - 1], ids[b - 1])) for a, b in ARCS}


def ties_of(result) -> set[frozenset]:
    return {frozenset(edge[:2]) for edge in result.edges}


def wide(header="friend{}", ids=IDS, blank=None) -> pd.DataFrame:
    rows = [
        [ids[one - 1] for one in (id, *friends)] + [blank] * (4 - len(friends))
        for id, friends in FRIENDS.items()
    ]
    return pd.DataFrame(rows, columns=["pupil", *map(header.format, range(1, 5))], dtype=object)


def matrix(ids=IDS) -> pd.DataFrame:
    cells = np.zeros((len(IDS), len(IDS)), int)
    cells[np.subtract(SRC, 1), np.subtract(DST, 1)] = 1
    return pd.DataFrame(cells, index=ids, columns=ids)


def graph(ids=IDS) -> nx.Graph:
    """Its nodes are in another order than the node table's."""
    network = nx.Graph()
    network.add_nodes_from(ids[i * 7 % 30] for i in range(30))
    network.add_edges_from((ids[a - 1], ids[b - 1], {"weight": (a + b) / 2}) for a, b in ARCS)
    return network
