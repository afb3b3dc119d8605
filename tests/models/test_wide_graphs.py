"""On lattices with stiff edges, the coarse level finds the optimum in few rounds, and blocks send only their cut."""

from itertools import groupby

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

import sdcm_dask as sdcm
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.graph.loading import halo
from sdcm_dask.graph.loading.edges import load_edges
from sdcm_dask.kernels import aggregates
from sdcm_dask.kernels.aggregates import find_aggregates
from sdcm_dask.kernels.family import Quadratic
from sdcm_dask.kernels.newton import passes
from sdcm_dask.kernels.problem import Edges, Penalty, Problem
from sdcm_dask.kernels.sparse import NO_WEIGHTS, Sparse
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.admm import algorithm
from sdcm_dask.solvers.admm.algorithm import Point, solve
from sdcm_dask.solvers.admm.stop import Stop
from tests.helpers import adjacency, edge_weights, scores_of, small_tables, stored_nodes


def lattice(rows, columns, labeled=0.05):
    random, place = np.random.default_rng(0), np.arange(rows * columns).reshape(rows, columns)
    ends = np.hstack([[place[:, 1:].ravel(), place[:, :-1].ravel()], [place[1:].ravel(), place[:-1].ravel()]])
    nodes = pd.DataFrame({"id": place.ravel(), "x": random.normal(size=place.size)})
    signal = nodes["x"] + 2 * np.sin(6 * (nodes["id"] % columns) / columns) + random.logistic(size=place.size)
    seen = random.random(place.size) < labeled
    nodes["y"], nodes["level"] = (
        (signal > 0).astype(float).where(seen),
        np.sign(signal.round()).where(seen) + 1,
    )
    return nodes, pd.DataFrame(ends.T, columns=["src", "dst"])


NODES, LINKS = lattice(6, 500)


def prepare(blocks, label="y", **options):
    return sdcm.prepare(NODES, LINKS, id="id", label=label, features=["x"], blocks=blocks, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"label": "level", "alternatives": "all"}],
    ids=["yes or no", "several alternatives"],
)
def test_stiff_edges_need_few_rounds_for_the_optimum_of_one_block(options):
    whole, split = (sdcm.LLGR(lam=100).fit(prepare(blocks, **options)) for blocks in (1, 4))
    assert split.converged_ and split.rounds_ <= 50
    assert split.history_["objective"].iloc[:41].min() == pytest.approx(whole.objective_, rel=1e-6)


def test_halos_take_single_precision_only_while_that_cannot_show(monkeypatch):
    types, outgoing = [], algorithm.outgoing

    def noted(block, border, arrays):
        types.append(arrays[0].dtype.name)
        return outgoing(block, border, arrays)

    whole, split = (sdcm.prepare(*small_tables(), id="id", label="y", blocks=blocks) for blocks in (1, 3))
    expected = scores_of(sdcm.LLGR(tol=1e-11).fit(whole))
    with open_training(split) as training, monkeypatch.context() as patched:
        patched.setattr(algorithm, "outgoing", noted)
        solve_spec(sdcm.LLGR(tol=1e-11)._spec(), training)
    assert [name for name, _ in groupby(types)] == ["float32", "float64"]
    found = scores_of(sdcm.LLGR(tol=1e-11).fit(split))
    np.testing.assert_allclose(found["probability"], expected["probability"], atol=1e-9)


def test_a_preconditioned_block_solves_a_linear_system_in_few_iterations(monkeypatch):
    nodes, links = lattice(8, 1500)
    matrix = adjacency(nodes, links).tocsr()
    inner = Sparse(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), NO_WEIGHTS)
    scale = (1 / np.sqrt(np.diff(matrix.indptr))).astype(np.float32)
    edges, gamma = Edges.with_degrees(inner, scale, Sparse.empty(len(nodes))), np.full(len(nodes), 1e-3)
    rows = np.flatnonzero(nodes["y"].notna()).astype(np.uint32)
    side = nodes["y"].to_numpy()[rows] - 0.5
    problem = Problem(
        np.empty((len(rows), 0), np.float32), rows, Quadratic(side, np.zeros(len(rows))), edges, gamma
    )
    calls, product = [], passes.hessian_product
    monkeypatch.setattr(passes, "hessian_product", lambda *given: calls.append(1) or product(*given))
    found = solve(Tasks(), [problem], Penalty(100.0, 0.0), Point(np.empty(0)), Stop(1e-6, 20))
    weights = edge_weights(matrix)
    hessian = 2 * (sparse.diags_array(100 * weights.sum(1) + gamma) - 100 * weights)
    expected = spsolve(hessian.tocsc(), np.bincount(rows, side, len(nodes)))
    np.testing.assert_allclose(found.offsets[0], expected, atol=1e-4)
    with_aggregates = len(calls)
    monkeypatch.setattr(aggregates, "_SLOW", np.inf)
    solve(Tasks(), [problem], Penalty(100.0, 0.0), Point(np.empty(0)), Stop(1e-6, 20))
    assert with_aggregates < (len(calls) - with_aggregates) / 3


@pytest.mark.validate
def test_a_cluster_and_checkpoints_change_no_result_of_the_coarse_level(request, tmp_path, monkeypatch):
    monkeypatch.setattr(halo, "GROUP_BLOCKS", 2)
    graph, model = prepare(3), sdcm.LLGR(lam=100, tol=3e-2)
    here = scores_of(model.fit(graph))
    request.getfixturevalue("client")
    with dask.config.set({"sdcm.checkpoint-seconds": 0}):
        there = scores_of(model.fit(graph, checkpoint=tmp_path))
    pd.testing.assert_frame_equal(there, here, check_exact=True)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(2, 40), st.booleans())
def test_aggregates_are_connected_free_and_few(seed, most, weighted):
    nodes, links = small_tables(300, 450, seed)
    matrix, free = adjacency(nodes, links, "w").tocsr(), np.random.default_rng(seed).random(300) < 0.9
    weights = matrix.data.astype(np.float32) if weighted else NO_WEIGHTS
    inner = Sparse(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), weights)
    found = find_aggregates(
        Edges.with_degrees(inner, np.ones(300, np.float32), Sparse.empty(300)), free, most
    )
    assert 1 < found.groups <= most and not found.group[~free].any()
    members = np.eye(found.groups)[found.group][:, 1:]
    between = sparse.coo_array((found.weights, (found.near, found.far)), (found.groups,) * 2).toarray()
    dense = matrix.toarray() if weighted else matrix.toarray() > 0
    np.testing.assert_allclose(between[1:, 1:], members.T @ dense @ members, rtol=1e-6)
    for member in members.T > 0:
        assert connected_components(matrix[member][:, member])[0] == 1


@pytest.mark.parametrize("blocks", [1, 3, 40])
def test_a_halo_holds_the_far_ends_of_the_cut_and_nothing_else(blocks):
    nodes, links = small_tables()
    graph = sdcm.prepare(nodes, links, id="id", label="y", blocks=blocks)
    store, ids = graph._store, stored_nodes(graph)["id"].to_numpy()
    own = [ids[info.start : info.start + info.size] for info in store.blocks]
    edges = [load_edges(block, store) for block in store.numbers]
    halos = halo.exchange(Tasks(), edges, [np.array([part, -part]) for part in own])
    for part, found in zip(own, halos, strict=True):
        linked = adjacency(nodes, links)[part].sum(0) > 0
        expected = ids[linked[ids] & ~np.isin(ids, part)]
        np.testing.assert_array_equal(found, [expected, -expected])
