"""What a kind of model does once its optimum is found. The default serves every model that is linear in its terms."""

from typing import Any, ClassVar

from sdcm_dask.fitting.cross_fitting.predictor import Predictor, as_predictor, cross_fitted
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Predictions, Training
from sdcm_dask.inference.network_test import network_test
from sdcm_dask.outcomes.outcome import Inferred, Outcome
from sdcm_dask.results.result import Result
from sdcm_dask.solvers.fitted import Fitted


class Method:
    result_type: ClassVar[type[Result]] = Result
    fixed_settings: ClassVar[dict[str, Any]] = {}
    """Those of the `Spec` that the model does not offer."""

    def check(self, outcome: type[Outcome]) -> None:
        """Refuse, before any work, what this method cannot fit."""

    def cross_fit(self, spec: Spec, tuned: Spec, training: Training, optimum: Fitted) -> Predictor:
        """`spec` is as the user gave it, and `tuned` has the settings that were chosen."""
        return cross_fitted(tuned, training, optimum, spec.cross_fits)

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

    def predict_tested(self, spec: Spec, training: Training, optimum: Fitted) -> tuple[Predictions, bool]:
        """The predictions for the labels that `training` tests, and whether every solve behind them converged."""
        fitted = as_predictor(spec, training, optimum)
        return training.predictions(fitted), fitted.converged
