"""Extend a fit to new nodes: their values minimise the penalties on the graph, given those of known nodes."""

import numpy as np

from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.family import Quadratic
from sdcm_dask.kernels.problem import Penalty, Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, solve
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.problems import Prior, load_penalties

# A new node's memberships are its neighbours' mean. This gamma gives the class shares to one with no known node
# in its component.
_MEMBERSHIP_PRIOR = Prior(gamma=1e-6, kappa=0.0, normalize=True)


def extend(
    tasks: Tasks, store: Store, fitted: Fitted, new: list[Handle], prior: Prior, lam: float, stop: Stop
) -> Fitted:
    """Fill in the nodes that `new` marks in each block. The answer's `converged` is about these solves alone."""
    classes = range(len(fitted.shares))
    blocks = fitted.blocks
    converged = True

    def relax(problems: list[Handle], values: list[Handle], lam: float) -> list[Handle]:
        nonlocal converged
        solution = solve(tasks, problems, Penalty(lam, 0.0), Point(np.empty(0), values), stop)
        converged = converged and solution.converged
        return solution.offsets

    if len(classes) > 1:
        problems = tasks.map(
            "load-block", _unlabeled, store.numbers, new, store=store, prior=_MEMBERSHIP_PRIOR
        )
        excess = [
            relax(problems, tasks.map("take-class", _excess, blocks, which=t, share=fitted.shares[t]), 1.0)
            for t in classes
        ]
        blocks = tasks.map("new-membership", _with_membership, blocks, new, *excess, shares=fitted.shares)
    problems = tasks.map("load-block", _unlabeled, store.numbers, new, store=store, prior=prior)
    offsets = []
    for t in classes:
        within = problems
        if len(classes) > 1:
            members = tasks.map("take-class", _excess, blocks, which=t, share=0.0)
            halos = exchange(tasks, problems, members)
            within = tasks.map("weigh-edges", _within_class, problems, members, halos)
        known = fitted.point(tasks, t).offsets or []
        lanes = (tasks.map("take-lane", _lane, known, which=k) for k in range(store.recipe.outcome.width))
        offsets.append(
            tasks.map("join-lanes", _side_by_side, known, *(relax(within, one, lam) for one in lanes))
        )
    return fitted._replace(
        blocks=tasks.map("new-offsets", _with_offsets, blocks, *offsets), converged=converged
    )


def _unlabeled(block: int, new: np.ndarray, store: Store, prior: Prior) -> Problem:
    no_rows = np.empty((0, 0), np.float32), np.empty(0, np.uint32), Quadratic(np.empty(0), np.empty(0))
    return Problem(*no_rows, *load_penalties(block, store, prior), new)


def _lane(offsets: np.ndarray, which: int) -> np.ndarray:
    return offsets.reshape(len(offsets), -1)[:, which].copy()


def _side_by_side(like: np.ndarray, *lanes: np.ndarray) -> np.ndarray:
    return np.column_stack(lanes).reshape(like.shape)


def _excess(fit: BlockFit, which: int, share: float) -> np.ndarray:
    return fit.membership[which].astype(np.float64) - share


def _with_membership(fit: BlockFit, new: np.ndarray, *excess: np.ndarray, shares: np.ndarray) -> BlockFit:
    membership = np.maximum(np.array(excess) + shares[:, None], 0)
    return fit._replace(membership=np.where(new, membership / membership.sum(0), fit.membership))


def _within_class(problem: Problem, member: np.ndarray, halo: np.ndarray) -> Problem:
    """Each edge times the chance that both its ends are in the class."""
    inner, cut = problem.edges.inner, problem.edges.cut
    member, halo = member.astype(np.float32), halo.astype(np.float32)
    inner = inner.times(inner.spread(member) * member[inner.indices])
    return problem._replace(
        edges=problem.edges.reweighted(inner, cut.times(cut.spread(member) * halo[cut.indices]))
    )


def _with_offsets(fit: BlockFit, *offsets: np.ndarray) -> BlockFit:
    return fit._replace(offsets=np.array(offsets))
