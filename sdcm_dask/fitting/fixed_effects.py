"""Fixed effects for Logit, GLM and LLGR. They are found first, and then stand in the model as one more term.

That term holds each row's effect, so every later stage scores and explains it as it does any other.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning, warn
from sdcm_dask.files.column_names import GROUP
from sdcm_dask.files.parse import cells
from sdcm_dask.findings import Audit
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.group_means import group_names
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point, solve
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.groups import GroupedFit, GroupedRows, Groups, fit_grouped
from sdcm_dask.solvers.problems import cold_start
from sdcm_dask.terms.codings import GroupCoding, level_codes
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import counted, listed, option

Array = np.ndarray

_GRADIENT_TOL = 3e-4  # Of a group's effect, in its standard errors.
_MOST_SOLVES = 100


def refuse_fixed_effects(spec: Spec, store: Store) -> None:
    if column := store.recipe.options.fixed_effects:
        in_panel = " in a panel" if store.recipe.options.period else ""
        raise InputError(
            f"{MODEL_NAMES[spec.model]} does not absorb fixed effects{in_panel}. Leave out {option('fixed_effects')}, "
            f"and list {column!r} in {option('categorical')}."
        )


def with_fixed_effects(spec: Spec, training: Training) -> tuple[Training, Fitted | None]:
    """The training whose last term is the groups' effects at this `spec`'s optimum, and a start near that optimum.

    Until lam="auto" has chosen, they are those of the model without offsets.
    """
    store, tasks = training.store, training.tasks
    if not (column := store.recipe.options.fixed_effects):
        return training, None
    if spec.classes or store.recipe.outcome.folders:
        refuse_fixed_effects(spec, store)
    spec = spec.without_offsets() if spec.lam == "auto" else spec
    problems, mean = training.problems(spec)
    names = tasks.map("read-groups", group_names, store.numbers, problems, store=store)
    rows = tasks.map("grouped-rows", _as_rows, problems)
    start = cold_start(store, mean).coefficients
    slopes, family = store.recipe.outcome.latent_model(start)
    groups = Groups.found_in(tasks, rows, names, column, family)
    rows = tasks.map("grouped-rows", groups.assigned, rows, names)
    fit = fit_grouped(tasks, rows, groups, slopes, spec.penalty.ridge(len(slopes)), spec.stop)
    # Any constants beside the intercept were held so far.
    held = start[1 : 1 + len(start) - len(slopes)]
    point, effects = Point(np.insert(fit.coefficients, 1, held)), fit.effects
    if spec.prior or len(held):
        point, effects = _beside_offsets(tasks, spec, problems, rows, groups, point, fit)
    if not fit.converged:
        warn(
            f"The fixed effects did not converge. Raise {option('max_rounds')} or {option('alpha')}.",
            ConvergenceWarning,
        )
    terms = store.recipe.encoding.terms
    absorbed = tuple(term for term, varies in zip(terms, fit.estimable[1:], strict=True) if not varies)
    coding = GroupCoding(GROUP, False, groups.levels, tuple(effects[:-1].tolist()), absorbed)
    extended = replace(training, store=with_coding(store, coding, groups.notices(column)))
    if training.later:
        extended.later = with_coding(training.later, coding, [])
    problems = tasks.map("add-effects", _with_effects, problems, rows, effects=effects)
    extended.keep_problems(spec, problems, mean)
    blocks = tasks.map("warm-start", _as_fit, problems, point.offsets or [None] * len(problems))
    return extended, Fitted(np.append(point.coefficients, 1 / coding.STRETCH)[None], blocks, np.ones(1))


def with_coding(store: Store, coding: GroupCoding, notices: list[str]) -> Store:
    recipe = replace(store.recipe, encoding=store.recipe.encoding + Encoding((coding,)))
    return replace(store, recipe=recipe, audit=store.audit + Audit(notices=notices))


def with_group_warnings(plain: Store, training: Training) -> Training:
    """Warn about what the fit found in the groups of the `plain` store, and keep that for the summary."""
    if unknown := unknown_group_notices(training.tasks, training.store):
        training.store = replace(training.store, audit=training.store.audit + Audit(notices=unknown))
    for notice in training.store.audit.notices[len(plain.audit.notices) :]:
        warn(notice, InputWarning)
    return training


def unknown_group_notices(tasks: Tasks, store: Store) -> list[str]:
    """About the rows whose group has no effect of its own in the store's recipe."""
    if store.recipe.encoding.groups is None:
        return []
    counts, examples = zip(
        *tasks.run("unknown-groups", _unknown_groups, store.numbers, store=store), strict=True
    )
    if not sum(counts):
        return []
    return [
        f"The column {store.recipe.options.fixed_effects!r} is blank, or has a group without labels in the fit, in "
        f"{counted(sum(counts), 'row')} ({listed(dict.fromkeys(chain(*examples)), 3)}). "
        "They get the groups' mean effect."
    ]


