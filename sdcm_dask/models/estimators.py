"""The models, and `load_model`."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import pandas as pd

from sdcm_dask.choice_models.membership import ClassResult
from sdcm_dask.methods import read_result
from sdcm_dask.models.abilities import WithClasses, WithEffects, WithOffsets
from sdcm_dask.models.base import Model
from sdcm_dask.models.choice_models import MixedLogit, NestedLogit
from sdcm_dask.models.peer_effects import PeerEffects
from sdcm_dask.runtime.files import PathLike

TOL = 2e-5
MAX_ROUNDS = 500


class LLGR(WithEffects, WithOffsets):
    """Logistic regression in which each node has its own offset, and linked nodes have similar ones.

    The probability that node i says yes is sigmoid(c + W.x_i + b_i). Over the intercept c, the coefficients W
    and the offsets b, the fit minimises::

        sum_labelled w_i log(1 + exp(-y_i (c + W.x_i + b_i)))
          + lam sum_edges a_ij (b_i - b_j)^2 + sum_i gamma_i b_i^2 + alpha |W|^2

    Here y_i is 1 or -1, w_i is the sample weight, x_i holds the standardised terms, a_ij is an edge's weight, and
    gamma_i = gamma + kappa / (the number of nodes in i's connected component).

    For a graph with an `outcome`, the loss is half the squared error of the standardised label, Poisson's, or the
    cumulative logit's.

    Parameters
    ----------
    lam
        How strongly linked offsets are tied. "auto" chooses it, the scale of `gamma` and `kappa`, and the
        weights of the kinds, by the log loss of labels that are left out.
    gamma, kappa
        How strongly offsets are held at zero: everywhere, and in small components.
    alpha
        The ridge on the standardised coefficients.
    normalize
        Divide each edge's weight by the mean weight and by the root of both ends' degrees.
    kind_weights
        The weight of each kind of link, by name. Those not named weigh 1, unless lam="auto" tunes them all.
    calibrate
        Fit the coefficients and the scale of the offsets again, on offsets that did not see a node's own label.
        By default that is done with lam="auto" alone.
    base_rate
        The true share of positives, if the labels are a biased sample. The intercept shifts to make it the mean score.
    tol, max_rounds
        Stop when no log-odds would move by more than `tol`, or warn after `max_rounds`.
    intervals
        Add marginal effects, and bias-corrected coefficients, with standard errors and 95% intervals.
    seed
        Seeds the folds of lam="auto", of the calibration and of the effects.

    Attributes
    ----------
    coefficients_
        A frame of each `term` and its `estimate`, in the units of the node table.
    effects_
        With `intervals`, a frame of each term's average effect on the probability.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there.
    lam_, gamma_, kappa_
        The values that were used, which lam="auto" chooses.
    kinds_
        A frame of each kind of link: its weight and size, and what is lost without it.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LLGR(lam=0.3).fit(graph)
    >>> model.coefficients_["term"].tolist()
    ['intercept', 'x0', 'x1', 'x2']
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
        kind_weights: Mapping[str, float] | None = None,
        calibrate: bool | None = None,
        base_rate: float | None = None,
        tol: float = TOL,
        max_rounds: int = MAX_ROUNDS,
        intervals: bool = False,
        seed: int = 0,
    ) -> None:
        self.lam, self.gamma, self.kappa, self.alpha, self.normalize = lam, gamma, kappa, alpha, normalize
        self.tol, self.max_rounds, self.intervals, self.seed = tol, max_rounds, intervals, seed
        self.kind_weights, self.calibrate, self.base_rate = kind_weights, calibrate, base_rate


