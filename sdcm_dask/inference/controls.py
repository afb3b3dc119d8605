"""The logit behind the effects: controls for a node's place in the network, and flatter log-odds for weak links.

They are its left-out offset, and each term's weighted mean over the nodes one step and two steps away. The node's
own part is taken out of the second. Those who share a value are two steps apart.

What the controls do not know of a node's offset is noise, and noise flattens a logit. A node with few links has more
of it. So its log-odds are divided by sqrt(1 + t / h), where h says how firmly its links hold it, and t is chosen by
the likelihood. Otherwise, any feature that goes with the number of links would seem to have an effect.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData, features_of
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.kernels.vectors import LANES
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Solution
from sdcm_dask.solvers.neighbor_sums import NeighborSums
from sdcm_dask.solvers.regression import regress
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import listed

MOST_TERMS = 100
_SHARED = 0.05
"""A term whose distance from its neighbours' mean has less than this share of its variance is theirs too."""
_ROUNDING = 1e-4  # Of the weight two steps away, once the node's own is taken out.
_NOISES = (0.2, 0.5, 1.5, 5.0, 15.0)
_LEAST_HOLD, _COMPONENT_HOLD = 0.1, 5.0  # In mean degrees. The second is LLGR's default kappa over its lam.
_TOL = 1e-5


class Controlled(NamedTuple):
    """Regressions on the terms, the `controls` and last any left-out offsets; and what the user should know."""

    problems: list[Handle]
    controls: int
    notes: list[str]


class _Means(NamedTuple):
    """Terms by a block's rows. `gaps` and `squares` are sums over the rows that have a mean."""

    near: np.ndarray
    far: np.ndarray
    gaps: np.ndarray
    squares: np.ndarray


def with_controls(data: FitData) -> Controlled:
    """Means at the steps that `neighbor_hops` covers are among the terms already."""
    tasks, store, problems, left_out = data.tasks, data.store, data.problems, data.left_out
    recipe = store.recipe
    formula = recipe.encoding.formula
    encoding = Encoding(recipe.added.codings, formula) if formula else recipe.trained.encoding
    terms = encoding.terms[:MOST_TERMS] if recipe.neighbor_hops < 2 and store.edges else []
    means = _neighbor_means(tasks, store, problems, encoding, len(terms)) if terms else []
    shared = np.zeros(0, bool)
    if terms:
        gaps, squares = np.sum(tasks.run("compare-means", _gaps_and_squares, means), axis=0)
        shared = gaps < _SHARED * squares
    steps = 2 - min(recipe.neighbor_hops, 2)
    absent = [None] * len(problems)
    joined = tasks.map(
        "add-controls", _joined, problems, left_out or absent, means or absent, kept=~shared, steps=steps
    )
    notes = []
    if shared.any():
        notes.append(
            f"Linked nodes have nearly the same {listed(np.array(terms)[shared].tolist())}, so that effect cannot "
            "be told from the neighbours'. Cluster the errors by the groups that share it."
        )
    if len(encoding.terms) > len(terms) > 0:
        notes.append(f"The effects allow for the neighbours' means of only the first {MOST_TERMS} terms.")
    return Controlled(joined, steps * int((~shared).sum()), notes)


def _neighbor_means(
    tasks: Tasks, store: Store, problems: list[Handle], encoding: Encoding, count: int
) -> list[Handle]:
    sums = NeighborSums(tasks, store, problems)
    values = tasks.map("load-terms", _load_terms, store.numbers, store=store, encoding=encoding, count=count)
    center = np.sum(tasks.run("sum-terms", _row_sums, values), axis=0) / store.nodes
    inverse = tasks.map("inverse-degrees", _inverse_degrees, problems)
    returning, found = sums.once(inverse, squared=True), []
    for first in range(0, count, LANES - 1):
        run = slice(first, first + LANES - 1)
        own = tasks.map("take-terms", _with_presence, values, inverse, run=run, center=center[run])
        near = sums.once(own)
        far = sums.once(tasks.map("pass-on", np.multiply, near, inverse))
        found.append(tasks.map("neighbour-means", _means, problems, own, near, far, returning))
    return tasks.map("join-means", _together, *found)


def _load_terms(block: int, store: Store, encoding: Encoding, count: int) -> np.ndarray:
    return features_of(store).node_terms(store, block, encoding, count)


