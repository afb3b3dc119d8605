"""The four models. All minimise, in each class if they have classes,

    sum_i w_i log(1 + exp(-y_i (c + W.x_i + b_i)))
      + lam sum_edges a_ij (b_i - b_j)^2 + sum_i gamma_i b_i^2 + alpha |W|^2

where gamma_i = gamma + kappa / (the size of i's component). The two baselines have no offsets b.
"""

from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.models.base import Model, WithClasses, WithOffsets
from sdcm_dask.results.result import read_result
from sdcm_dask.runtime.files import PathLike
from sdcm_dask.runtime.progress import Progress
from sdcm_dask.solvers.admm.algorithm import solve
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.solvers.problems import cold_start

TOL = 2e-5
MAX_ROUNDS = 500


class _Convex(Model):
    def _optimize(
        self,
        training: Training,
        start: Fitted | None,
        progress: Progress | None,
        checkpoints: Checkpoints | None,
    ) -> Fitted:
        tasks, (problems, label_weights) = training.tasks, training.problems(self._prior())
        point = start.point(tasks) if start else cold_start(training.store, label_weights)
        solution = solve(tasks, problems, self._penalty(), point, self._stop(), progress, checkpoints)
        return Fitted.of(tasks, solution)


class _Latent(WithClasses):
    def _optimize(
        self,
        training: Training,
        start: Fitted | None,
        progress: Progress | None,
        checkpoints: Checkpoints | None,
    ) -> Fitted:
        from sdcm_dask.solvers.em.algorithm import fit_classes
        from sdcm_dask.solvers.em.state import Classes

        settings, prior = self._settings(), self._prior()
        sampler = (0.0, "joint", "halo")
        if prior:
            sampler = (self._derived()["coupling"], settings["e_step"], settings["cut_edges"])
        return fit_classes(
            training.tasks,
            training.store,
            training.problems(prior)[0],
            Classes(settings["classes"], *sampler, settings["restarts"], settings["seed"]),
            self._penalty(),
            self._stop(),
            independent=prior is None,
            start=start,
            progress=progress,
            checkpoints=checkpoints,
        )

    def _settings(self) -> dict[str, Any]:
        if self.intervals:
            raise InputError(
                f"{type(self).__name__} has no intervals: its classes are estimated too, and standard errors "
                "that ignored this would be too small. Use LLGR or Logit for intervals."
            )
        return super()._settings()


class LLGR(_Convex, WithOffsets):
    """Logistic regression in which each node has its own offset, and linked nodes have similar ones.

    Parameters
    ----------
    lam
        How strongly linked offsets are tied. "auto" chooses it, and may raise `gamma`, by cross-validation.
    gamma, kappa
        How strongly offsets are held at zero: everywhere, and in small components.
    alpha
        The ridge on the standardised coefficients.
    normalize
        Divide each edge's weight by the mean weight and by the root of both ends' degrees.
    tol, max_rounds
        Stop when no log-odds would move by more than `tol`, or warn after `max_rounds`.
    intervals
        Add bias-corrected estimates, standard errors and 95% intervals.
    seed
        Seeds the folds of lam="auto".
    """

    _name = "llgr"

    def __init__(
        self,
        lam: float | str = 0.1,
        *,
        gamma: float = 0.001,
        kappa: float = 0.5,
        alpha: float = 0.05,
        normalize: bool = True,
        tol: float = TOL,
        max_rounds: int = MAX_ROUNDS,
        intervals: bool = False,
        seed: int = 0,
    ) -> None:
        self.lam, self.gamma, self.kappa, self.alpha, self.normalize = lam, gamma, kappa, alpha, normalize
        self.tol, self.max_rounds, self.intervals, self.seed = tol, max_rounds, intervals, seed


class LCGR(_Latent, WithOffsets):
    """Latent classes that cluster on the graph, each with its own LLGR, fitted by Monte Carlo EM.

    The other parameters are those of `LLGR`. It has no intervals, and says so if asked.

    Parameters
    ----------
    classes
        The number of classes.
    coupling
        How much linked nodes prefer one class: `classes` + 2 by default, and 0 in the paper.
    e_step
        "joint" samples the classes given every label; "paper" samples the prior.
    cut_edges
        "halo" exchanges classes between blocks; "ignore", the paper's, drops edges between communities.
    restarts
        How many starts to try beside the first.
    max_rounds
        Bounds the EM iterations too.
    seed
        Seeds the starts, the sampler and the folds of lam="auto".
    """

    _name = "lcgr"

    def __init__(
        self,
        classes: int = 2,
        *,
        lam: float | str = 0.1,
        gamma: float = 0.001,
        kappa: float = 0.5,
        alpha: float = 0.05,
        normalize: bool = True,
        coupling: float | None = None,
        e_step: str = "joint",
        cut_edges: str = "halo",
        restarts: int = 2,
        tol: float = TOL,
        max_rounds: int = MAX_ROUNDS,
        intervals: bool = False,
        seed: int = 0,
    ) -> None:
        self.lam, self.gamma, self.kappa, self.alpha, self.normalize = lam, gamma, kappa, alpha, normalize
        self.classes, self.coupling, self.e_step, self.cut_edges = classes, coupling, e_step, cut_edges
        self.restarts, self.tol, self.max_rounds = restarts, tol, max_rounds
        self.intervals, self.seed = intervals, seed

    def _derived(self) -> dict[str, float]:
        return {"coupling": float(self.classes + 2 if self.coupling is None else self.coupling)}


class Logit(_Convex):
    """Logistic regression, which ignores the edges. The parameters are those of `LLGR`."""

    _name = "logit"

    def __init__(
        self, *, alpha: float = 0.05, tol: float = TOL, max_rounds: int = MAX_ROUNDS, intervals: bool = False
    ) -> None:
        self.alpha, self.tol, self.max_rounds, self.intervals = alpha, tol, max_rounds, intervals


class LatentClassLogit(_Latent):
    """A mixture of logistic regressions, which ignores the edges. The parameters are those of `LCGR`."""

    _name = "latent-class"

    def __init__(
        self,
        classes: int = 2,
        *,
        alpha: float = 0.05,
        restarts: int = 4,
        tol: float = TOL,
        max_rounds: int = MAX_ROUNDS,
        intervals: bool = False,
        seed: int = 0,
    ) -> None:
        self.classes, self.alpha, self.restarts = classes, alpha, restarts
        self.tol, self.max_rounds, self.intervals, self.seed = tol, max_rounds, intervals, seed


MODELS: dict[str, type[Model]] = {model._name: model for model in (Logit, LatentClassLogit, LLGR, LCGR)}


def load_model(path: PathLike) -> Model:
    """Open the folder that `model.save` or `sdcm fit` wrote. It summarises and scores without its graph."""
    result = read_result(path)
    model = MODELS[result.manifest["model"]](**result.manifest["settings"])
    model._fit = result
    return model
