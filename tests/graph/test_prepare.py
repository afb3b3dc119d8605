import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import sdcm_dask as sdcm
from benchmarks import shapes
from benchmarks.accuracy import by_id
from benchmarks.peers import time_leiden
from sdcm_dask.graph.lookup import edges_of
from tests.helpers import adjacency, scores_of, small_tables, stored_nodes

NODES, LINKS = small_tables(300, 1200)


def stored_edges(graph):
    """Every edge end as (id, neighbour's id): weight."""
    ids, ends = stored_nodes(graph)["id"].to_numpy(), {}
    for number, block in enumerate(graph._store.blocks):
        row, neighbor, weight, _ = edges_of(number, np.arange(block.nodes), graph._store)
        ends |= dict(zip(zip(ids[block.start + row], ids[neighbor], strict=True), weight, strict=True))
    return ends


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@settings(max_examples=25)
@given(
    st.lists(st.tuples(*[st.integers(0, 7)] * 2, st.integers(0, 4)), max_size=40),
    st.integers(1, 9),
    st.booleans(),
)
def test_repeats_add_up_and_the_larger_direction_stands(rows, blocks, weighted):
    links, sums = pd.DataFrame(rows, columns=["src", "dst", "w"], dtype=int), np.zeros((8, 8))
    np.add.at(sums, (links["src"], links["dst"]), links["w"] if weighted else 1)
    merged = np.maximum(sums, sums.T) if weighted else (sums + sums.T > 0) * 1.0
    expected = {(i, j): merged[i, j] for i, j in np.argwhere(merged) if i != j}
    graph = sdcm.prepare(
        NODES[:8], links, id="id", label="y", weight="w" if weighted else None, blocks=blocks
    )
    assert stored_edges(graph) == pytest.approx(expected, rel=1e-6)
    assert graph.n_edges == len(expected) // 2


def test_components_and_communities():
    nodes = stored_nodes(sdcm.prepare(NODES, LINKS, id="id", label="y", blocks=4)).sort_values("id")
    component = connected_components(adjacency(NODES, LINKS))[1]
    assert list(nodes["component_size"]) == list(np.bincount(component)[component])
    assert (nodes.groupby("community")["component"].nunique() == 1).all()
    community = nodes["community"].to_numpy()
    assert np.mean(community[LINKS["src"]] == community[LINKS["dst"]]) > 0.8


def test_row_order_and_file_splits_change_nothing(tmp_path):
    options = {"id": "id", "label": "y", "weight": "w", "blocks": 4}
    expected = scores_of(sdcm.LLGR().fit(sdcm.prepare(NODES, LINKS, **options)))
    for name, table in [("nodes", NODES), ("edges", LINKS)]:
        dd.from_pandas(table.sample(frac=1, random_state=1, ignore_index=True), 3).to_parquet(tmp_path / name)
    scores = scores_of(sdcm.LLGR().fit(sdcm.prepare(tmp_path / "nodes", tmp_path / "edges", **options)))
    pd.testing.assert_frame_equal(scores, expected, atol=1e-6, rtol=0)


def test_the_same_seed_gives_the_same_store_anywhere(two_workers):
    def fingerprint(seed):
        return sdcm.prepare(
            *small_tables(600, 900), id="id", label="y", blocks=3, seed=seed
        )._store.fingerprint

    alone = fingerprint(1)
    assert fingerprint(2) != alone
    with two_workers.get_client():
        assert fingerprint(1) == alone


def test_a_networkx_graph_fits_like_its_tables():
    network = nx.Graph()
    network.add_nodes_from(NODES.set_index("id").to_dict("index").items())
    network.add_edges_from(zip(LINKS["src"], LINKS["dst"], strict=True))
    expected = sdcm.LLGR().fit(sdcm.prepare(NODES, LINKS, id="id", label="y"))
    model = sdcm.LLGR().fit(sdcm.prepare(network, label="y"))
    assert model.objective_ == pytest.approx(expected.objective_)
    pd.testing.assert_frame_equal(scores_of(model, network), scores_of(model))


