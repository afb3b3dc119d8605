"""Labels that are too young to train on, as evidence about their nodes' offsets.

Bad labels arrive before good ones, so young labels are a biased sample, and must move no coefficient. Each becomes a
row whose terms are all 0, and whose log-odds are its node's offset plus what a logit on the mature labels gives it.
"""

import numpy as np

from sdcm_dask.graph.loading.terms import load_terms
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.regression import regress, without_edges

_TOL = 1e-6


def with_young_labels(
    tasks: Tasks,
    store: Store,
    problems: list[Handle],
    hidden: list[Handle] | None,
    alpha: float,
    start: np.ndarray,
) -> list[Handle]:
    """The `problems` of the mature labels, with a row for each young label that is not `hidden`."""
    logit = regress(tasks, tasks.map("logit", without_edges, problems), alpha, start, _TOL)
    masks = hidden or [None] * len(problems)
    return tasks.map(
        "young-labels",
        _with_young,
        store.numbers,
        problems,
        masks,
        store=store,
        coefficients=logit.coefficients,
    )


def _with_young(
    block: int, problem: Problem, hidden: np.ndarray | None, store: Store, coefficients: np.ndarray
) -> Problem:
    young, mature = store.observations(block, young=True).without(hidden), problem.labels
    terms = load_terms(store, block, young.node)
    log_odds = problem._replace(features=terms, rows=young.node).log_odds(coefficients)
    order = np.argsort(np.append(problem.rows, young.node), kind="stable")

    def joined(of_mature: np.ndarray, of_young: np.ndarray) -> np.ndarray:
        return np.concatenate([of_mature, of_young])[order]

    loss = Loss(
        mature.family,
        joined(mature.outcomes, young.outcome),
        joined(mature.weights, young.weight),
        fixed=joined(np.zeros((len(problem.rows), *log_odds.shape[1:])), log_odds),
    )
    features = np.asfortranarray(joined(problem.features, np.zeros_like(terms)))
    # With `free` given, the solver does not trade the offsets' mean against the intercept, which these rows lack.
    free = np.ones(len(problem.gamma), bool)
    return problem._replace(features=features, rows=joined(problem.rows, young.node), loss=loss, free=free)
