"""The synthetic retailer as a stream: sign-ups and orders to the second, with chargebacks that come weeks later."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd

from sdcm_dask.datasets.chunks import ID, LABEL
from sdcm_dask.datasets.retail import numbered_text
from sdcm_dask.datasets.sampling import MAX_NODES
from sdcm_dask.rules import whole

_FIRST_DAY, _DAYS = np.datetime64("2025-06-02T00:00:00"), 210  # From a Monday to the end of 2025.
_SALE = (177, 183)  # The last days of November.
_WEEKEND, _IN_SALE = 1.5, 1.8  # Times an ordinary day's orders.
_ORDERS_EACH = 5.0
_RING_SHARE, _TAKEN_SHARE, _RETURNER_SHARE = 0.04, 0.015, 0.025
_RING_SIZES = (6, 30)
_DELAY = (3.0, 4.0)  # The shape and scale of a chargeback's delay in days: 12 on average, and 98% within 30.
_CHARGED_BACK = 0.9
_HONEST, _RING, _TAKEOVER, _RETURNS = "honest", "ring", "takeover", "returns"


@dataclass(frozen=True, eq=False)
class RetailOrders:
    """A retailer's synthetic sign-ups and orders, as pandas frames.

    Attributes
    ----------
    orders
        `order_id`, `placed_at`, the account's id, `device`, `card`, `amount`, `channel`, `coupon`, the label (1 after a
        chargeback, else missing), `chargeback_at`, and `returned_at`, which is filled in afterwards.
    accounts
        The id, `signed_up_at`, the first `device`, `email_verified`, `channel`, the label (1 once the account was found
        out, else missing) and `found_at`.
    truth
        A row for each account: the id and its `pattern`, which is honest, ring, takeover or returns.
    id, label
        The names of the column of accounts, and of the label in both tables.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> sdcm.datasets.retail_orders(accounts=200).orders.columns[:5].tolist()
    ['order_id', 'placed_at', 'account_id', 'device', 'card']
    """

    orders: pd.DataFrame = field(repr=False)
    accounts: pd.DataFrame = field(repr=False)
    truth: pd.DataFrame = field(repr=False)
    id: str
    label: str


def retail_orders(accounts: int = 10_000, seed: int = 0) -> RetailOrders:
    """Generate seven months of sign-ups and orders, with busy weekends and a sale with a coupon in late November.

    There are three patterns of fraud. A ring signs up many accounts on one device, within minutes or within days, and
    orders with a few stolen cards. A takeover orders large amounts from an honest account on a new device. An abuser of
    returns sends back most orders, and nothing in the table of accounts shows it.

    Parameters
    ----------
    accounts
        The number of accounts. There are about five times as many orders.
    seed
        Fixes everything random.

    Returns
    -------
    RetailOrders
        The orders, the accounts and the planted truth.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> sorted(sdcm.datasets.retail_orders(accounts=500).truth["pattern"].unique())
    ['honest', 'returns', 'ring', 'takeover']
    """
    whole(1, MAX_NODES).check("accounts", accounts)
    whole(0).check("seed", seed)
    rng = np.random.default_rng(seed)
    people = _people(accounts, rng)
    orders = pd.concat([_own_orders(people, rng), _stolen_orders(people, rng)], ignore_index=True)
    orders = orders[orders["day"] < _DAYS].sort_values("day", kind="stable", ignore_index=True)
    count, owner = len(orders), people.loc[orders["account"]].reset_index(drop=True)
    in_sale = orders["day"].between(*_SALE)
    charged = (orders["stolen"] & (rng.random(count) < _CHARGED_BACK)) | (rng.random(count) < 0.002)
    returned = ~orders["stolen"] & (rng.random(count) < np.where(owner["pattern"] == _RETURNS, 0.8, 0.08))
    order_table = pd.DataFrame(
        {
            "order_id": np.arange(count) + 1,
            "placed_at": _times(orders["day"]),
            ID: _names("A", orders["account"]),
            "device": _names("D", orders["device"]),
            "card": _names("C", orders["card"]),
            "amount": orders["amount"].round(2),
            "channel": owner["channel"].where(rng.random(count) < 0.8, "web"),
            "coupon": rng.random(count) < np.where(in_sale, 0.7, 0.05),
            LABEL: pd.Series(1, orders.index, "Int8").where(charged),
            "chargeback_at": _times(orders["day"] + rng.gamma(*_DELAY, count)).where(charged),
            "returned_at": _times(orders["day"] + rng.uniform(2, 10, count)).where(returned),
        }
    )
    found = people["pattern"].isin([_RING, _RETURNS]) & (rng.random(accounts) < _CHARGED_BACK)
    account_table = pd.DataFrame(
        {
            ID: _names("A", people.index.to_series()),
            "signed_up_at": _times(people["day"]),
            "device": _names("D", people["device"]),
            "email_verified": rng.random(accounts) < np.where(people["pattern"] == _RING, 0.6, 0.8),
            "channel": people["channel"],
            LABEL: pd.Series(1, people.index, "Int8").where(found),
            "found_at": _times(people["day"] + rng.gamma(*_DELAY, accounts)).where(found),
        }
    )
    return RetailOrders(
        order_table, account_table, account_table[[ID]].assign(pattern=people["pattern"]), ID, LABEL
    )


def _shopping_days(count: int, earliest: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Times from `earliest` on, mostly by day, and more often at weekends and in the sale."""
    hours = np.arange(24 * _DAYS + 1) / 24
    day = hours[:-1]
    busy = (1.2 - np.cos(2 * np.pi * (day % 1 - 0.15))) * np.where(day % 7 >= 5, _WEEKEND, 1)
    so_far = np.append(0, np.cumsum(busy * np.where((day >= _SALE[0]) & (day < _SALE[1]), _IN_SALE, 1)))
    return np.interp(rng.uniform(np.interp(earliest, hours, so_far), so_far[-1], count), so_far, hours)


