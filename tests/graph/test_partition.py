"""The passes over shards, against dense algebra, SciPy and planted communities."""

import tempfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import adjusted_rand_score

import sdcm_dask as sdcm
from sdcm_dask.graph.disk_arrays import save_in_turn
from sdcm_dask.graph.partition.components import Connectivity
from sdcm_dask.graph.partition.moves import Grouping
from sdcm_dask.graph.partition.packing import Packing
from sdcm_dask.graph.partition.placement import place_nodes
from sdcm_dask.kernels.partition.followers import find_leaders
from sdcm_dask.kernels.partition.moves import best_groups, strongest_rows
from sdcm_dask.runtime.tasks import Tasks
from tests.helpers import scores_of, stored_nodes

SEEDS = st.integers(0, 10_000)


@pytest.fixture(params=[1, 8], ids=["all in the core", "a small core"])
def streamed(monkeypatch, request):
    """Limits so low that a small graph goes through shards, windows and coarsening."""
    monkeypatch.setattr("sdcm_dask.graph.disk_arrays.WINDOW", 2500)
    monkeypatch.setattr("sdcm_dask.graph.partition.communities.LEIDEN_EDGES", 20_000)
    monkeypatch.setattr("sdcm_dask.graph.adjacency.SHARD_ENDS", 10_000)

    def prepare(nodes, src, dst):
        monkeypatch.setattr("sdcm_dask.graph.partition.components.CORE_NODES", nodes // request.param)
        table = pd.DataFrame({"id": range(nodes), "y": np.arange(nodes) % 2})
        edges = pd.DataFrame({"src": src, "dst": dst}).query("src != dst")
        return sdcm.prepare(table, edges, id="id", label="y", blocks=4)

    return prepare


@settings(max_examples=30)
@given(SEEDS, st.booleans())
def test_a_node_moves_to_the_group_that_raises_modularity_most(seed, weighted):
    rng = np.random.default_rng(seed)
    weights = (rng.random((30, 30)) < 0.3) * (rng.random((30, 30)) if weighted else 1.0) * (1 - np.eye(30))
    rows, volume = csr_array(weights), rng.uniform(1, 5, 30).astype(np.float32)
    group = (np.arange(30, dtype=np.int32) % 6) * 2048
    held, cap = np.bincount(group, volume).astype(np.float32), 19.0
    given_weights = rows.data if weighted else np.empty(0)
    indptr, seen = rows.indptr.astype(np.int64), group[rows.indices]
    chosen = best_groups(indptr, seen, given_weights, volume, group, held, 0.01, cap)
    names = np.unique(group)
    own, links = group[:, None] == names, weights @ (group[:, None] == names)
    others = held[names] - own * volume[:, None]
    allowed = own | ((links > 0) & (others + volume[:, None] <= cap))
    gains = np.where(allowed, links - 0.01 * volume[:, None] * others, -np.inf)
    np.testing.assert_allclose(gains[range(30), chosen // 2048], gains.max(1), atol=1e-5)


@settings(max_examples=30)
@given(SEEDS, st.integers(1, 12))
def test_a_coarse_row_adds_up_repeats_and_keeps_its_strongest(seed, most):
    rng = np.random.default_rng(seed)
    rows, far, weights = rng.integers(3, 9, 80), rng.integers(12, size=80), rng.integers(1, 3, 80) * 1.0
    volume, sums = rng.integers(1, 3, 12).astype(np.float32), np.zeros((12, 12))
    np.add.at(sums, (rows, far), weights)
    indptr, indices, totals = strongest_rows(rows << 32 | far, weights, 3, 6, volume, 0.25, most)
    gains = sums - 0.25 * np.outer(volume, volume)
    for row, kept, found in zip(
        range(3, 9), *(np.split(v, indptr[1:-1]) for v in (indices, totals)), strict=True
    ):
        assert list(found) == list(sums[row, kept]) and len(set(kept)) == len(kept)
        assert sorted(gains[row, kept]) == sorted(gains[row, sums[row] > 0])[-most:]


@settings(max_examples=30)
@given(SEEDS, st.integers(1, 9))
def test_blocks_have_equal_work_and_only_large_communities_are_split(seed, blocks):
    rng = np.random.default_rng(seed)
    community = np.unique(rng.zipf(1.3, 2000), return_inverse=True)[1].astype(np.int32)
    neighbors, piece = rng.integers(20, size=(2, 2000), dtype=np.int32)
    with tempfile.TemporaryDirectory() as folder:
        found, pieces, degrees, zeros = (
            save_in_turn(np.split(values, 4), folder) for values in (community, piece, neighbors, 0 * piece)
        )
        connectivity = Connectivity(2000, degrees, zeros, zeros, None)
        packing = Packing(connectivity, Grouping(found, 2000), Grouping(pieces, 20), 2000, 2, folder)
        packed = packing.into_blocks(blocks)
        placement = place_nodes(Tasks(here=True), packed, degrees, None, blocks, 2000, folder)
        position, ranked = placement.position.read(), packed.community.read()
        assert list(placement.neighbors.at(position)) == list(neighbors)
    assert sorted(position) == list(range(2000)) and adjusted_rand_score(community, ranked) == 1
    block, work = placement.block_of(position), neighbors + 10
    assert np.bincount(block, work).max() <= 1.081 * work.sum() / blocks
    split = pd.Series(block).groupby(ranked).nunique() > 1
    assert (np.bincount(ranked, work)[split] > 0.08 * work.sum() / blocks).all()
    assert list(np.lexsort((neighbors, ranked, block))) == list(np.argsort(position))


@settings(max_examples=30)
@given(SEEDS, st.booleans())
def test_a_node_follows_a_neighbour_with_over_a_third_of_its_weight(seed, weighted):
    rng = np.random.default_rng(seed)
    linked = rng.random((60, 60)) < rng.random(60) ** 4
    weights = np.triu(linked * (rng.random((60, 60)) if weighted else 1.0), 1)
    rows = csr_array(weights := weights + weights.T)
    degree = np.diff(rows.indptr).astype(np.int32)
    given_weights = rows.data if weighted else np.empty(0)
    found = find_leaders(0, rows.indptr.astype(np.int64), rows.indices, given_weights, degree[rows.indices])
    pulls = weights / np.sqrt(np.maximum(degree, 1))
    leader = pulls.argmax(1)
    follows = (pulls.max(1) > 0.34 * pulls.sum(1)) & np.isin(degree[leader], range(2, 33))
    assert list(found) == list(np.where(follows, leader, np.arange(60)))


@pytest.mark.validate
def test_followers_save_rounds_and_change_neither_scores_nor_communities(tmp_path, monkeypatch):
    data = sdcm.datasets.account_graph(tmp_path, nodes=40_000, edges=100_000, features=1)

    def fitted():
        return sdcm.LLGR().fit(sdcm.prepare(data.nodes, data.edges, id=data.id, label=data.label, blocks=4))

    led = fitted()
    monkeypatch.setattr("sdcm_dask.graph.partition.placement._FOLLOWING_NODES", np.inf)
    plain = fitted()
    assert led.rounds_ < plain.rounds_
    pd.testing.assert_frame_equal(scores_of(led), scores_of(plain), atol=1e-3)


def test_components_from_many_shards_agree_with_scipy(streamed):
    src, dst = np.random.default_rng(0).integers(40_000, size=(2, 22_000))
    found = stored_nodes(streamed(40_000, src, dst)).sort_values("id")
    component = connected_components(csr_array((np.ones(len(src)), (src, dst)), (40_000, 40_000)))[1]
    assert adjusted_rand_score(component, found["component"]) == 1
    assert list(found["component_size"]) == list(np.bincount(component)[component])
    assert (found.groupby("community")["component"].nunique() == 1).all()
    assert (found.query("component_size <= 20").groupby("component")["community"].nunique() == 1).all()
    assert set(found["community"]) == set(range(found["community"].max() + 1))


def test_noisy_communities_are_found_and_workers_change_nothing(streamed, two_workers):
    rng = np.random.default_rng(0)
    src, anywhere, near = rng.integers(6000, size=(3, 60_000))
    dst = np.where(rng.random(60_000) < 0.3, anywhere, src // 600 * 600 + near % 600)
    graph = streamed(6000, src, dst)
    assert (
        adjusted_rand_score(np.arange(6000) // 600, stored_nodes(graph).sort_values("id")["community"]) > 0.99
    )
    with two_workers.get_client():
        assert streamed(6000, src, dst)._store.fingerprint == graph._store.fingerprint
