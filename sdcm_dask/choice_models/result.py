"""A fitted nested or mixed logit: its tables, and how it is applied to later choices."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import chdtrc

from sdcm_dask.choice_models.mixed import Mixed
from sdcm_dask.choice_models.nested import Nested
from sdcm_dask.choice_models.structure import NETWORK, Structure
from sdcm_dask.errors import InputError
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.warm_start import aligned_scores
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Recipe, Store
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.kernels.threads import in_threads
from sdcm_dask.manifest import MODEL_NAMES, StructureFit
from sdcm_dask.outcomes.choice.coding import coding_of
from sdcm_dask.outcomes.choice.problems import load_situations
from sdcm_dask.outcomes.choice.response import Response
from sdcm_dask.outcomes.outcome import EstimateTable
from sdcm_dask.report.summary import chance
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.block_sums import pieces
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.wording import counted

Array = np.ndarray

Nodes = tuple[Array, Array | None]
"""For each of a block's nodes: the key of its draws and, with the network, its left-out offsets."""


def structure_of(spec: Spec, recipe: Recipe) -> Structure:
    return {"nested": Nested, "mixed": Mixed}[spec.model](spec, recipe)


def network_columns(recipe: Recipe) -> list[str]:
    """Those of the nodes' scores that hold the attribute `network`."""
    return [f"{NETWORK}_{name}" for name in coding_of(recipe).names]


def block_nodes(block: int, offsets: Array | None, store: Store) -> Nodes:
    return random_by_id(block, store, np.uint64(6)), offsets


def with_nodes(problem: ChoiceProblem, nodes: Nodes) -> ChoiceProblem:
    """As a `Structure` takes it."""
    keys, offsets = nodes
    attributes = problem.attributes
    if offsets is not None:
        attributes = np.vstack([attributes, offsets[None, problem.rows]], dtype=attributes.dtype)
    return problem.regression()._replace(attributes=attributes, of_nodes=keys)


@dataclass(frozen=True)
class StructureResponse:
    structure: Structure
    parameters: Array

    def of_block(self, store: Store, block: int, scores: str) -> Nodes:
        if not self.structure.utilities.network:
            return block_nodes(block, None, store)
        table = read_parquet(scores, network_columns(store.recipe))
        return block_nodes(block, np.column_stack([one.to_numpy() for one in table.columns]), store)

    def respond(
        self, problem: ChoiceProblem, nodes: object, money: int | None = None, move: Array | None = None
    ) -> tuple[Array, Array]:
        assert isinstance(nodes, tuple)
        parameters = self.parameters if move is None else self.parameters + move
        return self.structure.respond(with_nodes(problem, nodes), parameters, money)

    def check_money(self, place: int) -> None:
        self.structure.check_money(place)

    def probabilities(self, problem: ChoiceProblem, nodes: Nodes, threads: int = 1) -> Array:
        parts = (
            cast(ChoiceProblem, piece)
            for _, piece in pieces(problem, len(self.parameters) + self.structure.work)
        )
        found = in_threads([partial(self.respond, piece, nodes) for piece in parts], threads)
        return np.vstack([np.empty((0, problem.alternatives)), *(one for one, _ in found)])


def score_situations(
    tasks: Tasks, store: Store, response: StructureResponse, nodes: list[Handle]
) -> list[Handle]:
    """The probabilities of all of each block's situations."""
    shared = {"store": store, "response": response, "threads": tasks.threads_each(len(nodes))}
    return tasks.map("score-situations", _probabilities, store.numbers, nodes, **shared)


def _probabilities(
    block: int, nodes: Nodes, store: Store, response: StructureResponse, threads: int
) -> Array:
    return response.probabilities(load_situations(block, store, observed=False).problem, nodes, threads)


class StructureResult(Result):
    @property
    def saved_fit(self) -> StructureFit:
        assert self.manifest.structure is not None
        return self.manifest.structure

    @cached_property
    def structure(self) -> Structure:
        return structure_of(Spec.of(self.manifest.model, self.manifest.settings), self.recipe)

    def response(self) -> Response:
        return StructureResponse(self.structure, np.array(self.saved_fit.parameters))

    @property
    def notices(self) -> list[str]:
        return list(dict.fromkeys([*self.saved_fit.notices, *super().notices]))

    def coefficients(self) -> pd.DataFrame:
        table = self.structure.rows.assign(
            estimate=self.structure.estimates(np.array(self.saved_fit.parameters))
        )
        return self.outcome.with_errors(table, self.manifest)

    def coefficient_scales(self) -> tuple[Array, Array]:
        """Only the terms of Logit are ranked and drawn."""
        scales, spreads = (
            np.pad(one, (0, len(self.structure.rows) - len(one))) for one in super().coefficient_scales()
        )
        return scales, spreads

    def attribute_coefficients(self, denominator: int) -> tuple[Array, list[Array] | None]:
        """In willingness-to-pay space the others are over minus the price's already."""
        sizes, covariances = super().attribute_coefficients(denominator)
        if getattr(self.structure, "price", None):
            self.structure.check_money(denominator)
            others = np.arange(sizes.shape[1]) != denominator
            return np.where(others, sizes, -1.0), covariances and [
                one * np.outer(others, others) for one in covariances
            ]
        return sizes, covariances

    def estimate_tables(self) -> list[EstimateTable]:
        *others, last = super().estimate_tables()
        return [*others, last._replace(reading=f"{last.reading} {self.structure.reading}")]

    def outcome_facts(self) -> dict[str, str]:
        table, saved, fit = self.coefficients().set_index("term"), self.saved_fit, self.manifest
        facts = self.structure.facts(table)
        assert fit.likelihood and fit.likelihood.value is not None
        if freedom := len(saved.parameters) - saved.logit_parameters:
            statistic = max(2 * (fit.likelihood.value - saved.logit_log_likelihood), 0)
            facts["Against Logit"] = (
                f"likelihood ratio {statistic:,.2f} for {counted(freedom, 'more parameter')}, "
                f"{chance(chdtrc(freedom, statistic))}; Logit has the log-likelihood {saved.logit_log_likelihood:,.2f}"
            )
        return facts | super().outcome_facts()

    def check_explains(self) -> None:
        raise InputError(
            f"The probabilities of {MODEL_NAMES[self.manifest.model]} are no sum of parts. See its `coefficients_` and "
            "`elasticities()`, or explain a Logit or LLGR."
        )

    def known_fit(self, tasks: Tasks, store: Store, scores: list[Handle], scratch: str) -> list[Handle]:
        if not self.structure.utilities.network:
            return scores
        return aligned_scores(
            tasks, store, self, [*self.fit_columns, *network_columns(self.recipe)], f"{scratch}/own"
        )[0]

    def rescored(
        self, tasks: Tasks, store: Store, known: list[Handle], extended: Fitted
    ) -> tuple[Fitted, list[Handle] | None]:
        offsets: list[Handle] = [None] * len(known)
        if self.structure.utilities.network:
            offsets = tasks.map("left-out-offsets", _offsets, known, extended.blocks, recipe=self.recipe)
        nodes = tasks.map("chooser-keys", block_nodes, store.numbers, offsets, store=store)
        response = StructureResponse(self.structure, np.array(self.saved_fit.parameters))
        return extended, score_situations(tasks, store, response, nodes)


def _offsets(table: pa.Table, extended: BlockFit, recipe: Recipe) -> Array:
    """A known node keeps its left-out offsets."""
    saved = np.column_stack([table[name].to_numpy() for name in network_columns(recipe)])
    return np.where(np.isnan(saved), extended.offsets[0, : len(saved)], saved)
