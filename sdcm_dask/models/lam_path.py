"""A model fitted and cross-validated at each of several values of lam."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd
from sklearn.base import clone

from sdcm_dask.annotations import Ids
from sdcm_dask.errors import InputError
from sdcm_dask.fitting.cross_fitting.predictor import as_predictor
from sdcm_dask.fitting.fit import find_optimum
from sdcm_dask.fitting.folds import judging_trainings, side_by_side
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec, checked
from sdcm_dask.fitting.training_data import Training, open_training
from sdcm_dask.fitting.tuning.penalties import Tuning
from sdcm_dask.fitting.write import write_result
from sdcm_dask.manifest import Numbers
from sdcm_dask.methods import method_of
from sdcm_dask.models.abilities import WithOffsets
from sdcm_dask.models.base import Model
from sdcm_dask.models.cross_validation import with_spread
from sdcm_dask.preparing.graph import Graph, checked_store

LAMS = (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01)


@dataclass(frozen=True, repr=False, eq=False)
class LamPath:
    """What `lam_path` returns. Print it to read it.

    Attributes
    ----------
    table
        A frame of each `lam` and its cross-validated metrics.
    models
        The model at each `lam`, fitted on all labels.
    best
        The one with the least held-out log loss.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> path = sdcm.lam_path(sdcm.LLGR(), graph, [1.0, 0.1], folds=2)
    >>> path.best in path.models
    True
    """

    table: pd.DataFrame
    models: list[Model]

    @property
    def best(self) -> Model:
        """The model with the least held-out log loss."""
        return self.models[self.table["log_loss"].argmin()]

    def __repr__(self) -> str:
        return str(with_spread(self.table.set_index("lam")).to_string())

    def _repr_html_(self) -> str:
        return str(with_spread(self.table.set_index("lam")).to_html())


def lam_path(
    model: Model,
    graph: Graph,
    lams: Sequence[float] = LAMS,
    *,
    folds: int = 5,
    seed: int = 0,
    hide: Ids | None = None,
) -> LamPath:
    """Fit and cross-validate a model at several values of lam.

    Parameters
    ----------
    model
        An `LLGR` or an `LCGR`, which gives the other settings.
    graph
        From `prepare` or `open_graph`.
    lams
        The values, in the order to fit them. Each fit starts from the one before it.
    folds
        The number of stratified folds of the labels.
    seed
        Seeds the folds.
    hide
        Ids whose labels take no part, in fitting or in judging.

    Returns
    -------
    LamPath
        The fitted models and their held-out metrics.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
    >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
    >>> path = sdcm.lam_path(sdcm.LLGR(), graph, [1.0, 0.1], folds=2)
    >>> [model.lam_ for model in path.models]
    [1.0, 0.1]
    """
    checked(folds=folds, seed=seed)
    if not isinstance(model, WithOffsets) or not len(lams) or "auto" in map(str, lams):
        raise InputError("A path needs an LLGR or LCGR model, and at least one number for lam.")
    if model.get_params().get("classes") == "auto":
        raise InputError("Each fit of a path starts from the one before, so give `classes` a number.")
    if checked_store(graph).recipe.history:
        raise InputError(
            'On events, there is no path. Use lam="auto", or `compare` models with several values of lam.'
        )
    models: list[Model] = [clone(model).set_params(lam=lam) for lam in lams]
    specs = [step._spec_for(graph) for step in models]
    with open_training(graph, hide, specs[0].copies) as training:
        if training.store.recipe.options.fixed_effects:
            raise InputError('A path of lam does not take fixed effects. Use lam="auto", which does.')
        table = _curve(specs, judging_trainings(training, folds, 1, seed))
        method, optimum = method_of(model._name), None
        for step, spec in zip(models, specs, strict=True):
            training.began = time.perf_counter()
            validation = method.validate(spec, training)
            optimum = find_optimum(spec, training, optimum)
            predictor = method.cross_fit(spec, spec, training, optimum, validation)
            inferred = method.infer(spec, spec, training, optimum, predictor)
            inferred.fields["later"] = method.judge_later_rows(spec, training)
            step._fit = write_result(
                method.result_type, spec, Tuning(), training, predictor, inferred, validation
            )
    return LamPath(table.assign(converged=[step.converged_ for step in models]), models)


def _curve(specs: Sequence[Spec], folds: Sequence[Training]) -> pd.DataFrame:
    """A row for each model: its lam, and each metric's mean and deviation over the folds."""
    results = side_by_side(partial(_along_path, specs), folds, "Cross-validating")
    by_model = pd.concat(map(pd.DataFrame, results)).astype(float).groupby(level=0)
    lams = pd.DataFrame({"lam": [spec.penalty.lam for spec in specs]})
    return pd.concat([lams, by_model.mean(), by_model.std().add_suffix("_std")], axis=1)


def _along_path(specs: Sequence[Spec], fold: Training) -> list[Numbers]:
    """The held-out metrics of each model on one fold, each warm-started from the one before."""
    optimum, rows = None, []
    for spec in specs:
        optimum = solve_spec(spec, fold, optimum)
        rows.append(fold.outcome.family.metrics(*fold.predictions(as_predictor(spec, fold, optimum))))
    return rows
