"""The synthetic retailer over time: accounts sign up, use things, and are charged back weeks later."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sdcm_dask.datasets.chunks import ID, LABEL
from sdcm_dask.datasets.retail import retail_tables
from sdcm_dask.rules import SHARE

_FIRST_DAY, _DAYS = np.datetime64("2024-07-01"), 549  # To the end of 2025.
_GROWTH = 0.7  # By the last day, sign-ups are e to this power times as frequent.
_RING_DAYS, _HOUSEHOLD_DAYS = 120, 300  # Within which their accounts sign up.
_DELAY = (3.0, 9.0)  # The shape and scale of a chargeback's delay in days: 27 on average, and 96% within 60.
_ACCOUNTS_PER_COUPON = 15


@dataclass(frozen=True, eq=False)
class RetailHistory:
    """A retailer's synthetic tables with times, as pandas frames.

    Attributes
    ----------
    accounts
        The id, the label (1 after a chargeback, else missing), `signup_date`, `chargeback_date` and the features.
    devices, cards, addresses
        The id, a `value`, and the date it was first `seen_at`.
    coupons
        Likewise, but shared at random: a kind of link that is noise.
    truth
        As in `retail_tables`. Its label also marks the fraud that is never charged back.
    id, label
        The names of those columns.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> list(sdcm.datasets.retail_history(accounts=200).coupons.columns)
    ['account_id', 'value', 'seen_at']
    """

    accounts: pd.DataFrame = field(repr=False)
    devices: pd.DataFrame = field(repr=False)
    cards: pd.DataFrame = field(repr=False)
    addresses: pd.DataFrame = field(repr=False)
    coupons: pd.DataFrame = field(repr=False)
    truth: pd.DataFrame = field(repr=False)
    id: str
    label: str


def retail_history(accounts: int = 10_000, seed: int = 0, *, charged_back: float = 0.7) -> RetailHistory:
    """Generate the accounts of `retail_tables` in a growing shop, with late chargebacks as the only labels.

    Accounts sign up from July 2024 to December 2025, and a ring's within four months of each other. An account uses
    most of its values on its first day. A chargeback comes about four weeks after the sign-up.

    Parameters
    ----------
    accounts
        The number of accounts.
    seed
        Fixes everything random.
    charged_back
        The share of the fraud that ever gets a chargeback.

    Returns
    -------
    RetailHistory
        The accounts, four link tables and the planted truth.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> shop = sdcm.datasets.retail_history(accounts=200)
    >>> shop.accounts[shop.label].dropna().unique().tolist()
    [1]
    """
    SHARE.check("charged_back", charged_back)
    shop, rng = retail_tables(accounts, seed), np.random.default_rng([seed, 1])
    community, in_ring = shop.truth["community"].to_numpy(), shop.truth["in_ring"].to_numpy()
    middle = np.log1p(rng.random(community.max() + 1) * np.expm1(_GROWTH)) / _GROWTH * _DAYS
    day = middle[community] + np.where(in_ring, _RING_DAYS, _HOUSEHOLD_DAYS) * (rng.random(accounts) - 0.5)
    day = _DAYS - np.abs(_DAYS - np.abs(day))  # Reflected at both ends.
    charged = (shop.truth[LABEL] == 1).to_numpy() & (rng.random(accounts) < charged_back)
    # The sign-up date takes the place of the age.
    table = shop.accounts.drop(columns="age_days").assign(
        **{LABEL: pd.Series(1, shop.accounts.index, "Int8").where(charged)}
    )
    table.insert(2, "signup_date", _dates(day))
    table.insert(3, "chargeback_date", _dates(day + 1 + rng.gamma(*_DELAY, accounts)).where(charged))

    users = np.flatnonzero(rng.random(accounts) < 0.5)
    codes = pd.Series(rng.integers(len(users) // _ACCOUNTS_PER_COUPON + 1, size=len(users))).map(
        "K{:05}".format
    )
    coupons = pd.DataFrame({ID: table[ID].array[users], "value": codes})

    def dated(links: pd.DataFrame) -> pd.DataFrame:
        wait = rng.exponential(20, len(links)) * (rng.random(len(links)) < 0.2)
        return links.assign(seen_at=_dates(day[pd.Index(table[ID]).get_indexer(links[ID])] + wait))

    devices, cards, addresses, coupons = map(dated, (shop.devices, shop.cards, shop.addresses, coupons))
    return RetailHistory(table, devices, cards, addresses, coupons, shop.truth, ID, LABEL)


def _dates(days: np.ndarray) -> pd.Series:
    return pd.Series((_FIRST_DAY + days.astype("timedelta64[D]")).astype("datetime64[ms]"))
