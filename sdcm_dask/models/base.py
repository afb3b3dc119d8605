"""What every model can do."""

from typing import Any, ClassVar, Self, cast

import dask.dataframe as dd
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from sdcm_dask.annotations import Ids, LinkTables, Network, Table
from sdcm_dask.fitting.spec import Spec, checked
from sdcm_dask.fitting.training_data import open_training
from sdcm_dask.methods import checked_spec, method_of, read_result
from sdcm_dask.models.explanation import Explanation, explain
from sdcm_dask.models.saving import save_result
from sdcm_dask.models.scoring import score_frame
from sdcm_dask.options import SCORING, OptionValue, takes_options
from sdcm_dask.outcomes.outcome import Outcome, outcome_of
from sdcm_dask.outcomes.yes_no import YesNo
from sdcm_dask.preparing.graph import Graph, checked_store
from sdcm_dask.report.summary import Summary
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.files import PathLike


class Model(BaseEstimator):
    """A model's settings and, once it is fitted or loaded, its result."""

    _name: ClassVar[str]
    _fit: Result | None = None

    def fit(
        self,
        graph: Graph,
        *,
        hide: Ids | None = None,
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

        Returns
        -------
        Model
            This model, fitted.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> sdcm.LLGR().fit(graph, hide=range(50)).converged_
        True
        """
        spec, earlier = self._spec_for(graph), as_result(warm_start)
        with open_training(graph, hide, copies=spec.copies) as training:
            self._fit = method_of(self._name, training.store.recipe).fit(spec, training, earlier, checkpoint)
        return self

    def summary(self) -> Summary:
        """Describe the fit: its convergence, its coefficients, and what was wrong with the input.

        Returns
        -------
        Summary
            It prints as text, and shows as HTML in Jupyter.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> model = sdcm.LLGR().fit(graph)
        >>> model.summary().facts["Converged"]
        'yes, in ...'
        """
        return Summary(self._result)

    @takes_options(*SCORING, inherited=True)
    def predict_proba(
        self,
        nodes: Table | Network | None = None,
        edges: Table | None = None,
        *,
        links: LinkTables | None = None,
        choices: Table | None = None,
        events: LinkTables | None = None,
        **options: OptionValue,
    ) -> dd.DataFrame:
        """Give every node's probability of the positive label.

        Parameters
        ----------
        nodes, edges
            The full current tables, which need no labels. Known nodes keep their offsets, and new ones get
            theirs from their neighbours. Without tables, the nodes are those of the fitted graph.
        links
            The full current table of each kind of shared value that the model was fitted with.
        choices
            The long table of the situations to score, for a model that was fitted with one.
        events
            The full current tables of events, for a model of accounts that was fitted with them.
        link_columns, time, created, label_time, label_delay, good_after
            As in training by default. Each event is scored as of its own time, with the labels in the table that had
            arrived by then. The fitted events before the table's first are its history too.
        as_of
            Leave out later rows.
        id, src, dst, weight, kind, unknown, decimal, na_values, not_missing, blocks
            As in `prepare`. Those that are not given are as in training, and lists of words add to training's.

        Returns
        -------
        dask.dataframe.DataFrame
            The id, `probability`, `offset`, `community` and `labeled`. Latent classes add columns for each class.
            Choices have a probability for each alternative. Events have no `offset` or `community`. A graph with an
            `outcome` has a `prediction` with `lower` and `upper` in place of the probability.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> model = sdcm.LLGR().fit(graph)
        >>> scores = model.predict_proba().compute()
        >>> list(scores.columns)
        ['id', 'probability', 'offset', 'community', 'labeled']
        """
        given = {"links": links or None, "choices": choices, "events": events or None}
        tables = {name: one for name, one in given.items() if one is not None}
        return score_frame(self._result, nodes, edges, options | tables)

    @takes_options(*SCORING, inherited=True)
    def predict(
        self,
        nodes: Table | Network | None = None,
        edges: Table | None = None,
        *,
        threshold: float = 0.5,
        links: LinkTables | None = None,
        choices: Table | None = None,
        events: LinkTables | None = None,
        **options: OptionValue,
    ) -> dd.DataFrame:
        """Give every node's predicted label.

        Parameters
        ----------
        nodes, edges
            The full current tables, which need no labels. Known nodes keep their offsets, and new ones get
            theirs from their neighbours. Without tables, the nodes are those of the fitted graph.
        links
            The full current table of each kind of shared value that the model was fitted with.
        choices
            The long table of the situations to score, for a model that was fitted with one.
        events
            The full current tables of events, for a model of accounts that was fitted with them.
        link_columns, time, created, label_time, label_delay, good_after
            As in training by default. Each event is scored as of its own time, with the labels in the table that had
            arrived by then. The fitted events before the table's first are its history too.
        as_of
            Leave out later rows.
        id, src, dst, weight, kind, unknown, decimal, na_values, not_missing, blocks
            As in `prepare`. Those that are not given are as in training, and lists of words add to training's.
        threshold
            The least probability that counts as the positive label.

        Returns
        -------
        dask.dataframe.DataFrame
            The id and the label, in the node table's own values. For choices, each situation's likeliest alternative.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> model = sdcm.LLGR().fit(graph)
        >>> model.predict(threshold=0.3).compute().shape
        (200, 2)
        """
        checked(threshold=threshold)
        scores = self.predict_proba(nodes, edges, links=links, choices=choices, events=events, **options)
        predicted = self._result.labeler(threshold)
        return cast(dd.DataFrame, scores.map_partitions(predicted, meta=predicted(scores._meta)))

    def explain(self, ids: Ids, *, max_neighbors: int = 100) -> Explanation:
        """Split fitted nodes' log-odds into their parts, and list their labelled neighbours.

        Parameters
        ----------
        ids
            One id, or several.
        max_neighbors
            The most neighbours to list for each node.

        Returns
        -------
        Explanation
            The scores, their parts and the neighbours.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> model = sdcm.LLGR().fit(graph)
        >>> model.explain(7).parts["part"].tolist()
        ['intercept', 'x0', 'x1', 'x2', 'offset']
        """
        return explain(self._result, ids, **checked(max_neighbors=max_neighbors))

    def save(self, path: PathLike) -> None:
        """Write the scores, coefficients, manifest and report to a folder, with the graph if that is temporary.

        Parameters
        ----------
        path
            The folder, local or remote. An earlier model there is replaced.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.planted_classes(nodes=200, groups=4, edges=600)
        >>> graph = sdcm.prepare(data.nodes, data.edges, id="id", label="label")
        >>> model = sdcm.LLGR().fit(graph)
        >>> model.save("model")
        >>> sdcm.load_model("model").objective_ == model.objective_
        True
        """
        self._fit = save_result(self._result, path)

    @property
    def coefficients_(self) -> pd.DataFrame:
        """`term` and `estimate` in the user's units, with `class` or the intervals where there are any."""
        return self._result.coefficients()

    @property
    def objective_(self) -> float:
        """The value of the objective where the fit stopped."""
        return self._result.manifest.objective

    @property
    def converged_(self) -> bool:
        """Whether the fit reached `tol` within `max_rounds`."""
        return self._result.manifest.converged

    @property
    def rounds_(self) -> int:
        """How many rounds the solver took, or how many iterations EM took."""
        return self._result.manifest.rounds

    @property
    def history_(self) -> pd.DataFrame:
        """The objective, the residuals and the time after each round."""
        return pd.DataFrame(self._result.manifest.history)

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

    def _spec(self, outcome: type[Outcome] = YesNo) -> Spec:
        return checked_spec(self._name, self.get_params(), outcome)

    def _spec_for(self, graph: Graph) -> Spec:
        store = checked_store(graph)
        spec = self._spec(type(outcome_of(store.recipe)))
        method_of(self._name, store.recipe).check_graph(spec, store)
        return spec


def as_result(model: "Model | PathLike | None") -> Result | None:
    if model is None:
        return None
    return model._result if isinstance(model, Model) else read_result(model)
