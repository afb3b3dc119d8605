"""Tell the user about latent classes that add nothing: those that emptied, and those that are nearly the same."""

from itertools import combinations

import numpy as np

from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.wording import option

_EMPTY_SHARE = 0.2  # Of an equal share.
_NEARLY_THE_SAME = 0.4
"""The mean distance between two classes' probabilities, over the labels' variance: 0.1 if half say yes."""


def redundant_classes(tasks: Tasks, problems: list[Handle], fitted: Fitted) -> tuple[str, ...]:
    """A notice for each class that emptied, and for each pair of the others whose coefficients predict alike."""
    shares, count = fitted.shares, len(fitted.shares)
    if count == 1:
        return ()
    parts = tasks.run("compare-classes", _compare, problems, fitted.blocks, coefficients=fitted.coefficients)
    likeliest, distances, weight, chosen = (np.sum(items, axis=0) for items in zip(*parts, strict=True))
    empty = (likeliest == 0) & (shares < _EMPTY_SHARE / count)
    emptied = (
        f"Class {which} emptied: it is no node's likeliest class, and its share is {shares[which]:.1%}. "
        "Its coefficients mean little; try fewer classes."
        for which in np.flatnonzero(empty)
    )
    alike = (
        f"Classes {one} and {other} are nearly the same: their coefficients give probabilities that differ by "
        f"{distances[one, other] / weight:.3f} on average. Try fewer classes, or {option('classes', 'auto')}."
        for one, other in combinations(np.flatnonzero(~empty), 2)
        if distances[one, other] < _NEARLY_THE_SAME * weight * (1 - np.sum((chosen / weight) ** 2)) / 2
    )
    return (*emptied, *alike)


def _compare(problem: Problem, fit: BlockFit, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    """How many nodes each class is likeliest for; then sums of the classes' distances, weights and choices."""
    loss, amounts = problem.labels, problem.labels.amounts
    each = np.array([loss.probability(problem.log_odds(w)) for w in coefficients])
    chosen = loss.outcome_sums()[0]
    if each.ndim == 2:
        each, chosen = np.stack([1 - each, each], axis=2), np.array([amounts.sum() - chosen, chosen])  # type: ignore[assignment]
    distances = np.array([np.abs(each - one).sum(2) @ amounts / 2 for one in each])
    return (
        np.bincount(fit.membership.argmax(0), minlength=len(each)),
        distances,
        amounts.sum(),
        np.asarray(chosen),
    )
