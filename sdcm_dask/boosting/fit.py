"""Fit `Boosted` on top of a tuned LLGR: cross-fit the graph's columns, grow the trees, and blend."""

from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from msgspec import structs

from sdcm_dask.boosting.ensemble import LINEAR, Blend, Ensemble, fit_blend
from sdcm_dask.boosting.predicting import (
    Columns,
    Predicted,
    kind_pulls,
    make_columns,
    offsets_as_fit,
    predict,
    sample_contributions,
    with_left_out,
)
from sdcm_dask.boosting.result import TreeResult
from sdcm_dask.boosting.saved import write_trees
from sdcm_dask.boosting.training import (
    TrainedTrees,
    choose_rows,
    clear_gain,
    fold_pairs,
    known_labels,
    pair_columns,
    train,
    training_rows,
)
from sdcm_dask.boosting.trees import lightgbm
from sdcm_dask.columns.batch import ColumnMaker
from sdcm_dask.columns.layout import ColumnLayout, plan_columns
from sdcm_dask.fitting.base_rate import shifted_probability
from sdcm_dask.fitting.cross_fitting.calibration import Calibration, Calibrator, calibrated
from sdcm_dask.fitting.cross_fitting.folded import cross_fit, fold_problems, fold_stop, with_young_folds
from sdcm_dask.fitting.cross_fitting.predictor import Predictor, judge_cross_fit
from sdcm_dask.fitting.fixed_effects import refuse_fixed_effects
from sdcm_dask.fitting.forward import Validation, recalibration
from sdcm_dask.fitting.method import Method
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Judged, Predictions, Training
from sdcm_dask.fitting.tuning.settings import tune
from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.manifest import Boosting, Importance, NetworkTest
from sdcm_dask.outcomes.outcome import Inferred, Outcome, outcome_of
from sdcm_dask.results.result import Result
from sdcm_dask.results.trees import FEATURE_TREES, FOLDS, GRAPH_TREES
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import Fitted

Array = np.ndarray

_LOGIT_TOL = 1e-3


class BoostedFit(NamedTuple):
    """`fitted` is the calibrated LLGR, and `held_out` its log-odds for each block's labels."""

    ensemble: Ensemble
    columns: Columns
    logits: Array
    trained: TrainedTrees
    fitted: Fitted
    calibrator: Calibrator
    calibration: Calibration
    held_out: list[Handle]


def boost(spec: Spec, training: Training, optimum: Fitted, title: str | None = None) -> BoostedFit:
    """`spec` has the tuned penalties, and `optimum` is LLGR's at them."""
    tasks, store = training.tasks, training.store
    with Progress(title, total=4, every_step=True) as progress:
        progress.step("cross-fitting LLGR")
        folded = with_young_folds(spec, training, fold_problems(spec, training, FOLDS, draw=1))
        problems = folded.problems
        pairs = fold_pairs(folded.count)
        cross = cross_fit(spec, folded)
        calibrator = Calibrator(folded, cross.left_out, spec.alpha).shrunk()
        calibration, plain = calibrator.fit(), calibrator.without_offsets()
        logit = plain.fit(calibration)
        linear = calibrator.held_out(calibration), plain.held_out(logit)

        def logit_without(*hidden: int) -> Array:
            return plain.fit(logit, hidden, _LOGIT_TOL).coefficients

        progress.step("making the graph's columns")
        usual = folded.family.usual_tally(training.problems(spec)[1])
        layout = ColumnLayout(store.recipe, plan_columns(store, logit.coefficients, usual))
        family = training.outcome.latent_model(calibration.coefficients)[1]
        maker = ColumnMaker(tasks, store, layout)
        logits = [logit.coefficients, *map(logit_without, range(folded.count))]
        known = tasks.map("known-labels", known_labels, folded.seen.problems, folded.seen.folds, maker.nodes)
        offsets = tasks.map(
            "left-out-offsets",
            with_left_out,
            folded.seen.problems,
            optimum.point(tasks).offsets or [],
            cross.of_seen,
        )
        columns = make_columns(maker, known, np.array(logits), offsets)

        progress.step("hiding pairs of folds")
        chosen = choose_rows(tasks, store, layout, problems, folded.folds, folded.count, spec.seed, family)
        nested, converged = [], cross.converged
        for pair, solution in zip(
            pairs, folded.fits(spec.penalty, fold_stop(spec), hidden=pairs), strict=True
        ):
            found = maker.from_labels(known, logit_without(*pair), pair)
            nested.append(tasks.map("pair-columns", pair_columns, chosen, found, solution.offsets, pair=pair))
            converged = converged and solution.converged
        del maker, found, solution

        progress.step("growing trees")
        given = chosen, columns.by_block(), _by_block(nested), _by_block(linear)
        rows = tasks.map(
            "training-rows",
            training_rows,
            store.numbers,
            *given,
            store=store,
            layout=layout,
            folds=folded.count,
        )
        trained = tasks.run_one(
            "grow-trees", train, rows, layout, family, calibration.slope, spec.seed, tasks.threads_each(1)
        )
    blend = fit_blend(_held_out_members(trained), trained.labels)
    texts = {name: grown.texts for name, grown in trained.members.items() if name in blend.weights}
    ensemble = Ensemble(layout, blend, calibration.coefficients, calibration.slope, texts)
    fitted = calibrated(optimum, replace(cross, converged=converged), calibration)
    return BoostedFit(
        ensemble, columns, np.array(logits), trained, fitted, calibrator, calibration, linear[0]
    )


