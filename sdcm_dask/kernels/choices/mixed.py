"""The mixed logit's simulated likelihood, one chooser at a time. Every inner loop runs over the draws.

At a draw z, the random coefficient k is t = means[k] + factor[k] . z, or signs[k] exp(t) where that sign is not 0.
A utility is its `fixed` part plus those coefficients times the `attributes`. In willingness-to-pay space, which is
`scaled`, coefficient 0 is that of the price, has no attribute, and with the opposite sign multiplies all the rest.
"""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.exponential import exponentiate
from sdcm_dask.kernels.jit import vector_kernel

Array = np.ndarray

_FLUSH_EVERY = 100  # The product of so many situations' totals, each at most 64, is still finite.


class Tastes(NamedTuple):
    """`draws` are sets by coefficients by draws. `free` marks the entries of the `factor` that are parameters."""

    draws: Array
    means: Array
    factor: Array
    free: Array
    signs: Array
    scaled: bool


class ChooserRows(NamedTuple):
    """`firsts` has each chooser's first situation, and then the end. `sets` has each one's set of draws."""

    fixed: Array
    attributes: Array
    available: Array
    firsts: Array
    sets: Array


@vector_kernel
def _add_times(out: Array, values: Array, factor: float) -> None:
    for r in range(len(out)):
        out[r] += factor * values[r]


@vector_kernel
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for r in range(len(one)):
        total += one[r] * other[r]
    return total


@vector_kernel
def _draw_coefficients(tastes: Tastes, draws: Array, out: Array) -> None:
    for k in range(len(out)):
        own = out[k]
        own[:] = tastes.means[k]
        for m in range(k + 1):
            if tastes.free[k, m]:
                _add_times(own, draws[m], tastes.factor[k, m])
        sign = tastes.signs[k]
        if sign != 0:
            for r in range(len(own)):
                own[r] = own[r] if own[r] < 200.0 else 200.0
            exponentiate(own)
            for r in range(len(own)):
                own[r] *= sign


@vector_kernel
def _choose(
    panel: ChooserRows,
    s: int,
    coefficients: Array,
    scaled: bool,
    utilities: Array,
    odds: Array,
    best: Array,
    total: Array,
) -> None:
    """Write one situation's `utilities` before any scaling, the `best` after it, the `odds` against that, and their
    `total`.
    """
    best[:], total[:] = -1e300, 0.0
    for j in range(len(utilities)):
        if panel.available[s, j]:
            own, odd = utilities[j], odds[j]
            own[:] = panel.fixed[s, j]
            for k in range(int(scaled), len(coefficients)):
                _add_times(own, coefficients[k], panel.attributes[k, s, j])
            for r in range(len(own)):
                odd[r] = -coefficients[0, r] * own[r] if scaled else own[r]
                best[r] = odd[r] if odd[r] > best[r] else best[r]
    for j in range(len(utilities)):
        if panel.available[s, j]:
            _add_times(odds[j], best, -1.0)
            exponentiate(odds[j])
            _add_times(total, odds[j], 1.0)


@vector_kernel
def mixed_losses(
    panel: ChooserRows, counts: Array, tastes: Tastes
) -> tuple[Array, Array, Array, Array, Array]:
    """Each chooser's negative log-likelihood; its slopes in the fixed utilities, the means and the factor; and the
    mean of the chooser's coefficients, given the choices.
    """
    choosers, width, (_, size, count) = len(panel.sets), counts.shape[1], tastes.draws.shape
    losses, slopes = np.empty(choosers), np.zeros(counts.shape)
    of_means, of_factor = np.empty((choosers, size)), np.zeros((choosers, size, size))
    posterior, longest = np.empty((choosers, size)), np.diff(panel.firsts).max() if choosers else 0
    coefficients, pulls = np.empty((size, count)), np.empty((size, count))
    utilities, gaps, work = np.empty((width, count)), np.empty((longest, width, count)), np.empty((5, count))
    best, total, logs, totals, weights = work[0], work[1], work[2], work[3], work[4]
    for chooser in range(choosers):
        first, end, draws = (
            panel.firsts[chooser],
            panel.firsts[chooser + 1],
            tastes.draws[panel.sets[chooser]],
        )
        _draw_coefficients(tastes, draws, coefficients)
        logs[:], totals[:], pulls[:] = 0.0, 1.0, 0.0
        for s in range(first, end):
            _choose(panel, s, coefficients, tastes.scaled, utilities, gaps[s - first], best, total)
            _add_situation(
                panel, s, counts[s], coefficients, tastes.scaled, utilities, gaps[s - first], work, pulls
            )
            if (s - first + 1) % _FLUSH_EVERY == 0:
                logs -= np.log(totals)
                totals[:] = 1.0
        losses[chooser] = -_to_weights(logs, totals, weights)
        for k in range(size):
            posterior[chooser, k] = _dot(weights, coefficients[k])
            pull, is_scaled, is_log = pulls[k], tastes.scaled and k > 0, tastes.signs[k] != 0
            for r in range(count):
                scale = -coefficients[0, r] if is_scaled else 1.0
                pull[r] *= weights[r] * scale * (coefficients[k, r] if is_log else 1.0)
            of_means[chooser, k] = pull.sum()
            for m in range(k + 1):
                if tastes.free[k, m]:
                    of_factor[chooser, k, m] = _dot(pull, draws[m])
        for r in range(count if tastes.scaled else 0):
            weights[r] *= -coefficients[0, r]
        for s in range(first, end):
            for j in range(width):
                if panel.available[s, j]:
                    slopes[s, j] = _dot(weights, gaps[s - first, j])
    return losses, slopes, of_means, of_factor, posterior