def _unknown_groups(block: int, store: Store) -> tuple[int, list[str]]:
    coding = store.recipe.encoding.groups
    assert coding is not None
    names = cells.flat(
        store.read("choices" if store.recipe.options.period else "features", block, [GROUP])[0]
    )
    unknown = names.filter(level_codes(names, coding.levels) == len(coding.levels))
    return len(unknown), unknown.fill_null("").unique()[:3].to_pylist()


def _beside_offsets(
    tasks: Tasks,
    spec: Spec,
    problems: list[Handle],
    rows: list[Handle],
    groups: Groups,
    point: Point,
    fit: GroupedFit,
) -> tuple[Point, Array]:
    """Minimise LLGR's optimum over the groups' effects. The offsets take up most of any change, so each step solves."""
    from scipy.optimize import minimize

    free, stop = groups.free, spec.stop._replace(tol=spec.tol / 10)
    effects, errors = fit.effects, 1 / np.sqrt(fit.curvatures[free])

    def moved(steps: Array) -> Array:
        return effects + np.bincount(np.flatnonzero(free), steps * errors, len(free))

    def optimum(steps: Array) -> tuple[float, Array]:
        nonlocal point
        shifted = tasks.map("fix-offsets", _shifted, problems, rows, effects=moved(steps))
        solution = solve(tasks, shifted, spec.penalty, point, stop)
        point, shared = solution.point, {"coefficients": solution.coefficients, "groups": len(free)}
        slopes = np.sum(
            tasks.run("group-slopes", _group_slopes, shifted, rows, solution.offsets, **shared), axis=0
        )
        return solution.objective, slopes[free] * errors

    settings = {"gtol": _GRADIENT_TOL, "ftol": 0, "maxfun": _MOST_SOLVES}
    found = minimize(optimum, np.zeros(len(errors)), jac=True, method="L-BFGS-B", options=settings)
    if np.abs(found.jac).max() > 10 * _GRADIENT_TOL:
        warn(
            f"The fixed effects did not converge beside the offsets. Raise {option('gamma')}.",
            ConvergenceWarning,
        )
    coefficients, best = groups.centred(point.coefficients, moved(found.x))
    return point._replace(coefficients=coefficients), best


def _as_rows(problem: Problem) -> GroupedRows:
    labels = problem.labels
    return GroupedRows(
        problem.columns, labels.outcomes, labels.weights, np.zeros(len(problem.rows), np.int32)
    )


def _shifted(problem: Problem, rows: GroupedRows, effects: Array) -> Problem:
    return problem._replace(loss=problem.labels._replace(fixed=effects[rows.group]))


def _group_slopes(
    problem: Problem, rows: GroupedRows, offsets: Array, coefficients: Array, groups: int
) -> Array:
    return np.bincount(
        rows.group, problem.labels.derivatives(problem.log_odds(coefficients, offsets))[1], groups
    )


def _with_effects(problem: Problem, rows: GroupedRows, effects: Array) -> Problem:
    return problem.with_terms(GroupCoding.STRETCH * effects[rows.group])


def _as_fit(problem: Problem, offsets: Array | None) -> BlockFit:
    offsets = problem.zero_offsets() if offsets is None else offsets
    return BlockFit(offsets[None], np.ones((1, len(offsets)), np.float32))
