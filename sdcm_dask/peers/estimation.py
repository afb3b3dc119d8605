"""Solve Z'(y - p) = 0 by Newton's method, where Z has the terms and G p; and find the covariance of the root.

p responds to the coefficients through the equilibrium, so the Jacobian is U' V Z, with U = Z - M + beta G' V U and
V = diag(p (1 - p)). M has one number for each group and term, chosen so that each group's sum of V U is 0. That absorbs
the fixed effects exactly, whether or not ties cross the groups.
"""

import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.sandwich import ClusterScores, cluster_squares
from sdcm_dask.kernels.group_sums import sums_by_group
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.vectors import LANES
from sdcm_dask.peers.equilibrium import (
    EXACT,
    MOST_SWEEPS,
    Equilibrium,
    State,
    relaxed,
    row_probability,
    variance,
)
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.solvers.groups import (
    GroupedRows,
    Groups,
    fit_grouped,
    independent,
    solve_among,
    weighted_products,
)

Array = np.ndarray

_LARGEST_BETA, _LARGEST_BETA_STEP = 12.0, 1.0
_ROUGH, _FINE = 3e-2, 1e-4  # Of the adjoints: while Newton's method goes on, and for the errors.


class Root(NamedTuple):
    """The `rows` have all of Z, and each block's `probability` is by rows. `means` is M, as groups by terms."""

    coefficients: Array
    effects: Array
    estimable: Array
    jacobian: Array
    means: Array
    converged: bool
    history: list[dict[str, float]]
    rows: list[Handle]
    probability: list[Handle]


def fit_given_peers(tasks: Tasks, rows: list[Handle], groups: Groups, stop: Stop) -> Root:
    """A plain logit on the rows' terms. In a panel that is all, since the peers' earlier choices are among them."""
    sums = tasks.run("mean-outcome", _outcome_sums, rows)
    yes, weight, _ = np.sum(sums, axis=0)
    if not 0 < yes < weight:
        raise InputError(
            "The labels that the model can learn from are all alike. Keep labels of both classes."
        )
    start = np.pad([LOGISTIC.start(yes / weight)], (0, sums[0][2] - 1))
    fit = fit_grouped(tasks, rows, groups, start, np.zeros(len(start)), stop)
    probability = tasks.map(
        "respond", row_probability, rows, coefficients=fit.coefficients, effects=fit.effects
    )
    return Root(*fit[:-1], rows, probability)


def fit_equilibrium(system: Equilibrium, stop: Stop, progress: Progress) -> tuple[Root, State]:
    tasks, groups, began = system.tasks, system.groups, time.perf_counter()
    plain = fit_given_peers(tasks, system.rows, groups, stop._replace(tol=max(stop.tol, 1e-3)))
    state = system.at(np.append(plain.coefficients, 0), plain.effects, plain.probability)
    adjoints, history, estimable = _Adjoints(system, len(state.coefficients)), list[dict[str, float]](), None
    distance, last = 1e-2, None
    while True:
        state = system.settle(state, max(distance * 1e-3, EXACT), refit=True)
        rows = tasks.map("add-peers", with_term, system.rows, state.peers)
        jacobian, means = adjoints.jacobian(state, rows, _ROUGH)
        loss, gradient, curvature = sum_over_blocks(
            tasks, "peer-equations", _equations, len(jacobian), rows, state.probability, means=means
        )
        if estimable is None:
            estimable = require_peers(independent(jacobian, curvature))
        step = solve_among(jacobian, gradient, estimable)
        distance = float(np.sqrt(abs(step @ gradient) / curvature[0, 0]))
        row = {"round": len(history), "objective": float(loss), "coefficient_residual": distance}
        history.append(row | {"seconds": time.perf_counter() - began})
        progress.step(f"round {len(history)}, peers {state.beta:.4f}, residual {distance:.1e}")
        if distance <= stop.tol or len(history) > stop.max_rounds or abs(state.beta) > _LARGEST_BETA:
            break
        step, last = _secant(step, state.beta, last), (state.beta, step[-1])
        step *= min(1, _LARGEST_BETA_STEP / max(abs(step[-1]), 1e-300))
        state = state._replace(coefficients=state.coefficients + step, effects=state.effects - means @ step)
    state = system.settle(state, refit=True)
    coefficients, effects = groups.centred(state.coefficients, state.effects)
    state = state._replace(coefficients=coefficients, effects=effects)
    jacobian, means = adjoints.jacobian(state, rows, _FINE)
    converged = distance <= stop.tol and state.settled
    return Root(
        coefficients, effects, estimable, jacobian, means, converged, history, rows, state.probability
    ), state


