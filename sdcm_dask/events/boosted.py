"""`Boosted` on events: find the trees' length and calibration forward, then grow them on all mature labels."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np
from msgspec import structs

from sdcm_dask.boosting.fit import TreeMethod
from sdcm_dask.boosting.result import WithImportance
from sdcm_dask.boosting.saved import read_trees, write_texts
from sdcm_dask.errors import InputError
from sdcm_dask.events.model import EventModel, predict_blocks
from sdcm_dask.events.result import EventResult, event_fields
from sdcm_dask.events.trees import (
    GrownTrees,
    TreeColumns,
    TreeEvents,
    grow_events,
    sample_events,
    shuffled_log_odds,
    usual_values,
)
from sdcm_dask.fitting.base_rate import shifted_probability
from sdcm_dask.fitting.cross_fitting.predictor import Predictor
from sdcm_dask.fitting.forward import Validation, recalibration, validation_of
from sdcm_dask.fitting.periods import last_period
from sdcm_dask.fitting.solve import constant_fit
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Judged, Predictions, Training
from sdcm_dask.fitting.tuning.penalties import Tuning
from sdcm_dask.fitting.write import write_result
from sdcm_dask.history.layout import GROUPS, HistoryLayout
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.manifest import EventTrees, Worth
from sdcm_dask.outcomes.outcome import Inferred
from sdcm_dask.results.result import Result
from sdcm_dask.results.trees import GRAPH_TREES, TREE_FORMAT, TREES
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.wording import counted, option


class BoostedEventResult(EventResult, WithImportance):
    @property
    def trees(self) -> EventTrees:
        assert self.manifest.event_trees is not None
        return self.manifest.event_trees

    @property
    def usual_values(self) -> dict[str, float]:
        return self.trees.usual

    def event_model(self) -> EventModel:
        with self.witness.watching():
            texts = [read_trees(self, name, self.trees.digests) for name in self.trees.digests]
        return TreeEvents(
            self.recipe, texts, self.trees.intercept + self.manifest.base_rate_shift, self.trees.slope
        )

    def model_files(self, folder: str) -> list[str]:
        return [f"{folder}/{TREES}/{name}" for name in (*self.trees.digests, TREE_FORMAT.manifest)]

    def shown_facts(self, facts: dict[str, str]) -> dict[str, str]:
        trees, fit = self.trees, self.manifest
        grown = f"{len(trees.digests)} models of {counted(trees.trees, 'tree')}"
        if trees.labels < fit.labeled:
            grown += f", on a weighted sample of {trees.labels:,} labels"
        shown = {
            name: text
            for name, text in super().shown_facts(facts).items()
            if name not in ("Converged", "Settings")
        }
        return {name: text for name, text in shown.items() if name != "Time"} | {
            "Trees": grown,
            "Time": shown["Time"],
        }


@dataclass(frozen=True, kw_only=True)
class _EventPredictor(Predictor):
    def shifted(self, tasks: Tasks, shift: float) -> Self:
        return replace(
            self,
            probabilities=tasks.map(
                "shift-scores", shifted_probability, self.probabilities or [], shift=shift
            ),
        )


class _Trial(NamedTuple):
    """Trees that were grown as of the start of a `period` from the `earlier` events, and stopped on its `later`
    ones.
    """

    period: Training
    earlier: list[Handle]
    later: list[Handle]
    grown: GrownTrees
    predictions: Predictions


class BoostedEventMethod(TreeMethod):
    result_type = BoostedEventResult

    def fit(
        self, spec: Spec, training: Training, earlier: Result | None, checkpoint: PathLike | None
    ) -> Result:
        if earlier:
            raise InputError(f"Trees on events are always grown afresh. Leave out {option('warm_start')}.")
        tasks, store = training.tasks, training.store
        with Progress("Fitting the trees", total=4, every_step=True) as progress:
            progress.step("validating forward")
            trial = _try_forward(spec, training)
            progress.step("growing trees without the graph")
            validation = _validation(spec, trial) if trial else None
            progress.step("growing trees on all mature labels")
            model, grown, rows = _grow_on_all(spec, training, trial)
            usual = tasks.run_one("usual-values", usual_values, rows, model.columns)
            del trial, rows
            progress.step("scoring")
            probabilities = predict_blocks(tasks, store, model)
            owner = Scratch(tasks, store.path)
            digests = write_texts(
                {GRAPH_TREES: grown.texts}, model.columns.names, len(store.blocks), owner.path
            )
            trees = EventTrees(grown.trees, digests, model.intercept, model.slope, grown.labels, usual)
            fields = {"event_trees": trees, **event_fields(tasks, store, model, validation)}
            constants = constant_fit(training)._replace(
                objective=0.0, converged=True, history=({"round": grown.trees},)
            )
            predictor = _EventPredictor(constants, probabilities=probabilities, folder=owner)
            return write_result(
                self.result_type,
                spec.without_offsets(),
                Tuning(),
                training,
                predictor,
                Inferred(fields),
                validation,
            )

    def predict_fold(self, spec: Spec, fold: Training, without_graph: bool = False) -> Judged:
        model, _, _ = _grow_on_all(spec, fold, _try_forward(spec, fold))
        return Judged(_predictions(fold, model), True)


def _predictions(period: Training, model: EventModel) -> Predictions:
    return period.predictions_among(predict_blocks(period.tasks, period.store, model, period.tested))


def _grow(
    spec: Spec,
    training: Training,
    rows: list[Handle],
    later: list[Handle] | None,
    length: int | None = None,
    with_graph: bool = True,
) -> GrownTrees:
    tasks, columns = training.tasks, TreeColumns(training.store.recipe, with_graph)
    return cast(
        GrownTrees,
        tasks.run_one(
            "grow-trees", grow_events, rows, later, columns, length, spec.seed, tasks.threads_each(1)
        ),
    )


def _try_forward(spec: Spec, training: Training) -> _Trial | None:
    if not TreeColumns(training.store.recipe).names:
        raise InputError(
            f"The events have neither features nor links to learn from. Name columns in {option('features')} or "
            f"{option('link_columns')}."
        )
    if (period := last_period(training)) is None:
        return None
    untested = period.tasks.map("period-rows", np.logical_not, period.tested or [])
    earlier = sample_events(period, period.store, period.masks, spec.seed)
    later = sample_events(period, training.store, untested, spec.seed)
    grown = _grow(spec, period, earlier, later)
    return _Trial(
        period, earlier, later, grown, _predictions(period, TreeEvents(period.store.recipe, grown.texts))
    )


def _grow_on_all(
    spec: Spec, training: Training, trial: _Trial | None
) -> tuple[TreeEvents, GrownTrees, list[Handle]]:
    rows = sample_events(training, training.store, training.masks, spec.seed)
    grown = _grow(spec, training, rows, None, trial.grown.trees if trial else None)
    calibration = recalibration(trial.predictions) if trial else (0.0, 1.0)
    return TreeEvents(training.store.recipe, grown.texts, *calibration), grown, rows


def _validation(spec: Spec, trial: _Trial) -> Validation:
    period, recipe = trial.period, trial.period.store.recipe
    if not HistoryLayout.of(recipe).plan.roles:
        return validation_of(period, Judged(trial.predictions, True))
    alone = _grow(spec, period, trial.earlier, trial.later, with_graph=False)
    without_graph = _predictions(period, TreeEvents(recipe, alone.texts)).probability
    validation = validation_of(period, Judged(trial.predictions, True, without_graph))
    return validation._replace(record=structs.replace(validation.record, worth=_worth(trial)))


def _worth(trial: _Trial) -> list[Worth]:
    """Of each kind of link and each group of columns."""
    tasks, columns = trial.period.tasks, TreeColumns(trial.period.store.recipe)
    groups: dict[tuple[str, str], list[int]] = {("", ""): []}
    for place, column in enumerate(columns.history, len(columns.own.columns)):
        for kind in dict.fromkeys(columns.layout.plan.roles[role].kind for role in column.roles):
            groups.setdefault(("kind", kind), []).append(place)
        if column.group in GROUPS:
            groups.setdefault(("group", column.group), []).append(place)
    given = trial.later, trial.grown.texts, list(groups.values()), tasks.threads_each(1)
    rows, log_odds = tasks.run_one("shuffle-columns", shuffled_log_odds, *given)
    whole, *shuffled = (
        LOGISTIC.metrics(rows.outcome, rows.weight, LOGISTIC.probability(one)) for one in log_odds
    )
    found = [
        Worth(
            *names,
            *(
                cast(float, one[name]) - cast(float, whole[name])
                for name in ("average_precision", "log_loss")
            ),
        )
        for names, one in zip(list(groups)[1:], shuffled, strict=True)
    ]
    return sorted(found, key=lambda one: (one.of != "kind", -one.log_loss))
