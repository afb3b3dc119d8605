"""Accounts that were made in time, with their link columns and their tables of events."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import sdcm_dask as sdcm
from tests.events.streams import CUT
from tests.helpers import scores_of

ACCOUNTS = {"id": "account_id", "label": "is_fraud", "created": "signed_up_at", "label_time": "found_at"}
ACCOUNTS |= {"good_after": "30d", "link_columns": ["device"]}


def events_of(orders):
    returns = orders.dropna(subset="returned_at")
    return {
        "orders": {"table": orders, "time": "placed_at", "columns": ["amount", "channel"]},
        "returns": {"table": returns, "time": "returned_at", "columns": ["amount"]},
    }


@pytest.fixture(scope="module")
def graph(retailer):
    return sdcm.prepare(retailer.accounts, **ACCOUNTS, events=events_of(retailer.orders), as_of=CUT)


def test_a_table_of_orders_shows_the_abusers_of_returns_that_the_accounts_do_not(retailer, graph):
    pattern = retailer.truth.set_index("account_id")["pattern"]
    is_later = (retailer.accounts["signed_up_at"] > CUT).to_numpy()
    abuser = pattern[is_later & pattern.isin(["honest", "returns"])] == "returns"
    plain = sdcm.LLGR().fit(sdcm.prepare(retailer.accounts, **ACCOUNTS, as_of=CUT))
    scores = [
        scores_of(plain, retailer.accounts),
        scores_of(sdcm.LLGR().fit(graph), retailer.accounts, events=events_of(retailer.orders)),
    ]
    without, with_events = (roc_auc_score(abuser, one["probability"][abuser.index]) for one in scores)
    assert without < 0.7 and with_events > 0.85


def test_the_summaries_count_only_the_rows_before_the_moment(retailer, graph):
    parts = zip(graph._store.parts("nodes"), graph._store.parts("features"), strict=True)
    found = pd.concat(pd.read_parquet(own).set_index(pd.read_parquet(ids)["id"]) for ids, own in parts)
    before = retailer.orders[retailer.orders["placed_at"] <= CUT]
    lately = before[before["placed_at"] > pd.Timestamp(CUT) - pd.Timedelta("30D")]
    expected = {
        "orders_count": before.groupby("account_id").size(),
        "orders_amount_max": before.groupby("account_id")["amount"].max(),
        "orders_amount_sum_last_30d": lately.groupby("account_id")["amount"].sum(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found.loc[values.index, name], values, rtol=1e-6)
    assert len(found) == (retailer.accounts["signed_up_at"] <= CUT).sum()


def test_accounts_are_judged_forward_and_the_summary_says_what_that_leaves_out(graph):
    facts = sdcm.LLGR(lam="auto").fit(graph).summary().facts
    assert "mature accounts" in facts["Period"] and "only the labels were wound back" in facts["Period"]
    assert "random folds" in facts["Cross-fitted"]


def test_scoring_asks_for_the_tables_of_events_that_training_had(retailer, graph):
    with pytest.raises(sdcm.InputError, match="fitted with the events 'orders', 'returns'"):
        sdcm.Logit().fit(graph).predict_proba(retailer.accounts)


def test_link_columns_equal_link_tables(retailer):
    accounts = retailer.accounts.assign(is_fraud=retailer.accounts["is_fraud"].fillna(0))
    named = {"id": "account_id", "label": "is_fraud", "features": ["email_verified"]}
    graphs = [
        sdcm.prepare(accounts, **named, link_columns=["device"]),
        sdcm.prepare(accounts, **named, links={"device": accounts[["account_id", "device"]]}),
    ]
    pd.testing.assert_frame_equal(*(scores_of(sdcm.LLGR().fit(graph)) for graph in graphs))
