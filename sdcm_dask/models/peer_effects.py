"""`PeerEffects`, and the questions that it answers."""

from collections.abc import Mapping
from datetime import date
from typing import cast

import dask.dataframe as dd
import pandas as pd

from sdcm_dask.annotations import Ids
from sdcm_dask.inference.units import Z95
from sdcm_dask.models import consequences
from sdcm_dask.models.base import Model
from sdcm_dask.options import Cell
from sdcm_dask.peers.result import PeerResult
from sdcm_dask.rules import FLAG, one_of, whole


class PeerEffects(Model):
    """A logit in which each node responds to what its peers do, and so can say what follows when someone changes.

    The probability that node i says yes is::

        p_i = sigmoid(a_group + W.x_i + D.(G x)_i + beta (G p)_i)

    G averages over i's peers, and beta is the coefficient of the term "peers". In a panel, the peers' observed choices
    in the period before take the place of p. A hidden trait that linked nodes share biases beta.

    Parameters
    ----------
    contextual
        Add D, the effects of the peers' mean features.
    own_lag
        In a panel without adoption, add the node's own choice in the period before.
    intervals
        Add the marginal effects and the social multiplier. The coefficients always have errors.
    errors
        "classical", "robust" or "clustered". By default they are clustered if the graph has clusters or periods, and
        otherwise robust.
    tol, max_rounds
        Stop when a round would move the log-odds by less than `tol`, or warn after `max_rounds`.

    Attributes
    ----------
    coefficients_
        A frame of each `term` with its `estimate`, its errors and its interval, in the units of the node table.
    effects_
        A frame of each term's direct, indirect and total effect on the probability.
    multiplier_
        The social multiplier, with its interval.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.peer_choices(villages=10)
    >>> graph = sdcm.prepare(data.nodes, data.edges, **data.options)
    >>> sdcm.PeerEffects().fit(graph).coefficients_["term"].tolist()
    ['leader', 'wealth', 'no_peers', 'peers']
    """

    _name = "peers"

    def __init__(
        self,
        *,
        contextual: bool = False,
        own_lag: bool = False,
        intervals: bool = True,
        errors: str | None = None,
        tol: float = 1e-6,
        max_rounds: int = 100,
    ) -> None:
        self.contextual, self.own_lag, self.intervals, self.errors = contextual, own_lag, intervals, errors
        self.tol, self.max_rounds = tol, max_rounds

    def what_if(
        self,
        ids: Ids,
        *,
        features: Mapping[str, Cell] | None = None,
        choice: Cell | None = None,
        start: Cell | date | None = None,
        by: str | None = None,
        intervals: bool = True,
    ) -> pd.DataFrame | dd.DataFrame:
        """Say how many more nodes would choose yes, if some had other features or were held at one choice.

        Parameters
        ----------
        ids
            The nodes that change.
        features, choice
            Their new values by column, or else their choice.
        start
            In a panel, the period from which the change holds. By default it is the first.
        by
            "node" for each node's change; or, in a panel, "period" for the changes in every period.
        intervals
            Add 95% intervals, which take two more solves for each term.

        Returns
        -------
        pandas.DataFrame or dask.dataframe.DataFrame
            The `change`, with its `lower` and `upper` bound, of each `effect`: "own" among the ids, "spillover" among
            all others, and "total". In a panel they are those of the last period. By node, it is a Dask frame of the
            id, whether the node is `changed`, its probability `before` and `after`, and their `change`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.peer_choices(villages=10)
        >>> model = sdcm.PeerEffects().fit(sdcm.prepare(data.nodes, data.edges, **data.options))
        >>> model.what_if(range(50), features={"leader": 1})["effect"].tolist()
        ['own', 'spillover', 'total']
        """
        one_of("node", "period").or_none().check("by", by)
        FLAG.check("intervals", intervals)
        return consequences.what_if(self._peers, ids, features, choice, start, by, intervals)

    def targets(
        self, count: int = 20, *, features: Mapping[str, Cell] | None = None, choice: Cell | None = None
    ) -> pd.DataFrame:
        """Rank the nodes by how much their change alone would move the number who choose yes.

        Parameters
        ----------
        count
            How many to list.
        features, choice
            The change, as in `what_if`.

        Returns
        -------
        pandas.DataFrame
            The id, and the `own`, `spillover` and `total` change to first order, the largest first. `what_if` gives the
            exact change of several together.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.peer_choices(villages=10)
        >>> model = sdcm.PeerEffects().fit(sdcm.prepare(data.nodes, data.edges, **data.options))
        >>> model.targets(5, choice=1).shape
        (5, 4)
        """
        whole(1).check("count", count)
        return consequences.targets(self._peers, features, choice, count)

    def placebo(self) -> pd.DataFrame:
        """Fit again with a term for ties that should not matter. If one does, more than influence is at work.

        Returns
        -------
        pandas.DataFrame
            A row for each `placebo` that the graph allows: "two steps away", "reversed ties" if it is directed, and
            "future peers" if its edges have periods. Each has its `estimate`, error, interval and p-value, and the
            coefficient of the real `peers` beside it.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.peer_choices(villages=10)
        >>> model = sdcm.PeerEffects().fit(sdcm.prepare(data.nodes, data.edges, **data.options))
        >>> model.placebo()["placebo"].tolist()
        ['two steps away']
        """
        return consequences.placebo(self._peers)

    @property
    def effects_(self) -> pd.DataFrame:
        """The average `effect` of each `term` and `part`, with `std_error`, `lower`, `upper`, `z` and `p_value`."""
        if self._result.manifest.effects is None:
            raise AttributeError("Only a fit with intervals=True has `effects_`.")
        return self._result.effects()

    @property
    def multiplier_(self) -> pd.Series:
        """The total effect of a small change over its direct one: `estimate`, `std_error`, `lower` and `upper`."""
        if (found := self._peers.peers.multiplier) is None:
            raise AttributeError("Only a fit with intervals=True and without periods has a `multiplier_`.")
        value, error = found
        bounds = {"lower": value - Z95 * error, "upper": value + Z95 * error}
        return pd.Series({"estimate": value, "std_error": error} | bounds)

    @property
    def _peers(self) -> PeerResult:
        return cast(PeerResult, self._result)