@dataclass(frozen=True, kw_only=True)
class _TreePredictor(Predictor):
    boosting: Boosting
    test: NetworkTest

    def fields(self) -> dict[str, Any]:
        return super().fields() | {"boosting": self.boosting, "lam": None, "gamma": None}

    def shifted(self, tasks: Tasks, shift: float) -> Self:
        probabilities = tasks.map("shift-scores", shifted_probability, self.probabilities or [], shift=shift)
        boosting = structs.replace(self.boosting, intercept=self.boosting.intercept + shift)
        return replace(self, probabilities=probabilities, boosting=boosting)


class TreeMethod(Method):
    result_type: ClassVar[type[Result]] = TreeResult
    fixed_settings: ClassVar = {
        "lam": "auto",
        "gamma": 0.001,
        "kappa": 0.5,
        "alpha": 0.05,
        "intervals": False,
    }

    def check(self, outcome: type[Outcome]) -> None:
        lightgbm()

    def cross_fit(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, validation: Validation | None
    ) -> Predictor:
        return _fit_trees(tuned, training, optimum, validation)

    def infer(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, predictor: Predictor
    ) -> Inferred:
        facts = training.outcome.infer(training.data(tuned), optimum).fields | {"likelihood": None}
        return Inferred(facts | {"network_test": cast(_TreePredictor, predictor).test})

    def check_graph(self, spec: Spec, store: Store) -> None:
        outcome_of(store.recipe).check_trees()
        refuse_fixed_effects(spec, store)

    def predict_fold(self, spec: Spec, fold: Training, without_graph: bool = False) -> Judged:
        spec = spec.changed(**tune(spec, fold, shown=False).chosen)
        found = boost(spec, fold, solve_spec(spec, fold))

        def tested(ensemble: Ensemble) -> Predictions:
            predicted = predict(fold.tasks, fold.store, ensemble, found.columns, fold.tested)
            return fold.predictions_among(
                fold.tasks.extract("take-scores", attrgetter("probability"), predicted)
            )

        alone = tested(_without_graph(found)).probability if without_graph else None
        return Judged(tested(found.ensemble), found.fitted.converged, alone)


def _without_graph(found: BoostedFit) -> Ensemble:
    """A logit and the trees on the features."""
    trained = found.trained
    blend = fit_blend(_members_without_graph(trained), trained.labels)
    texts = {name: grown.texts for name, grown in trained.members.items() if name in blend.weights}
    return Ensemble(found.ensemble.layout, blend, found.logits[0], 0.0, texts)


