"""The coefficients of choices as they are reported, with their classical, robust and clustered errors.

With latent classes the parameters are each class's coefficients and then the logs of the shares, and the information
is that of Louis' identity. With offsets, the errors are those of a logit on the terms and the left-out offsets.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from msgspec import structs
from scipy.linalg import block_diag

from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.likelihood import log_joint
from sdcm_dask.inference.nested_terms import nested_notice
from sdcm_dask.inference.sandwich import Optimum, Regression, Sandwich, sandwich
from sdcm_dask.inference.units import std_errors, to_user_units
from sdcm_dask.kernels.choices.problem import ChoiceLoss, ChoiceProblem, Multinomial, first_rows
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.threads import totals
from sdcm_dask.manifest import ChoiceErrors, ChoiceFacts
from sdcm_dask.outcomes.choice.coding import ChoiceCoding, coding_of
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.problems import mean_outcome
from sdcm_dask.solvers.regression import regress, without_edges
from sdcm_dask.terms.encoding import Encoding

Array = np.ndarray

KINDS_OF_ERROR = ("classical", "robust", "clustered")
_CONSTANTS_TOL = 1e-5
_MOST_MOVES = 100


def describe_choices(data: FitData, fitted: Fitted) -> ChoiceFacts:
    counts = data.tasks.run("count-choices", _counts, data.problems)
    situations, null, chosen = totals(counts)
    errors = _errors(data, fitted) if data.intervals else None
    constants = _constants_alone(data.tasks, data.problems)
    return ChoiceFacts(int(situations), float(null), (chosen / chosen.sum()).tolist(), errors, constants)


def coefficient_rows(coding: ChoiceCoding, encoding: Encoding) -> tuple[pd.DataFrame, Array]:
    """The attributes, then each term for each alternative against the reference; and the matrix that gives them."""
    others = [name for k, name in enumerate(coding.names) if k != coding.reference]
    terms = ["intercept", *encoding.terms] if coding.constants else encoding.terms
    rows = [*((term, None) for term in coding.attributes.terms), *product(terms, others)]
    against = np.delete(np.eye(coding.width), coding.reference, axis=0)
    against[:, coding.reference] = -1
    units = to_user_units(encoding)
    on_terms = np.kron(units if coding.constants else units[1:, 1:], against)
    matrix = np.roll(
        block_diag(on_terms, np.diag(1 / coding.attributes.scale)), coding.attribute_count, axis=0
    )
    return pd.DataFrame(rows, columns=["term", "alternative"]), matrix


def _constants_alone(tasks: Tasks, problems: list[Handle]) -> float:
    """The log-likelihood under a constant for each alternative. Where sets differ, the shares do not give it."""
    alone = tasks.map("constants-alone", _with_constants_alone, problems)
    start = Multinomial(constants=True).start(mean_outcome(tasks, problems))
    return -float(regress(tasks, alone, 0.0, start, _CONSTANTS_TOL).objective)


def _with_constants_alone(problem: ChoiceProblem) -> ChoiceProblem:
    """The situations that offer the same alternatives become one, with all their choices."""
    loss = problem.loss
    sets = loss.available @ (np.uint64(1) << np.arange(problem.alternatives, dtype=np.uint64))
    _, firsts, which = np.unique(sets, return_index=True, return_inverse=True)
    totals = np.array([np.bincount(which, loss.weights * one, len(firsts)) for one in loss.counts.T]).T
    weights = totals.sum(1)
    joined = ChoiceLoss(
        np.ascontiguousarray(totals / weights[:, None], np.float32), loss.available[firsts], weights
    )
    nothing = np.zeros((0, *totals.shape), np.float32)
    ones, rows = np.ones((len(firsts), 1), np.float32), np.zeros(len(firsts), np.uint32)
    return ChoiceProblem(ones, rows, joined, Edges.none(1), np.zeros(1), nothing, True, False)


def _errors(data: FitData, fitted: Fitted) -> ChoiceErrors:
    tasks, recipe, problems, alpha = data.tasks, data.store.recipe, data.problems, data.penalty.alpha
    coding, coefficients, shares = coding_of(recipe), fitted.coefficients, fitted.shares
    rows, units = coefficient_rows(coding, recipe.encoding)
    if data.left_out:
        problems = tasks.map("calibration", without_edges, problems, data.left_out)
        coefficients = regress(
            tasks, problems, alpha, np.append(coefficients, 0), data.stop.tol
        ).coefficients[None]
        units = np.pad(units, [(0, 0), (0, 1)])
    classes, size = coefficients.shape
    of_shares = classes if classes > 1 else 0
    ridge = np.tile(tasks.run_one("ridge", ChoiceProblem.ridge, problems[0], alpha), classes)
    optimum: Optimum = _Classes(coefficients, shares) if classes > 1 else Regression(coefficients[0])
    found = sandwich(data, problems, optimum, np.pad(ridge, (0, of_shares)))
    # Latent classes take a chooser's choices together already.
    kind = error_kind(data, bool(data.left_out) or (classes == 1 and found.clusters < found.rows))
    reported = np.pad(np.kron(np.eye(classes), units), [(0, 0), (0, of_shares)])
    share_rows = np.pad(
        (np.diag(shares) - np.outer(shares, shares))[:, :of_shares], [(0, 0), (classes * size, 0)]
    )
    moves = moves_of(getattr(found, kind))
    if data.left_out and coding.constants:
        more = np.pad(coefficients[0, -1] ** 2 * _mean_offset_covariance(data), (0, size - coding.width))
        found = found.with_each(lambda covariance: covariance + more)
    estimable = found.information.determines(reported)
    errors = reported_errors(data, found, kind, rows, coefficients @ units.T, reported, estimable)
    return structs.replace(
        errors, share_errors=std_errors(share_rows, getattr(found, kind)).tolist(), moves=moves
    )


def error_kind(data: FitData, repeated: bool) -> str:
    """`repeated` says that a chooser's choices depend on each other in a way that the likelihood leaves out."""
    return data.errors or ("clustered" if data.store.recipe.options.cluster or repeated else "classical")


