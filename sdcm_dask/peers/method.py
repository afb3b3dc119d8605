"""How `PeerEffects` is fitted: to an equilibrium if each node has one label, and else to a panel's lagged choices."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from msgspec import structs

from sdcm_dask.errors import ConvergenceWarning, InputError, InputWarning, warn
from sdcm_dask.files.column_names import CLUSTER, GROUP
from sdcm_dask.findings import Audit
from sdcm_dask.fitting.fixed_effects import unknown_group_notices, with_coding
from sdcm_dask.fitting.method import Method
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Judged, Training
from sdcm_dask.fitting.write import fit_facts
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.effects import ENOUGH_CLUSTERS
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.manifest import Effects, Likelihood, Manifest, PeerFit, Spread
from sdcm_dask.outcomes.choice.coding import coding_of
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.peers import checks
from sdcm_dask.peers.design import NodeDesign, text_column
from sdcm_dask.peers.effects import marginal_effects
from sdcm_dask.peers.equilibrium import Equilibrium, State
from sdcm_dask.peers.estimation import (
    Root,
    covariances,
    fit_equilibrium,
    fit_given_peers,
    require_peers,
    with_term,
)
from sdcm_dask.peers.layout import PeerLayout
from sdcm_dask.peers.panel import Panel, Periods, panel_table
from sdcm_dask.peers.result import PeerResult
from sdcm_dask.peers.scores import write_node_scores, write_panel_scores
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.groups import GroupedRows, Groups
from sdcm_dask.terms.codings import GroupCoding
from sdcm_dask.wording import option

Array = np.ndarray


class _Fitted(NamedTuple):
    """What both kinds of graph give. `fields` are of the `PeerFit`."""

    root: Root
    groups: Groups
    clusters: list[Handle] | None
    features: Any
    solved: tuple[Equilibrium, State] | None
    fields: dict[str, Any]
    notices: list[str]


class PeerMethod(Method):
    result_type = PeerResult
    fixed_settings: ClassVar[dict[str, Any]] = {"alpha": 0.0}

    def check_graph(self, spec: Spec, store: Store) -> None:
        recipe, options = store.recipe, store.recipe.options
        if not (options.period and coding_of(recipe).yes_no):
            yes_or_no(recipe, "PeerEffects")
        if problem := _unsuited(spec, store):
            raise InputError(f"PeerEffects {problem}")

    def fit(
        self, spec: Spec, training: Training, earlier: Result | None, checkpoint: PathLike | None
    ) -> Result:
        if earlier:
            raise InputError(
                f"PeerEffects always starts from a plain logit. Leave out {option('warm_start')}."
            )
        tasks, store = training.tasks, training.store
        layout, owner = _layout(spec, store), Scratch(tasks, store.path)
        with Progress("Fitting PeerEffects") as progress:
            fit_rows = _fit_panel if store.recipe.options.period else _fit_nodes
            fitted = fit_rows(spec, training, layout, owner.path, progress)
            progress.step("finding the errors")
            manifest = _described(spec, training, layout, fitted)
        result = PeerResult(owner.path, manifest, training.graph, owner)
        for notice in [*manifest.audit.notices[len(store.audit.notices) :], *checks.doubts(result.peers)]:
            warn(notice, InputWarning)
        if not manifest.converged:
            warn(f"PeerEffects did not converge. {manifest.notices[0]}", ConvergenceWarning)
        return result

    def predict_fold(self, spec: Spec, fold: Training, without_graph: bool = False) -> Judged:
        _refuse_hiding(fold)
        design = NodeDesign.load(fold.tasks, fold.store, _layout(spec, fold.store), fold.hidden)
        root, _ = fit_equilibrium(design.equilibrium(), spec.stop, Progress(None))
        return Judged(
            fold.predictions_among(fold.tasks.map("take-scores", np.ravel, root.probability)), root.converged
        )


def placebos(spec: Spec, result: PeerResult, training: Training) -> pd.DataFrame:
    """Fit again with each placebo's two terms, which stand just before the peers' own."""
    tasks, store, found = training.tasks, training.store, {}
    clusters: list[Handle] | None
    if store.recipe.options.period:
        panel = Panel.load(tasks, store, result.layout)
        rows, clusters, terms = panel.rows(), panel.clusters(), checks.panel_placebos(panel)
        roots = {
            name: fit_given_peers(
                tasks, tasks.map("placebo-terms", _before_last, rows, more), panel.groups, spec.stop
            )
            for name, more in terms.items()
        }
    else:
        design = NodeDesign.load(tasks, store, result.layout, result.unseen(tasks))
        system, roots = design.equilibrium(), {}
        clusters = text_column(tasks, store, CLUSTER) if store.recipe.options.cluster else None
        for name, more in checks.node_placebos(design.peers, store, result.probability(tasks)).items():
            wider = replace(system, rows=tasks.map("placebo-terms", with_term, system.rows, more))
            roots[name] = fit_equilibrium(wider, spec.stop, Progress(None))[0]
    for name, root in roots.items():
        found[name] = root, covariances(tasks, store, root, clusters)[0][result.peers.errors]
        if not root.converged:
            warn(f"The fit with the placebo {name!r} did not converge.", ConvergenceWarning)
    return checks.placebo_table(found, -2)


def _unsuited(spec: Spec, store: Store) -> str | None:
    """Why the model cannot be fitted to this graph, if it cannot."""
    recipe, options = store.recipe, store.recipe.options
    if recipe.timing:
        return f"does not take times. For a row for each node and period, use {option('period')}."
    if recipe.links:
        return "needs edges between the nodes. Turn shared values into edges with `link_accounts`."
    if recipe.neighbor_hops:
        return (
            f"has the peers' features with {option('contextual', True)}. Leave out {option('neighbor_hops')}."
        )
    if not store.edges:
        return "needs edges, and this graph has none."
    if spec.own_lag and (options.adoption or not options.period):
        return f"takes {option('own_lag')} only in a panel without {option('adoption')}. Leave it out."
    if spec.errors == "clustered" and not (options.cluster or options.period):
        return f"needs the column of groups for clustered errors. Name it in {option('cluster')}."
    return None


def _layout(spec: Spec, store: Store) -> PeerLayout:
    return PeerLayout(store.recipe.encoding, spec.contextual, spec.own_lag)


def _refuse_hiding(training: Training) -> None:
    if training.hidden and training.store.recipe.options.period:
        raise InputError(
            "In a panel a node's choices are its peers' terms, so PeerEffects cannot hide them or cross-validate. "
            "To judge it, fit the earlier periods, and score the whole table."
        )


def _fit_nodes(
    spec: Spec, training: Training, layout: PeerLayout, folder: str, progress: Progress
) -> _Fitted:
    tasks, store = training.tasks, training.store
    design = NodeDesign.load(tasks, store, layout, training.hidden)
    root, state = fit_equilibrium(system := design.equilibrium(), spec.stop, progress)
    shared = {"layout": layout, "coefficients": root.coefficients, "folder": folder}
    write_node_scores(tasks, store, root.rows, root.probability, training.masks, **shared)
    clusters = text_column(tasks, store, CLUSTER) if store.recipe.options.cluster else None
    fields = {"residual_z": checks.residual_z(tasks, store, root)}
    return _Fitted(
        root, design.groups, clusters, partial(store.read, "features"), (system, state), fields, []
    )


def _fit_panel(
    spec: Spec, training: Training, layout: PeerLayout, folder: str, progress: Progress
) -> _Fitted:
    _refuse_hiding(training)
    progress.step("finding the peers' earlier choices")
    panel = Panel.load(training.tasks, training.store, layout)
    root = fit_given_peers(panel.tasks, panel.rows(), panel.groups, spec.stop)
    require_peers(root.estimable)
    write_panel_scores(
        panel, root.rows, root.probability, layout=layout, coefficients=root.coefficients, folder=folder
    )
    features = partial(_panel_features, store=panel.store, periods=panel.periods)
    fields = {"periods": panel.periods.texts, "ties_by_period": bool(panel.periods.of_ties)}
    return _Fitted(root, panel.groups, panel.clusters(), features, None, fields, panel.periods.notices())


def _described(spec: Spec, training: Training, layout: PeerLayout, fitted: _Fitted) -> Manifest:
    tasks, store, root, options = training.tasks, training.store, fitted.root, training.store.recipe.options
    found, clusters = covariances(tasks, store, root, fitted.clusters)
    kind = spec.errors or ("clustered" if clusters else "robust")
    sums = tasks.run("count-labels", _counts, root.rows, root.probability, place=layout.no_peers)
    labeled, weight, without_peers, expected = np.sum(sums, axis=0).tolist()
    peers = PeerFit(
        layout.terms,
        root.coefficients.tolist(),
        root.estimable.tolist(),
        {name: covariance.tolist() for name, covariance in found.items()},
        kind,
        clusters,
        int(without_peers),
        **fitted.fields,
    )
    effects, notices = None, [*fitted.notices, *fitted.groups.notices(options.fixed_effects)]
    if options.cluster and clusters and clusters < ENOUGH_CLUSTERS:
        notices.append(f"With only {clusters} clusters, clustered errors are too small on average.")
    if spec.intervals:
        marginals = marginal_effects(tasks, store, layout, root, found[kind], fitted.features, fitted.solved)
        effects = Effects(marginals.rows, clusters if kind == "clustered" else None, [], kind)
        peers = structs.replace(peers, multiplier=marginals.multiplier)
    standardized, described = root.coefficients[: layout.own.stop].tolist(), replace(training)
    if fitted.groups.levels:
        coding = GroupCoding(GROUP, False, fitted.groups.levels, tuple(root.effects[:-1].tolist()))
        described.store = with_coding(store, coding, [])
        notices += unknown_group_notices(tasks, described.store)
        standardized.append(1 / coding.STRETCH)
    stopped = f"It stopped after {len(root.history) - 1} rounds, with the peers' term at {root.coefficients[-1]:.1f}."
    held = (
        training.predictions_among(tasks.map("take-scores", np.ravel, root.probability))
        if training.tested
        else None
    )
    return Manifest(
        **fit_facts(spec, described),
        objective=(loss := root.history[-1]["objective"]),
        converged=root.converged,
        rounds=len(root.history) - 1,
        labeled=int(labeled),
        mean_probability=expected / weight,
        spread=Spread(0.0, 0.0, np.ones(len(standardized) - 1).tolist()),
        lam=None,
        gamma=None,
        chosen={},
        notices=[]
        if root.converged
        else [f"{stopped} The data may not identify it; or raise {option('max_rounds')}."],
        held_out={"nodes": len(held.outcome), **LOGISTIC.metrics(*held)}
        if held and len(held.outcome)
        else None,
        shares=[1.0],
        standardized=[standardized],
        intervals=None,
        selection=[],
        audit=store.audit + Audit(notices=notices),
        history=root.history,
        effects=effects,
        likelihood=Likelihood(weight, -loss, int(root.estimable.sum() + fitted.groups.free.sum())),
        peers=peers,
    )


def _panel_features(block: int, store: Store, periods: Periods) -> pa.Table:
    return panel_table(block, store, periods)[0]


def _counts(rows: GroupedRows, probability: Array, place: int) -> list[float]:
    labeled = rows.weight > 0
    return [labeled.sum(), rows.weight.sum(), rows.terms[place, labeled].sum(), rows.weight @ probability[0]]


def _before_last(rows: GroupedRows, more: Array) -> GroupedRows:
    return rows._replace(terms=np.vstack([rows.terms[:-1], more, rows.terms[-1:]], dtype=np.float32))
