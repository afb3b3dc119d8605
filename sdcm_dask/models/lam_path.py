"""A model fitted and cross-validated at each of several values of lam."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from sklearn.base import clone

from sdcm_dask.annotations import Ids
from sdcm_dask.errors import InputError
from sdcm_dask.fitting.cross_fitting.search import Tuning
from sdcm_dask.fitting.fit import record
from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import checked
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.fitting.tuning import LAMS, curve, fold_trainings
from sdcm_dask.graph.graph import Graph, checked_store
from sdcm_dask.models.base import Model, WithOffsets
from sdcm_dask.models.cross_validation import (
    with_spread,
)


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
    models: list[Model] = [clone(model).set_params(lam=lam) for lam in lams]
    specs = [step._spec(checked_store(graph).recipe) for step in models]
    with open_training(graph, hide, specs[0].copies) as training:
        table = curve(specs, fold_trainings(training, folds, seed), "Cross-validating")
        fitted = None
        for step, spec in zip(models, specs, strict=True):
            began = time.perf_counter()
            fitted = solve_spec(spec, training, fitted)
            step._fit = record(spec, training, fitted, began, Tuning())
    return LamPath(table.drop(columns="gamma").assign(converged=[step.converged_ for step in models]), models)
