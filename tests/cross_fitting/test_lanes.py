"""Problems that are solved side by side get exactly what they would get alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sdcm_dask as sdcm
from sdcm_dask.fitting.cross_fitting.folded import fold_problems
from sdcm_dask.fitting.folds import assign_folds
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.graph.sizing import lanes_that_fit
from sdcm_dask.kernels.newton.lanes import products
from sdcm_dask.kernels.sparse import NO_WEIGHTS, Sparse
from sdcm_dask.solvers.admm.algorithm import solve
from tests.helpers import small_tables, stored_nodes


@given(st.integers(1, 11), st.booleans(), st.sampled_from([np.float32, np.float64]), st.integers(0, 2**32))
def test_a_product_in_lanes_is_scipys_and_to_the_last_bit_its_own(lanes, weighted, dtype, seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.csr_array(rng.random((20, 45), np.float32) * (rng.random((20, 45)) < rng.random()))
    matrix = matrix if weighted else matrix.sign()
    indices = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    ours, vectors = Sparse(*indices, matrix.data if weighted else NO_WEIGHTS), rng.random((lanes, 45), dtype)
    together = products(ours, vectors, threads=2)
    np.testing.assert_allclose(together, vectors.astype(float) @ matrix.T, rtol=1e-6)
    assert together.tolist() == [products(ours, vector[None], threads=1)[0].tolist() for vector in vectors]


def check_folds(blocks, lanes):
    graph, spec = sdcm.prepare(*small_tables(), id="id", label="y", blocks=blocks), sdcm.LLGR()._spec()
    with open_training(graph) as training:
        tasks, training.tasks.lanes = training.tasks, lanes
        folded = fold_problems(spec, training, 5, draw=0)
        for fold, found in enumerate(folded.fits(spec.penalty, spec.stop)):
            problems = folded.hiding(fold)
            alone = solve(tasks, problems, spec.penalty, folded.cold_start(problems), spec.stop)
            assert (found.objective, len(found.history)) == (alone.objective, len(alone.history))
            np.testing.assert_array_equal(*(np.hstack(tasks.gather(one.offsets)) for one in (found, alone)))


@pytest.mark.parametrize(("blocks", "lanes"), [(1, 8), (3, 3)])
def test_folds_as_lanes_equal_separate_fits(blocks, lanes):
    check_folds(blocks, lanes)


@pytest.mark.validate
def test_lanes_on_a_cluster(client):
    check_folds(2, 8)


def test_lanes_give_way_when_memory_is_short():
    with open_training(sdcm.prepare(*small_tables(), id="id", label="y")) as training:
        assert training.tasks.lanes == 8
        assert lanes_that_fit(training.tasks, training.store, 1e15) == 1


@pytest.mark.parametrize("bin_bits", [1, 10])
def test_folds_split_each_class_evenly_whatever_the_blocks(bin_bits, monkeypatch):
    monkeypatch.setattr("sdcm_dask.fitting.folds._BIN_BITS", bin_bits)
    found = []
    for blocks in (1, 3):
        graph = sdcm.prepare(*small_tables(), id="id", label="y", blocks=blocks)
        with open_training(graph) as training:
            folds = np.hstack(assign_folds(training, 7, (0,), 2).of_nodes)
        found.append(stored_nodes(graph).assign(fold=folds).set_index("id").sort_index())
    assert list(found[0]["fold"]) == list(found[1]["fold"])
    sizes = found[0].groupby(["outcome", "fold"]).size().unstack()
    assert list(sizes) == list(range(7)) and (sizes.max(axis=1) - sizes.min(axis=1) <= 1).all()
