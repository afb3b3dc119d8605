"""Where EM starts.

Communities in which the one-class fit has a similar gradient probably share a class. A block treats its
piece of a community as a whole one, so no step holds a row for every community of the graph.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.gibbs import CLASS
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.admm.algorithm import Point, Solution, solve
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.em.m_step import m_step
from sdcm_dask.solvers.em.state import BlockClasses, Mixture, Parameters, Posterior, label_log_likelihood
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.regression import regress, without_edges
from sdcm_dask.solvers.sample import Sample

_ROUGH = Stop(1e-2, 10, summed=True)
_CONFIDENCE = 0.9
_MOST_POINTS = 4096
_COMMUNITY_STEPS = 6
_LEANING_SHARE = 0.99
_SAME_SCORE, _SAME_SHARE = 0.05, 1e-6


class CommunityGradients(NamedTuple):
    """The mean gradient in W of each of a block's communities, and the weight of its labels."""

    means: np.ndarray
    weights: np.ndarray
    community: np.ndarray
    """Each node's row in `means` and `weights`."""


class Starts:
    """Start 0 clusters the communities' gradients, and start 1 does so without offsets.

    Later ones take the gradients of randomly chosen communities as the centres. With few labels, EM over whole
    communities follows.
    Independent classes use no communities: each of their starts scatters W around the one-class fit.
    """

    def __init__(self, mixture: Mixture, cold: Point) -> None:
        self._mixture, self._cold = mixture, cold
        self._whole: Starts | None = None

    @cached_property
    def _pooled(self) -> Solution:
        mixture = self._mixture
        return solve(mixture.tasks, mixture.problems, mixture.penalty, self._cold, _ROUGH)

    @cached_property
    def _basis(self) -> np.ndarray:
        """A unit step in these coordinates moves the log-odds by a root mean square of 1."""
        return np.linalg.inv(np.linalg.cholesky(self._pooled.schur / self._pooled.schur[0, 0]))

    def on(self, mixture: Mixture, sample: Sample) -> "Starts":
        """The same starts for the `mixture` of a sample."""
        starts = Starts(mixture, self._cold)
        starts._whole, starts._pooled = (
            self,
            self._pooled._replace(offsets=[sample.of_nodes(self._pooled.offsets)]),
        )
        return starts

    def _gradients(self, number: int) -> list[Handle]:
        mixture, pooled = self._mixture, self._pooled
        offsets = [None] * len(pooled.offsets) if number == 1 else pooled.offsets
        return mixture.tasks.map(
            "community-gradients", _community_gradients, mixture.problems, mixture.communities, offsets,
            coefficients=pooled.coefficients, basis=self._basis,
        )  # fmt: skip

    def _centres(self, number: int, gradients: list[Handle], rng: np.random.Generator) -> np.ndarray | None:
        if self._whole:
            return self._whole._centres(number, self._whole._gradients(number), rng)
        count = self._mixture.classes.count
        most = max(_MOST_POINTS // len(gradients), count)
        heaviest = self._mixture.tasks.run("community-sample", _heaviest, gradients, most=most)
        points, weights = (np.concatenate(items) for items in zip(*heaviest, strict=True))
        return (
            choose_centres(points, weights, count, rng, refine=number < 2) if len(points) >= count else None
        )

    def __getitem__(self, number: int) -> Parameters:
        mixture, pooled, count, basis = self._mixture, self._pooled, self._mixture.classes.count, self._basis
        tasks, shares = mixture.tasks, np.full(count, 1 / count)
        rng = np.random.default_rng(np.random.SeedSequence(mixture.classes.seed, spawn_key=(number,)))
        if mixture.independent:
            steps = rng.standard_normal((count, len(basis))) / np.sqrt(len(basis))
            blocks = tasks.map("class-start", _undecided, pooled.offsets, count=count)
            return Parameters(pooled.coefficients + 2 * (steps - steps.mean(0)) @ basis, shares, blocks)
        gradients = self._gradients(number)
        centres = self._centres(number, gradients, rng)
        seeds = _seeds(rng, len(gradients))
        posteriors = tasks.map(
            "class-start", _assigned, gradients, pooled.offsets, seeds, centres=centres, count=count
        )
        coefficients = np.tile(pooled.coefficients, (count, 1))
        if centres is not None and mixture.few_labels:
            posteriors, coefficients = self._sorted_by_community(posteriors, coefficients, gradients, rng)
        first = m_step(mixture, posteriors, coefficients, _ROUGH)
        return Parameters(first.coefficients, shares, first.blocks)

    def _sorted_by_community(
        self,
        posteriors: list[Handle],
        coefficients: np.ndarray,
        gradients: list[Handle],
        rng: np.random.Generator,
    ) -> tuple[list[Handle], np.ndarray]:
        """A few steps of EM without offsets, in which each community has one class.

        The sampler moves one node at a time, so it seldom turns a whole community that starts in the wrong class.
        """
        mixture, tasks = self._mixture, self._mixture.tasks
        plain = tasks.map("drop-edges", without_edges, mixture.problems)
        for _ in range(_COMMUNITY_STEPS):
            for which, start in enumerate(coefficients):
                weighted = tasks.map(
                    "class-problem", _of_class, plain, mixture.problems, posteriors, which=which
                )
                found = regress(tasks, weighted, mixture.penalty.alpha, start, _ROUGH.tol, max_rounds=3)
                coefficients[which] = found.coefficients
            posteriors = tasks.map(
                "class-start", _by_likelihood, mixture.problems, gradients, self._pooled.offsets,
                _seeds(rng, len(plain)), coefficients=coefficients.copy(),
            )  # fmt: skip
        return posteriors, coefficients


def agreeing_starts(scores: Sequence[float]) -> int:
    """How many of the starts that ended with these scores reached the best one's optimum."""
    best = max(scores, default=0.0)
    return sum(score >= best - _SAME_SCORE - _SAME_SHARE * abs(best) for score in scores)


def choose_centres(
    points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator, refine: bool
) -> np.ndarray:
    """The centres of weighted k-means or, without `refine`, its random seeding alone."""
    from sklearn.cluster import KMeans, kmeans_plusplus  # Workers never load it.

    seed = int(rng.integers(2**32))
    if refine and len(np.unique(points.round(9), axis=0)) > count:
        return KMeans(count, n_init=10, random_state=seed).fit(points, sample_weight=weights).cluster_centers_
    return kmeans_plusplus(points, count, sample_weight=weights, random_state=seed, n_local_trials=1)[0]


def warm_start(mixture: Mixture, start: Fitted) -> Parameters:
    seeds = _seeds(np.random.default_rng(mixture.classes.seed), len(start.blocks))
    blocks: list[Handle] = mixture.tasks.map("class-start", _continued, start.blocks, seeds)
    return Parameters(start.coefficients, start.shares, blocks)


def _seeds(rng: np.random.Generator, blocks: int) -> list[int]:
    return list(rng.integers(2**63, size=blocks).tolist())


def _community_gradients(
    problem: Problem,
    communities: np.ndarray,
    offsets: np.ndarray | None,
    coefficients: np.ndarray,
    basis: np.ndarray,
) -> CommunityGradients:
    numbers, community = np.unique(communities, return_inverse=True)
    rows = community[problem.rows]
    weights = np.bincount(rows, problem.labels.amounts, len(numbers))
    sums = problem.gradients(coefficients, offsets, rows, len(numbers))
    means = sums @ basis.T / np.where(weights > 0, weights, 1)[:, None]
    return CommunityGradients(means, weights, community.astype(np.int32))


def _heaviest(gradients: CommunityGradients, most: int) -> tuple[np.ndarray, np.ndarray]:
    chosen = np.argsort(-gradients.weights, kind="stable")[: min(most, np.count_nonzero(gradients.weights))]
    return gradients.means[chosen], gradients.weights[chosen]


def _assigned(
    gradients: CommunityGradients, offsets: np.ndarray, seed: int, centres: np.ndarray | None, count: int
) -> Posterior:
    """Give each community its nearest centre's class. One without labels stays undecided.

    With fewer communities than classes there are no centres, and each node gets a random class.
    """
    rng = np.random.default_rng(seed)
    if centres is None:
        classes = rng.integers(count, size=len(offsets))
    else:
        classes = ((centres**2).sum(1) - 2 * gradients.means @ centres.T).argmin(1)[gradients.community]
    confidence = _CONFIDENCE * (gradients.weights > 0)[gradients.community]
    membership = confidence * (classes == np.arange(count)[:, None]) + (1 - confidence) / count
    return Posterior.factorised(BlockClasses.drawn(np.stack([offsets] * count), membership, rng))


def _of_class(plain: Problem, problem: Problem, posterior: Posterior, which: int) -> Problem:
    weights = plain.labels.weights * posterior.state.membership[which, problem.rows]
    return plain._replace(loss=plain.labels._replace(weights=weights))


def _by_likelihood(
    problem: Problem, gradients: CommunityGradients, offsets: np.ndarray, seed: int, coefficients: np.ndarray
) -> Posterior:
    """Give each community its class probabilities under these coefficients, without offsets."""
    count, rows = len(coefficients), gradients.community[problem.rows]
    each = problem.labels.weights * label_log_likelihood(
        problem, coefficients, np.zeros((count, len(offsets)))
    )
    totals = np.array([np.bincount(rows, row, len(gradients.weights)) for row in each], float)
    odds = np.exp(totals - totals.max(0))
    membership = (_LEANING_SHARE * odds / odds.sum(0) + (1 - _LEANING_SHARE) / count)[:, gradients.community]
    state = BlockClasses.drawn(np.tile(offsets, (count, 1)), membership, np.random.default_rng(seed))
    return Posterior.factorised(state)


def _undecided(offsets: np.ndarray, count: int) -> BlockClasses:
    membership = np.full((count, len(offsets)), 1 / count, np.float32)
    return BlockClasses(np.zeros((count, *offsets.shape)), membership, np.empty(0, CLASS))


def _continued(fit: BlockFit, seed: int) -> BlockClasses:
    return BlockClasses.drawn(
        np.asarray(fit.offsets, np.float64), fit.membership, np.random.default_rng(seed)
    )
