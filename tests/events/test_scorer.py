"""The scorer that remembers gives the batch scores, whatever happens between two events."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.events.killed_saving import ORDER
from tests.events.replay import replay
from tests.events.streams import CUT, ORDERS, STREAM, stream
from tests.helpers import ROOT, scores_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
ORDER_COLUMNS = ["order_id", "placed_at", "is_fraud", "chargeback_at"]


@pytest.fixture
def scorer(order_model):
    return sdcm.open_scorer(order_model._result.folder)


def order(number, minutes=0.0, **cells):
    time = pd.Timestamp("2025-11-02") + pd.Timedelta(minutes=minutes)
    return ORDER | {"order_id": 10**6 + number, "placed_at": time} | cells


def probability(scorer, event):
    return scorer.score(event)["probability"][0]


def reopened(folder):
    def change(scorer):
        scorer.save(folder)
        return sdcm.open_scorer(folder, reasons=0)

    return change


def taking_over(folder):
    def change(scorer):
        scorer.take_over(folder)
        return scorer

    return change


@pytest.mark.parametrize("good_after", [None, 20])
def test_a_replay_gives_the_batch_scores_across_a_save_and_a_change_of_model(tmp_path, good_after):
    table, expected = stream(700, instants=300, values=25), []
    for name, model, cut in (("old", sdcm.Boosted(), 200), ("new", sdcm.LLGR(), 230)):
        model.fit(sdcm.prepare(table, **STREAM, good_after=good_after, as_of=cut)).save(tmp_path / name)
        expected.append(scores_of(model, table)["probability"])
    changes = dict.fromkeys((40, 41, 100, 190), reopened(tmp_path / "state"))
    changes[150] = taking_over(tmp_path / "new")
    found = replay(
        sdcm.open_scorer(tmp_path / "old", reasons=0), table, 200, ["id", "t", "y", "known"], changes
    )
    for batch, replayed in zip(expected, (found[:150], found[150:]), strict=True):
        np.testing.assert_allclose(replayed, batch[replayed.index], atol=1e-6)


def test_orders_one_by_one_or_in_a_batch_of_any_order_get_the_batch_scores(retailer, order_model, scorer):
    orders = retailer.orders[retailer.orders["placed_at"] < "2025-11-04"].drop(columns="returned_at")
    expected = scores_of(order_model, orders)["probability"]
    quick = sdcm.open_scorer(order_model._result.folder, reasons=0)
    found = replay(quick, orders, pd.Timestamp(CUT), ORDER_COLUMNS)
    np.testing.assert_allclose(found, expected[found.index], atol=1e-6)
    later = orders[orders["placed_at"] > CUT].sample(frac=1, random_state=0)
    labels = orders[(orders["chargeback_at"] > CUT) & (orders["placed_at"] <= CUT)]
    scorer.label(labels["order_id"], 1, labels["chargeback_at"])
    answer = scorer.observe(later, score=True)
    np.testing.assert_allclose(answer["probability"], expected[answer["order_id"]], atol=1e-6)


def test_a_dict_a_list_and_a_frame_are_read_alike(scorer):
    cells = [" D00017 ", "D00017", 17, 17.0, "000", "n/a", "", None, "a@b.example", "10.0.0.1"]
    scorer.observe([order(k, k, device=cell) for k, cell in enumerate(cells)])
    events = [order(50 + k, device=cell, placed_at="2025-11-02T02:00+01:00") for k, cell in enumerate(cells)]
    alone = [probability(scorer, event) for event in events]
    for together in (events, pd.DataFrame(events)):
        np.testing.assert_allclose(scorer.score(together)["probability"], alone, atol=1e-7)
    assert alone[0] == alone[1] != alone[7] == alone[6]


def test_the_twentieth_sign_up_on_a_new_device_in_a_minute_is_suspect_and_says_why(tmp_path):
    accounts = sdcm.datasets.retail_orders(accounts=10_000).accounts
    times = {"time": "signed_up_at", "label_time": "found_at", "good_after": "30d"}
    graph = sdcm.prepare(accounts, id="account_id", label="is_fraud", link_columns=["device"], **times)
    sdcm.Boosted().fit(graph).save(tmp_path)
    scorer = sdcm.open_scorer(tmp_path)
    sign_ups = pd.DataFrame({"account_id": [f"N{k}" for k in range(20)], "device": "D-new"})
    sign_ups["signed_up_at"] = pd.date_range("2025-12-29 10:00", periods=20, freq="3s")
    answer = scorer.observe(sign_ups.assign(email_verified=True, channel="web"), score=True)
    assert answer["probability"][19] > 10 * answer["probability"][0]
    assert answer["reasons"][19][0].startswith("device used 19 times in the last")
    assert set(answer["model_id"]) == {scorer.model_id}
    assert scorer.state_time == sign_ups["signed_up_at"].max()


def test_threads_that_each_observe_every_event_count_it_once(order_model, scorer):
    events, last = [order(k, k) for k in range(30)], order(99, 60)

    def work(_):
        for event in events:
            scorer.score(event)
            scorer.observe(event)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    once = sdcm.open_scorer(order_model._result.folder)
    once.observe(events)
    pd.testing.assert_frame_equal(scorer.score(last), once.score(last))


def test_a_late_event_counts_from_its_own_time(order_model, scorer):
    events, in_order = [order(k, 10 * k) for k in range(5)], sdcm.open_scorer(order_model._result.folder)
    for k in (0, 3, 4, 1, 2):
        scorer.observe(events[k])
    in_order.observe(events)
    assert probability(scorer, order(9, 60)) == pytest.approx(probability(in_order, order(9, 60)), abs=1e-6)


def test_a_later_label_replaces_an_earlier_one(scorer):
    scorer.observe(order(0))
    scorer.label(10**6, 1, "2025-11-02 01:00")
    scorer.label(10**6, "no", "2025-11-02 03:00")
    lines = [" ".join(scorer.score(order(1, 60 * hour))["shared_values"][0]) for hour in (0.5, 2, 4)]
    assert ["1 known fraud" in line for line in lines] == [False, True, False]


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda one: one.observe([order(1), order(2, placed_at="soon")]), "'soon' cannot be read"),
        (lambda one: one.observe([order(1), order(2, amount="much")]), "amount"),
        (lambda one: one.observe([order(1), order(2, placed_at="2045-01-01")]), "Check the time"),
        (lambda one: one.observe([order(1), order(2, order_id=None)]), "has no 'order_id'"),
        (lambda one: one.label([10**6, 5 * 10**6], 1), "knows no event 5000000"),
        (lambda one: one.label(10**6, 1, "2025-01-01"), "before the event"),
        (lambda one: one.label(10**6, "perhaps"), "The label is 'perhaps'"),
    ],
)
def test_a_refused_call_changes_nothing(scorer, call, said):
    scorer.observe(order(0))
    before = scorer.score(order(9, 5))
    with pytest.raises(sdcm.InputError, match=said):
        call(scorer)
    pd.testing.assert_frame_equal(scorer.score(order(9, 5)), before)


def test_a_model_from_before_the_scorer_s_own_cannot_take_over(retailer, scorer, tmp_path):
    sdcm.Logit().fit(sdcm.prepare(retailer.orders, **ORDERS, as_of="2025-09-01")).save(tmp_path)
    with pytest.raises(sdcm.InputError, match="would be lost"):
        scorer.take_over(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_a_process_that_is_killed_while_it_saves_leaves_the_old_state_or_the_new(scorer, tmp_path):
    scorer.save(tmp_path / "state")
    states = {scorer.state_time: probability(scorer, order(1, 5))}
    scorer.observe(ORDER)
    states[scorer.state_time] = probability(scorer, order(1, 5))
    moments = list(map(str, range(1, 100, 7)))
    command = [sys.executable, ROOT / "tests/events/killed_saving.py", tmp_path / "state", *moments]
    ends = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout.split()
    found = [sdcm.open_scorer(tmp_path / f"state-{moment}", reasons=0) for moment in moments]
    assert all(probability(one, order(1, 5)) == states[one.state_time] for one in found)
    assert {one.state_time for one, end in zip(found, ends, strict=True) if end == "killed"} == set(states)
    scorer.save(tmp_path / "state-8")


@pytest.mark.validate
@pytest.mark.parametrize("name", ["sffsd", "bitcoin_otc"])
def test_a_replay_of_public_events_gives_the_batch_scores(name, public_events, tmp_path):
    table, options, cut = public_events(name)
    table["arrived"] = table["time"] + (2000 if name == "sffsd" else pd.Timedelta("1s"))
    later, expected = table["time"][table["time"] > cut].sort_values(), []
    half, quarter = len(later) // 2, len(later) // 4
    for folder, moment in (("old", cut), ("new", later.iloc[quarter])):
        model = sdcm.Boosted().fit(sdcm.prepare(table, **options, as_of=moment))
        model.save(tmp_path / folder)
        expected.append(scores_of(model, table)["probability"])
    changes = {quarter: reopened(tmp_path / "state"), half: taking_over(tmp_path / "new")}
    scorer = sdcm.open_scorer(tmp_path / "old", reasons=0)
    found = replay(scorer, table, cut, ["id", "time", "label", "arrived"], changes)
    for batch, replayed in zip(expected, (found[:half], found[half:]), strict=True):
        np.testing.assert_allclose(replayed, batch[replayed.index], atol=1e-5)