def _fit_trees(
    spec: Spec, training: Training, optimum: Fitted, validation: Validation | None
) -> _TreePredictor:
    """Fit the trees, write them to a temporary folder, and score every node."""
    tasks, store = training.tasks, training.store
    found = boost(spec, training, optimum, "Fitting the trees")
    ensemble, columns, trained = found.ensemble, found.columns, found.trained
    folds_blend = ensemble.blend
    if validation:
        ensemble.blend = folds_blend.rescaled(*recalibration(validation.predictions))
    with Progress("Scoring"):
        predicted = predict(tasks, store, ensemble, columns)
        problems = found.calibrator.folded.problems
        held_out = tasks.map(
            "held-out-log-odds",
            _held_out,
            problems,
            predicted,
            found.held_out,
            store=store,
            blend=ensemble.blend,
            family=ensemble.family,
        )
        left_out, quality = judge_cross_fit(found.calibrator, found.calibration, held_out)
    owner = Scratch(tasks, store.path)
    test, without_graph = _worth_of_graph(trained, folds_blend)
    offsets = optimum.point(tasks).offsets or []
    pulls = kind_pulls(tasks, store, problems, offsets, spec.penalty.lam)
    boosting = Boosting(
        plan=ensemble.layout.plan,
        logits=found.logits.tolist(),
        intercept=ensemble.blend.intercept,
        weights=ensemble.blend.weights,
        trees={name: trained.members[name].trees for name in ensemble.texts},
        digests=write_trees(tasks, store, ensemble, columns, offsets, pulls, owner.path),
        labels=len(trained.labels.outcome),
        unused=trained.unused if GRAPH_TREES in ensemble.texts else list(ensemble.layout.plan.kinds),
        without_graph=without_graph,
        **_importance(ensemble.layout, sample_contributions(tasks, store, ensemble, columns, pulls)),
    )
    blocks = tasks.map(
        "take-offsets", offsets_as_fit, columns.batches[-1], slope=ensemble.slope, layout=ensemble.layout
    )
    probabilities = tasks.extract("take-scores", attrgetter("probability"), predicted)
    fitted = found.fitted._replace(blocks=blocks)
    return _TreePredictor(fitted, quality, left_out, None, probabilities, owner, boosting=boosting, test=test)


def _held_out_members(trained: TrainedTrees) -> dict[str, Array]:
    return {LINEAR: trained.linear[0]} | {name: grown.held_out for name, grown in trained.members.items()}


def _members_without_graph(trained: TrainedTrees) -> dict[str, Array]:
    own = {name: grown.held_out for name, grown in trained.members.items() if name == FEATURE_TREES}
    return {LINEAR: trained.linear[1]} | own


def _worth_of_graph(trained: TrainedTrees, blend: Blend) -> tuple[NetworkTest, dict[str, Any]]:
    """A paired test of the held-out loss against that of the same model without the graph, and that one's metrics."""
    (outcome, weight, _, family), members = trained.labels, _held_out_members(trained)
    alone = _members_without_graph(trained)
    without = fit_blend(alone, trained.labels).log_odds(alone)
    z = clear_gain(trained.labels, blend.log_odds(members), without)
    return NetworkTest(z, NormalDist().cdf(-z), 2), family.metrics(
        outcome, weight, family.probability(without)
    )


def _importance(layout: ColumnLayout, contributions: Array) -> dict[str, Any]:
    """How far each part, and each kind of link's parts together, move a node's log-odds from the average."""
    by_lane = outcome_of(layout.recipe).unit * contributions[:, 1:].reshape(
        -1, layout.lanes, len(layout.parts)
    )
    usual, links = by_lane.mean((0, 1)), np.array([part.link for part in layout.parts])
    moves = (by_lane - by_lane.mean(0)).reshape(-1, len(layout.parts))
    sizes = np.abs(moves).mean(0).tolist()
    return {
        "parts": [
            Importance(*part, *sizes_of)
            for part, *sizes_of in zip(layout.parts, sizes, usual.tolist(), strict=True)
        ],
        "links": {kind: float(np.abs(moves[:, links == kind].sum(1)).mean()) for kind in layout.plan.kinds},
    }


def _by_block(lists: Any) -> list[list[Handle]]:
    return [list(handles) for handles in zip(*lists, strict=True)]


def _held_out(
    problem: Problem, predicted: Predicted, linear: Array, store: Store, blend: Blend, family: Family
) -> Array:
    """Each label's `eta`, as its problem has it."""
    latent = store.recipe.outcome.family.latent(linear).ravel()
    return family.from_latent(
        blend.intercept + blend.weights[LINEAR] * latent + predicted.held_out[problem.rows].ravel()
    )
