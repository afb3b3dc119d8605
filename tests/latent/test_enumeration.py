"""The E-step's marginals, as the M-step receives them, against a sum over every assignment of classes."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.special import expit

import sdcm_dask as sdcm
from sdcm_dask.graph.loading.edges import load_edges
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.em.e_step import Sampling, load_mixture
from sdcm_dask.solvers.em.e_step import e_step as sample
from sdcm_dask.solvers.em.few_labels import chance_pulls, outward_weights, with_neighbors_offsets
from sdcm_dask.solvers.em.m_step import class_problems
from sdcm_dask.solvers.em.starts import warm_start
from sdcm_dask.solvers.em.state import Classes
from sdcm_dask.solvers.problems import Prior, load_problems
from tests.latent.helpers import as_fitted, stored

# Two triangles and a square with a diagonal, joined in a ring.
EDGES = np.array(
    [
        (0, 1),
        (0, 2),
        (1, 2),
        (3, 4),
        (3, 5),
        (4, 5),
        (6, 7),
        (7, 8),
        (8, 9),
        (6, 9),
        (7, 9),
        (2, 3),
        (5, 6),
        (8, 0),
    ]
)
WEIGHTS = np.linspace(3, 1, len(EDGES))
LABELS = np.array([1, 0, np.nan, 1, 1, 0, np.nan, 0, 1, 0])
SAMPLE_WEIGHTS = np.linspace(0.5, 2, 10)
X = np.random.default_rng(0).standard_normal(10)
LAM = 0.4
LONG = Sampling(exchanges=2, sweeps=100_000, draws=200_000)
EXCHANGING = Sampling(exchanges=400, sweeps=8, draws=3_200)


@cache
def ring(blocks, weighted):
    nodes = pd.DataFrame({"id": range(10), "label": LABELS, "x": X, "w": SAMPLE_WEIGHTS})
    edges = pd.DataFrame({"src": EDGES[:, 0], "dst": EDGES[:, 1]} | ({"weight": WEIGHTS} if weighted else {}))
    options = {"weight": "weight", "sample_weight": "w"} if weighted else {}
    return sdcm.prepare(nodes, edges, id="id", label="label", features=["x"], blocks=blocks, **options)


class Case:
    """Random parameters on the ring. Marginals are classes by nodes, and classes by `EDGES`."""

    def __init__(self, count, e_step, *, weighted=False, normalize=True, coupling=None, seed=0):
        rng = np.random.default_rng(seed)
        self.coefficients, self.offsets = (
            1.5 * rng.standard_normal((count, 2)),
            rng.standard_normal((count, 10)),
        )
        self.classes = Classes(count, count + 2 if coupling is None else coupling, e_step, "halo", 0, seed)
        self.weighted, self.normalize = weighted, normalize
        weights = WEIGHTS if weighted else np.ones(len(EDGES))
        self.e = weights / weights.mean() / np.sqrt(np.bincount(EDGES.ravel())[EDGES].prod(1))
        self.a = self.e if normalize else weights

    def exact(self, kept=1):
        count, (i, j) = self.classes.count, EDGES.T
        eta = self.coefficients @ [np.ones(10), (X - X.mean()) / X.std()] + self.offsets
        likelihood = np.where(np.isnan(LABELS), 1, expit(np.where(LABELS == 1, eta, -eta)))
        likelihood **= SAMPLE_WEIGHTS if self.weighted else 1
        potential = (
            self.classes.coupling * self.e - LAM * self.a * (self.offsets[:, i] - self.offsets[:, j]) ** 2
        )
        z = np.array(list(product(range(count), repeat=10)))
        mass = np.exp((kept * (z[:, i] == z[:, j]) * potential[z[:, i], range(len(i))]).sum(1))
        if self.classes.e_step == "joint":
            mass *= likelihood[z, range(10)].prod(1)
            likelihood = np.ones_like(likelihood)
        nodes = likelihood * np.array([np.bincount(column, mass) for column in z.T]).T
        pairs = np.array(
            [
                np.bincount(z[:, one] * count + z[:, other], mass).reshape(count, count)
                * np.outer(likelihood[:, one], likelihood[:, other])
                for one, other in EDGES
            ]
        )
        return nodes / nodes.sum(0), np.einsum("ett->te", pairs) / pairs.sum((1, 2))

    def sampled(self, blocks, cut_edges, sampling):
        graph, tasks, count = ring(blocks, self.weighted), Tasks(), self.classes.count
        ids, store = stored(graph, "id"), graph._store
        problems = load_problems(tasks, store, Prior(0.001, 0.5, self.normalize))
        setting = tasks, store, problems, self.classes._replace(cut_edges=cut_edges), Penalty(LAM, 0.05)
        at = as_fitted(graph, self.coefficients, self.offsets[:, ids], np.full((count, 10), 1 / count))
        mixture = load_mixture(*setting, independent=False)
        posteriors, place = sample(mixture, warm_start(mixture, at), sampling, key=(0, 0))[0], np.argsort(ids)
        mixture, edges = load_mixture(*setting, independent=False), []
        for which in range(count):
            weights = edge_weights(store, class_problems(mixture, posteriors, which))
            np.testing.assert_allclose(weights, weights.T, rtol=1e-6)
            edges.append(weights[tuple(place[EDGES.T])] / self.a)
        return np.hstack([posterior.state.membership for posterior in posteriors])[:, place], np.array(edges)


def edge_weights(store, problems):
    rows = []
    for number, (block, problem) in enumerate(zip(store.blocks, problems, strict=True)):
        inner, scale, cut = problem.edges[:3]
        dense = np.zeros((block.nodes, 10))
        if len(cut.indices):
            far = load_edges(number, store).far
            dense[:, far] = csr_array(cut[::-1], shape=(block.nodes, len(far))).toarray()
        own = csr_array(inner[::-1], shape=(block.nodes,) * 2).toarray()
        dense[:, block.start : block.start + block.nodes] = own * np.outer(scale, scale)
        rows.append(dense)
    return np.vstack(rows)


def errors(sampled, exact):
    """The absolute errors of the node marginals, and of the edge marginals."""
    return [np.abs(ours - theirs) for ours, theirs in zip(sampled, exact, strict=True)]


@pytest.mark.parametrize("e_step", ["joint", "paper"])
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(
    "options", [{}, {"weighted": True, "normalize": False}, {"normalize": False, "coupling": 0}], ids=str
)
def test_one_block_agrees_with_enumeration(count, e_step, options):
    case = Case(count, e_step, **options)
    nodes, edges = errors(case.sampled(1, "halo", LONG), case.exact())
    assert max(nodes.max(), edges.max()) < 0.02


@pytest.mark.parametrize("e_step", ["joint", "paper"])
def test_ignore_drops_the_edges_between_communities(e_step, monkeypatch):
    # `prepare` leaves a component this small as one community.
    community = np.minimum(np.arange(10, dtype=np.int32) // 3, 2)
    monkeypatch.setattr(
        "sdcm_dask.graph.store.Store.community_numbers", lambda *_: community[stored(ring(1, False), "id")]
    )
    case, kept = Case(2, e_step), community[EDGES[:, 0]] == community[EDGES[:, 1]]
    nodes, edges = errors(case.sampled(1, "ignore", LONG), case.exact(kept))
    assert max(nodes.max(), edges.max()) < 0.02


def test_ignore_drops_the_edges_between_blocks():
    graph, case = ring(3, False), Case(2, "joint")
    block = np.repeat(range(3), [block.nodes for block in graph._store.blocks])[
        np.argsort(stored(graph, "id"))
    ]
    nodes, edges = errors(
        case.sampled(3, "ignore", LONG), case.exact(block[EDGES[:, 0]] == block[EDGES[:, 1]])
    )
    assert max(nodes.max(), edges.max()) < 0.02


def test_halo_beats_dropping_cut_edges():
    case = Case(2, "joint", weighted=True, normalize=False)
    halo, dropped = (errors(case.sampled(3, how, EXCHANGING), case.exact()) for how in ("halo", "ignore"))
    assert halo[0].mean() < dropped[0].mean() / 2
    assert halo[1].mean() < dropped[1].mean()


@pytest.mark.validate
@pytest.mark.parametrize("e_step", ["joint", "paper"])
@pytest.mark.parametrize("count", [2, 3])
def test_halo_error(count, e_step):
    print(f"\n{ring(3, False)._store.cut_edges} of {len(EDGES)} edges are cut")
    cases, mean = [Case(count, e_step, seed=seed) for seed in range(5)], {}
    for how in ("halo", "ignore"):
        found = [
            errors(case.sampled(3, how, EXCHANGING if how == "halo" else LONG), case.exact())
            for case in cases
        ]
        mean[how] = np.array([np.mean(kind) for kind in zip(*found, strict=True)])
        print(f"\nK={count} {e_step} {how}: mean error of node and edge marginals {mean[how].round(3)}")
    assert (mean["halo"] < mean["ignore"]).all()


def test_with_few_labels_the_sampler_sees_neighbours_offsets_and_no_chance_pull():
    case, graph, tasks = Case(2, "joint"), ring(3, False), Tasks()
    ids, store = stored(graph, "id"), graph._store
    hidden = [np.arange(block.nodes) > 0 for block in store.blocks]
    problems = load_problems(tasks, store, Prior(0.001, 0.5, True), hidden)
    mixture = load_mixture(tasks, store, problems, case.classes, Penalty(LAM, 0.05), independent=False)
    membership = np.random.default_rng(0).dirichlet([1, 3], 10).T
    blocks = warm_start(
        mixture, as_fitted(graph, case.coefficients, case.offsets[:, ids], membership[:, ids])
    ).blocks
    weights = csr_array((case.e, tuple(EDGES.T)), (10, 10)).toarray()
    weights += weights.T
    expected = LAM * (membership * case.offsets) @ weights / (LAM * membership @ weights + 0.051)
    found = np.hstack([block.offsets for block in with_neighbors_offsets(mixture, blocks)])
    np.testing.assert_allclose(found, expected[:, ids], atol=1e-5)
    community = np.arange(10) % 3
    by_block = np.split(community[ids], [block.start for block in store.blocks[1:]])
    mixture = replace(mixture, outward=outward_weights(tasks, problems, by_block, mixture.rescale))
    outward = (weights * (community != community[:, None])).sum(1)
    np.testing.assert_allclose(np.concatenate(mixture.outward), outward[ids], atol=1e-6)
    np.testing.assert_allclose(
        chance_pulls(mixture, blocks), 4 * membership @ outward / outward.sum(), rtol=1e-5
    )
