"""What some models can do beyond `Model`: those of choices, and those with effects, offsets or classes."""

import numpy as np
import pandas as pd

from sdcm_dask.models import market_shares
from sdcm_dask.models.base import Model
from sdcm_dask.options import Cell


class WithChoices(Model):
    """A model that can be fitted to choices among several alternatives."""

    def predict_shares(
        self,
        attribute: str | None = None,
        *,
        alternative: Cell | None = None,
        times: float = 1,
        plus: float = 0,
    ) -> pd.DataFrame:
        """Give each alternative's share of the graph's choices, and what it would be if an attribute changed.

        Parameters
        ----------
        attribute
            The one that changes, which is a number.
        alternative
            Whose attribute changes. By default every alternative's.
        times, plus
            The attribute becomes `times` its value, `plus` this.

        Returns
        -------
        pandas.DataFrame
            Each `alternative`'s `observed` and `predicted` share and, with an attribute, that `after` the `change`.
            With `intervals=True`, each but the first has a 95% interval, as in `change_lower` and `change_upper`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.travel_choices(200)
        >>> model = sdcm.Logit(intervals=True).fit(sdcm.prepare(choices=data.choices, **data.options))
        >>> (model.predict_shares("cost", alternative="car", times=1.2)["change"] > 0).tolist()
        [True, True, False, True]
        """
        return market_shares.predicted_shares(self._result, attribute, alternative, times, plus)

    def elasticities(self) -> pd.DataFrame:
        """Give the percent change in each alternative's predicted share when an attribute rises by one percent.

        Returns
        -------
        pandas.DataFrame
            The `elasticity` of the `share_of` each alternative in each `attribute` of each `alternative`. With
            `intervals=True`, also its `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.travel_choices(200)
        >>> model = sdcm.Logit(intervals=True).fit(sdcm.prepare(choices=data.choices, **data.options))
        >>> bool((model.elasticities().query("alternative == share_of")["elasticity"] < 0).all())
        True
        """
        return market_shares.elasticities(self._result)

    def consumer_surplus(
        self,
        attribute: str,
        *,
        money: str,
        alternative: Cell | None = None,
        times: float = 1,
        plus: float = 0,
    ) -> pd.DataFrame:
        """Give how much better off choosers are, in money for each choice, if an attribute changes.

        Parameters
        ----------
        attribute, alternative, times, plus
            The change, as in `predict_shares`.
        money
            The attribute that is a price. Its coefficient turns utility into money.

        Returns
        -------
        pandas.DataFrame
            One row with the mean `change` in units of `money`. With `intervals=True`, also its `std_error`, `lower`
            and `upper`.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.travel_choices(200)
        >>> model = sdcm.Logit(intervals=True).fit(sdcm.prepare(choices=data.choices, **data.options))
        >>> float(model.consumer_surplus("cost", money="cost", plus=1)["change"][0].round(3))
        -1.0
        """
        return market_shares.consumer_surplus(self._result, attribute, money, alternative, times, plus)

    def ratios(self, denominator: str) -> pd.DataFrame:
        """Divide the attributes' coefficients by that of one, as for willingness to pay.

        Parameters
        ----------
        denominator
            An attribute, such as a price.

        Returns
        -------
        pandas.DataFrame
            Each `term`'s `ratio`, by `class` if there are any. With `intervals=True`, its error and interval too.
            With a price, the ratio is what choosers would pay for one unit less of the term. `willingness_to_pay`
            has the other sign, and is what they would pay for one unit more. `meaning` says so in words.

        Examples
        --------
        >>> import sdcm_dask as sdcm
        >>> data = sdcm.datasets.travel_choices(200)
        >>> model = sdcm.Logit(intervals=True).fit(sdcm.prepare(choices=data.choices, **data.options))
        >>> model.ratios("cost")["term"].tolist()
        ['minutes']
        """
        return market_shares.ratios(self._result, denominator)


class WithEffects(WithChoices):
    """A model that has marginal effects with `intervals=True`."""

    @property
    def effects_(self) -> pd.DataFrame:
        """Each `term`'s average `effect` on the probability, with `std_error`, `lower`, `upper`, `z` and `p_value`.

        With choices, it is that on the probability of each `alternative`.
        """
        if self._result.manifest.effects is None:
            raise AttributeError("Only a fit with intervals=True has `effects_`.")
        return self._result.effects()


class WithOffsets(Model):
    """A model in which linked nodes have similar offsets."""

    @property
    def lam_(self) -> float:
        """The lam that was used, which "auto" chooses."""
        return self._penalty("lam")

    @property
    def gamma_(self) -> float:
        """The gamma that was used, which lam="auto" chooses."""
        return self._penalty("gamma")

    @property
    def kappa_(self) -> float:
        """The kappa that was used, which lam="auto" chooses."""
        return self._penalty("kappa")

    def _penalty(self, name: str) -> float:
        fit = self._result.manifest
        return float((fit.settings | fit.chosen)[name])

    @property
    def kinds_(self) -> pd.DataFrame:
        """A row for each `kind` of link: its `weight`, with the largest at 1, its `edges` and `shared_values`.

        After lam="auto", `loss_without` is how much the left-out log loss rises if the kind is dropped.
        """
        return self._result.kinds()


class WithClasses(WithChoices):
    """A model in which each node belongs to one of several latent classes."""

    @property
    def shares_(self) -> np.ndarray:
        """Each class's share of the nodes."""
        return self._result.shares

    @property
    def n_classes_(self) -> int:
        """The number of classes, which "auto" chooses."""
        return len(self._result.shares)

    @property
    def class_selection_(self) -> pd.DataFrame:
        """A row for each number of `classes` that "auto" tried, with its held-out metrics, and whether it was `chosen`.

        `gain` is the fall in log loss from the row before, and `gain_error` its standard error. A row is `redundant`
        if a class emptied, or was nearly the same as another.
        """
        if not (trials := self._result.manifest.class_selection):
            raise AttributeError("Only a fit with classes='auto' has a `class_selection_`.")
        return pd.DataFrame(trials).astype({"gain": float, "gain_error": float})