def require_peers(estimable: Array) -> Array:
    if not estimable[-1]:
        raise InputError(
            "The peers' effect cannot be told from the other terms: what a node expects of its peers does not vary "
            "beyond them. The model needs edges, and features in which the nodes' peers differ."
        )
    return estimable


def _secant(step: Array, beta: float, last: tuple[float, float] | None) -> Array:
    """The Jacobian leaves out how G p itself moves. If beta is weakly identified, that misjudges a step's length."""
    if last is None or step[-1] == last[1]:
        return step.copy()
    length = (beta - last[0]) / (last[1] - step[-1])
    return step * (np.clip(length, 0.1, 10) if length > 0 else 1)


class _Adjoints:
    """U, in runs of lanes. Each solve starts from the last."""

    def __init__(self, system: Equilibrium, terms: int) -> None:
        self.system, self.runs = system, [slice(first, first + LANES) for first in range(0, terms, LANES)]
        self.passed: list[Sequence[Handle]] = [[0.0] * len(system.rows) for _ in self.runs]

    def jacobian(self, state: State, rows: list[Handle], tol: float) -> tuple[Array, Array]:
        """With M."""
        lines, means = zip(
            *(self._solve(number, state, rows, tol) for number in range(len(self.runs))), strict=True
        )
        return np.vstack(lines), np.hstack(means)

    def _solve(self, number: int, state: State, rows: list[Handle], tol: float) -> tuple[Array, Array]:
        tasks, free, passed = self.system.tasks, self.system.groups.free, self.passed[number]
        given, shared = (rows, state.probability), {"run": self.runs[number], "beta": state.beta}
        for sweep in range(MOST_SWEEPS):
            pushed = tasks.map("push-lanes", _pushed, *given, passed, **shared)
            sums = np.sum(tasks.run("group-lanes", _lane_sums, *given, pushed, groups=len(free)), axis=0)
            means = np.divide(sums[:, 1:], sums[:, :1], out=np.zeros(sums[:, 1:].shape), where=free[:, None])
            lanes = tasks.map("centre-lanes", _centred, *given, pushed, means=means)
            updated = self.system.peers.passed_back(lanes)
            changes = tasks.run("lane-change", _lane_change, updated, passed, lanes, state.probability)
            moved, size = np.sum(changes, axis=0)
            passed = (
                tasks.map("relax", relaxed, passed, updated, relaxation=state.relaxation)
                if sweep
                else updated
            )
            if (state.beta**2 * moved <= tol**2 * size).all():
                break
        self.passed[number] = passed
        return sum_over_blocks(tasks, "peer-jacobian", _jacobian_lines, LANES, rows, lanes)[0], means


def covariances(
    tasks: Tasks, store: Store, root: Root, clusters: Sequence[Handle] | None
) -> tuple[dict[str, Array], int | None]:
    """By the kind of errors, and the number of clusters. `clusters` has each row's as text, if there are any."""
    terms, kept = len(root.coefficients), root.estimable
    given = root.rows, root.probability
    classical, robust = sum_over_blocks(tasks, "peer-scores", _score_squares, terms, *given, means=root.means)
    meats, count = {"classical": classical, "robust": robust}, None
    if clusters:
        each = partial(_cluster_scores, means=root.means)
        between, count = cluster_squares(tasks, store, each, terms, *given, clusters)
        meats["clustered"] = between * count / (count - 1)
    inverse = solve_among(root.jacobian, np.eye(terms), kept)
    return {kind: inverse @ meat @ inverse.T for kind, meat in meats.items()}, count


