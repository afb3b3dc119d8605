"""A fitted model of peer effects: its tables, its words, and the scores of later tables."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.errors import InputError
from sdcm_dask.graph.store import Store, column
from sdcm_dask.inference.units import Z95, std_errors, with_tests
from sdcm_dask.manifest import PeerFit
from sdcm_dask.outcomes.choice.coding import ChoiceCoding, coding_of
from sdcm_dask.outcomes.outcome import EstimateTable
from sdcm_dask.outcomes.scores import SCORES, table_parts
from sdcm_dask.peers import checks
from sdcm_dask.peers.design import NodeDesign
from sdcm_dask.peers.equilibrium import row_probability
from sdcm_dask.peers.estimation import with_term
from sdcm_dask.peers.layout import NO_PEERS, PeerLayout
from sdcm_dask.peers.panel import Panel
from sdcm_dask.peers.scores import write_node_scores, write_panel_scores
from sdcm_dask.results.result import OneRow, Result, term_names
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.groups import SURE, Groups
from sdcm_dask.wording import counted, listed, option

Array = np.ndarray

_ALIKE_Z = 2.33  # One-sided, at 1%.


class PeerResult(Result):
    page = ("sdcm_dask.peers.result", "page.html")

    @property
    def peers(self) -> PeerFit:
        assert self.manifest.peers is not None
        return self.manifest.peers

    @cached_property
    def layout(self) -> PeerLayout:
        settings = self.manifest.settings
        return PeerLayout(self.recipe.encoding.reported, settings["contextual"], settings["own_lag"])

    @property
    def estimate(self) -> Array:
        return np.array(self.peers.coefficients)

    @property
    def covariance(self) -> Array:
        return np.array(self.peers.covariances[self.peers.errors])

    @property
    def group_effects(self) -> Array:
        return np.append(coding.effects if (coding := self.recipe.encoding.groups) else (), 0)

    @property
    def groups(self) -> Groups:
        """Without their counts, which no later step needs."""
        if (coding := self.recipe.encoding.groups) is None:
            return Groups()
        effects = self.group_effects
        share = np.where(np.abs(effects) == SURE, effects > 0, 0.5)
        return Groups(coding.levels, np.append(np.ones(len(coding.levels)), 0), share)

    def probability(self, tasks: Tasks) -> list[Handle]:
        return tasks.map("read-scores", _score_column, self.score_parts(), name="probability")

    def unseen(self, tasks: Tasks) -> list[Handle]:
        """Each block's mask of the nodes whose labels the fit did not see."""
        return tasks.map("hide-labels", _unlabeled, self.score_parts())

    # Scores

    @property
    def probability_table(self) -> str:
        return SCORES

    def score_parts(self) -> list[str]:
        self.witness.check()
        return self.large_files(self.folder)

    def large_files(self, folder: str) -> list[str]:
        return table_parts(folder, SCORES, self.manifest.blocks)

    def write_scores(self, tasks: Tasks, store: Store, folder: str) -> bool:
        """Of a later store. Returns whether its equilibrium settled."""
        shared: dict[str, Any] = {"layout": self.layout, "coefficients": self.estimate, "folder": folder}
        if self.peers.periods:
            rows = (panel := Panel.load(tasks, store, self.layout, self.groups)).rows()
            found = tasks.map(
                "respond", row_probability, rows, coefficients=self.estimate, effects=self.group_effects
            )
            write_panel_scores(panel, rows, found, **shared)
            return True
        system = NodeDesign.load(tasks, store, self.layout, groups=self.groups).equilibrium()
        state = system.settle(system.at(self.estimate, self.group_effects))
        rows = tasks.map("add-peers", with_term, system.rows, state.peers)
        write_node_scores(tasks, store, rows, state.probability, [None] * len(rows), **shared)
        return state.settled

    def labeler(self, threshold: float) -> Callable[[pd.DataFrame], pd.DataFrame]:
        if not self.peers.periods:
            return super().labeler(threshold)
        return partial(_panel_labels, coding=coding_of(self.recipe), threshold=threshold)

    def check_explains(self) -> None:
        if self.peers.periods:
            raise InputError("A panel's scores have the peers' part in `offset`, and no further explanation.")

    def one_row(self, network: LoadedGraph) -> OneRow:
        raise InputError(
            "A new node moves the whole equilibrium, so PeerEffects has no scorer. Use `predict_proba`."
        )

    # Tables

    @property
    def leads_with_effects(self) -> bool:
        return False

    @property
    def cross_validates(self) -> bool:
        return not self.peers.periods

    def coefficient_scales(self) -> tuple[Array, Array]:
        scale = np.append(0, self.layout.scale[1:])[self._shown]
        return scale, np.ones(len(scale))

    @property
    def _shown(self) -> slice:
        """Fixed effects take the place of the intercept."""
        return slice(1 if self.recipe.encoding.groups else 0, None)

    def errors_in_table(self, robust: bool) -> str:
        kind, clusters = self.peers.errors, self.peers.clusters
        if kind == "clustered" and clusters:
            return self.manifest.clustered_by(clusters)
        return "robust" if robust else kind

    def statistics(self) -> dict[str, float | None]:
        return {"clusters": self.peers.clusters if self.peers.errors == "clustered" else None}

    def coefficients(self) -> pd.DataFrame:
        units, known = self.layout.units, np.where(self.peers.estimable, 1, np.nan)
        errors = {
            kind: std_errors(units, np.array(one)) * known for kind, one in self.peers.covariances.items()
        }
        table = pd.DataFrame({"term": self.peers.terms, "estimate": units @ self.estimate})
        table = with_tests(table.assign(std_error=errors[self.peers.errors]), "estimate")
        table = table.assign(**{f"{kind}_std_error": values for kind, values in errors.items()})
        if self.manifest.not_estimable:
            table["estimable"] = self.peers.estimable
        return table[self._shown].reset_index(drop=True)

    def effects(self) -> pd.DataFrame:
        if self.manifest.effects is None:
            raise InputError(f"This model has no marginal effects. Fit it with {option('intervals', True)}.")
        return super().effects().rename(columns={"alternative": "part"})

    def summary_table(self) -> pd.DataFrame:
        return self.coefficients().set_index("term")

    def estimate_tables(self) -> list[EstimateTable]:
        columns = ["estimate", "std_error", "lower", "upper", "z", "p_value"]
        what = "said yes in the period before" if self.peers.periods else "are expected to say yes"
        reading = f"The term peers is the share of a node's peers who {what}."
        reading += f" The errors are {self.errors_in_table(robust=False)}."
        tables = [
            EstimateTable("Log-odds", self.summary_table()[columns], reading, self.manifest.not_estimable)
        ]
        if self.manifest.effects:
            effects = self.effects()
            effects = effects.set_axis(term_names(effects).array).loc[:, "effect":]
            reading = (
                "The change in a node's probability for one unit of a number, or from the reference level"
            )
            reading += (
                ", within one period. For what follows in later periods, use what_if."
                if self.peers.periods
                else ". Direct is with its peers as they are. Indirect is what that adds through them, over all nodes."
            )
            unknown = list(effects.index[effects["effect"].isna()])
            tables.append(EstimateTable("Average marginal effects", effects, reading, unknown))
        return tables

    # Words

    @property
    def notices(self) -> list[str]:
        fit, found = self.manifest, checks.doubts(self.peers)
        if unknown := [term for term in fit.not_estimable if term != NO_PEERS]:
            found.append(
                f"The coefficient of {listed(unknown)} is not estimable: among the observations the term is constant, "
                "or follows from the other terms or the fixed effects."
            )
        if self.peers.periods and not (self.recipe.options.adoption or self.layout.own_lag):
            found.append(
                "If nodes keep their habits, and befriend those who share them, that looks like influence. To allow "
                f"for a node's own earlier choice, pass {option('own_lag', True)}."
            )
        return [*fit.notices, *found, *fit.audit.notices]

    def peer_facts(self) -> dict[str, str]:
        peers, (beta, lower, upper) = self.peers, checks.peers_estimate(self.peers)
        verdict = (
            "nodes follow their peers" if lower > 0 else "nodes shun their peers' choice" if upper < 0 else ""
        )
        facts = {
            "Peers": f"{beta:.2f} (95% interval {lower:.2f} to {upper:.2f}): "
            + (
                f"{verdict}, if the assumption holds"
                if verdict
                else "the data cannot tell whether peers matter"
            ),
            "Assumes": checks.ASSUMPTION,
        }
        if peers.multiplier:
            value, reach = peers.multiplier[0], Z95 * peers.multiplier[1]
            facts["Multiplier"] = (
                f"{value:.2f} ({value - reach:.2f} to {value + reach:.2f}): "
                "the total effect of a change over its direct one"
            )
        if (z := peers.residual_z) is not None:
            finding = "choose more alike than the model expects, as a hidden trait would make them"
            facts["Residuals"] = (
                f"linked nodes {finding if z > _ALIKE_Z else 'are no more alike than expected'} (z = {z:.1f})"
            )
        facts["Placebo"] = "to test ties that should not matter, run `sdcm placebo` (model.placebo())"
        return facts

    def shown_facts(self, facts: dict[str, str]) -> dict[str, str]:
        fit, peers, options = self.manifest, self.peers, self.recipe.options
        ties = "those whom a node names" if options.directed else "both ends of each edge"
        if peers.periods:
            ties += ", in the period before" if peers.ties_by_period else ", the same in every period"
        own = {
            "Graph": f"{counted(fit.nodes, 'node')}, {counted(fit.edges, 'edge')}, {counted(fit.blocks, 'block')}"
        }
        own["Ties"] = f"{ties}; {peers.without_peers:,} of {counted(fit.labeled, 'observation')} have no peer"
        if peers.periods:
            own["Periods"] = (
                f"{len(peers.periods)}, from {peers.periods[0]} to {peers.periods[-1]}; the first is only a start"
            )
        rest = {name: text for name, text in facts.items() if name not in ("Graph", "Settings", "Converged")}
        return self.peer_facts() | {"Converged": facts["Converged"]} | own | rest

    def own_answers(self) -> dict[str, tuple[str, list[str]]]:
        lead, *details = (f"{name}: {text}." for name, text in self.peer_facts().items())
        return {"peers": (lead, details[:-1])}

    def outcome_facts(self) -> dict[str, str]:
        return {}


def _score_column(path: str, name: str) -> Array:
    return column(read_parquet(path, [name]), name)[None]


def _unlabeled(path: str) -> Array:
    return ~_score_column(path, "labeled")[0]


def _panel_labels(scores: pd.DataFrame, coding: ChoiceCoding, threshold: float) -> pd.DataFrame:
    """The id and the period are the first two columns."""
    scores = scores.dropna(subset="probability")
    chosen = pd.Series(coding.alternatives).take((scores["probability"] >= threshold).to_numpy(int))
    return scores.iloc[:, :2].assign(**{coding.name: chosen.array})