class LCGR(WithClasses, WithOffsets):
    """Latent classes that cluster on the graph, each with its own LLGR, fitted by Monte Carlo EM.

    Parameters
    ----------
    classes
        The number of classes. "auto" adds one at a time, while the log loss of held-out labels clearly falls.
    lam, gamma, kappa, alpha, normalize, kind_weights
        The penalties of each class's `LLGR`. lam="auto" chooses those that suit one class, uncalibrated.
    coupling
        How much linked nodes prefer one class: `classes` + 2 by default, and 0 in the paper.
    e_step
        "joint" samples the classes given every label; "paper" samples the prior.
    cut_edges
        "halo" exchanges classes between blocks; "ignore", the paper's, drops edges between communities.
    restarts
        How many starts to try beside the first.
    tol, max_rounds
        As in `LLGR`. `max_rounds` also bounds the iterations of EM.
    intervals
        Must be False: LCGR has no standard errors.
    seed
        Seeds the starts, the sampler and the folds of "auto".

    Attributes
    ----------
    coefficients_
        A frame of each `term` and its `estimate`, in the units of the node table.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there.
    lam_, gamma_, kappa_
        The values that were used, which lam="auto" chooses.
    kinds_
        A frame of each kind of link: its weight and size, and what is lost without it.
    shares_
        Each class's share of the nodes.
    n_classes_, class_selection_
        The number of classes, and a frame of the numbers that "auto" tried.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.LCGR(classes=2, restarts=0).fit(graph)
    >>> model.coefficients_["class"].unique().tolist()
    [0, 1]
    """

    _name = "lcgr"

    def __init__(
        self,
        classes: int | str = 2,
        *,
        lam: float | str = 0.1,
        gamma: float = 0.001,
        kappa: float = 0.5,
        alpha: float = 0.05,
        normalize: bool = True,
        kind_weights: Mapping[str, float] | None = None,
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
        self.intervals, self.seed, self.kind_weights = intervals, seed, kind_weights


class Logit(WithEffects):
    """Logistic regression, which ignores the edges. It is `LLGR` without offsets, or the settings for them.

    Parameters
    ----------
    alpha
        The ridge on the standardised coefficients.
    tol, max_rounds
        Stop when no log-odds would move by more than `tol`, or warn after `max_rounds`.
    intervals
        Add marginal effects, and standard errors and 95% intervals.
    base_rate
        The true share of positives, if the labels are a biased sample. The intercept shifts to make it the mean score.
    errors
        "classical", "robust" or "clustered". By default they are clustered if the graph has clusters or a chooser
        has several choices.

    Attributes
    ----------
    coefficients_
        A frame of each `term` and its `estimate`, in the units of the node table.
    effects_
        With `intervals`, a frame of each term's average effect on the probability.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> model = sdcm.Logit(intervals=True).fit(graph)
    >>> "std_error" in model.coefficients_
    True
    """

    _name = "logit"

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        tol: float = TOL,
        max_rounds: int = MAX_ROUNDS,
        intervals: bool = False,
        base_rate: float | None = None,
        errors: str | None = None,
    ) -> None:
        self.alpha, self.tol, self.max_rounds, self.intervals = alpha, tol, max_rounds, intervals
        self.base_rate, self.errors = base_rate, errors


class GLM(Logit):
    """The regression that suits the graph's outcome, which ignores the edges. It is `LLGR` without offsets.

    That is least squares for a continuous outcome, Poisson regression for a count, the ordered logit for an ordinal
    outcome, and otherwise `Logit`.

    Parameters
    ----------
    alpha
        The ridge on the standardised coefficients.
    tol, max_rounds
        Stop when no linear predictor would move by more than `tol`, or warn after `max_rounds`.
    intervals
        Add marginal effects, and standard errors and 95% intervals.
    base_rate
        As in `Logit`, for a yes/no label.
    errors
        "classical", "robust" or "clustered". By default they are clustered if the graph has clusters, robust for
        counts that are overdispersed, and otherwise classical.

    Attributes
    ----------
    coefficients_
        A frame of each `term` and its `estimate`, in the units of the node table.
    effects_
        With `intervals`, a frame of each term's average effect on the mean, or on each level's probability.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="x0", outcome="continuous", features=["x1"])
    >>> list(sdcm.GLM().fit(graph).predict_proba().columns[:4])
    ['id', 'prediction', 'lower', 'upper']
    """

    _name = "glm"


