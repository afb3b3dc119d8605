"""prepare, open_graph and what a Graph offers."""

import dask.dataframe as dd
import networkx as nx
import pytest

import sdcm_dask as sdcm
from tests.release.describe import table
from tests.release.tables import AWKWARD_OPTIONS, EDGES, NODES, write_awkward


def check_graph(answers, graph):
    assert isinstance(graph, sdcm.Graph)
    assert isinstance(graph.features(), dd.DataFrame) and isinstance(graph.labels(), dd.DataFrame)
    answers.match("graph facts", [graph.n_nodes, graph.n_edges, list(graph.terms)])
    answers.match("graph features", table(graph.features(), "id"))
    answers.match("graph labels", table(graph.labels(), "id"))


def test_frames(answers, graph):
    check_graph(answers, graph)


def test_a_stored_graph_from_dask_frames(answers, tmp_path):
    frames = (dd.from_pandas(frame, npartitions=2) for frame in (NODES, EDGES))
    sdcm.prepare(*frames, id="id", label="y", blocks=3, path=tmp_path / "graph")
    graph = sdcm.open_graph(tmp_path / "graph")
    check_graph(answers, graph)
    assert graph.n_blocks == 3 and (tmp_path / "graph").samefile(graph.path)


def test_a_network(answers):
    network = nx.Graph()
    network.add_nodes_from(NODES.set_index("id").to_dict("index").items())
    network.add_weighted_edges_from(EDGES.itertuples(index=False), weight="w")
    model = sdcm.LLGR().fit(sdcm.prepare(network, id="id", label="y", weight="w"))
    answers.match("llgr scores", table(model.predict_proba(), "id"))


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
def test_every_table_option(answers, tmp_path):
    write_awkward(tmp_path)
    graph = sdcm.prepare(tmp_path / "awkward.csv", tmp_path / "awkward.parquet", **AWKWARD_OPTIONS)
    answers.match("awkward graph", [graph.n_nodes, graph.n_edges, graph.n_blocks, list(graph.terms)])
    answers.match("awkward features", table(graph.features(), "id"))


def test_with_features(answers, graph, tmp_path):
    extra = NODES[["id"]].assign(extra=NODES["a"] ** 2)[::-1]
    wider = graph.with_features(extra, path=tmp_path / "wider")
    assert wider.n_blocks == graph.n_blocks and "extra" not in graph.terms
    answers.match("wider fit", table(sdcm.LLGR().fit(sdcm.open_graph(tmp_path / "wider")).coefficients_))
