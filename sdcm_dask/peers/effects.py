"""Average marginal effects of a model of peer effects, and its social multiplier.

The direct effect is on a node's own probability, while its peers' stay as they are. The total one is on the sum of all
probabilities, once the equilibrium has settled, and the indirect one is their difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.effects import binary_columns
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.manifest import Effect
from sdcm_dask.peers.equilibrium import Equilibrium, State, row_probability, variance
from sdcm_dask.peers.estimation import Root
from sdcm_dask.peers.layout import PEERS, PeerLayout
from sdcm_dask.peers.uncertainty import ROUGH, delta_errors, group_noise
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.groups import GroupedRows, linear_part
from sdcm_dask.terms.contrasts import Change, Slope, contrasts

Array = np.ndarray


class _Move(NamedTuple):
    """What a contrast does to its terms on the labelled rows: `by` how much and, for a change, from where."""

    places: list[int]
    by: Array
    start: Array | None
    weights: Array
    """The rows' weights, which are 0 where a number is blank."""


class PeerMarginals(NamedTuple):
    rows: list[Effect]
    multiplier: tuple[float, float] | None


def marginal_effects(
    tasks: Tasks,
    store: Store,
    layout: PeerLayout,
    root: Root,
    covariance: Array,
    features: Callable[[int], pa.Table],
    solved: tuple[Equilibrium, State] | None,
) -> PeerMarginals:
    """`features` gives those of a block's rows. In a panel nothing is `solved`, and there are only direct effects."""
    compared = contrasts(layout.encoding, store.recipe.trained.encoding, binary_columns(tasks, store))
    moves = tasks.map("effect-moves", _moves, store.numbers, root.rows, features=features, compared=compared)
    usual = solved[0].influence(solved[1]) if solved else [None] * len(moves)

    def at(coefficients: Array) -> Array:
        effects, influence = root.effects - root.means @ (coefficients - root.coefficients), usual
        if solved:
            start = solved[1]._replace(coefficients=coefficients, effects=effects)
            state = solved[0].settle(start, refit=True, relative=ROUGH)
            probability, influence = state.probability, solved[0].influence(state, usual, ROUGH)
        else:
            probability = tasks.map(
                "respond", row_probability, root.rows, coefficients=coefficients, effects=effects
            )
        shared = {"coefficients": coefficients, "layout": layout}
        sums = np.sum(
            tasks.run("peer-effects", _sums, root.rows, moves, probability, influence, **shared), axis=0
        )
        with np.errstate(invalid="ignore"):
            direct, total = sums[:, 1:].T / sums[:, 0]
        peers = coefficients[-1] * direct[-1]
        return np.concatenate(
            [direct[:-1], (total - direct)[:-1], total[:-1], [peers, total[-1] / direct[-1]]]
        )

    values, errors = delta_errors(at, root.coefficients, covariance)
    steepness = tasks.map("steepness", _steepness, root.rows, root.probability)
    slope, noise = group_noise(tasks, root.rows, root.probability, steepness, len(root.effects))
    errors[:-1] = np.hypot(errors[:-1], values[:-1] * noise[0] / slope)
    spreads = _spreads(tasks, store, root, features, compared)
    found = []
    for number, contrast in enumerate(compared):
        known = root.estimable[layout.own][contrast.terms.places].all() and np.isfinite(values[number])
        for place, part in enumerate(("direct", "indirect", "total") if solved else (None,)):
            k = place * len(compared) + number
            if known:
                found.append(Effect(contrast.name, float(values[k]), float(errors[k]), spreads[number], part))
            else:
                found.append(Effect(contrast.name, alternative=part))
    found.append(Effect(PEERS, float(values[-2]), float(errors[-2]), None, "direct" if solved else None))
    return PeerMarginals(found, (float(values[-1]), float(errors[-1])) if solved else None)


def _spreads(
    tasks: Tasks,
    store: Store,
    root: Root,
    features: Callable[[int], pa.Table],
    compared: list[Slope | Change],
) -> list[float | None]:
    """Each number's standard deviation among the labelled rows."""
    columns = [one.terms.column if isinstance(one, Slope) else None for one in compared]
    moments = tasks.run(
        "effect-spreads", _moments, store.numbers, root.rows, features=features, columns=columns
    )
    return [
        float(np.sqrt(max(squares / weight - (total / weight) ** 2, 0))) if weight else None
        for weight, total, squares in np.sum(moments, axis=0)
    ]


def _moments(
    block: int, rows: GroupedRows, features: Callable[[int], pa.Table], columns: list[str | None]
) -> Array:
    table, found = features(block), np.zeros((len(columns), 3))
    for line, name in zip(found, columns, strict=True):
        if name:
            values = table[name].to_numpy()
            weights, values = rows.weight * ~np.isnan(values), np.nan_to_num(values)
            line[:] = weights.sum(), weights @ values, weights @ values**2
    return found


def _moves(
    block: int, rows: GroupedRows, features: Callable[[int], pa.Table], compared: list[Slope | Change]
) -> list[_Move]:
    labeled = np.flatnonzero(rows.weight)
    table, weights, found = features(block).take(labeled), rows.weight[labeled], []
    for contrast in compared:
        places = contrast.terms.places
        if isinstance(contrast, Change):
            after, before = contrast.ends(table)
            found.append(_Move(places, after - before, before - rows.terms[1:][places][:, labeled], weights))
            continue
        try:
            derivatives, values = contrast.derivatives(table)
        except InputError:  # A transform ends at a value, as a root does at 0.
            derivatives = values = np.full((len(places), len(table)), np.nan)
        blank = np.isnan(values).reshape(-1, len(table)).any(0) if len(table) else np.zeros(0, bool)
        found.append(
            _Move(places, derivatives.astype(np.float32), None, weights * ~blank if blank.any() else weights)
        )
    return found


def _sums(
    rows: GroupedRows,
    moves: list[_Move],
    probability: Array,
    influence: Array | None,
    coefficients: Array,
    layout: PeerLayout,
) -> Array:
    """For each contrast, and last for a push on the log-odds: the weight, and the sums of direct and total effects."""
    labeled = np.flatnonzero(rows.weight)
    own = probability[0, labeled]
    passed = np.zeros(len(own)) if influence is None else influence[0, labeled]
    slope, carried = variance(own), 1 + coefficients[-1] * passed
    log_odds = np.log(np.maximum(own, 1e-300)) - np.log(np.maximum(1 - own, 1e-300))
    found = []
    for places, by, start, weights in moves:
        rise = linear_part(coefficients[layout.own][places], by)
        if start is None:
            direct = slope * rise
        else:
            before = log_odds + linear_part(coefficients[layout.own][places], start)
            direct = LOGISTIC.probability(before + rise) - LOGISTIC.probability(before)
        total = carried * direct
        if layout.contextual:
            total += passed * linear_part(layout.on_means(coefficients)[places], by)
        found.append([weights.sum(), weights @ direct, weights @ total])
    weights = rows.weight[labeled]
    return np.array([*found, [weights.sum(), weights @ slope, weights @ (carried * slope)]])


def _steepness(rows: GroupedRows, probability: Array) -> Array:
    """How each row's part in an average slope moves with its log-odds."""
    return rows.weight * variance(probability) * (1 - 2 * probability)
