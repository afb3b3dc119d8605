"""Models of events: what they promise about later rows, what they say, and what they refuse."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, log_loss, roc_auc_score

import sdcm_dask as sdcm
from tests.events.streams import CUT, ORDERS, STREAM, stream
from tests.helpers import scores_of, sdcm_here, small_tables


def test_the_forward_figure_is_that_of_a_fit_as_of_the_period_s_start(retailer, order_graph, tmp_path):
    sdcm.Logit().fit(order_graph).save(tmp_path / "model")
    forward = json.loads((tmp_path / "model/fit.json").read_text())["forward"]
    orders = retailer.orders.set_index("order_id")
    period = orders[orders["placed_at"].between(forward["start"], forward["end"])]
    fraud = period["chargeback_at"] <= CUT
    assert forward["labels"] == len(period) and forward["base_rate"] == pytest.approx(fraud.mean())
    assert pd.Timestamp(forward["end"]) <= pd.Timestamp(CUT) - pd.Timedelta("30D")
    start = pd.Timestamp(forward["start"]) - pd.Timedelta("1ms")
    then = sdcm.Logit().fit(sdcm.prepare(retailer.orders, **ORDERS, as_of=start))
    probability = scores_of(then, retailer.orders)["probability"][period.index]
    for name, metric in (("roc_auc", roc_auc_score), ("log_loss", log_loss)):
        assert forward[name] == pytest.approx(metric(fraud, probability), rel=2e-3)
        assert forward["intervals"][name][0] < forward[name] < forward["intervals"][name][1]


def test_history_finds_later_fraud_that_the_features_do_not_show(retailer, order_graph, order_model):
    later = retailer.orders[retailer.orders["placed_at"] > CUT].set_index("order_id")["is_fraud"].fillna(0)
    precision = {
        type(model).__name__: average_precision_score(
            later, scores_of(model, retailer.orders)["probability"][later.index]
        )
        for model in (sdcm.Logit().fit(order_graph), sdcm.LLGR().fit(order_graph), order_model)
    }
    assert precision["Boosted"] > 0.6 > 3 * precision["Logit"]
    facts = order_model.summary().facts
    assert "average precision" in facts["Forward"] and "No graph" in facts and "Cross-fitted" not in facts


def test_later_rows_alone_get_the_scores_that_the_whole_table_gives_them(retailer, order_model):
    orders = retailer.orders
    later = scores_of(order_model, orders[orders["placed_at"] > "2025-09-01"])
    pd.testing.assert_frame_equal(later, scores_of(order_model, orders).loc[later.index])


def test_llgr_learns_from_the_labels_of_a_shared_value_and_compare_goes_by_periods():
    graph = sdcm.prepare(stream(900, instants=400), **STREAM)
    table = sdcm.compare(graph, {"Logit": sdcm.Logit(), "LLGR": sdcm.LLGR()}, folds=3)
    assert "3 periods" in str(table)
    assert table.table.loc["LLGR", "roc_auc"] > table.table.loc["Logit", "roc_auc"] + 0.15


def test_the_report_has_the_weeks_and_what_each_kind_and_group_is_worth(order_model):
    page = Path(order_model._result.folder, "report.html").read_text()
    assert all(words in page for words in ("week", "two steps", "device", "Forward"))


def test_the_commands_prepare_fit_and_score_one_file(retailer, tmp_path):
    retailer.orders.drop(columns="returned_at").to_csv(table := tmp_path / "orders.csv", index=False)
    flags = "--id order_id --label is_fraud --time placed_at --label-time chargeback_at --good-after 30d"
    flags += f" --link-columns account_id,device,card --as-of {CUT}"
    assert sdcm_here("prepare", table, *flags.split(), "--out", tmp_path / "graph").exit_code == 0
    assert "Forward" in sdcm_here("fit", tmp_path / "graph", "--out", tmp_path / "model").stdout
    assert "events" in sdcm_here("score", tmp_path / "model", table, "--out", tmp_path / "later").stdout
    fitted, later = (
        pd.read_parquet(tmp_path / name / "scores.parquet").set_index("order_id")["probability"]
        for name in ("model", "later")
    )
    assert len(later) == len(retailer.orders) > len(fitted)
    np.testing.assert_allclose(later[fitted.index], fitted, atol=1e-7)


def test_without_times_the_summary_says_so_and_points_to_a_column_of_them():
    nodes, edges = small_tables()
    nodes["placed_at"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(nodes["id"], "D")
    summary = str(sdcm.LLGR(lam="auto").fit(sdcm.prepare(nodes, edges, id="id", label="y")).summary())
    assert "placed_at" in summary and "time=" in summary and "same time" in summary


def test_a_blank_time_is_refused_by_column_and_row():
    table = stream()
    table.loc[7, "t"] = np.nan
    with pytest.raises(sdcm.InputError, match=r"column 't', is blank in 1 row \(id 7\)"):
        sdcm.prepare(table, **STREAM)


def _early_label(orders):
    first = orders["chargeback_at"].first_valid_index()
    orders.loc[first, "chargeback_at"] = orders.loc[first, "placed_at"] - pd.Timedelta("2D")


def _partial_leak(orders):
    orders["extra"] = orders["is_fraud"].notna() & (orders["order_id"] % 5 < 3)


def _filled_in_later(orders):
    orders["extra"] = (orders["order_id"] % 7).where(orders["placed_at"] < "2025-12-20")


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (_early_label, "column 'chargeback_at', is before the event's own 'placed_at' in 1 row"),
        (_partial_leak, "'extra' gives the label away"),
        (_filled_in_later, "'extra' seems to be filled in only after its event"),
        (lambda orders: orders.insert(0, "extra", orders["returned_at"]), "'extra' .* later than the event"),
    ],
)
def test_what_cannot_have_been_known_in_time_is_named(retailer, spoil, said):
    spoil(orders := retailer.orders.copy())
    features = ["amount", *orders.columns.intersection(["extra"])]
    with pytest.warns(sdcm.InputWarning, match=said):
        sdcm.prepare(orders, **ORDERS | {"features": features})


def test_labels_without_a_time_or_a_delay_get_a_notice():
    with pytest.warns(sdcm.InputWarning, match="known right after its event"):
        sdcm.prepare(stream().drop(columns="known"), **STREAM | {"label_time": None})


def test_a_model_that_cannot_take_events_says_so(order_graph):
    with pytest.raises(sdcm.InputError, match="events"):
        sdcm.LCGR().fit(order_graph)