class LatentClassLogit(WithClasses):
    """A mixture of logistic regressions, which ignores the edges.

    Parameters
    ----------
    classes
        The number of classes. "auto" adds one at a time, while the log loss of held-out labels clearly falls.
    membership
        The features that tell a chooser's class, and so leave the utilities. That needs choices or periods.
    alpha
        The ridge on the standardised coefficients.
    restarts
        How many starts to try beside the first. With choices, more follow until three agree, up to four times as many.
    tol, max_rounds
        As in `LLGR`. `max_rounds` also bounds the iterations of EM.
    intervals
        Add standard errors and 95% intervals. That needs choices or periods, and not one yes/no label.
    seed
        Seeds the starts, and the folds of classes="auto".

    Attributes
    ----------
    coefficients_
        A frame of each `term` and its `estimate`, in the units of the node table.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there.
    shares_
        Each class's share of the nodes.
    n_classes_, class_selection_
        The number of classes, and a frame of the numbers that "auto" tried.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> sdcm.LatentClassLogit(classes=2, restarts=0).fit(graph).shares_.shape
    (2,)
    """

    _name = "latent-class"

    def __init__(
        self,
        classes: int | str = 2,
        *,
        membership: Sequence[str] | None = None,
        alpha: float = 0.05,
        restarts: int = 4,
        tol: float = TOL,
        max_rounds: int = MAX_ROUNDS,
        intervals: bool = False,
        seed: int = 0,
    ) -> None:
        self.classes, self.membership, self.alpha, self.restarts = classes, membership, alpha, restarts
        self.tol, self.max_rounds, self.intervals, self.seed = tol, max_rounds, intervals, seed

    @property
    def membership_(self) -> pd.DataFrame:
        """The `estimate` of each `term` in the log-odds of each `class` against class 0, with any intervals."""
        if self._result.manifest.membership is None:
            raise AttributeError("Only a fit with `membership` and several classes has a `membership_`.")
        return cast(ClassResult, self._result).membership()


class Boosted(Model):
    """Gradient-boosted trees on a node's features, its neighbours' features and its neighbours' labels.

    It is the most accurate model, and needs no tuning. Its log-odds blend those trees, trees on the node's own
    features, and LLGR with lam="auto", by how well each predicts labels that it did not see.
    For a label with several classes, and for a graph with an `outcome`, the trees add to LLGR's prediction.

    Parameters
    ----------
    base_rate
        The true share of positives, if the labels are a biased sample. The intercept shifts to make it the mean score.
    tol, max_rounds
        As in `LLGR`, for the fits of LLGR within it.
    seed
        Seeds the folds and the trees.

    Attributes
    ----------
    importance_
        A frame of each part of the explanations, and how far it moves a node's log-odds on average.
    kinds_
        A frame of each kind of link: its size, its weight in LLGR, and its importance.
    objective_, converged_, rounds_, history_
        Those of the LLGR within it.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> "known label among neighbours" in sdcm.Boosted().fit(graph).importance_["part"].tolist()
    True
    """

    _name = "boosted"

    def __init__(
        self, *, base_rate: float | None = None, tol: float = TOL, max_rounds: int = MAX_ROUNDS, seed: int = 0
    ) -> None:
        self.base_rate, self.tol, self.max_rounds, self.seed = base_rate, tol, max_rounds, seed

    @property
    def importance_(self) -> pd.DataFrame:
        """`kind`, `part` and `link` as in an explanation, and `importance`, the largest first."""
        return self._result.importance()

    @property
    def kinds_(self) -> pd.DataFrame:
        """The columns of LLGR's `kinds_`, and the `importance` of each kind's parts together."""
        return self._result.kinds()

    @property
    def coefficients_(self) -> pd.DataFrame:
        """Trees have none."""
        raise AttributeError("Boosted has no coefficients. See its `importance_`.")


MODELS: dict[str, type[Model]] = {
    model._name: model
    for model in (Logit, GLM, LatentClassLogit, LLGR, LCGR, NestedLogit, MixedLogit, Boosted, PeerEffects)
}


def usual_models(options: Mapping[str, Any]) -> list[str]:
    """Those that are compared unless others are named, on a graph with these options of `prepare`."""
    if options.get("outcome"):
        return [model._name for model in (GLM, LLGR)]
    if options.get("time"):
        return [model._name for model in (Logit, LLGR, Boosted)]
    if options.get("fixed_effects"):
        return [model._name for model in (Logit, LLGR)]
    return [model._name for model in (Logit, LatentClassLogit, LLGR, LCGR)]


def load_model(path: PathLike) -> Model:
    """Open a saved model. It summarises and scores without its graph.

    Parameters
    ----------
    path
        The folder that `model.save` or `sdcm fit` wrote.

    Returns
    -------
    Model
        A fitted model of the class that was saved.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> sdcm.LLGR(lam=0.3).fit(graph).save("model")
    >>> sdcm.load_model("model")
    LLGR(lam=0.3)
    """
    result = read_result(path)
    model = MODELS[result.manifest.model](**result.manifest.settings)
    model._fit = result
    return model
