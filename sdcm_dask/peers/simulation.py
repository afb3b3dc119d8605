"""What follows in a panel when some nodes change: simulate its periods forward, with the change and without.

Both runs take the same random numbers, which depend on a node's id alone. The errors come from the same recursion on
probabilities in place of draws, which is smooth in the coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdcm_dask.files.parse.ids import read_only
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.group_sums import sums_by_group
from sdcm_dask.kernels.ids import mix_words
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.splitmix import STEP
from sdcm_dask.peers.changes import Intervention
from sdcm_dask.peers.equilibrium import row_probability, variance
from sdcm_dask.peers.layout import PeerLayout
from sdcm_dask.peers.panel import Panel, PanelBlock, Periods, among_known, panel_table
from sdcm_dask.peers.result import PeerResult
from sdcm_dask.peers.uncertainty import delta_errors
from sdcm_dask.peers.what_if import Consequences, own_spillover_total
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import GroupedRows, linear_part

Array = np.ndarray

_DRAWS = (7, 1000)
_CELLS = 1_000_000  # Nodes times draws.


class _Choices(NamedTuple):
    """A block's nodes in one period. `vectors` has whether each takes part, and then its choice in each run."""

    vectors: Array
    expected: Array


@dataclass(frozen=True)
class _World:
    """The `steady` rows of a panel, and the `choice` that the `chosen` nodes are held at from the period `start` on."""

    panel: Panel
    steady: list[Handle]
    chosen: list[Handle]
    choice: float | None
    start: int

    def run(
        self, coefficients: Array, effects: Array, keys: Sequence[Handle] | None, draws: int
    ) -> list[list[Handle]]:
        """For each period from the start on, each block's expected choices. Without `keys`, nothing is drawn."""
        panel, tasks = self.panel, self.panel.tasks
        first = max(self.start - 1, 0)
        shared = {"layout": panel.layout, "coefficients": coefficients, "effects": effects}
        shared["adoption"] = panel.store.recipe.options.adoption
        held = {"choice": self.choice if self.start == 0 else None, "draws": draws}
        now, path = tasks.map("start-runs", _observed, panel.choices(first), self.chosen, **held), []
        for period in range(first + 1, len(panel.periods.texts)):
            seen = panel.peers(period - 1).means(tasks.map("take-choices", _vectors, now))
            given = panel.blocks, self.steady, now, seen, self.chosen, keys or [None] * len(now)
            now = tasks.map("next-period", _next, *given, period=period, choice=self.choice, **shared)
            path.append(tasks.map("take-choices", _expected, now))
        return path