def _row_sums(values: np.ndarray) -> np.ndarray:
    return values.sum(1, np.float64)


def _inverse_degrees(problem: Problem) -> np.ndarray:
    degrees = problem.edges.inner_degree + problem.edges.cut_degree
    return np.divide(1, degrees, out=np.zeros(len(degrees)), where=degrees > 0)[None]


def _with_presence(values: np.ndarray, like: np.ndarray, run: slice, center: np.ndarray) -> np.ndarray:
    """Centred terms, and last a vector of ones. All are 0 at the shared values."""
    own = np.vstack([values[run] - center[:, None], np.ones(values.shape[1])], dtype=np.float32)
    return np.pad(own, [(0, 0), (0, like.shape[1] - own.shape[1])])


def _means(
    problem: Problem, own: np.ndarray, near: np.ndarray, far: np.ndarray, returning: np.ndarray
) -> _Means:
    """A node with nobody at some distance gets 0 there, the mean of all nodes."""
    own, near, far, returning = (values[:, problem.rows] for values in (own, near, far, returning))
    others = far - returning * own
    has_near, has_far = near[-1] > 0, others[-1] > _ROUNDING * far[-1]
    near, far = (
        np.divide(sums[:-1], sums[-1], out=np.zeros(sums[:-1].shape), where=has)
        for sums, has in ((near, has_near), (others, has_far))
    )
    linked, nearest = has_near | has_far, np.where(has_near, near, far)
    gaps, squares = (np.square(values[:, linked]).sum(1) for values in (own[:-1] - nearest, own[:-1]))
    return _Means(near.astype(np.float32), far.astype(np.float32), gaps, squares)


def _together(*parts: _Means) -> _Means:
    return _Means(*map(np.concatenate, zip(*parts, strict=True)))


def _gaps_and_squares(means: _Means) -> tuple[np.ndarray, np.ndarray]:
    return means.gaps, means.squares


def _joined(
    problem: AnyProblem, left_out: np.ndarray | None, means: _Means | None, kept: np.ndarray, steps: int
) -> AnyProblem:
    if means is not None:
        problem = problem.with_terms(np.vstack([means.far[kept], means.near[kept]][:steps]))
    return problem.regression(left_out)


class Attenuated(NamedTuple):
    """Regressions with each row times its factor, and their optimum."""

    problems: list[Handle]
    factors: Sequence[Handle | None]
    solution: Solution


def fit_attenuated(data: FitData, regressions: list[Handle], start: np.ndarray) -> Attenuated:
    tasks, store, alpha = data.tasks, data.store, data.penalty.alpha
    mean = sum(tasks.run("sum-degrees", _degree_sum, data.problems)) / store.size
    holds = tasks.map("node-holds", _holds, store.numbers, data.problems, store=store, mean=mean or 1.0)
    best = Attenuated(regressions, [None] * len(regressions), regress(tasks, regressions, alpha, start, _TOL))
    for noise in _NOISES if mean and store.recipe.outcome.family.flattened_by_noise else ():
        factors = tasks.map("attenuation", _factors, holds, noise=noise)
        flattened = tasks.map("attenuate", _scaled, regressions, factors)
        found = regress(tasks, flattened, alpha, best.solution.coefficients, _TOL)
        if found.objective >= best.solution.objective:
            break
        best = Attenuated(flattened, factors, found)
    return best


def _degree_sum(problem: Problem) -> float:
    return float(problem.edges.inner_degree.sum() + problem.edges.cut_degree.sum())


def _holds(block: int, problem: Problem, store: Store, mean: float) -> np.ndarray:
    sizes = store.arrays("nodes", block, component_size=np.float64)["component_size"][problem.rows]
    degrees = (problem.edges.inner_degree + problem.edges.cut_degree)[problem.rows]
    return degrees / mean + _LEAST_HOLD + _COMPONENT_HOLD / sizes


def _factors(holds: np.ndarray, noise: float) -> np.ndarray:
    """A node of the mean degree keeps about its size, so that the ridge keeps its meaning."""
    return np.sqrt((1 + noise) / (1 + noise / holds))


def _scaled(problem: AnyProblem, factors: np.ndarray) -> AnyProblem:
    return problem.scaled(factors)
