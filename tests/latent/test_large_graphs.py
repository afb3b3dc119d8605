"""What EM does only on large graphs, with its limits lowered to those of a small one."""

import dask
import pytest

import sdcm_dask as sdcm
from sdcm_dask.solvers.em import algorithm
from tests.latent.helpers import assert_same_fit, default_recovery, prepared, small_planted, solved


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr("sdcm_dask.kernels.gibbs._RUN_ENDS", 2_000)
    monkeypatch.setattr("sdcm_dask.solvers.em.trials.TRIAL_WORK", 30_000)
    monkeypatch.setattr("sdcm_dask.solvers.em.trials._COMMUNITIES_EACH", 4)
    monkeypatch.setattr("sdcm_dask.solvers.em.e_step._MOST_UPDATES", 0)
    monkeypatch.setattr("sdcm_dask.solvers.em.algorithm._PATIENT_LABELS", 0)
    monkeypatch.setattr("sdcm_dask.solvers.admm.stop.MANY_NODES", 0)
    monkeypatch.setattr(algorithm, "MANY_NODES", 0)


@pytest.mark.parametrize(
    ("classes", "blocks", "seed"),
    [
        (2, 1, 0),
        (3, 4, 0),
        *(pytest.param(k, 1, seed, marks=pytest.mark.validate) for k in (2, 3) for seed in range(1, 10)),
    ],
)
def test_starts_tried_on_a_sample_recover_the_planted_classes(large, monkeypatch, classes, blocks, seed):
    trials, draw = [], algorithm.trial_mixture
    monkeypatch.setattr(algorithm, "trial_mixture", lambda whole: trials.append(draw(whole)) or trials[-1])
    data = sdcm.datasets.planted_classes(classes, seed)
    lost, rand_index = default_recovery(data, prepared(data, blocks), classes)
    assert 0 < trials[0][0].nodes < len(data.nodes) / 3
    assert lost < 2 and rand_index > 0.95


def test_the_threads_that_share_a_block_change_nothing(large):
    graph, fits = prepared(small_planted()), []
    for threads in (1, 3):
        with dask.config.set(num_workers=threads):
            fits.append(solved(graph, restarts=0))
    assert_same_fit(*fits)