def with_term(rows: GroupedRows, values: Array) -> GroupedRows:
    return rows._replace(terms=np.vstack([rows.terms, values], dtype=np.float32))


def _outcome_sums(rows: GroupedRows) -> tuple[float, float, int]:
    return rows.weight @ rows.outcome, rows.weight.sum(), len(rows.terms)


def _equations(rows: GroupedRows, probability: Array, means: Array) -> tuple[float, Array, Array]:
    """The loss, (Z - M)'(y - p), and Z' V Z's diagonal."""
    residual, curvature = (
        rows.weight * (rows.outcome - probability[0]),
        rows.weight * variance(probability[0]),
    )
    gradient = np.einsum("kn,n->k", rows.terms, residual, dtype=np.float64)
    return (
        -rows.weight @ LOGISTIC.held_out_log_likelihood(rows.outcome, probability[0]),
        gradient - np.bincount(rows.group, residual, len(means)) @ means,
        np.diag(
            np.einsum("kn,kn,n->k", rows.terms, rows.terms, curvature.astype(np.float32)).astype(np.float64)
        ),
    )


def _pushed(rows: GroupedRows, probability: Array, passed: Array | float, run: slice, beta: float) -> Array:
    """V U before the groups are taken out."""
    lanes = rows.terms[run] * rows.weight
    lanes += beta * passed
    lanes *= variance(probability)
    return lanes


def _lane_sums(rows: GroupedRows, probability: Array, pushed: Array, groups: int) -> Array:
    if groups == 1:
        return np.zeros((1, 1 + len(pushed)))
    curvature = np.bincount(rows.group, rows.weight * variance(probability[0]), groups)
    return np.column_stack([curvature, sums_by_group(rows.group, groups, np.ones(len(rows.group)), pushed)])


def _centred(rows: GroupedRows, probability: Array, pushed: Array, means: Array) -> Array:
    return (
        pushed - means.T[:, rows.group] * (rows.weight * variance(probability)) if len(means) > 1 else pushed
    )


def _lane_change(after: Array, before: Array | float, lanes: Array, probability: Array) -> list[Array]:
    """For each lane, the squares of what a sweep changes in V U, and of V U itself. An absorbed lane is only noise."""
    change = (after - before) * variance(probability)
    squares = [np.einsum("kn,kn->k", values, values) for values in (change, lanes)]
    return [squares[0], squares[1] + 1e-12 * probability.size]


def _jacobian_lines(rows: GroupedRows, lanes: Array) -> tuple[Array]:
    return (weighted_products(lanes, np.ones(len(rows.group)), rows.terms),)


def _instruments(rows: GroupedRows, means: Array) -> tuple[Array, Array]:
    """The labelled rows, and Z - M on them."""
    labeled = np.flatnonzero(rows.weight)
    return labeled, rows.terms[:, labeled] - means.T[:, rows.group[labeled]]


def _score_squares(rows: GroupedRows, probability: Array, means: Array) -> list[Array]:
    labeled, instruments = _instruments(rows, means)
    squares = rows.weight * variance(probability[0]), (rows.weight * (rows.outcome - probability[0])) ** 2
    return [weighted_products(instruments, weights[labeled], instruments) for weights in squares]


def _cluster_scores(rows: GroupedRows, probability: Array, clusters: pa.Array, means: Array) -> ClusterScores:
    labeled, instruments = _instruments(rows, means)
    residual = (rows.weight * (rows.outcome - probability[0]))[labeled]
    return [(clusters.take(labeled), (instruments * residual).T)] if len(labeled) else []
