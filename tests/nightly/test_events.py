"""The nightly job on a table of orders, and on accounts with their orders: its lists, and the nights that it stops."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import sdcm_dask as sdcm
from tests.events.streams import CUT, ORDERS
from tests.helpers import scores_of
from tests.nightly.nights import record_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
NEXT_DAY = "2025-11-02"
HOSTILE = "=<img src=x>"


@pytest.fixture(scope="module")
def retailer():
    return sdcm.datasets.retail_orders(accounts=4000)


def on_orders(orders, out, model="logit", **sections):
    return {
        "out": str(out),
        "accounts": {"table": orders, **ORDERS},
        "model": {"name": model},
        "gate": {"min_roc_auc": 0},
    } | sections


def on_accounts(accounts, orders, out, model="logit"):
    columns = {"id": "account_id", "label": "is_fraud", "created": "signed_up_at", "label_time": "found_at"}
    return {
        "out": str(out),
        "accounts": {"table": accounts, **columns, "good_after": "30d", "link_columns": ["device"]},
        "model": {"name": model},
        "events": {"orders": {"table": orders, "time": "placed_at", "columns": ["amount", "coupon"]}},
    }


@pytest.fixture(scope="module")
def listed(retailer, tmp_path_factory):
    """A night of the trees, whose devices and ids hold text that a browser or a spreadsheet would run."""
    orders = retailer.orders.assign(
        device=HOSTILE + retailer.orders["device"], order_id=HOSTILE + retailer.orders["order_id"].astype(str)
    )
    review = {"size": 60, "amount": "amount", "mask": ["card"]}
    night = sdcm.run_nightly(
        on_orders(orders, tmp_path_factory.mktemp("listed"), "boosted", review=review), as_of=CUT
    )
    assert night.passed, night.reasons
    return orders.set_index("order_id"), Path(night.path)


@pytest.fixture(scope="module")
def first_night(retailer, tmp_path_factory):
    out = tmp_path_factory.mktemp("first") / "out"
    assert sdcm.run_nightly(on_orders(retailer.orders, out), as_of=CUT).passed
    return out


@pytest.fixture
def out(first_night, tmp_path):
    return shutil.copytree(first_night, tmp_path / "out", symlinks=True)


def test_the_list_is_the_open_orders_of_the_highest_expected_loss(listed):
    orders, run = listed
    review = pd.read_parquet(run / "review.parquet").set_index("order_id")
    scores = pd.read_parquet(run / "model/scores.parquet").set_index("order_id")
    losses = (scores["probability"] * orders["amount"])[scores.index[~scores["labeled"]]].nlargest(60)
    assert list(review.index) == list(losses.index)
    np.testing.assert_allclose(review["expected_loss"], losses, rtol=1e-6)
    assert (review["time"] == orders["placed_at"][review.index]).all()
    assert review["latest_activity"].between(review["time"], CUT).all()


def test_orders_that_share_a_value_are_one_case_which_names_it(listed):
    orders, run = listed
    review, cases = (pd.read_parquet(run / f"{name}.parquet") for name in ("review", "cases"))
    assert cases["rows"].sum() == len(review) > len(cases) and cases["expected_loss"].is_monotonic_decreasing
    np.testing.assert_allclose(cases["amount"], review.groupby("case")["amount"].sum())
    assert review.groupby(orders["account_id"][review["order_id"]].to_numpy())["case"].nunique().max() == 1
    largest = cases.loc[cases["rows"].idxmax()]
    kind, value = next(text for text in largest["joined_by"] if not text.startswith("card")).split(" ", 1)
    assert (orders[kind][largest["members"]] == value).sum() > 1


def test_text_stays_text_and_the_scorer_inherits_the_mask(listed):
    orders, run = listed
    cards = orders["card"][pd.read_parquet(run / "review.parquet")["order_id"]]
    for name in ("report.html", "review.csv", "cases.csv"):
        assert not any(card in (run / name).read_text() for card in cards)
    assert (
        "<img src=x>" not in (run / "report.html").read_text()
        and "&lt;img src=x&gt;" in (run / "report.html").read_text()
    )
    for name in ("review.csv", "cases.csv"):
        assert not pd.read_csv(run / name, dtype=str).stack().str.startswith("=").any()
    order = orders.loc[cards.index[0]].to_dict() | {"order_id": "new", "placed_at": NEXT_DAY}
    shared = " ".join(sdcm.open_scorer(run / "model").score(order)["shared_values"][0])
    assert "card" in shared and order["card"] not in shared and order["device"] in shared


def test_reviewed_orders_are_left_out_and_the_scorer_follows_the_new_night(retailer, out):
    scorer, yesterday = sdcm.open_scorer(out / "latest/model"), pd.read_csv(out / "latest/review.csv")[:50]
    night = sdcm.run_nightly(on_orders(retailer.orders, out, review={"reviewed": yesterday}), as_of=NEXT_DAY)
    review = pd.read_csv(out / "latest/review.csv")
    assert night.passed and len(review) == 200 and not review["order_id"].isin(yesterday["order_id"]).any()
    before = scorer.model_id
    scorer.take_over(out / "latest/model")
    assert before != scorer.model_id == sdcm.open_scorer(out / "latest/model").model_id


def _same_files(orders):
    return orders[orders["placed_at"] <= CUT]


def _cents(orders):
    return orders.assign(amount=orders["amount"] * np.where(orders["placed_at"] > CUT, 100, 1))


def _leak(orders):
    leaked = (orders["chargeback_at"] <= NEXT_DAY) & (orders["order_id"] % 5 < 3)
    return orders.assign(channel=orders["channel"].astype(str).mask(leaked, "blocked"))


def _shuffled(orders):
    return orders.assign(device=orders["device"].sample(frac=1, random_state=0).to_numpy())


@pytest.mark.parametrize(
    ("spoil", "as_of", "cause"),
    [
        (_same_files, NEXT_DAY, "It has no row that the last good run lacked"),
        (_same_files, "2025-11-15", "The events table is stale: its newest 'placed_at' is 2025-10-31"),
        (_cents, NEXT_DAY, "The column 'amount' is on another scale among the"),
        (_leak, NEXT_DAY, "The column 'channel' gives part of the label away"),
        (_shuffled, NEXT_DAY, "Check that the device values were not shuffled"),
    ],
)
def test_a_broken_night_fails_and_names_its_cause(retailer, out, spoil, as_of, cause):
    before = (out / "latest").resolve()
    night = sdcm.run_nightly(on_orders(spoil(retailer.orders), out), as_of=as_of)
    assert any(cause in reason for reason in night.reasons), night.reasons
    assert (out / "latest").resolve() == before


def test_one_night_may_accept_a_check_and_its_record_says_so(retailer, out):
    night = sdcm.run_nightly(
        on_orders(_shuffled(retailer.orders), out), as_of=NEXT_DAY, accept=["max_lost_links"]
    )
    accepted = record_of(night.path)["accepted"]
    assert night.passed and accepted["checks"] == ["max_lost_links"] and "device" in accepted["reasons"][0]
    with pytest.raises(sdcm.InputError, match="Name keys of"):
        sdcm.run_nightly(on_orders(retailer.orders, out), accept=["everything"])


def test_a_sale_passes_with_a_notice(retailer, tmp_path):
    night = sdcm.run_nightly(on_orders(retailer.orders, tmp_path), as_of="2025-11-27")
    assert night.passed and any("'coupon'" in notice for notice in record_of(night.path)["notices"])


def test_accounts_with_their_orders_are_listed_with_their_latest_activity_and_broken_nights_fail(
    retailer, tmp_path
):
    accounts, orders = (
        retailer.accounts.assign(credit=np.random.default_rng(0).lognormal(4, 0.5, 4000)),
        retailer.orders,
    )
    assert sdcm.run_nightly(on_accounts(accounts, orders, tmp_path), as_of=CUT).passed
    review = pd.read_parquet(tmp_path / "latest/review.parquet").set_index("account_id")
    last = orders[orders["placed_at"] <= CUT].groupby("account_id")["placed_at"].max().reindex(review.index)
    assert (review["latest_activity"] == last.fillna(review["time"])).all()
    cents = accounts["credit"] * np.where(accounts["signed_up_at"] > CUT, 100, 1)
    broken = _shuffled(accounts).assign(credit=cents)
    reasons = " ".join(
        sdcm.run_nightly(on_accounts(broken, _same_files(orders), tmp_path), as_of=NEXT_DAY).reasons
    )
    assert all(
        cause in reasons
        for cause in ("orders table is stale", "links by device", "'credit' is on another scale")
    )


def test_a_backtest_on_orders_agrees_with_a_fit_as_of_that_date(retailer, tmp_path):
    config = on_orders(retailer.orders, tmp_path, "llgr", review={"size": 50, "amount": "amount"})
    (row,) = sdcm.backtest(config, start=CUT, end=CUT).to_dict("records")
    orders = retailer.orders.set_index("order_id")
    scores = scores_of(sdcm.LLGR().fit(sdcm.prepare(retailer.orders, **ORDERS, as_of=CUT)))
    open_rows = orders.join(scores[~scores["labeled"]], how="inner").fillna({"is_fraud": 0})
    chosen = open_rows.loc[(open_rows["probability"] * open_rows["amount"]).nlargest(50).index]
    assert row["money_caught"] == pytest.approx(chosen["amount"] @ chosen["is_fraud"])
    assert row["average_precision"] == pytest.approx(
        average_precision_score(open_rows["is_fraud"], open_rows["probability"]), rel=1e-3
    )
    assert row["calibration"] == pytest.approx(chosen["probability"].sum() / chosen["is_fraud"].sum())
    assert row["miscalibrated"] == (not 1 / 1.5 <= row["calibration"] <= 1.5)
    assert row["roc_auc"] > row["roc_auc_without_graph"]


@pytest.mark.validate
@pytest.mark.parametrize("rows", ["orders", "accounts"])
def test_thirty_ordinary_nights_with_weekends_and_a_sale_all_pass(rows, tmp_path):
    shop = sdcm.datasets.retail_orders(accounts=10_000)
    config = on_accounts(shop.accounts, shop.orders, tmp_path, "boosted")
    if rows == "orders":
        config = on_orders(shop.orders, tmp_path, "boosted", gate={})
    nights = [sdcm.run_nightly(config, as_of=date) for date in pd.date_range("2025-11-12", periods=30)]
    assert [night.reasons for night in nights] == [()] * 30