def simulate(
    tasks: Tasks,
    store: Store,
    result: PeerResult,
    chosen: list[Handle],
    change: Intervention,
    start: int,
    intervals: bool,
) -> Consequences:
    """The changes are those of each period after the first, from the period `start` on."""
    panel = Panel.load(tasks, store, result.layout, result.groups)
    shared = {
        "store": store,
        "periods": panel.periods,
        "change": change,
        "layout": result.layout,
        "start": start,
    }
    changed = replace(
        panel, blocks=tasks.map("change-rows", _changed, store.numbers, panel.blocks, chosen, **shared)
    )
    worlds = [
        _World(one, one.steady_rows(), chosen, choice, start)
        for one, choice in ((panel, None), (changed, change.choice))
    ]

    def gains(paths: list[list[list[Handle]]]) -> Array:
        by_period = (
            tasks.run("sum-changes", own_spillover_total, chosen, *both) for both in zip(*paths, strict=True)
        )
        return np.vstack([np.sum(blocks, axis=0) for blocks in by_period])

    keys = tasks.map("random-keys", random_by_id, store.numbers, store=store, salt=STEP)
    draws = int(np.clip(_CELLS // store.nodes, *_DRAWS))
    paths = [world.run(result.estimate, result.group_effects, keys, draws) for world in worlds]
    errors = None
    if intervals:
        means, deviations = _groups_follow(panel, result)

        def at(point: Array) -> Array:
            coefficients, shift = point[:-1], point[-1] * deviations
            effects = result.group_effects - means @ (coefficients - result.estimate) + shift
            return gains([world.run(coefficients, effects, None, 1) for world in worlds])

        covariance = np.pad(result.covariance, (0, 1))
        covariance[-1, -1] = deviations.any()
        errors = delta_errors(at, np.append(result.estimate, 0), covariance)[1]
    return Consequences(gains(paths), errors, paths[0][-1], paths[1][-1])


def _groups_follow(panel: Panel, result: PeerResult) -> tuple[Array, Array]:
    """How the groups' effects move with the coefficients, and the error of their common level."""
    shared = {"coefficients": result.estimate, "effects": result.group_effects}
    sums = np.sum(panel.tasks.run("group-means", _group_sums, panel.rows(), **shared), axis=0)
    free = panel.groups.free & (sums[:, 0] > 0)
    means = np.divide(sums, sums[:, :1], out=np.zeros(sums.shape), where=free[:, None])
    return means, free / np.sqrt(sums[:, 0].sum())


def _group_sums(rows: GroupedRows, coefficients: Array, effects: Array) -> Array:
    curvature = rows.weight * variance(row_probability(rows, coefficients, effects)[0])
    return sums_by_group(rows.group, len(effects), curvature, rows.terms)


def _changed(
    block: int,
    panel: PanelBlock,
    chosen: Array,
    store: Store,
    periods: Periods,
    change: Intervention,
    layout: PeerLayout,
    start: int,
) -> PanelBlock:
    rows = chosen[panel.node] & (panel.period >= start)
    return panel._replace(own=change.applied(panel.own, panel_table(block, store, periods)[0], rows, layout))


def _observed(choices: Array, chosen: Array, choice: float | None, draws: int) -> _Choices:
    known, yes = choices if choice is None else np.where(chosen, np.array([[1], [choice]]), choices)
    return _Choices(np.vstack([known, np.tile(yes, (draws, 1))]), yes[None])


def _vectors(choices: _Choices) -> Array:
    return choices.vectors


def _expected(choices: _Choices) -> Array:
    return choices.expected


def _next(
    panel: PanelBlock,
    steady: GroupedRows,
    before: _Choices,
    seen: Array,
    chosen: Array,
    keys: Array | None,
    period: int,
    choice: float | None,
    layout: PeerLayout,
    coefficients: Array,
    effects: Array,
    adoption: bool,
) -> _Choices:
    rows = panel.of_period(period)
    node = panel.node[rows]
    (no_peers, peers), earlier = among_known(seen[:, node]), before.vectors[1:, node]
    log_odds = (
        linear_part(coefficients[: layout.no_peers], steady.terms[:, rows]) + effects[steady.group[rows]]
    )
    log_odds = log_odds + coefficients[layout.no_peers] * no_peers + coefficients[-1] * peers
    if_no = LOGISTIC.probability(log_odds)
    if_yes = 1 if adoption else LOGISTIC.probability(log_odds + coefficients[-2]) if layout.own_lag else if_no
    probability = if_no + earlier * (if_yes - if_no)
    # With adoption, a node without a row stays as it was. Otherwise its choice is unknown.
    vectors = before.vectors.copy() if adoption else np.zeros(before.vectors.shape)
    expected = vectors[1:].mean(0)
    vectors[0, node], expected[node] = 1, probability.mean(0)
    vectors[1:, node] = (
        probability if keys is None else _uniform(keys[node], period, len(earlier)) < probability
    )
    if choice is not None:
        vectors[0, chosen], vectors[1:, chosen], expected[chosen] = 1, choice, choice
    return _Choices(vectors, expected[None])


def _uniform(keys: Array, period: int, draws: int) -> Array:
    """Draws by nodes."""
    counters = (np.arange(draws, dtype=np.uint64) + np.uint64(period << 32)) * STEP
    words = mix_words(read_only((keys + counters[:, None]).ravel()))
    return (words >> np.uint64(11)).reshape(draws, len(keys)) / 2.0**53
