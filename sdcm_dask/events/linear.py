"""Logit and LLGR on events. In LLGR each shared value has an offset from the labels that had arrived by then.

That offset is LLGR's optimum for the value and its own events alone. It is one more term for each link column, whose
coefficient is fitted with the others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec import structs

from sdcm_dask.columns.layout import FEATURE, NamedPart
from sdcm_dask.errors import InputError
from sdcm_dask.events.model import EventInputs, EventModel, part_of
from sdcm_dask.events.result import EventResult, event_fields
from sdcm_dask.fitting.cross_fitting.predictor import Predictor
from sdcm_dask.fitting.fit import find_optimum, open_checkpoints
from sdcm_dask.fitting.method import Method
from sdcm_dask.fitting.periods import last_period
from sdcm_dask.fitting.solve import constant_fit, solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Judged, Training
from sdcm_dask.fitting.tuning.penalties import Tuning
from sdcm_dask.fitting.write import write_result
from sdcm_dask.graph.join import append_columns
from sdcm_dask.graph.loading.terms import terms_of
from sdcm_dask.graph.store import Recipe, Store
from sdcm_dask.history.blocks import read_columns
from sdcm_dask.history.layout import SPANS, HistoryLayout
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.value_offsets import value_offsets
from sdcm_dask.manifest import MODEL_NAMES, GraphReference
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.terms.codings import NumberCoding
from sdcm_dask.terms.encoding import Encoding
from sdcm_dask.wording import flag, option

Array = np.ndarray

_LAMS, _RIDGES = (0.1, 1.0, 10.0), (1.0, 10.0)
"""What lam="auto" tries, and the factors on gamma and kappa."""
_LEAST_GAMMA = 1e-6  # Without any ridge, a value with labels of one class has no optimum.


class ValueOffsets:
    """The terms that LLGR adds to a logit, which are none for a `spec` without offsets."""

    def __init__(self, recipe: Recipe, spec: Spec) -> None:
        self.spec, layout = spec, HistoryLayout.of(recipe)
        places = [k for k, one in enumerate(layout.columns) if one.statistic == f"positives {SPANS[0]}"]
        self.columns = [layout.columns[k] for k in places] if spec.prior else []
        self.names = [f"{column.subject}: offset" for column in self.columns]
        self.parts = [part_of(layout, column) for column in self.columns]
        self._places = [
            [
                layout.names.index(f"{column.subject}: {name} {SPANS[0]}")
                for name in ("positives", "negatives")
            ]
            for column in self.columns
        ]
        self._intercept = LOGISTIC.start(layout.plan.base_rate)

    def of(self, columns: Array) -> dict[str, Array]:
        spec, found = self.spec, {}
        for name, part, places in zip(self.names, self.parts, self._places, strict=True):
            lam = spec.penalty.lam * (spec.kind_weights or {}).get(str(part.link), 1.0)
            counts = (columns[:, place].astype(np.float64) for place in places)
            ridges = float(max(spec.gamma, _LEAST_GAMMA)), float(spec.kappa)
            found[name] = value_offsets(*counts, self._intercept, lam, *ridges, bool(spec.normalize))
        return found


class LinearEvents(EventModel):
    def __init__(self, recipe: Recipe, spec: Spec, coefficients: Array) -> None:
        self.offsets, self.coefficients = ValueOffsets(recipe, spec), coefficients
        network = dict(zip(self.offsets.names, self.offsets.parts, strict=True))
        super().__init__(
            recipe, [network.get(name, NamedPart(FEATURE, name)) for name in recipe.encoding.columns]
        )

    def log_odds(self, inputs: EventInputs, threads: int = 1) -> Array:
        return self._by_term(inputs).sum(1)

    def by_input(self, inputs: EventInputs, quick: bool) -> Array:
        by_term = self._by_term(inputs)
        return np.column_stack([by_term[:, 0], by_term[:, 1:] @ self.recipe.encoding.term_split])

    def _by_term(self, inputs: EventInputs) -> Array:
        features = inputs.features
        for name, offsets in self.offsets.of(inputs.columns).items():
            features = features.append_column(name, pa.array(offsets))
        return terms_of(self.recipe.encoding, features) * self.coefficients


class LinearEventResult(EventResult):
    def event_model(self) -> EventModel:
        fit = self.manifest
        return LinearEvents(fit.recipe, Spec.of(fit.model, fit.settings | fit.chosen), self.standardized[0])


class LinearEventMethod(Method):
    result_type = LinearEventResult

    def fit(
        self, spec: Spec, training: Training, earlier: Result | None, checkpoint: PathLike | None
    ) -> Result:
        _check(spec, training.store)
        tasks, validation, chosen = training.tasks, self.validate(spec, training), _tune(spec, training)
        tuned, logit = spec.changed(**chosen), spec.without_offsets()
        with (
            Scratch(tasks, training.store.path) as scratch,
            _with_offsets(tuned, training) as extended,
            open_checkpoints(tuned, training, checkpoint, scratch) as checkpoints,
        ):
            carried = (
                extended.outcome.carried(earlier.manifest, extended.store.recipe)[:1] if earlier else None
            )
            optimum = find_optimum(
                logit, extended, constant_fit(extended, carried) if earlier else None, checkpoints
            )
            inferred = extended.outcome.infer(extended.data(logit), optimum)
            model = LinearEvents(extended.store.recipe, tuned, optimum.coefficients[0])
            inferred.fields.update(event_fields(tasks, training.store, model, validation))
            result = write_result(
                self.result_type, logit, Tuning(), extended, Predictor(optimum), inferred, validation
            )
        graph = GraphReference(training.store.path, training.store.fingerprint)
        return replace(
            result,
            manifest=structs.replace(result.manifest, settings=spec.settings, chosen=chosen, graph=graph),
        )

    def predict_fold(self, spec: Spec, fold: Training, without_graph: bool = False) -> Judged:
        _check(spec, fold.store)
        judged = _predict(spec.changed(**_tune(spec, fold)), fold)
        if without_graph and spec.prior:
            return judged._replace(
                without_graph=_predict(spec.without_offsets(), fold).predictions.probability
            )
        return judged


def _check(spec: Spec, store: Store) -> None:
    assert store.recipe.history is not None
    if spec.classes is not None:
        raise InputError(
            f"{MODEL_NAMES[spec.model]} does not take events. Use Boosted, LLGR or Logit or, if the rows are accounts, "
            f"give their time as {option('created')}."
        )
    if spec.calibrate is False:
        raise InputError(
            f"On events, the offsets' scale is always fitted. Leave out {flag('no_calibrate')} (calibrate=False)."
        )
    if spec.prior and (kinds := [role.kind for role in store.recipe.history.roles]):
        spec.check_kinds(list(dict.fromkeys(kinds)))
    elif spec.prior:
        raise InputError(
            f"LLGR needs the events' shared values. Name their columns in {option('link_columns')}, or use Logit."
        )


def _tune(spec: Spec, training: Training) -> dict[str, Any]:
    """The penalties with the least forward log loss."""
    if spec.lam != "auto":
        return {}
    tried = [
        {"lam": lam, "gamma": spec.gamma * ridge, "kappa": spec.kappa * ridge}
        for lam in _LAMS
        for ridge in _RIDGES
    ]
    if (period := last_period(training)) is None:
        return tried[len(tried) // 2]

    def loss(settings: dict[str, Any]) -> float:
        found = _predict(spec.changed(**settings), period).predictions
        return -float(found.weight @ found.log_likelihoods(LOGISTIC))

    return min(tried, key=loss)


def _predict(spec: Spec, fold: Training) -> Judged:
    with _with_offsets(spec, fold) as extended:
        fitted = solve_spec(spec.without_offsets(), extended)
        return Judged(extended.predictions(fitted), fitted.converged)


@contextmanager
def _with_offsets(spec: Spec, training: Training) -> Iterator[Training]:
    """With a temporary store that has the values' offsets among its features."""
    tasks, store = training.tasks, training.store
    if not (offsets := ValueOffsets(store.recipe, spec)).names:
        yield training
        return
    with Scratch(tasks, store.path) as folder:
        tables = tasks.map("value-offsets", _offset_table, store.numbers, store=store, offsets=offsets)
        extended = append_columns(tasks, store, tables, folder)
        store.copy_to(folder, ("nodes",))
        terms = Encoding(tuple(NumberCoding(name, False, 0.0, 1.0) for name in offsets.names))
        extended = replace(extended, recipe=replace(store.recipe, encoding=store.recipe.encoding + terms))
        later = replace(extended, moment=training.later.moment) if training.later else None
        yield replace(training, store=extended, later=later)


def _offset_table(block: int, store: Store, offsets: ValueOffsets) -> pa.Table:
    return pa.table(offsets.of(read_columns(store, block)))
