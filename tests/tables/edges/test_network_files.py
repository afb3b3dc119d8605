"""Pajek, GraphML, GML, GEXF and UCINET files."""

import gzip

import igraph
import networkx as nx
import pytest

from tests.tables.edges.network import ARCS, FRIENDS, IDS, NAMES, graph, matrix, nodes, ties, ties_of
from tests.tables.helpers import check, delimited, refused

WRITERS = [nx.write_pajek, nx.write_graphml, nx.write_gml, nx.write_gexf]
PAIRS = delimited(ARCS, " ")
LISTS = delimited(([id, *friends] for id, friends in FRIENDS.items() if friends), " ")
CELLS = delimited(matrix().to_numpy().tolist(), " ")


@pytest.mark.parametrize("ids", [IDS, NAMES, [f"Zoë & {name}" for name in NAMES]])
@pytest.mark.parametrize("write", WRITERS)
def test_files_of_networkx_are_matched_by_label(write, ids, tmp_path):
    write(graph(ids), path := tmp_path / "network")
    result = check(nodes(ids), path)
    assert ties_of(result) == ties(ids)
    assert result.says("'weight'", "not used")
    weights = {frozenset(edge[:2]): edge[2] for edge in check(nodes(ids), path, weight="weight").edges}
    assert weights == {frozenset(edge[:2]): edge[2] for edge in graph(ids).edges(data="weight")}


@pytest.mark.parametrize("format", ["pajek", "graphml", "gml"])
def test_files_of_igraph_are_matched_by_name(format, tmp_path):
    network = igraph.Graph.TupleList([(str(a), str(b)) for a, b in ARCS])
    if format == "pajek":
        network.vs["id"] = network.vs["name"]
    network.write(str(tmp_path / "network"), format)
    assert ties_of(check(nodes(), tmp_path / "network")) == ties()


@pytest.mark.parametrize(
    "text",
    [
        f"*Vertices 30\n*Arcs\n{PAIRS}",
        f"% made by hand\r\n*Network n\r\n*Vertices 30\r\n*Arcs\r\n*Edgeslist\r\n{LISTS}",
        f"*Vertices 30\n*Matrix\n{CELLS}",
        f"DL n=30\nformat = edgelist1\ndata:\n{PAIRS}",
        f"dl n=30 format=fullmatrix\ndata:\n{CELLS}",
    ],
    ids=["arcs", "lists", "matrix", "DL list", "DL matrix"],
)
def test_nodes_without_labels_are_matched_by_number_or_by_row(text, file):
    by_number, by_row = check(nodes().iloc[::-1], file(text)), check(nodes(NAMES), file(text))
    assert (ties_of(by_number), ties_of(by_row)) == (ties(), ties(NAMES))
    assert by_number.says("numbers in the file") and by_row.says("row order")


def test_two_namings_that_both_match_are_told(tmp_path):
    network = graph()
    nx.set_node_attributes(network, {id: 31 - id for id in IDS}, "name")
    nx.write_graphml(network, tmp_path / "n.graphml")
    result = check(nodes(), tmp_path / "n.graphml")
    assert ties_of(result) == ties()
    assert result.says("n.graphml", "'name' would match too")


def test_a_compressed_file(file):
    assert (
        ties_of(check(nodes(), file(gzip.compress(f"*Vertices 30\n*Arcs\n{PAIRS}".encode()), "n.gz")))
        == ties()
    )


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml])
def test_a_file_with_attributes_is_a_node_table_too(write, tmp_path):
    network = graph()
    nx.set_node_attributes(network, nodes().rename(columns={"label": "y"}).set_index("id").to_dict("index"))
    write(network, path := tmp_path / "network")
    for edges in (path, None):
        result = check(path, edges, label="y")
        assert (ties_of(result), result.rows) == (ties(), check(nodes()).rows)
    refused(path, path, label="z", saying=["no attribute 'z'", "'x'"])


@pytest.mark.parametrize(
    ("content", "name", "saying"),
    [
        ("*Vertices 3\n*Arcs\n1 9\n", "n.net", ["Pajek", "Export"]),
        ("graph [\n node [ id 1 ]\n edge [ source", "n.gml", ["GML", "Export"]),
        ('<?xml version="1.0"?>\n<graphml><graph><node', "n.xml", ["GraphML", "Export"]),
        ("DL nr=2, nc=3\ndata:\n1 0 1\n0 1 1\n", "n.dl", ["UCINET DL", "Export"]),
        (b"\x05DATE:\x01\x00\x02\x00", "n.##h", ["UCINET", "export"]),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_by_its_format(content, name, saying, file):
    assert "corrupt" not in refused(nodes(), file(content, name), saying=[name, *saying])


def test_a_network_file_takes_no_columns_for_its_ends(file):
    refused(nodes(), file(f"*Vertices 30\n*Arcs\n{PAIRS}"), src="a", saying=["Pajek", "leave out --src"])
