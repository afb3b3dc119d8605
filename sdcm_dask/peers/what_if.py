"""What follows in the equilibrium when some nodes change, and whose change would matter most."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.peers.changes import Intervention
from sdcm_dask.peers.design import NodeDesign
from sdcm_dask.peers.equilibrium import variance
from sdcm_dask.peers.layout import PeerLayout
from sdcm_dask.peers.result import PeerResult
from sdcm_dask.peers.uncertainty import ROUGH, delta_errors, group_noise
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import GroupedRows, linear_part

Array = np.ndarray

_TOL = 1e-8  # Of a probability.


class Consequences(NamedTuple):
    """Periods by own, spillover and total: the `changes`, and any `errors`. Then each block's probabilities."""

    changes: Array
    errors: Array | None
    before: list[Handle]
    after: list[Handle]


def settle_again(
    tasks: Tasks,
    store: Store,
    result: PeerResult,
    chosen: list[Handle],
    change: Intervention,
    intervals: bool,
) -> Consequences:
    """`chosen` has each block's mask of the nodes that change."""
    design = NodeDesign.load(tasks, store, result.layout, result.unseen(tasks), result.groups)
    shared = {"store": store, "change": change, "layout": result.layout}
    changed = design.with_own(tasks.map("change-rows", _changed, store.numbers, design.own, chosen, **shared))
    fixed = None if change.choice is None else tasks.map("fix-choices", _fixed, chosen, choice=change.choice)
    other, before = changed.equilibrium(fixed), result.probability(tasks)
    after = other.settle(start := other.at(result.estimate, result.group_effects, before), _TOL)
    if not after.settled:
        warn(
            "The equilibrium did not settle after this change, so the figures are rough.", ConvergenceWarning
        )

    def gains(then: list[Handle], now: list[Handle]) -> Array:
        return np.sum(tasks.run("sum-changes", own_spillover_total, chosen, then, now), axis=0)

    changes = gains(before, after.probability)
    if not intervals:
        return Consequences(changes, None, before, after.probability)
    system = design.equilibrium()

    def at(coefficients: Array) -> Array:
        state = system.settle(start._replace(coefficients=coefficients), refit=True, relative=ROUGH / 100)
        moved = other.settle(
            after._replace(coefficients=coefficients, effects=state.effects), relative=ROUGH / 100
        )
        return gains(state.probability, moved.probability)

    slopes = tasks.map("change-slopes", _slopes, chosen, before, after.probability)
    noise = group_noise(tasks, system.rows, before, slopes, len(result.group_effects))[1]
    errors = delta_errors(at, result.estimate, result.covariance)[1]
    return Consequences(changes, np.hypot(errors, noise), before, after.probability)


def best_targets(
    tasks: Tasks, store: Store, result: PeerResult, change: Intervention, count: int
) -> pd.DataFrame:
    """Each node's own change, times how far the equilibrium carries a small one. One adjoint solve serves them all."""
    design = NodeDesign.load(tasks, store, result.layout, groups=result.groups)
    system, probability = design.equilibrium(), result.probability(tasks)
    influence = system.influence(system.at(result.estimate, result.group_effects, probability))
    shared = {"store": store, "change": change, "layout": result.layout, "coefficients": result.estimate}
    found = tasks.run(
        "best-targets", _best, store.numbers, design.own, probability, influence, count=count, **shared
    )
    table = (
        pd.concat(found).sort_values(result.id).sort_values("total", key=abs, ascending=False, kind="stable")
    )
    return table.head(count).reset_index(drop=True)


def own_spillover_total(chosen: Array, before: Array, after: Array) -> Array:
    """The rise in each vector's sum: among the `chosen` nodes, among the others, and in all."""
    rise = after - before
    own, others = rise[:, chosen].sum(1), rise[:, ~chosen].sum(1)
    return np.column_stack([own, others, own + others])


def _changed(
    block: int, rows: GroupedRows, chosen: Array, store: Store, change: Intervention, layout: PeerLayout
) -> GroupedRows:
    return change.applied(rows, store.read("features", block), chosen, layout) if change.features else rows


def _fixed(chosen: Array, choice: float) -> Array:
    return np.where(chosen, choice, np.nan)


def _slopes(chosen: Array, before: Array, after: Array) -> Array:
    steeper = (variance(after) - variance(before))[0]
    return np.array([steeper * chosen, steeper * ~chosen, steeper])


def _best(
    block: int,
    rows: GroupedRows,
    probability: Array,
    influence: Array,
    store: Store,
    change: Intervention,
    layout: PeerLayout,
    coefficients: Array,
    count: int,
) -> pd.DataFrame:
    before, passed = probability[0], influence[0]
    moved = (_changed(block, rows, np.ones(len(before), bool), store, change, layout).terms - rows.terms)[1:]
    if change.choice is None:
        log_odds = np.log(before) - np.log1p(-np.minimum(before, 1 - 1e-16))
        own = LOGISTIC.probability(log_odds + linear_part(coefficients[layout.own], moved)) - before
    else:
        own = change.choice - before
    spillover = passed * (coefficients[-1] * own + linear_part(layout.on_means(coefficients), moved))
    ids = store.read("nodes", block, ["id"])[0].to_pandas()
    table = pd.DataFrame(
        {store.recipe.options.id: ids, "own": own, "spillover": spillover, "total": own + spillover}
    )
    return table.loc[table["total"].abs().nlargest(count, keep="all").index]
