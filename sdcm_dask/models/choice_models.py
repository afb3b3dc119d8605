"""`NestedLogit` and `MixedLogit`."""

from collections.abc import Mapping, Sequence
from typing import cast

import dask.dataframe as dd

from sdcm_dask.choice_models.mixed import POSTERIOR
from sdcm_dask.models.abilities import WithChoices
from sdcm_dask.options import Cell
from sdcm_dask.runtime.frames import parts_frame

_TOL = 1e-4
_MAX_ROUNDS = 500


class NestedLogit(WithChoices):
    """A logit in which the alternatives of a nest are closer substitutes for each other than for the rest.

    Parameters
    ----------
    nests
        The alternatives of each nest, by its name. One that is in no nest stands alone.
    nest_parameters
        The lambda of any nest that is held, and not estimated. With all at 1, the model is `Logit`.
    network
        Add the term `network`: what the neighbours' choices say about a chooser's taste for each alternative.
    alpha
        The ridge on the standardised coefficients.
    tol, max_rounds
        Stop when no parameter would move by more than `tol` standard errors, or warn after `max_rounds`.
    intervals
        Give standard errors and 95% intervals, and check that the model is identified.
    errors
        "classical", "robust" or "clustered". By default they are clustered if the graph has clusters, a chooser has
        several choices, or the network is used.
    seed
        Seeds the folds behind the term `network`.

    Attributes
    ----------
    coefficients_
        A frame of each `term` and its `estimate`, in the user's units. A nest's term is `lambda.` and its name.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there. With `alpha=0`, the objective is the negative log-likelihood.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.travel_choices(200)
    >>> graph = sdcm.prepare(choices=data.choices, **data.options)
    >>> sdcm.NestedLogit({"transit": ["bus", "train"]}).fit(graph).coefficients_["term"].iloc[-1]
    'lambda.transit'
    """

    _name = "nested"

    def __init__(
        self,
        nests: Mapping[str, Sequence[Cell]] | None = None,
        *,
        nest_parameters: Mapping[str, float] | None = None,
        network: bool = False,
        alpha: float = 0.0,
        tol: float = _TOL,
        max_rounds: int = _MAX_ROUNDS,
        intervals: bool = True,
        errors: str | None = None,
        seed: int = 0,
    ) -> None:
        self.nests, self.nest_parameters, self.network, self.alpha = nests, nest_parameters, network, alpha
        self.tol, self.max_rounds, self.intervals, self.errors, self.seed = (
            tol,
            max_rounds,
            intervals,
            errors,
            seed,
        )


class MixedLogit(WithChoices):
    """A logit whose coefficients vary among the choosers, fitted by simulated maximum likelihood.

    Parameters
    ----------
    random
        The distribution of each random attribute's coefficient: "normal", "lognormal", "-lognormal" (below 0 for
        everyone), "triangular" or "uniform". With none, the model is `Logit`.
    draws
        How many quasi-random draws simulate each chooser's likelihood.
    correlated
        Let the normal coefficients, and the logs of the log-normal ones, be correlated.
    panel
        Whether a chooser keeps their coefficients from one situation to the next.
    price
        The attribute that is a price, for willingness-to-pay space. Every other coefficient is then in its units.
    network
        Add the term `network`: what the neighbours' choices say about a chooser's taste for each alternative.
    alpha
        The ridge on the standardised coefficients.
    tol, max_rounds
        Stop when no parameter would move by more than `tol` standard errors, or warn after `max_rounds`.
    intervals
        Give standard errors and 95% intervals, and check that the model is identified and has enough draws.
    errors
        "classical", "robust" or "clustered". By default they are clustered if the graph has clusters, the network is
        used, or choosers have several choices and no `panel`.
    seed
        Seeds the draws, and the folds behind the term `network`.

    Attributes
    ----------
    coefficients_
        A frame of each `term` and its `estimate`, in the user's units. A random coefficient's own row has its mean,
        and the row `sd.` and its name has its standard deviation.
    objective_, converged_, rounds_, history_
        How the fit ended, and how it got there. With `alpha=0`, the objective is the negative log-likelihood.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.travel_choices(200)
    >>> graph = sdcm.prepare(choices=data.choices, **data.options)
    >>> sdcm.MixedLogit({"minutes": "normal"}, draws=200).fit(graph).coefficients_["term"].iloc[-1]
    'sd.minutes'
    """

    _name = "mixed"

    def __init__(
        self,
        random: Mapping[str, str] | None = None,
        *,
        draws: int = 600,
        correlated: bool = False,
        panel: bool = True,
        price: str | None = None,
        network: bool = False,
        alpha: float = 0.0,
        tol: float = _TOL,
        max_rounds: int = _MAX_ROUNDS,
        intervals: bool = True,
        errors: str | None = None,
        seed: int = 0,
    ) -> None:
        self.random, self.draws, self.correlated, self.panel, self.price = (
            random,
            draws,
            correlated,
            panel,
            price,
        )
        self.network, self.alpha, self.tol, self.max_rounds = network, alpha, tol, max_rounds
        self.intervals, self.errors, self.seed = intervals, errors, seed

    def chooser_coefficients(self) -> dd.DataFrame:
        """Give the mean of each chooser's random coefficients, given the choices that the fit saw.

        Returns
        -------
        dask.dataframe.DataFrame
            The id, and a column for each random coefficient. A node without choices has the population's mean.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.travel_choices(200)
        >>> graph = sdcm.prepare(choices=data.choices, **data.options)
        >>> list(sdcm.MixedLogit({"minutes": "normal"}, draws=200).fit(graph).chooser_coefficients().columns)
        ['person', 'minutes']
        """
        result = self._result
        frame = parts_frame(result.score_parts(), result.witness, result.owner)
        names = {
            name: name.removeprefix(POSTERIOR) for name in frame.columns[1:] if name.startswith(POSTERIOR)
        }
        return cast(dd.DataFrame, frame[[result.id, *names]].rename(columns=names))
