"""From a store's blocks to the solver's problems."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from sdcm_dask.graph.loading.edges import load_edges, load_kinds
from sdcm_dask.graph.sizing import held_bytes, matrix_bytes
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.kernels.kinds import KindEdges
from sdcm_dask.kernels.problem import Edges, Problem
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.runtime.memory import require_spill_room
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.algorithm import Point


class Prior(NamedTuple):
    """The settings of the prior on the offsets, apart from lam. A model without offsets has None in its place."""

    gamma: float
    kappa: float
    normalize: bool
    kind_weights: tuple[tuple[str, float], ...] = ()
    """Kinds that are not listed weigh 1."""


def load_problems(
    tasks: Tasks, store: Store, prior: Prior | None, hidden: list[Handle] | None = None
) -> list[Handle]:
    """Load each block as a problem. `hidden` has a mask for each block, of the nodes to treat as unlabelled."""
    curvature = len(store.blocks) * matrix_bytes(store.recipe.coefficients - 1)
    require_spill_room(tasks, held_bytes(store) + curvature)
    masks = hidden or [None] * len(store.blocks)
    threads = tasks.threads_each(len(masks))
    return tasks.map(
        "load-block", load_problem, store.numbers, masks, store=store, prior=prior, threads=threads
    )


def load_problem(
    block: int, hidden: np.ndarray | None, store: Store, prior: Prior | None, threads: int = 1
) -> AnyProblem:
    load_rows = partial(store.recipe.outcome.load_rows, store, block, hidden)
    if prior is None:
        return load_rows()
    rows, penalties = in_threads([load_rows, partial(load_penalties, block, store, prior)], threads)
    return cast(AnyProblem, rows.with_offsets(*penalties))


def load_penalties(block: int, store: Store, prior: Prior) -> tuple[Edges, np.ndarray]:
    """A block's edge weights, and each node's gamma."""
    sizes = store.graph_arrays(block, component_size=np.float64)["component_size"]
    edges, factors = load_edges(block, store), kind_weights(store, dict(prior.kind_weights))
    if prior.normalize and store.kinds:
        factors *= [store.mean_weight / kind.mean_weight for kind in store.kinds]
    if (factors != 1).any():
        inner, cut = (
            sparse.times(
                factors.astype(np.float32)[kinds if len(kinds) else np.zeros(len(sparse.indices), np.uint8)]
            )
            for sparse, kinds in zip(edges[:2], load_kinds(block, store), strict=True)
        )
        edges = edges._replace(inner=inner, cut=cut)
    return Edges.of(edges, prior.normalize), prior.gamma + prior.kappa / sizes


def kind_weights(store: Store, given: Mapping[str, float] | None) -> np.ndarray:
    """The weight of each of the store's kinds."""
    return np.array([(given or {}).get(name, 1.0) for name in store.kind_names], np.float64)


def load_kind_edges(block: int, problem: Problem, store: Store) -> KindEdges:
    """The edges of a problem that was loaded with every kind at weight 1."""
    return KindEdges(problem.edges, *load_kinds(block, store), np.empty((0, 0)))


def mean_outcome(tasks: Tasks, problems: list[Handle]) -> Any:
    """The weighted mean of the observed outcomes, or NaN if there are none. For choices, one for each alternative."""
    total, weight = np.sum(tasks.run("mean-outcome", _outcome_sums, problems), axis=0)
    with np.errstate(invalid="ignore"):
        return total / weight


def _outcome_sums(problem: AnyProblem) -> tuple[Any, Any]:
    return problem.labels.outcome_sums()


def count_labeled(tasks: Tasks, problems: list[Handle]) -> int:
    return sum(tasks.run("count-labels", _count_choosers, problems))


def _count_choosers(problem: AnyProblem) -> int:
    return len(problem.choosers()[0])


def cold_start(store: Store, mean: Any) -> Point:
    """All coefficients are 0 but the intercept, or the constants."""
    first = np.atleast_1d(store.recipe.outcome.family.start(mean))
    return Point(np.pad(first, (0, store.recipe.coefficients - len(first))))