@pytest.fixture
def streamed(monkeypatch):
    """Limits so low that a small graph goes through shards and coarsening."""
    monkeypatch.setattr("sdcm_dask.graph.partition.communities.LEIDEN_EDGES", 30_000)
    monkeypatch.setattr("sdcm_dask.graph.adjacency.SHARD_ENDS", 30_000)
    return lambda data: sdcm.prepare(data.nodes, data.edges, id=data.id, label=data.label, blocks=8)


def test_coarsening_cuts_about_as_few_edges_as_leiden(streamed, tmp_path):
    data = sdcm.datasets.account_graph(tmp_path, 10_000, 80_000)
    graph, links = streamed(data), pd.read_parquet(data.edges)
    nodes = stored_nodes(graph)
    src, dst = (pd.Index(nodes["id"]).get_indexer(links[end]) for end in ("src", "dst"))
    ours, direct = nodes["community"].to_numpy(), time_leiden(len(nodes), src, dst).membership
    assert np.mean(ours[src] != ours[dst]) < np.mean(direct[src] != direct[dst]) + 0.03
    work = [block.inner_ends + block.cut_ends + 10 * block.nodes for block in graph._store.blocks]
    assert max(work) < 1.3 * np.mean(work)


@pytest.mark.parametrize(
    "write",
    [
        lambda p: shapes.star(p, 40_000),
        lambda p: shapes.pairs(p, 40_000),
        lambda p: shapes.binomial(p, 5000, 40_000),
    ],
)
def test_awkward_shapes_reach_the_one_block_optimum(streamed, write, tmp_path):
    data = write(tmp_path)
    whole = sdcm.LLGR().fit(sdcm.prepare(data.nodes, data.edges, id=data.id, label=data.label))
    assert sdcm.LLGR().fit(streamed(data)).objective_ == pytest.approx(whole.objective_, rel=1e-6)


def test_a_replaced_graph_is_not_read_by_mistake(tmp_path):
    graph = sdcm.prepare(NODES, LINKS, id="id", label="y", path=tmp_path / "graph")
    sdcm.prepare(NODES, LINKS[1:], id="id", label="y", path=tmp_path / "graph")
    with pytest.raises(sdcm.InputError, match="was replaced"):
        sdcm.LLGR().fit(graph)
    assert sdcm.open_graph(tmp_path / "graph").n_edges == len(LINKS) - 1


@pytest.mark.parametrize("id", ["id", "label"])
def test_a_graph_gives_its_labels(id):
    nodes = pd.DataFrame({id: ["a", "b", "c", "d"], "vote": ["red", None, "blue", "red"]})
    edges = pd.DataFrame({"src": ["a", "c"], "dst": ["b", "d"]})
    labels = by_id(sdcm.prepare(nodes, edges, id=id, label="vote", positive="red", blocks=2).labels())
    assert labels.index.name == id
    np.testing.assert_array_equal(labels["vote"], [1, np.nan, 0, 1])


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@pytest.mark.parametrize("options", [{"unknown": "add"}, {"missing": "drop", "formula": "exp(a) + b"}])
def test_single_precision_takes_less_disk_and_changes_no_number(options):
    values = np.random.default_rng(0).normal(size=(2, 295)).astype(np.float32)
    values[1, ::9] = np.nan
    single = NODES[["id", "y"]][:295].assign(a=values[0], b=values[1])
    graphs = [
        sdcm.prepare(nodes, LINKS, id="id", label="y", blocks=2, **options)
        for nodes in (single, single.astype({"a": float, "b": float}))
    ]
    assert [pd.read_parquet(graph._store.parts("features")[0])["a"].dtype for graph in graphs] == ["f4", "f8"]
    pd.testing.assert_frame_equal(*(graph.features().compute() for graph in graphs), check_exact=True)
    models = [sdcm.Logit(intervals=True).fit(graph) for graph in graphs]
    pd.testing.assert_frame_equal(*map(scores_of, models), check_exact=True)
    pd.testing.assert_frame_equal(*(model.effects_ for model in models), check_exact=True)
