"""Tables and graphs held in memory, in process and on a cluster."""

import sys
import uuid

import dask.dataframe as dd
import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster

from tests.tables.helpers import check, nodes_with, refused

NODES = pd.DataFrame({"id": ["a", "b", "c"], "label": [1, 0, None], "x": [1.5, None, 3], "kind": list("uvu")})
EDGES = pd.DataFrame({"s": ["a", "b"], "t": ["b", "c"], "w": [0.5, 2]})
CLEAN = ({"a": (1, 1.5, "u"), "b": (-1, None, "v"), "c": (0, 3, "u")}, [("a", "b", 0.5), ("b", "c", 2)])

FRAMES = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda frame: frame.astype("category"),
    "sparse": lambda frame: frame.astype({frame.columns[2]: pd.SparseDtype(float)}),
    "filtered": lambda frame: frame.iloc[::-1],
    "index": lambda frame: frame.set_index(frame.columns[0]),
    "index and column": lambda frame: frame.set_index(frame.columns[0], drop=False),
    "two levels": lambda frame: frame.set_index(list(frame.columns[:2])),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
    "dask index": lambda frame: dd.from_pandas(frame.set_index(frame.columns[0]), npartitions=2),
    "dask empty part": lambda frame: dd.concat([dd.from_pandas(part, 1) for part in (frame[:0], frame)]),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames(kind):
    result = check(FRAMES[kind](NODES), FRAMES[kind](EDGES), weight="w")
    assert (result.rows, result.edges) == CLEAN


def test_an_unnamed_index_and_numbered_columns():
    result = check(NODES.drop(columns="id"), pd.DataFrame([[0, 1], [2, 1]]), id="index")
    assert (result.edges, result.checked.options.id) == ([(0, 1), (2, 1)], "index")


@pytest.mark.parametrize("wrap", [FRAMES["pandas"], FRAMES["dask"]])
def test_objects_of_mixed_types(wrap):
    big = 2**53 + 1
    nodes = pd.DataFrame({"id": [big, "x", 3], "label": [True, "no", np.nan], "x": [1, "2.5", None]})
    result = check(wrap(nodes), pd.DataFrame({"s": [big], "t": [3.0]}))
    assert result.rows == {str(big): (1, 1), "x": (-1, 2.5), "3": (0, None)}
    assert result.edges == [(str(big), "3")]


def test_uuid_objects_as_ids():
    ids = [uuid.UUID(int=i) for i in (1, 2)]
    result = check(
        pd.DataFrame({"id": ids, "label": [0, 1]}), pd.DataFrame({"s": [str(ids[0])], "t": ids[1:]})
    )
    assert result.edges == [tuple(map(str, ids))]


def test_pandas_own_types_as_features():
    nodes = nodes_with(2).to_pandas()
    nodes["band"] = pd.cut([1, 7], [0, 5, 10])
    nodes["wait"] = pd.to_timedelta(["36h", None])
    nodes["month"] = pd.period_range("2024-01", periods=2, freq="M")
    assert check(nodes).rows == {0: (-1, "(0, 5]", 1.5, "2024-01"), 1: (1, "(5, 10]", None, "2024-02")}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_networkx(kind):
    graph = kind()
    graph.add_node("a", label=1, x=1.5, kind="u")
    graph.add_node("b", label=0, kind="v")
    graph.add_node("c", x=3, kind="u")
    graph.add_weighted_edges_from(CLEAN[1], weight="w")
    result = check(graph, id=None, weight="w")
    assert (result.rows, result.edges, result.checked.options.id) == (*CLEAN, "id")


def test_networkx_nodes_of_any_type():
    graph = nx.Graph([((0, 0), (0, 1)), ((0, 1), (1, 1))])
    nx.set_node_attributes(graph, {(0, 0): 0, (1, 1): 1}, "label")
    assert check(graph).edges == [("(0, 0)", "(0, 1)"), ("(0, 1)", "(1, 1)")]


def test_networkx_nodes_that_would_share_an_id():
    graph = nx.Graph([(1, 2), ("1", 3)])
    nx.set_node_attributes(graph, {2: 0, 3: 1}, "label")
    refused(graph, saying=["'1'", "more than one node"])


def test_igraph_ids_are_an_attribute_the_name_or_the_index():
    graph = igraph.Graph.DataFrame(EDGES, vertices=NODES, use_vids=False)
    result = check(graph, id=None, weight="w")
    assert (result.rows, result.edges) == CLEAN
    del graph.vs["name"]
    assert check(graph, id=None).edges == [(0, 1), (1, 2)]
    graph.vs["code"] = [7, 8, 9]
    assert check(graph, id="code").edges == [(7, 8), (8, 9)]


def test_an_id_that_is_no_attribute_of_a_graph_is_reported():
    result = check(nx.karate_club_graph(), id="member", label="club", positive="Officer")
    assert (result.ids, len(result.edges), result.checked.options.id) == (list(range(34)), 78, "member")
    assert result.says("no node attribute 'member'")


def test_a_graph_without_edges():
    graph = igraph.Graph(2, vertex_attrs={"label": [0, 1]})
    assert check(graph, weight="w").says("no edges")


def test_what_is_no_table():
    refused({"id": [1]}, saying=["dict", "DataFrame"])
    refused(NODES, NODES["id"], saying=["edge table", "Series"])
    refused(nx.path_graph(2), EDGES, saying=["own edges"])
    refused(nx.path_graph(2), src="a", saying=["--src"])
    refused(nx.Graph(), label=None, saying=["empty"])
    refused(NODES[:0], saying=["empty"])


@pytest.mark.validate
def test_on_a_cluster(file):
    edges = file(EDGES.to_csv(index=False) + "c,z,4\n")
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        result = check(FRAMES["dask"](NODES), edges, weight="w", unknown="add")
        refused(NODES, file('s,t\na,b\n"c', "cut.csv"), saying=["cut.csv", "never closed"])
        imported = client.run(lambda: {name: name in sys.modules for name in ("numba", "sklearn")})
    assert (result.rows, result.edges) == (CLEAN[0] | {"z": (0, None, None)}, [*CLEAN[1], ("c", "z", 4)])
    assert any(worker["numba"] for worker in imported.values())
    assert not any(worker["sklearn"] for worker in imported.values())