def _people(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """In the order of their sign-ups. A household shares its `device`, and so does a ring."""
    day, device = _shopping_days(count, 0.0, rng), np.arange(count)
    at_home = rng.random(count) < 0.25
    device[at_home] = rng.integers(count, size=at_home.sum())
    shares = [_TAKEN_SHARE, _RETURNER_SHARE, 1 - _TAKEN_SHARE - _RETURNER_SHARE]
    pattern = rng.choice([_TAKEOVER, _RETURNS, _HONEST], count, p=shares)
    members = round(_RING_SHARE * count)
    sizes = rng.integers(*_RING_SIZES, size=members // _RING_SIZES[0] + 1)
    ring = np.repeat(np.arange(len(sizes)), sizes)[:members]
    length = np.exp(rng.uniform(np.log(1 / 1440), np.log(20), len(sizes)))
    day[:members] = np.minimum(
        rng.uniform(0, _DAYS, len(sizes))[ring] + length[ring] * rng.random(members), _DAYS - 0.01
    )
    device[:members], pattern[:members] = count + ring, _RING
    people = pd.DataFrame({"day": day, "device": device, "pattern": pattern})
    people["spend"] = 45 * np.exp(rng.normal(0, 0.6, count))
    people["channel"] = rng.choice(["app", "store", "web"], count, p=[0.35, 0.15, 0.5])
    return people.sort_values("day", kind="stable", ignore_index=True)


def _own_orders(people: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The first comes with the sign-up. A few are placed on a new device, or with a second card."""
    honest = people[people["pattern"] != _RING]
    left = 2 * (1 - honest["day"] / _DAYS)
    more = rng.poisson((_ORDERS_EACH - 1) * left * rng.gamma(3, 1 / 3, len(honest)))
    buyers = honest.loc[honest.index.repeat(1 + more)]
    count, is_first = len(buyers), ~buyers.index.duplicated()
    day = np.where(
        is_first,
        buyers["day"] + rng.exponential(0.01, count),
        _shopping_days(count, buyers["day"].to_numpy(), rng),
    )
    elsewhere = ~is_first & (rng.random(count) < 0.06)
    return pd.DataFrame(
        {
            "account": buyers.index,
            "day": day,
            "device": np.where(elsewhere, 2 * len(people) + buyers.index, buyers["device"]),
            "card": buyers.index + len(people) * (rng.random(count) < 0.1),
            "amount": buyers["spend"].to_numpy() * np.exp(rng.normal(0, 0.45, count)),
            "stolen": False,
        }
    )


def _stolen_orders(people: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    thieves = people[people["pattern"].isin([_RING, _TAKEOVER])]
    taken_at = _shopping_days(len(thieves), thieves["day"].to_numpy(), rng)
    buyers = thieves.assign(taken_at=taken_at).loc[thieves.index.repeat(rng.integers(1, 5, len(thieves)))]
    count, in_ring = len(buyers), (buyers["pattern"] == _RING).to_numpy()
    return pd.DataFrame(
        {
            "account": buyers.index,
            "day": np.where(in_ring, buyers["day"], buyers["taken_at"]) + rng.exponential(0.08, count),
            "device": np.where(
                in_ring & (rng.random(count) < 0.8), buyers["device"], 3 * len(people) + buyers.index
            ),
            "card": np.where(
                in_ring, len(people) + 4 * buyers["device"] + rng.integers(4, size=count), buyers.index
            ),
            "amount": buyers["spend"].to_numpy() * np.exp(rng.normal(np.where(in_ring, 0.4, 1.2), 0.5)),
            "stolen": True,
        }
    )


def _times(days: pd.Series) -> pd.Series:
    return pd.Series(_FIRST_DAY + (86_400 * days.to_numpy()).astype("timedelta64[s]"), dtype="datetime64[ms]")


def _names(prefix: str, numbers: pd.Series) -> pd.Series:
    return cast(pd.Series, numbered_text(prefix, numbers.to_numpy()).to_pandas())