def reported_errors(
    data: FitData,
    found: Sandwich,
    kind: str,
    rows: pd.DataFrame,
    estimates: Array,
    slopes: Array,
    estimable: Array,
) -> ChoiceErrors:
    """`estimates` are classes by the `rows`, and `slopes` has the gradient of each in the parameters.

    An alternative that was never chosen has no finite constant, so its coefficients get no errors.
    """
    recipe, classes = data.store.recipe, len(estimates)
    coding, chosen = coding_of(recipe), np.nan_to_num(mean_outcome(data.tasks, data.problems)) > 0
    unchosen = np.array(coding.names)[~(chosen & chosen[coding.reference])] if coding.constants else []
    estimable = estimable & np.tile(~rows["alternative"].isin(unchosen), classes)
    nested = [*np.array(recipe.encoding.terms)[found.nested], "intercept"] if found.nested.any() else []

    def errors(covariance: Array, known: Array) -> list[float | None]:
        return list(np.where(known, std_errors(slopes, covariance), None).tolist())  # type: ignore[call-overload]

    covariance = getattr(found, kind)
    attributes = slopes.reshape(classes, len(rows), -1)[:, : coding.attribute_count]
    return ChoiceErrors(
        estimates.ravel().tolist(),
        errors(found.classical, estimable),
        errors(found.robust, estimable),
        errors(found.clustered, estimable & np.tile(~rows["term"].isin(nested), classes)),
        int(found.clusters),
        kind,
        [(one @ covariance @ one.T).tolist() for one in attributes],
        [0.0] * classes,
        nested_notice(recipe.encoding, found.nested) if kind == "clustered" else [],
    )


