"""Without gamma, kappa or alpha the objective may have no finite optimum, or many. Find out, and pick one."""

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.wording import counted, flag

_FLAT = 1e-6  # A mean curvature below this means fitted probabilities within 1e-6 of the labels.
_RUNNING = 0.1  # Newton's method moves separated log-odds by about 1 in every step, for ever.


def anchor_offsets(tasks: Tasks, store: Store, problems: list[Handle], fitted: Fitted) -> Fitted:
    """With gamma = kappa = 0, centre the offsets and set them to 0 in components without labels.

    A component whose labels all agree has no finite optimum, and the fit is then marked so.
    """
    found = tasks.map("component-labels", _labeled_components, store.numbers, problems, store=store)
    seen = tasks.one("component-labels", _labels_seen, found)
    anchored = tasks.map("anchored-nodes", _anchored, store.numbers, seen=seen, store=store)
    sums = np.sum(tasks.run("sum-offsets", _sum_offsets, fitted.blocks, anchored), axis=0)
    means, coefficients = sums[1:] / sums[0], fitted.coefficients.copy()
    coefficients[:, 0] += means
    blocks = tasks.map("centre-offsets", _centred, fitted.blocks, anchored, means=means)
    fitted = fitted._replace(coefficients=coefficients, blocks=blocks)
    if not (one_label := tasks.run_one("component-labels", _count_one_label, seen)):
        return fitted
    return marked_unbounded(
        fitted,
        f"in {counted(one_label, 'connected component')} all labels agree, and with gamma = kappa = 0 nothing "
        f"holds the offsets there. Set {flag('gamma')} or {flag('kappa')} above 0.",
    )


def check_separation(tasks: Tasks, problems: list[Handle], fitted: Fitted) -> Fitted:
    """With alpha = 0, mark the fit as unbounded if some direction of W separates the labels."""
    for which, coefficients in enumerate(fitted.coefficients):
        design, hessian, gradient = sum_over_blocks(
            tasks,
            "curvature",
            _curvature,
            len(coefficients),
            problems,
            fitted.blocks,
            which=which,
            w=coefficients,
        )
        sizes, axes = np.linalg.eigh(design)
        whiten = axes[:, sizes > 1e-10 * sizes.max()] / np.sqrt(sizes[sizes > 1e-10 * sizes.max()])
        curvatures, axes = np.linalg.eigh(whiten.T @ hessian @ whiten)
        if not len(curvatures):
            continue
        step = whiten @ axes @ (axes.T @ whiten.T @ gradient / np.maximum(curvatures, _FLAT))
        running = len(fitted.coefficients) == 1 and fitted.converged
        running = running and max(tasks.run("largest-step", _largest_change, problems, step=step)) > _RUNNING
        if curvatures.min() < _FLAT or running:
            cause = "the features separate the labels, and with alpha = 0 nothing holds the coefficients."
            return marked_unbounded(fitted, f"{cause} Set {flag('alpha')} above 0.")
    return fitted


def marked_unbounded(fitted: Fitted, cause: str) -> Fitted:
    notices = (*fitted.notices, f"There is no finite optimum: {cause}")
    return fitted._replace(converged=False, unbounded=True, notices=notices)


def _labeled_components(block: int, problem: Problem, store: Store) -> tuple[np.ndarray, np.ndarray]:
    component = store.graph_arrays(block, component=np.int32)["component"][problem.rows]
    return np.unique(component[problem.labels.outcomes == 0]), np.unique(
        component[problem.labels.outcomes != 0]
    )


def _labels_seen(found: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The components that have a negative label, and those that have a positive one."""
    negative, positive = (np.unique(np.concatenate(side)) for side in zip(*found, strict=True))
    return negative, positive


def _count_one_label(seen: tuple[np.ndarray, np.ndarray]) -> int:
    return len(np.setxor1d(*seen, assume_unique=True))


def _anchored(block: int, seen: tuple[np.ndarray, np.ndarray], store: Store) -> np.ndarray:
    return np.isin(store.graph_arrays(block, component=np.int32)["component"], np.concatenate(seen))


def _sum_offsets(fit: BlockFit, anchored: np.ndarray) -> np.ndarray:
    return np.append(anchored.sum(), fit.offsets @ anchored)


def _centred(fit: BlockFit, anchored: np.ndarray, means: np.ndarray) -> BlockFit:
    return fit._replace(offsets=np.where(anchored, fit.offsets - means[:, None], 0.0))


def _curvature(problem: Problem, fit: BlockFit, which: int, w: np.ndarray) -> tuple[np.ndarray, ...]:
    loss = problem.labels._replace(weights=problem.labels.weights * fit.membership[which, problem.rows])
    _, slope, curvature = loss.derivatives(problem.log_odds(w, fit.offsets[which]))
    return problem.gram(loss.weights), problem.gram(curvature), problem.sum_terms(slope)


def _largest_change(problem: Problem, step: np.ndarray) -> float:
    return float(np.abs(problem.features @ step).max(initial=0))
