"""What speaks for or against reading the peers' term as influence: a test of the residuals, and placebos."""

import numpy as np
import pandas as pd

from sdcm_dask.graph.loading.edges import load_edges
from sdcm_dask.graph.loading.halo import exchange
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.units import Z95, with_tests
from sdcm_dask.kernels.sparse import NO_WEIGHTS, BlockEdges
from sdcm_dask.manifest import PeerFit
from sdcm_dask.peers.equilibrium import variance
from sdcm_dask.peers.estimation import Root
from sdcm_dask.peers.panel import Panel, among_known
from sdcm_dask.peers.ties import Peers, Weights, Which
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import GroupedRows

Array = np.ndarray

ASSUMPTION = (
    "linked nodes share no hidden trait that bears on the choice, since such a trait biases the peers' term"
)
UNIQUE_BELOW = 4.0
_WEAK_WIDTH = 3.0  # Of the 95% interval of beta.


def peers_estimate(fit: PeerFit) -> tuple[float, float, float]:
    """Beta, and its 95% interval."""
    beta, reach = fit.coefficients[-1], Z95 * float(np.sqrt(fit.covariances[fit.errors][-1][-1]))
    return beta, beta - reach, beta + reach


def doubts(fit: PeerFit) -> list[str]:
    beta, lower, upper = peers_estimate(fit)
    notes = []
    if upper - lower > _WEAK_WIDTH:
        notes.append(
            f"The peers' term is weakly identified: its interval runs from {lower:.1f} to {upper:.1f}. It rests on "
            "differences between the nodes' peers, so more nodes or features that predict the choice would narrow it."
        )
    if not fit.periods and abs(beta) >= UNIQUE_BELOW:
        notes.append(
            f"The peers' term is {beta:.1f}, and from a size of {UNIQUE_BELOW:g} there may be several equilibria. The "
            "scores are of the one that the fit reached, and a small change may tip a group into another."
        )
    return notes


def residual_z(tasks: Tasks, store: Store, root: Root) -> float | None:
    """Moran's test. In the model, nodes respond to what they expect, so their surprises are independent."""
    vectors = tasks.map("residuals", _residuals, root.rows, root.probability)
    edges = tasks.map("load-edges", load_edges, store.numbers, store=store)
    given = edges, vectors, exchange(tasks, edges, vectors)
    products, spread = np.sum(tasks.run("linked-residuals", _linked, *given, repeats=len(store.kinds) > 1), 0)
    return float(products / np.sqrt(2 * spread)) if spread > 0 else None


def _residuals(rows: GroupedRows, probability: Array) -> Array:
    return np.vstack([rows.outcome - probability, variance(probability)]) * (rows.weight > 0)


def _linked(edges: BlockEdges, vectors: Array, halo: Array, repeats: bool) -> list[float]:
    """Each edge counts once for each of its kinds, whatever its weight."""
    plain = Weights(*(part._replace(weights=NO_WEIGHTS) for part in edges[:2]))
    squared = Weights(*(part.merged_squares() for part in plain)) if repeats else plain
    return [
        float(vectors[k] @ weights.times(vectors[k : k + 1], halo[k : k + 1], 1)[0])
        for k, weights in enumerate((plain, squared))
    ]


def node_placebos(peers: Peers, store: Store, probability: list[Handle]) -> dict[str, list[Handle]]:
    """By name, two terms on the nodes: whether there are no such peers, and their mean probability."""
    tasks = peers.tasks
    vectors = tasks.map("take-choices", _with_ones, probability)
    means = {"two steps away": peers.means(peers.means(vectors))}
    if store.recipe.options.directed:
        means["reversed ties"] = Peers(tasks, store, Which(reverse=True)).means(vectors)
    return {name: tasks.map("placebo-terms", _as_terms, found) for name, found in means.items()}


def panel_placebos(panel: Panel) -> dict[str, list[Handle]]:
    """Likewise on a panel's rows, from the choices of the period before."""
    means: dict[str, list[list[Handle]]] = {}
    for period in panel.later_periods:
        peers, choices = panel.peers(period - 1), panel.choices(period - 1)
        before, now = panel.periods.texts[period - 1 : period + 1] if panel.periods.of_ties else ("", "")
        means.setdefault("two steps away", []).append(peers.means(peers.means(choices)))
        others = {"reversed ties": Which(before, reverse=True)} if panel.store.recipe.options.directed else {}
        others |= {"future peers": Which(now, without=before)} if panel.periods.of_ties else {}
        for name, which in others.items():
            means.setdefault(name, []).append(Peers(panel.tasks, panel.store, which).means(choices))
    return {name: panel.seen(found) for name, found in means.items()}


def placebo_table(found: dict[str, tuple[Root, Array]], place: int) -> pd.DataFrame:
    """From each placebo's fit and covariance, in which its term has this `place`."""
    rows = []
    for name, (root, covariance) in found.items():
        figures = root.coefficients[place], np.sqrt(covariance[place, place])
        rows.append((name, *(figures if root.estimable[place] else (np.nan, np.nan)), root.coefficients[-1]))
    table = with_tests(pd.DataFrame(rows, columns=["placebo", "estimate", "std_error", "peers"]), "estimate")
    return table[[*table.columns.drop("peers"), "peers"]]


def _with_ones(probability: Array) -> Array:
    return np.vstack([np.ones_like(probability), probability])


def _as_terms(means: Array) -> Array:
    return np.vstack(among_known(means))
