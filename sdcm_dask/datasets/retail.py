"""Synthetic tables as a retailer keeps them: accounts and what each used, with no edge table."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.datasets.chunks import ID, LABEL
from sdcm_dask.datasets.sampling import MAX_NODES, draw_labels, intercept_for, random_below
from sdcm_dask.rules import SHARE, whole

_FRAUD_RATE = 0.05
_RING_SHARE = 0.05
_RING_SIZES = (6, 25)
_RING_OFFSET = 5.5
_HOUSEHOLD_SIZE_CHANCES = (0.55, 0.25, 0.12, 0.08)


@dataclass(frozen=True, eq=False)
class RetailTables:
    """A retailer's synthetic tables, as pandas frames.

    Attributes
    ----------
    accounts
        The id (text), the label (0, 1 or missing) and the features.
    devices
        The id and a `value`, with a row for each device that an account used.
    cards
        Likewise, for payment cards.
    addresses
        Likewise, for delivery addresses.
    truth
        A row for each row of `accounts`: the id, the label (never missing), its `probability`,
        the planted `offset`, the `community` (a household or a ring) and `in_ring`.
    id
        The name of the id column.
    label
        The name of the label column.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> tables = sdcm.datasets.retail_tables(accounts=200)
    >>> tables
    RetailTables(id='account_id', label='is_fraud')
    >>> list(tables.devices.columns)
    ['account_id', 'value']
    """

    accounts: pd.DataFrame = field(repr=False)
    devices: pd.DataFrame = field(repr=False)
    cards: pd.DataFrame = field(repr=False)
    addresses: pd.DataFrame = field(repr=False)
    truth: pd.DataFrame = field(repr=False)
    id: str
    label: str


@dataclass(frozen=True)
class _Sharing:
    """How one kind of value is shared; each number is a chance per account."""

    prefix: str
    household: float
    ring: tuple[float, ...]
    """One chance for each draw from the ring's pool of values."""
    junk: dict[str, float]


_DEVICES = _Sharing("D", household=0.5, ring=(1.0, 0.7), junk={"unknown": 0.08, "office": 0.05})
_CARDS = _Sharing("C", household=0.3, ring=(0.8, 0.3), junk={"unknown": 0.05})
_ADDRESSES = _Sharing("S", household=0.95, ring=(0.2,), junk={"": 0.06})


def retail_tables(accounts: int = 10_000, seed: int = 0, *, labeled: float = 0.3) -> RetailTables:
    """Generate synthetic accounts, with the devices, cards and addresses that each used.

    Households of up to four share values innocently. One account in twenty is in a ring of up to 25, which
    shares devices and cards and commits most of the fraud; about 5% of all accounts are fraudulent.
    The junk values `unknown`, `office` and a blank are each shared by 5 to 8% of the accounts, at random.
    Features are numeric, boolean and categorical, some have missing values, and alone they predict only
    moderately well.

    Parameters
    ----------
    accounts
        The number of accounts.
    seed
        Fixes everything random.
    labeled
        The share of accounts whose label is known.

    Returns
    -------
    RetailTables
        The accounts, the three link tables and the planted truth, as pandas frames.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> tables = sdcm.datasets.retail_tables(accounts=200)
    >>> tables.accounts.shape
    (200, 9)
    >>> int(tables.truth["in_ring"].sum())
    10
    """
    whole(1, MAX_NODES).check("accounts", accounts)
    whole(0).check("seed", seed)
    SHARE.check("labeled", labeled)
    rng = np.random.default_rng(seed)
    community, in_ring = _communities(accounts, rng)
    features, effect = _features(in_ring, rng)
    offset = rng.normal(0, 0.4, community.max() + 1)[community] + _RING_OFFSET * in_ring
    log_odds = effect + offset
    probability, label, seen = draw_labels(intercept_for(_FRAUD_RATE, log_odds) + log_odds, labeled, rng)
    ids = numbered_text("A", np.arange(accounts))
    truth = {LABEL: label, "probability": probability, "offset": offset, "community": community}
    return RetailTables(
        accounts=pd.DataFrame({ID: ids.to_pandas(), LABEL: seen.to_pandas().astype("Int8"), **features}),
        devices=_link_table(_DEVICES, ids, community, in_ring, rng),
        cards=_link_table(_CARDS, ids, community, in_ring, rng),
        addresses=_link_table(_ADDRESSES, ids, community, in_ring, rng),
        truth=pd.DataFrame({ID: ids.to_pandas(), **truth, "in_ring": in_ring}),
        id=ID,
        label=LABEL,
    )


