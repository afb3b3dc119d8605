"""How a kind of model is fitted, as its stages. The default serves every model that is linear in its terms."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

from sdcm_dask.errors import ConvergenceWarning, warn
from sdcm_dask.fitting.cross_fitting.predictor import Predictor, as_predictor, cross_fitted
from sdcm_dask.fitting.fit import find_optimum, find_start, open_checkpoints, tune_once
from sdcm_dask.fitting.fixed_effects import with_fixed_effects, with_group_warnings
from sdcm_dask.fitting.forward import Validation, later_quality, validation_of
from sdcm_dask.fitting.periods import last_period
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Judged, Training
from sdcm_dask.fitting.tuning.penalties import Tuning
from sdcm_dask.fitting.tuning.settings import tune
from sdcm_dask.fitting.write import write_result
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.network_test import network_test
from sdcm_dask.manifest import LaterQuality
from sdcm_dask.outcomes.outcome import Inferred, Outcome
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.wording import option


class Method:
    result_type: ClassVar[type[Result]] = Result
    fixed_settings: ClassVar[dict[str, Any]] = {}
    """Those of the `Spec` that the model does not offer."""

    def unoffered(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that a model with these does not offer."""
        return self.fixed_settings

    def check(self, outcome: type[Outcome]) -> None:
        """Refuse, before any work, what this method cannot fit."""

    def check_graph(self, spec: Spec, store: Store) -> None:
        """Likewise, for what only the graph tells."""

    def fit(
        self, spec: Spec, training: Training, earlier: Result | None, checkpoint: PathLike | None
    ) -> Result:
        with (
            Scratch(training.tasks, training.store.path) as scratch,
            open_checkpoints(spec, training, checkpoint, scratch) as checkpoints,
        ):
            validation, later = self.validate(spec, training), self.judge_later_rows(spec, training)
            plain, choose = training, partial(tune_once, spec, checkpoints=checkpoints)
            tuning, training, start = _tuned_beside_groups(spec, training, choose)
            tuned = spec.changed(**tuning.chosen)
            training = with_group_warnings(plain.store, training)
            start = find_start(spec, tuned, training, earlier, scratch) or start
            optimum = find_optimum(tuned, training, start, checkpoints)
            predictor = self.cross_fit(spec, tuned, training, optimum, validation)
            inferred = self.infer(spec, tuned, training, optimum, predictor)
            inferred.fields["later"] = later
            return write_result(self.result_type, spec, tuning, training, predictor, inferred, validation)

    def validate(self, spec: Spec, training: Training) -> Validation | None:
        """The forward figures of a yes/no label."""
        found = self._predict_later_rows(spec, training) if training.outcome.has_positive else None
        return validation_of(*found) if found else None

    def judge_later_rows(self, spec: Spec, training: Training) -> LaterQuality | None:
        """Those of any other outcome."""
        found = None if training.outcome.has_positive else self._predict_later_rows(spec, training)
        return later_quality(*found) if found else None

    def _predict_later_rows(self, spec: Spec, training: Training) -> tuple[Training, Judged] | None:
        """With times: fit as of the start of the latest mature labels, and predict those."""
        if training.store.recipe.timing is None or (period := last_period(training)) is None:
            return None
        with Progress("Validating forward"):
            judged = self.predict_fold(spec, period, without_graph=True)
        if not judged.converged:
            warn(
                f"The fit behind the forward figures did not converge. Raise {option('max_rounds')}.",
                ConvergenceWarning,
            )
        return period, judged

    def cross_fit(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, validation: Validation | None
    ) -> Predictor:
        """`spec` is as the user gave it, and `tuned` has the settings that were chosen."""
        return cross_fitted(tuned, training, optimum, spec.cross_fits, validation)

    def infer(
        self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted, predictor: Predictor
    ) -> Inferred:
        """The likelihood, any intervals, and the test of the network."""
        inferred = training.outcome.infer(training.data(tuned, predictor.left_out_offsets), optimum)
        if spec.prior:
            start = training.outcome.in_simplest(predictor.fitted.shares @ predictor.fitted.coefficients)
            untuned = training.simplest().data(spec.changed(lam=tuned.lam))
            inferred.fields["network_test"] = network_test(untuned, start, latent=tuned.class_count > 1)
        return inferred

    def predict_fold(self, spec: Spec, fold: Training, without_graph: bool = False) -> Judged:
        """Tune and fit from a cold start without the fold's hidden labels, and predict those that it tests."""
        tuning, fold, start = _tuned_beside_groups(spec, fold, partial(tune, spec, shown=False))
        spec = spec.changed(**tuning.chosen)
        fitted = as_predictor(spec, fold, solve_spec(spec, fold, start))
        judged = Judged(fold.predictions(fitted), fitted.converged)
        if without_graph and spec.prior:
            alone = fold.predictions(solve_spec(spec.without_offsets(), fold))
            return judged._replace(without_graph=alone.probability)
        return judged


def _tuned_beside_groups(
    spec: Spec, plain: Training, choose: Callable[[Training], Tuning]
) -> tuple[Tuning, Training, Fitted | None]:
    """What is chosen, and the training and the start with any fixed effects at those settings."""
    training, start = with_fixed_effects(spec, plain)
    if (tuning := choose(training)).chosen:
        training, start = with_fixed_effects(spec.changed(**tuning.chosen), plain)
    return tuning, training, start
