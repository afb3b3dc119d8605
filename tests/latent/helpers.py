"""Synthetic graphs and their truth, for the tests of latent classes."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

import sdcm_dask as sdcm
from sdcm_dask.graph.loading.terms import load_terms
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.em.algorithm import fit_classes
from sdcm_dask.solvers.em.e_step import load_mixture
from sdcm_dask.solvers.em.state import Classes
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.problems import Prior, cold_start, load_problems, mean_outcome


def prepared(data, blocks=1, **options):
    return sdcm.prepare(data.nodes, data.edges, id="id", label="label", blocks=blocks, **options)


def small_planted(classes=2, seed=0):
    return sdcm.datasets.planted_classes(classes, seed, nodes=900, groups=9, edges=4_500)


def scores(model):
    return model.predict_proba().compute().set_index("id").sort_index()


def stored(graph, name):
    """A column of the node table, in the order of the blocks."""
    store = graph._store
    return np.concatenate([store.read("nodes", block, [name])[name].to_numpy() for block in store.numbers])


def as_fitted(graph, coefficients, offsets, membership):
    """Arrays of classes by nodes, in the order of the blocks, as a fit."""
    cuts = [block.start for block in graph._store.blocks[1:]]
    blocks = list(map(BlockFit, np.split(offsets, cuts, axis=1), np.split(membership, cuts, axis=1)))
    return Fitted(coefficients, blocks, membership.mean(1))


def solved(graph, count=2, *, independent=False, restarts=2, stop=(2e-5, 500), **options):
    """`fit_classes` at the estimators' defaults, with the blocks' results in this process."""
    tasks, store = Tasks(), graph._store
    problems = load_problems(tasks, store, None if independent else Prior(0.001, 0.5, True))
    classes = Classes(count, count + 2, "joint", "halo", restarts, 0)
    mixture = load_mixture(tasks, store, problems, classes, Penalty(0.1, 0.05), independent)
    cold = cold_start(store, mean_outcome(tasks, problems))
    fitted = fit_classes(mixture, Stop(*stop), cold, **options)
    return fitted._replace(blocks=tasks.gather(fitted.blocks))


def recovery(data, probability, membership):
    """Points of accuracy lost on unlabelled nodes against the true model, and the adjusted Rand index."""
    unseen = data.nodes["label"].isna().to_numpy()
    label = data.truth["label"].to_numpy()[unseen]
    best, ours = (
        np.mean((np.asarray(p)[unseen] > 0.5) == label) for p in (data.truth["probability"], probability)
    )
    return 100 * (best - ours), adjusted_rand_score(data.truth["class"], np.asarray(membership).argmax(1))


def default_recovery(data, graph, classes):
    model = sdcm.LCGR(classes).fit(graph)
    assert model.converged_
    table = scores(model)
    return recovery(data, table["probability"], table.filter(like="class_"))


def wrong_start_recovery(data, graph, classes):
    """From zero coefficients and offsets, with 30% of the nodes in a wrong class."""
    rng, ids = np.random.default_rng(0), stored(graph, "id")
    start = data.truth["class"].to_numpy()[ids]
    wrong = rng.permutation(len(ids))[: round(0.3 * len(ids))]
    start[wrong] = (start[wrong] + rng.integers(1, classes, len(wrong))) % classes
    membership = np.eye(classes)[start].T
    fitted = solved(
        graph, classes, start=as_fitted(graph, np.zeros((classes, 4)), 0 * membership, membership)
    )
    assert fitted.converged
    parts = []
    for block, fit in enumerate(fitted.blocks):
        rows = np.arange(fit.offsets.shape[1], dtype=np.uint32)
        eta = fit.log_odds(load_terms(graph._store, block, rows), fitted.coefficients, rows)
        parts.append(fit.mixed(LOGISTIC.probability(eta), rows))
    probability, by_id = np.concatenate(parts), np.argsort(ids)
    return recovery(data, probability[by_id], np.hstack([fit.membership for fit in fitted.blocks]).T[by_id])


def assert_same_fit(one, other):
    np.testing.assert_array_equal(one.coefficients, other.coefficients)
    assert (one.objective, len(one.history)) == (other.objective, len(other.history))
    for mine, theirs in zip(one.blocks, other.blocks, strict=True):
        np.testing.assert_array_equal(mine.membership, theirs.membership)
        np.testing.assert_array_equal(mine.offsets, theirs.offsets)