def _communities(accounts: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each account's ring or household, and whether it is a ring."""
    members = round(_RING_SHARE * accounts)
    ring_sizes = rng.integers(*_RING_SIZES, size=members // _RING_SIZES[0] + 1, endpoint=True)
    household_sizes = 1 + rng.choice(len(_HOUSEHOLD_SIZE_CHANCES), accounts, p=_HOUSEHOLD_SIZE_CHANCES)
    rings = np.repeat(np.arange(len(ring_sizes)), ring_sizes)[:members]
    households = np.repeat(np.arange(accounts), household_sizes)[: accounts - members]
    order = rng.permutation(accounts)
    return np.concatenate([rings, rings.max(initial=-1) + 1 + households])[order], order < members


def _features(in_ring: np.ndarray, rng: np.random.Generator) -> tuple[dict[str, pd.Series], np.ndarray]:
    """The feature columns, and their effect on the log odds. Rings' accounts look a little different."""
    count = len(in_ring)
    youth, spend = rng.standard_normal((2, count)) + 0.35 * in_ring
    returns = rng.poisson(0.6, count)
    verified = rng.random(count) < 0.8 - 0.1 * in_ring
    channel = rng.choice(3, count, p=[0.35, 0.15, 0.5])
    payment = rng.choice(4, count, p=[0.5, 0.3, 0.08, 0.12])
    effect = 0.5 * youth + 0.35 * spend + 0.3 * returns - 0.7 * verified
    effect += np.array([0, -0.6, 0.2])[channel] + np.array([0, -0.2, 1.0, 0.2])[payment]

    def with_gaps(values: object, share: float) -> pd.Series:
        return pd.Series(values).mask(rng.random(count) < share)

    columns = {
        "age_days": pd.Series(np.ceil(300 * np.exp(-0.7 * youth)).astype(np.int64)),
        "mean_order": with_gaps(np.round(45 * np.exp(0.5 * spend), 2), 0.06),
        "orders": pd.Series(returns + rng.geometric(0.2, count)),
        "returns": pd.Series(returns),
        "email_verified": pd.Series(verified),
        "channel": pd.Series(pd.Categorical.from_codes(channel, ["app", "store", "web"])),
        "payment": with_gaps(
            pd.Categorical.from_codes(payment, ["credit", "debit", "prepaid", "wallet"]), 0.04
        ),
    }
    return columns, effect


def _link_table(
    sharing: _Sharing, ids: pa.Array, community: np.ndarray, in_ring: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """The distinct (account, value) rows of one kind, in the accounts' order."""
    count = len(ids)
    sizes = np.bincount(community)
    pool_sizes = 1 + sizes // 5  # A household has one value to share, and a ring several.
    pool_starts = np.cumsum(pool_sizes) - pool_sizes
    users = [np.flatnonzero(~in_ring & (rng.random(count) < sharing.household))]
    users += [np.flatnonzero(in_ring & (rng.random(count) < chance)) for chance in sharing.ring]
    rows = np.concatenate(users)
    shared = pool_starts[community[rows]] + random_below(pool_sizes[community[rows]], rng)
    owners = np.flatnonzero((np.bincount(rows, minlength=count) == 0) | (rng.random(count) < 0.1))
    values = np.concatenate([shared, pool_sizes.sum() + np.arange(len(owners))])
    codes = numbered_text(sharing.prefix, rng.permutation(values.max() + 1)[values])

    junk = {text: np.flatnonzero(rng.random(count) < chance) for text, chance in sharing.junk.items()}
    rows = np.concatenate([rows, owners, *junk.values()])
    codes = pa.concat_arrays([codes, *(pa.repeat(text, len(holders)) for text, holders in junk.items())])
    table = pa.table({ID: ids.take(rows), "value": codes}).take(np.argsort(rows, kind="stable"))
    return table.to_pandas().drop_duplicates(ignore_index=True)


def numbered_text(prefix: str, numbers: np.ndarray) -> pa.Array:
    """Text such as `A00042`."""
    digits = pc.utf8_lpad(pa.array(numbers).cast(pa.string()), 5, "0")
    return pc.binary_join_element_wise(prefix, digits, "")