@vector_kernel
def _add_situation(
    panel: ChooserRows,
    s: int,
    counts: Array,
    coefficients: Array,
    scaled: bool,
    utilities: Array,
    odds: Array,
    work: Array,
    pulls: Array,
) -> None:
    """Turn the `odds` into the expected less the observed counts, and add to each draw's likelihood and `pulls`.

    A draw's likelihood is exp(logs) / totals, which spares a logarithm. A pull is the loss's slope in a coefficient.
    """
    best, total, logs, totals, chosen = work[0], work[1], work[2], work[3], float(counts.sum())
    _add_times(logs, best, -chosen)
    if chosen == 1:
        for r in range(len(total)):
            totals[r] *= total[r]
    else:
        _add_times(logs, np.log(total), -chosen)
    for r in range(len(total)):
        total[r] = chosen / total[r]
    for j in range(len(counts)):
        if not panel.available[s, j]:
            continue
        gap, own, count = odds[j], utilities[j], float(counts[j])
        for r in range(len(gap)):
            gap[r] = gap[r] * total[r] - count
        for r in range(len(gap) if count else 0):
            logs[r] += count * (-coefficients[0, r] * own[r] if scaled else own[r])
        for r in range(len(gap) if scaled else 0):
            pulls[0, r] -= gap[r] * own[r]
        for k in range(int(scaled), len(pulls)):
            _add_times(pulls[k], gap, panel.attributes[k, s, j])


@vector_kernel
def _to_weights(logs: Array, totals: Array, weights: Array) -> float:
    """Write each draw's share of the likelihood, and return the log of its mean."""
    largest = logs.max()
    for r in range(len(logs)):
        weights[r] = logs[r] - largest
    exponentiate(weights)
    total = 0.0
    for r in range(len(logs)):
        weights[r] /= totals[r]
        total += weights[r]
    for r in range(len(logs)):
        weights[r] /= total
    return float(largest + np.log(total / len(logs)))


@vector_kernel
def mixed_probabilities(panel: ChooserRows, tastes: Tastes, money: int) -> tuple[Array, Array]:
    """With each situation's expected largest utility, over minus the coefficient at the place `money`.

    A `money` of -1 leaves it as it is, and one of -2 leaves it out.
    """
    width, (_, size, count) = panel.fixed.shape[1], tastes.draws.shape
    probabilities, values = np.zeros(panel.fixed.shape), np.zeros(len(panel.fixed))
    coefficients, utilities, odds = (
        np.empty((size, count)),
        np.empty((width, count)),
        np.empty((width, count)),
    )
    best, total = np.empty(count), np.empty(count)
    for chooser in range(len(panel.sets)):
        _draw_coefficients(tastes, tastes.draws[panel.sets[chooser]], coefficients)
        for s in range(panel.firsts[chooser], panel.firsts[chooser + 1]):
            _choose(panel, s, coefficients, tastes.scaled, utilities, odds, best, total)
            for r in range(count if money > -2 else 0):
                values[s] += (best[r] + np.log(total[r])) / (
                    count if money < 0 else -count * coefficients[money, r]
                )
            for r in range(count):
                total[r] = 1 / (count * total[r])
            for j in range(width):
                if panel.available[s, j]:
                    probabilities[s, j] = _dot(odds[j], total)
    return probabilities, values