def _mean_offset_covariance(data: FitData) -> Array:
    """The constants hold the mean offset, which varies from one graph to the next as its communities' means do."""
    parts = data.tasks.run(
        "community-offsets",
        _offset_sums,
        data.store.numbers,
        data.problems,
        data.left_out or [],
        store=data.store,
    )
    sums = pd.concat(parts).groupby(level=0).sum().to_numpy()
    weights, totals = sums[:, :1], sums[:, 1:]
    gaps = (totals - weights * totals.sum(0) / weights.sum()) / weights.sum()
    return np.asarray(gaps.T @ gaps * len(gaps) / max(len(gaps) - 1, 1))


def _offset_sums(block: int, problem: ChoiceProblem, left_out: Array, store: Store) -> pd.DataFrame:
    """By community: the weight of the choices, and the weighted sums of their left-out offsets."""
    rows = problem.loss.amounts[:, None] * np.column_stack([np.ones(len(left_out)), left_out])
    return pd.DataFrame(rows, store.community_numbers(block)[problem.rows]).groupby(level=0).sum()


def moves_of(covariance: Array) -> list[list[float]]:
    """Rows whose outer products add up to the covariance or, if they would be too many, random sums of them."""
    sizes = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = values > 1e-10
    moves = (vectors[:, kept] * np.sqrt(values[kept])).T * sizes
    if len(moves) > _MOST_MOVES:
        moves = (
            np.random.default_rng(0).choice([-1.0, 1.0], (_MOST_MOVES, len(moves)))
            @ moves
            / np.sqrt(_MOST_MOVES)
        )
    return list(moves.tolist())


def _counts(problem: ChoiceProblem) -> tuple[int, float, Array]:
    loss = problem.loss
    return len(problem.rows), -loss.amounts @ np.log(loss.sizes), loss.outcome_sums()[0]


class _Classes(NamedTuple):
    """The optimum of several latent classes, whose independent units are the choosers."""

    coefficients: Array
    shares: Array

    def information(self, piece: ChoiceProblem) -> Array:
        size, weights = self.coefficients.shape[1], piece.choosers()[1]
        counts = np.diff(first_rows(piece.rows))
        hessian = np.zeros((self.coefficients.size + len(self.shares),) * 2)
        scores = np.zeros((len(weights), len(hessian)))
        for w, (places, posterior, complete) in zip(self.coefficients, self._complete(piece), strict=True):
            hessian[np.ix_(places[:size], places[:size])] += piece.information(w, posterior.repeat(counts))
            hessian[np.ix_(places, places)] -= complete.T * (posterior / weights) @ complete
            scores[:, places] += posterior[:, None] * complete
        last = slice(self.coefficients.size, None)
        hessian[last, last] += weights.sum() * (np.diag(self.shares) - np.outer(self.shares, self.shares))
        return hessian + scores.T / weights @ scores

    def scores(self, piece: ChoiceProblem, inverse: Array) -> Array:
        """A chooser's gradient stands in its first situation, which so names its cluster."""
        scores, firsts = np.zeros((len(piece.rows), len(inverse))), first_rows(piece.rows)[:-1]
        for places, posterior, complete in self._complete(piece):
            scores[np.ix_(firsts, places)] += posterior[:, None] * complete
        return scores

    def _complete(self, piece: ChoiceProblem) -> Iterator[tuple[Array, Array, Array]]:
        """For each class: the places of its parameters, the choosers' chances of it, and their gradients in it."""
        classes, size = self.coefficients.shape
        weights, joint = piece.choosers()[1], log_joint(piece, self.coefficients, self.shares)
        chooser = np.repeat(np.arange(len(weights)), np.diff(first_rows(piece.rows)))
        for t, posterior in enumerate(np.exp(joint - np.logaddexp.reduce(joint))):
            gradients = piece.gradients(self.coefficients[t], None, chooser, len(weights))
            of_shares = np.outer(weights, self.shares - np.eye(classes)[t])
            places = np.append(t * size + np.arange(size), classes * size + np.arange(classes))
            yield places, posterior, np.column_stack([gradients, of_shares])
