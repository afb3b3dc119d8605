"""Fit a nested or a mixed logit, from the optimum of Logit or, with the network, of LLGR."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from msgspec import structs

from sdcm_dask.choice_models.maximum import ROUGHLY_FLAT, Maximum, covariances, jacobian, loss_sums, maximise
from sdcm_dask.choice_models.result import (
    Nodes,
    StructureResponse,
    StructureResult,
    block_nodes,
    network_columns,
    score_situations,
    structure_of,
    with_nodes,
)
from sdcm_dask.choice_models.structure import Structure
from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.fitting.cross_fitting.calibration import cross_fit_training
from sdcm_dask.fitting.cross_fitting.predictor import Predictor
from sdcm_dask.fitting.fixed_effects import refuse_fixed_effects
from sdcm_dask.fitting.forward import Validation
from sdcm_dask.fitting.method import Method
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Judged, Predictions, Training
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData
from sdcm_dask.inference.likelihood import total_weight
from sdcm_dask.inference.sandwich import Sandwich
from sdcm_dask.inference.units import std_errors
from sdcm_dask.kernels.choices.problem import ChoiceProblem
from sdcm_dask.manifest import MODEL_NAMES, ChoiceErrors, Likelihood, NetworkTest, StructureFit
from sdcm_dask.outcomes.choice.coding import ChoiceCoding
from sdcm_dask.outcomes.choice.errors import (
    describe_choices,
    error_kind,
    moves_of,
    reported_errors,
)
from sdcm_dask.outcomes.outcome import Inferred
from sdcm_dask.results.result import Result, term_names
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.tasks import Handle
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.regression import regress
from sdcm_dask.wording import counted, listed, option

Array = np.ndarray

_NETWORK_PRIOR = {"lam": 0.3, "gamma": 0.001, "kappa": 0.5}
_LOGIT_TOL = 1e-6
_MOST_MOVE = 1.0  # In standard errors: how far more draws may move an estimate.


class _Estimate(NamedTuple):
    """`problems` are as the `structure` takes them, and `logit` is Logit's optimum on those."""

    structure: Structure
    problems: list[Handle]
    nodes: list[Handle]
    logit: Maximum
    found: Maximum

    @property
    def response(self) -> StructureResponse:
        return StructureResponse(self.structure, self.found.parameters)

    def predictions(self, training: Training) -> Predictions:
        given = training.tested_rows, self.nodes
        return Predictions.joined(
            training.tasks.run("score-held-out", _predict, *given, response=self.response)
        )


@dataclass(frozen=True, kw_only=True)
class _StructurePredictor(Predictor):
    estimate: _Estimate

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"lam": None, "gamma": None}

    def predictions(self, training: Training) -> Predictions:
        return self.estimate.predictions(training)


