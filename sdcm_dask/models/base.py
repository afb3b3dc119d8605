"""What every model can do."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.fit import fit_result
from sdcm_dask.fitting.spec import checked
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.graph import Graph
from sdcm_dask.kernels.problem import Penalty
from sdcm_dask.models.explanation import Explanation, explain
from sdcm_dask.models.saving import save_result
from sdcm_dask.models.scoring import label_scores, score_frame
from sdcm_dask.report.summary import Summary
from sdcm_dask.results.result import Result, read_result
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.solvers.admm.consensus import Stop
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.problems import Prior
from sdcm_dask.solvers.unbounded import anchor_offsets, check_separation


class Model(BaseEstimator, ABC):
    """A model's settings and, once it is fitted or loaded, its result."""

    _name: ClassVar[str]
    _fit: Result | None = None

    def fit(
        self,
        graph: Graph,
        *,
        hide: Any = None,
        warm_start: "Model | PathLike | None" = None,
        checkpoint: PathLike | None = None,
    ) -> Self:
        """Fit on the current Dask client, or in this process if there is none.

        Parameters
        ----------
        graph
            From `prepare` or `open_graph`.
        hide
            Ids to treat as unlabelled. The summary reports how well their labels are predicted.
        warm_start
            A fitted model, or its folder, to start from. Nodes are matched by id and terms by name.
        checkpoint
            A folder to write checkpoints to. A fit that finds one there continues from it.
        """
        self._fit = fit_result(self, graph, hide, as_result(warm_start), checkpoint)
        return self

    def summary(self) -> Summary:
        """Convergence, coefficients and what was wrong with the input. It prints as text, and as HTML in Jupyter."""
        return Summary(self._result)

    def predict_proba(self, nodes: Any = None, edges: Any = None) -> Any:
        """The scores, as a Dask DataFrame with a row for every node.

        Without arguments these are the fitted graph's. Otherwise give the full current tables, whose labels
        are not needed: known nodes keep their offsets, and new ones get theirs from their neighbours.
        """
        return score_frame(self, nodes, edges)

    def predict(self, nodes: Any = None, edges: Any = None, *, threshold: float = 0.5) -> Any:
        """A Dask DataFrame of each id and its label, which is the positive one from `threshold` up."""
        checked(threshold=threshold)
        return label_scores(self._result, self.predict_proba(nodes, edges), threshold)

    def explain(self, ids: Any, *, max_neighbors: int = 100) -> Explanation:
        """What makes up the log-odds of one or more fitted nodes, and their labelled neighbours."""
        return explain(self._result, ids, **checked(max_neighbors=max_neighbors))

    def save(self, path: PathLike) -> None:
        """Write the scores, coefficients, manifest and report to a folder, with the graph if that is temporary."""
        self._fit = save_result(self._result, path)

    @property
    def coefficients_(self) -> pd.DataFrame:
        """`term` and `estimate` in the user's units, with `class` or the intervals where there are any."""
        return self._result.coefficients()

    @property
    def objective_(self) -> float:
        return float(self._result.manifest["objective"])

    @property
    def converged_(self) -> bool:
        return bool(self._result.manifest["converged"])

    @property
    def rounds_(self) -> int:
        return int(self._result.manifest["rounds"])

    @property
    def history_(self) -> pd.DataFrame:
        """The objective, the residuals and the time after each round."""
        return pd.DataFrame(self._result.manifest["history"])

    @property
    def _result(self) -> Result:
        if self._fit is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call `fit(graph)` first.")
        return self._fit

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def _repr_html_(self) -> str | None:  # type: ignore[override]
        return self.summary()._repr_html_() if self._fit else None

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self)} | ({"text/html": self.summary()._repr_html_()} if self._fit else {})

    def _settings(self) -> dict[str, Any]:
        settings = checked(**self.get_params())
        if settings.get("intervals") and settings.get("gamma") == settings.get("kappa") == 0:
            raise InputError(
                "Intervals need a prior that holds every offset. Set --gamma or --kappa above 0."
            )
        return settings

    def _copies(self) -> int:
        """How many times a fit holds the blocks at once."""
        return 1 + int(self._settings().get("classes", 0))

    def _changed(self, **settings: Any) -> Self:
        return type(self)(**self.get_params() | settings)

    def _prior(self) -> Prior | None:
        """None for a model without offsets."""
        return None

    def _derived(self) -> dict[str, float]:
        """The values of settings that default to a function of the others."""
        return {}

    def _penalty(self) -> Penalty:
        return Penalty(float(getattr(self, "lam", 0)), float(self.alpha))

    def _stop(self) -> Stop:
        return Stop(self.tol, self.max_rounds)

    @abstractmethod
    def _optimize(
        self,
        training: Training,
        start: Fitted | None,
        progress: Progress | None,
        checkpoints: Checkpoints | None,
    ) -> Fitted:
        """Run the model's solver."""

    def _solve(
        self,
        training: Training,
        start: Fitted | None = None,
        progress: Progress | None = None,
        checkpoints: Checkpoints | None = None,
    ) -> Fitted:
        """Optimise, and say so if there is no finite optimum."""
        fitted, prior = self._optimize(training, start, progress, checkpoints), self._prior()
        problems, _ = training.problems(prior)
        if prior and prior.gamma == prior.kappa == 0:
            fitted = anchor_offsets(training.tasks, training.store, problems, fitted)
        return check_separation(training.tasks, problems, fitted) if self.alpha == 0 else fitted


class WithOffsets(Model):
    """A model in which linked nodes have similar offsets."""

    @property
    def lam_(self) -> float:
        """The lam that was used, which "auto" chose by cross-validation."""
        return float(self._result.manifest["lam"])

    @property
    def gamma_(self) -> float:
        """The gamma that was used, which lam="auto" may have raised."""
        return float(self._result.manifest["gamma"])

    def _prior(self) -> Prior:
        return Prior(self.gamma, self.kappa, self.normalize)


class WithClasses(Model):
    """A model in which each node belongs to one of several latent classes."""

    @property
    def shares_(self) -> np.ndarray:
        """Each class's share of the nodes."""
        return self._result.shares


def as_result(model: "Model | PathLike | None") -> Result | None:
    if model is None:
        return None
    return model._result if isinstance(model, Model) else read_result(model)
