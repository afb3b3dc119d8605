"""The likelihood of choices, and the classical, robust and clustered errors of their coefficients.

With latent classes the parameters are each class's coefficients and then the logs of the shares, and the information
is that of Louis' identity. With offsets, the errors are those of a logit on the terms and the left-out offsets.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from sdcm_dask.fitting.cross_fitting.folded import CrossFit
from sdcm_dask.fitting.inference.nested_terms import cluster_ranges, nested_notice, nested_terms
from sdcm_dask.fitting.inference.sandwich import Information, by_cluster, cluster_spread
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices import curvature
from sdcm_dask.kernels.choices.problem import ChoiceLoss, ChoiceProblem, Multinomial, first_rows, group_sums
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.threads import in_threads, totals
from sdcm_dask.results.manifest import ChoiceErrors, ChoiceFacts, Likelihood
from sdcm_dask.results.units import choice_rows, choice_units, std_errors
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.solvers.choice_problems import load_situations
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.problems import mean_outcome
from sdcm_dask.solvers.regression import regress, without_edges
from sdcm_dask.tables.columns import CLUSTER
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import id_keys

Array = np.ndarray

_BATCH_CELLS = 1 << 19
_WAVE = 4
_CONSTANTS_TOL = 1e-5


def describe_choices(
    spec: Spec, training: Training, fitted: Fitted, cross: CrossFit | None
) -> tuple[Likelihood, ChoiceFacts]:
    """`fitted` is the optimum, before any calibration."""
    tasks, (problems, _), (classes, size) = training.tasks, training.problems(spec), fitted.coefficients.shape
    situations, null, chosen = (
        sum(items) for items in zip(*tasks.run("count-choices", _counts, problems), strict=True)
    )
    likelihood = Likelihood(weight := float(np.sum(chosen)))
    if not spec.prior:
        shared = {"coefficients": fitted.coefficients, "shares": fitted.shares}
        value, gram = sum_over_blocks(
            tasks,
            "likelihood",
            partial(_summed, _likelihood),
            size,
            problems,
            threads=tasks.threads_each(len(problems)),
            **shared,
        )
        likelihood = Likelihood(weight, float(value), classes * (Information.of(gram).rank + 1) - 1)
    errors = (
        _errors(spec, training, fitted, cross, np.asarray(chosen) > 0, int(situations))
        if spec.intervals
        else None
    )
    return likelihood, ChoiceFacts(
        int(situations),
        float(null),
        (np.asarray(chosen) / weight).tolist(),
        errors,
        _constants_alone(training, problems),
    )


def _constants_alone(training: Training, problems: list[Handle]) -> float:
    """The log-likelihood under a constant for each alternative. Where sets differ, the shares do not give it."""
    tasks = training.tasks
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


def _errors(
    spec: Spec, training: Training, fitted: Fitted, cross: CrossFit | None, chosen: Array, situations: int
) -> ChoiceErrors:
    """An alternative that was never `chosen` has no finite constant, so its coefficients get no errors."""
    problems, coding = training.problems(spec)[0], training.store.recipe.choice_coding
    tasks, store, coefficients, shares = training.tasks, training.store, fitted.coefficients, fitted.shares
    units = choice_units(store.recipe)
    if cross:
        problems = tasks.map("calibration", without_edges, problems, cross.left_out)
        coefficients = regress(
            tasks, problems, spec.alpha, np.append(coefficients, 0), spec.tol
        ).coefficients[None]
        units = np.pad(units, [(0, 0), (0, 1)])
    classes, size = coefficients.shape
    shared, parameters = {"coefficients": coefficients, "shares": shares}, classes * (size + 1)
    hessian, robust, clustered, clusters = sum_over_blocks(
        tasks,
        "choice-errors",
        partial(_summed, _sums),
        parameters,
        problems,
        threads=tasks.threads_each(len(problems)),
        **shared,
    )
    if store.recipe.options.cluster:
        hidden = training.hidden or [None] * len(problems)
        given = store.numbers, problems, hidden
        clustered, clusters = cluster_spread(
            tasks, store, _cluster_scores, parameters, *given, store=store, **shared
        )
    ridge = np.tile(tasks.run_one("ridge", ChoiceProblem.ridge, problems[0], spec.alpha), classes)
    bread = Information.of(hessian + np.diag(np.pad(ridge, (0, classes)))).inverse()
    covariances = {
        "classical": bread,
        "robust": bread @ robust @ bread,
        "clustered": bread @ clustered @ bread,
    }
    repeated = (
        classes == 1 and clusters < situations
    )  # Latent classes take a chooser's choices together already.
    kind = spec.errors or ("clustered" if store.recipe.options.cluster or cross or repeated else "classical")
    reported = np.pad(np.kron(np.eye(classes), units), [(0, 0), (0, classes)])
    of_shares = np.pad(np.diag(shares) - np.outer(shares, shares), [(0, 0), (classes * size, 0)])
    unchosen = [
        name for name, one in zip(coding.names, chosen & chosen[coding.reference], strict=True) if not one
    ]
    finite = ~choice_rows(store.recipe)["alternative"].isin(unchosen * coding.constants).to_numpy()
    estimable = Information.of(hessian).determines(reported) & np.tile(finite, classes)

    encoding, masks = store.recipe.encoding, training.hidden or [None] * len(problems)
    ranges = tasks.run("cluster-ranges", _cluster_ranges, store.numbers, problems, masks, store=store)
    nested = nested_terms(encoding, ranges)
    blank = [*np.array(encoding.terms)[nested], *(["intercept"] if nested.any() else [])]
    between_clusters = np.tile(~choice_rows(store.recipe)["term"].isin(blank), classes)

    def errors(name: str, known: Array) -> list[float | None]:
        found = std_errors(reported, covariances[name])
        return [float(one) if is_known else None for one, is_known in zip(found, known, strict=True)]

    attributes = reported.reshape(classes, len(units), -1)[:, : len(coding.attributes.terms)]
    return ChoiceErrors(
        (coefficients @ units.T).ravel().tolist(),
        errors("classical", estimable),
        errors("robust", estimable),
        errors("clustered", estimable & between_clusters),
        int(clusters),
        kind,
        [(rows @ covariances[kind] @ rows.T).tolist() for rows in attributes],
        std_errors(of_shares, covariances[kind]).tolist(),
        nested_notice(encoding, nested) if kind == "clustered" else [],
    )


def _counts(problem: ChoiceProblem) -> tuple[int, float, Array]:
    loss = problem.loss
    return len(problem.rows), -loss.amounts @ np.log(loss.sizes), loss.outcome_sums()[0]


def _pieces(problem: ChoiceProblem, width: int) -> Iterator[tuple[slice, ChoiceProblem]]:
    """Runs of whole choosers, with about `_BATCH_CELLS` numbers if each situation has `width`."""
    firsts = first_rows(problem.rows)
    marks = np.arange(0, len(problem.rows), max(_BATCH_CELLS // width, 1))
    bounds = np.unique(np.append(firsts[np.searchsorted(firsts, marks)], firsts[-1])).tolist()
    return ((run, problem.part(run)) for run in map(slice, bounds, bounds[1:]))


def _joint(problem: ChoiceProblem, coefficients: Array, shares: Array) -> Array:
    """The log of each class's share times the likelihood of a chooser's choices."""
    each = np.array([problem.chooser_log_likelihood(w, problem.zero_offsets()) for w in coefficients])
    return each + np.log(np.maximum(shares, 1e-300))[:, None]


def _summed(
    function: Callable[..., tuple], problem: ChoiceProblem, threads: int, coefficients: Array, shares: Array
) -> list:
    """Add up what a function gives for each piece of a block. Its matrices are held for a few pieces at a time."""
    jobs = [
        partial(function, piece, coefficients, shares) for _, piece in _pieces(problem, coefficients.size)
    ]
    waves = (totals(in_threads(jobs[first : first + _WAVE], threads)) for first in range(0, len(jobs), _WAVE))
    return reduce(
        lambda total, wave: totals([tuple(total), tuple(wave)]),
        waves,
        list(function(problem.part(slice(0)), coefficients, shares)),
    )


def _likelihood(piece: ChoiceProblem, coefficients: Array, shares: Array) -> tuple[float, Array]:
    """With the curvature at equal shares, whose rank counts the parameters."""
    loss, value = piece.loss, np.logaddexp.reduce(_joint(piece, coefficients, shares)) @ piece.choosers()[1]
    equal = loss.available / loss.sizes[:, None]
    return value, curvature.exact(piece, equal, equal * loss.amounts[:, None])


def _scores(piece: ChoiceProblem, coefficients: Array, shares: Array) -> tuple[Array, Array]:
    """The Hessian, and the gradient of each independent unit: of each situation or, with classes, of each chooser."""
    (classes, size), firsts, weights = coefficients.shape, first_rows(piece.rows), piece.choosers()[1]
    joint, chooser = _joint(piece, coefficients, shares), np.repeat(np.arange(len(weights)), np.diff(firsts))
    posterior, unit = (
        np.exp(joint - np.logaddexp.reduce(joint)),
        chooser if classes > 1 else np.arange(len(chooser)),
    )
    hessian, scores = (
        np.zeros((classes * (size + 1),) * 2),
        np.zeros((len(weights if classes > 1 else unit), classes * (size + 1))),
    )
    of_shares = np.arange(classes * size, classes * (size + 1))
    for t, w in enumerate(coefficients):
        own = np.arange(t * size, (t + 1) * size)
        _, _, expected, probability = piece.loss.expanded(piece.log_odds(w))
        hessian[np.ix_(own, own)] += curvature.exact(
            piece, probability, expected * posterior[t, chooser, None]
        )
        gradients = piece.gradients(w, None, unit, len(scores))
        if classes == 1:
            scores[:, own] = gradients
            continue
        complete, own = (
            np.column_stack([gradients, np.outer(weights, shares - np.eye(classes)[t])]),
            np.append(own, of_shares),
        )
        scores[:, own] += posterior[t, :, None] * complete
        hessian[np.ix_(own, own)] -= complete.T * (posterior[t] / weights) @ complete
    if classes > 1:
        hessian[np.ix_(of_shares, of_shares)] += weights.sum() * (np.diag(shares) - np.outer(shares, shares))
        hessian += scores.T / weights @ scores
    return hessian, scores


def _sums(piece: ChoiceProblem, coefficients: Array, shares: Array) -> tuple[Array, Array, Array, int]:
    """The Hessian; the sums of squares of the units' gradients, and of the choosers'; the number of choosers."""
    hessian, scores = _scores(piece, coefficients, shares)
    by_chooser = group_sums(scores, first_rows(piece.rows))
    return hessian, scores.T @ scores, by_chooser.T @ by_chooser, len(by_chooser)


def _cluster_scores(
    block: int, problem: ChoiceProblem, hidden: Array | None, store: Store, coefficients: Array, shares: Array
) -> tuple[pa.Array, Array]:
    """With classes, a chooser's first situation names its cluster."""
    clusters = cells.flat(
        load_situations(block, store, None if hidden is None else ~hidden, observed=True).firsts[CLUSTER]
    )
    names, sums = [clusters[:0]], [np.empty((0, coefficients.size + len(shares)))]
    for run, piece in _pieces(problem, coefficients.size):
        own = clusters[run] if len(shares) == 1 else clusters[run].take(first_rows(piece.rows)[:-1])
        found, adding = by_cluster(own, np.ones(len(own)))
        names.append(found)
        sums.append(adding @ _scores(piece, coefficients, shares)[1])
    return pa.concat_arrays(names), np.vstack(sums).T


def _cluster_ranges(block: int, problem: ChoiceProblem, hidden: Array | None, store: Store) -> Array:
    """Without a column of clusters, each chooser is one."""
    encoding, keys = (
        store.recipe.encoding,
        problem.rows.astype(np.uint64) + np.uint64(store.blocks[block].start),
    )
    if store.recipe.options.cluster:
        situations = load_situations(block, store, None if hidden is None else ~hidden, observed=True)
        keys = id_keys(cells.flat(situations.firsts[CLUSTER])).high
    terms = problem.features
    if problem.constants:
        terms = terms[:, 1:] + (encoding.center / encoding.scale).astype(np.float32)
    return cluster_ranges(encoding, terms, keys)