class StructureMethod(Method):
    result_type: ClassVar[type[Result]] = StructureResult

    def unoffered(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        return _NETWORK_PRIOR if settings.get("network") else {}

    def check_graph(self, spec: Spec, store: Store) -> None:
        if not isinstance(store.recipe.outcome, ChoiceCoding):
            raise InputError(
                f"{MODEL_NAMES[spec.model]} needs choices among alternatives. Prepare the graph with "
                f"{option('choices')} or {option('alternatives')}."
            )
        if spec.network and not store.edges:
            raise InputError(
                f"{option('network')} needs edges, and this graph has none. Give some, or leave it out."
            )
        refuse_fixed_effects(spec, store)
        structure_of(spec, store.recipe)

    def fit(
        self, spec: Spec, training: Training, earlier: Result | None, checkpoint: PathLike | None
    ) -> Result:
        if earlier:
            raise InputError(
                f"{MODEL_NAMES[spec.model]} always starts from Logit. Leave out {option('warm_start')}."
            )
        result = cast(StructureResult, super().fit(spec, training, None, checkpoint))
        for notice in result.saved_fit.notices:
            warn(notice, InputWarning)
        return result

    def cross_fit(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, validation: Validation | None
    ) -> Predictor:
        tasks, store = training.tasks, training.store
        estimate = _estimate(spec, training, optimum, "Maximising the likelihood")
        found, notices = estimate.found, optimum.notices if optimum.unbounded else ()
        if not found.converged:
            rounds = counted(len(found.history) - 1, "round")
            notices += (f"It stopped after {rounds}. Raise {option('max_rounds')}, or simplify the model.",)
        fitted = optimum._replace(
            objective=found.objective,
            converged=found.converged and not optimum.unbounded,
            history=tuple(found.history),
            notices=notices,
        )
        given = estimate.problems, estimate.nodes
        return _StructurePredictor(
            fitted,
            probabilities=score_situations(tasks, store, estimate.response, estimate.nodes),
            node_columns=tasks.map("chooser-columns", _node_columns, *given, response=estimate.response),
            estimate=estimate,
        )

    def infer(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, predictor: Predictor
    ) -> Inferred:
        estimate, data = cast(_StructurePredictor, predictor).estimate, training.data(spec)
        structure, _, _, logit, found = estimate
        facts = describe_choices(data._replace(intervals=False), optimum)
        notices = structure.doubts(found.parameters, logit.parameters)
        fields: dict[str, Any] = {
            "likelihood": Likelihood(total_weight(data), -found.loss, len(found.parameters))
        }
        if spec.intervals:
            errors, doubts = _errors(data, estimate)
            facts, notices = structs.replace(facts, errors=errors), notices + doubts
            place = len(structure.utilities.reported[0]) - 1
            if spec.network and (error := getattr(errors, errors.kind)[place]):
                z = errors.corrected[place] / error
                fields["network_test"] = NetworkTest(z, NormalDist().cdf(-z), 1)
        saved = StructureFit(found.parameters.tolist(), -logit.loss, len(logit.parameters), notices)
        return Inferred(fields | {"choices": facts, "structure": saved})

    def predict_fold(self, spec: Spec, fold: Training, without_graph: bool = False) -> Judged:
        estimate = _estimate(spec, fold, solve_spec(spec, fold), None)
        return Judged(estimate.predictions(fold), estimate.found.converged)


def _estimate(spec: Spec, training: Training, optimum: Fitted, title: str | None) -> _Estimate:
    tasks, store, (problems, _) = training.tasks, training.store, training.problems(spec)
    structure, start, offsets = (
        structure_of(spec, store.recipe),
        optimum.coefficients[0],
        [None] * len(problems),
    )
    if spec.network:
        left_out = cross_fit_training(spec, training, title and "Cross-fitting").left_out
        sizes = [block.nodes for block in store.blocks]
        offsets = tasks.map("left-out-offsets", _left_out, problems, optimum.blocks, left_out, sizes)
        start = np.append(start, 0)
    nodes = tasks.map("chooser-keys", block_nodes, store.numbers, offsets, store=store)
    problems = tasks.map("add-nodes", with_nodes, problems, nodes)
    solution = regress(tasks, problems, spec.alpha, start, _LOGIT_TOL)
    parameters = solution.coefficients @ structure.utilities.basis
    loss = solution.objective - structure.utilities.ridge(spec.alpha) @ parameters**2 / 2
    logit = Maximum(parameters, float(loss), solution.objective, solution.converged, solution.history)
    with Progress(title) as progress:
        found = maximise(
            tasks, problems, structure, structure.start(parameters), spec.alpha, spec.stop, progress
        )
    return _Estimate(structure, problems, nodes, logit, found)


def _errors(data: FitData, estimate: _Estimate) -> tuple[ChoiceErrors, list[str]]:
    """With warnings if the model is not identified, or has too few draws."""
    structure, parameters, doubts = estimate.structure, estimate.found.parameters, []
    found = covariances(data, estimate.problems, structure, parameters)
    if structure.utilities.network:
        found = _with_mutual_offsets(found, structure.utilities.size - 1)
    slopes, terms = jacobian(structure.estimates, parameters), term_names(structure.rows)
    estimable = found.information.determines(slopes, ROUGHLY_FLAT)
    if not estimable.all():
        doubts.append(
            f"The model is not identified: the likelihood is flat, or has no maximum, in {listed(terms[~estimable])}. "
            "Those have no errors. Leave out a term that follows from others, a nest that holds all alternatives, or "
            "a random coefficient."
        )
    repeated = found.clusters < found.rows and not structure.units_are_choosers
    kind = error_kind(data, repeated or structure.utilities.network)
    errors = reported_errors(
        data, found, kind, structure.rows, structure.estimates(parameters)[None], slopes, estimable
    )
    errors = structs.replace(errors, moves=moves_of(getattr(found, kind)))
    if (finer := structure.refined()) and estimable.all():
        gradient = loss_sums(data.tasks, estimate.problems, finer, parameters)[1]
        step = found.classical @ (gradient + structure.ridge(data.penalty.alpha) * parameters)
        moves = np.abs(slopes @ step) / std_errors(slopes, found.classical)
        if moves.max() > _MOST_MOVE:
            doubts.append(
                f"The draws are too few: four times as many would move {terms[moves.argmax()]!r} by about "
                f"{moves.max():.1f} standard errors. Raise {option('draws')}."
            )
    return errors, doubts


def _with_mutual_offsets(found: Sandwich, place: int) -> Sandwich:
    """Two neighbours' choices each stand in the other's offsets, which doubles the variance of that coefficient."""

    def doubled(covariance: Array) -> Array:
        return covariance + np.outer(covariance[place], covariance[place]) / max(
            covariance[place, place], 1e-300
        )

    return found.with_each(doubled)


def _left_out(problem: ChoiceProblem, fit: BlockFit, left_out: Array, nodes: int) -> Array:
    """Each node's offsets from a fit that did not see its choices."""
    offsets = fit.offsets[0, :nodes].astype(np.float64)
    offsets[problem.rows] = left_out
    return offsets


def _predict(problem: ChoiceProblem, nodes: Nodes, response: StructureResponse) -> tuple[Array, ...]:
    return problem.loss.predictions(response.probabilities(problem, nodes))[:3]


def _node_columns(problem: ChoiceProblem, nodes: Nodes, response: StructureResponse) -> dict[str, Array]:
    structure, offsets = response.structure, nodes[1]
    columns = structure.chooser_columns(problem, response.parameters)
    if offsets is None:
        return columns
    return columns | dict(zip(network_columns(structure.utilities.recipe), offsets.T, strict=True))
