"""The job as of a date, on late chargebacks."""

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import sdcm_here
from tests.nightly.history import AS_OF, ID, LABEL, history_config, history_tables, shop_of
from tests.nightly.nights import ROOT, record_of, scores_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")

THEN, LENIENT = pd.Timestamp(AS_OF), {"min_roc_auc": 0}


def night(out, tables, as_of=AS_OF, **sections):
    result = sdcm.run_nightly(history_config(out, tables, gate=LENIENT) | sections, as_of=as_of)
    assert result.passed, result
    return result.path


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return night(tmp_path_factory.mktemp("times"), history_tables())


def rewritten_future(tables):
    """Later accounts change or go, later chargebacks go or move to others, and later links join everyone."""
    accounts = tables["accounts"]
    accounts.loc[accounts["signup_date"] > THEN, "orders"] = 999
    accounts.loc[accounts["chargeback_date"] > THEN, [LABEL, "chargeback_date"]] = None
    accounts.loc[accounts[LABEL].isna() & (accounts.index % 7 == 0), [LABEL, "chargeback_date"]] = (
        1,
        THEN + pd.Timedelta("1h"),
    )
    tables["accounts"] = accounts[(accounts["signup_date"] <= THEN) | (accounts.index % 2 == 0)]
    tables["device"].loc[tables["device"]["seen_at"] > THEN, "value"] = "one"
    tables["card"] = tables["card"][tables["card"]["seen_at"] <= THEN]
    return tables


def test_no_later_row_changes_a_score_in_any_kind_of_file(run, tmp_path):
    files = {name: tmp_path / f"{name}.csv" for name in history_tables()}
    for name, table in rewritten_future(history_tables()).items():
        table.to_csv(files[name], index=False, sep=";", date_format="%d.%m.%Y %H:%M")
    pd.testing.assert_frame_equal(scores_of(night(tmp_path / "out", files)), scores_of(run), check_exact=True)


@pytest.mark.validate
def test_no_later_account_changes_the_weights_of_pairs(tmp_path):
    scores = []
    for name, tables in (("one", history_tables()), ("other", rewritten_future(history_tables()))):
        links = {"coupon": {"table": history_tables()["coupon"].drop(columns="seen_at")}}
        scores.append(scores_of(night(tmp_path / name, tables, linking="pairs", links=links)))
    pd.testing.assert_frame_equal(*scores, check_exact=True)


def test_it_equals_a_fit_on_tables_that_were_wound_back_by_hand(tmp_path):
    tables, config = history_tables(), history_config(tmp_path, history_tables(), gate=LENIENT)
    edges = (
        tables["card"]
        .merge(tables["card"], on="value")
        .query("value != 'unknown' and account_id_x < account_id_y")
    )
    config["edges"] = {"table": edges, "src": "account_id_x", "dst": "account_id_y", "time": "seen_at_x"}
    config["links"] = {"device": config["links"]["device"] | {"max_age": "20w", "weight": 2}}
    accounts = tables["accounts"]
    young = (accounts["signup_date"] > THEN - pd.Timedelta(days=60)) & (accounts["chargeback_date"] <= THEN)
    accounts.loc[young, "chargeback_date"] = THEN + pd.Timedelta(days=1)  # A plain fit has no young labels.
    config["accounts"]["table"], config["model"] = accounts, {"calibrate": False}
    found = scores_of(sdcm.run_nightly(config, as_of=THEN.date()).path)

    accounts = accounts.query("signup_date <= @THEN")
    old = accounts["signup_date"] <= THEN - pd.Timedelta(days=60)
    accounts = accounts.assign(
        **{LABEL: np.where(accounts["chargeback_date"] <= THEN, 1, np.where(old, 0, np.nan))}
    )
    devices = tables["device"][tables["device"]["seen_at"].between(THEN - pd.Timedelta(weeks=20), THEN)]
    graph = sdcm.prepare(
        accounts.drop(columns=["signup_date", "chargeback_date"]),
        edges.query("seen_at_x <= @THEN")[["account_id_x", "account_id_y"]],
        links={"device": {"table": devices[[ID, "value"]], "ignore": ["unknown"]}},
        id=ID,
        label=LABEL,
    )
    expected = sdcm.LLGR(kind_weights={"device": 2}).fit(graph).predict_proba().compute()
    pd.testing.assert_frame_equal(found, expected.set_index(ID).sort_index(), check_index_type=False)


def test_presumed_good_accounts_are_reviewed_by_their_held_out_probability(run):
    accounts, scores = history_tables()["accounts"].set_index(ID), scores_of(run)
    review = pd.read_parquet(f"{run}/review.parquet").set_index(ID)
    expected = (
        scores["held_out_probability"].drop(accounts.index[accounts["chargeback_date"] <= THEN]).nlargest(40)
    )
    assert review["probability"].to_dict() == expected.to_dict()
    assert list(review["presumed_good"]) == list(
        accounts["signup_date"][review.index] <= THEN - pd.Timedelta(days=60)
    )
    assert review["presumed_good"].any()


def test_the_most_recent_mature_accounts_are_held_out(run):
    held, accounts = record_of(run)["held_out"], history_tables()["accounts"]
    recent = accounts[
        accounts["signup_date"].between(pd.Timestamp(held["since"]), THEN - pd.Timedelta(days=60))
    ]
    assert (held["labels"], held["positive"]) == (len(recent), (recent["chargeback_date"] <= THEN).sum())
    budgets = pd.DataFrame(record_of(run)["budgets"])
    assert list(budgets["budget"]) == [10, 20, 40, 80, 160] and budgets["threshold"].is_monotonic_decreasing
    np.testing.assert_allclose(
        budgets["precision"] * budgets["held_out"], budgets["recall"] * held["positive"]
    )


@pytest.mark.parametrize(
    "spelling", [{1: True}, {1: "chargeback"}, {1: 1, 0: 0}], ids=["true", "a word", "zeros"]
)
def test_other_ways_to_write_the_labels_give_the_same_scores(run, tmp_path, spelling):
    tables = history_tables()
    tables["accounts"][LABEL] = tables["accounts"][LABEL].fillna(0).astype(int).map(spelling)
    pd.testing.assert_frame_equal(scores_of(night(tmp_path, tables)), scores_of(run))


def test_labels_of_one_class_get_the_recipe(tmp_path):
    config = history_config(tmp_path, history_tables())
    del config["accounts"]["good_after"]
    assert "only one class (1)" in (said := str(sdcm.run_nightly(config))) and 'good_after = "60d"' in said


def test_times_that_are_not_dates_are_refused_by_name(tmp_path):
    tables = history_tables()
    tables["card"]["seen_at"] = (
        tables["card"]["seen_at"].astype(str).mask(tables["card"].index == 3, "last week")
    )
    assert "card table, column 'seen_at', holds dates, but also 1 other value: 'last week'" in str(
        sdcm.run_nightly(history_config(tmp_path, tables))
    )


@pytest.mark.parametrize(
    ("change", "as_of", "message"),
    [
        ({"good_after": 60}, None, 'such as "60d"'),
        ({"created": None}, None, "`good_after`, which needs"),
        ({"features": ["orders", "signup_date"]}, None, "cannot be a feature"),
        ({}, "1 March", "Write it as 2026-03-01"),
        (
            {"created": None, "label_time": None, "good_after": None},
            AS_OF,
            "needs to know when things happened",
        ),
    ],
)
def test_wrong_settings_about_time_start_no_run(tmp_path, change, as_of, message):
    config = history_config(tmp_path / "out", history_tables(), links={"card": {"table": "cards.csv"}})
    with pytest.raises(sdcm.InputError, match=message):
        sdcm.run_nightly(config | {"accounts": config["accounts"] | change}, as_of=as_of)
    assert not list(tmp_path.iterdir())


def test_a_backtest_counts_the_fraud_that_came_later(run, tmp_path):
    config = history_config(tmp_path / "out", history_tables())
    table = sdcm.backtest(config, start="2024-07-02", end=AS_OF, every="456d", out=tmp_path / "test")
    assert "as of 2024-07-02" in table["problem"][0] and not (tmp_path / "out").exists()
    accounts, row = history_tables()["accounts"].set_index(ID), table.iloc[1]
    later = (accounts["chargeback_date"] > THEN) & (accounts["signup_date"] <= THEN)
    review = pd.read_parquet(f"{run}/review.parquet")
    found = later[review[ID]].sum()
    assert (row["precision"], row["recall"]) == pytest.approx((found / 40, found / later.sum()))
    assert row["mean_probability"] == pytest.approx(review["probability"].mean()) and row["complete"]
    assert pd.read_csv(tmp_path / "test/backtest.csv")["as_of"].tolist() == ["2024-07-02", AS_OF]
    assert (
        pd.read_parquet(tmp_path / "test/lists.parquet").query("with_graph")[ID].tolist()
        == review[ID].tolist()
    )
    with pytest.raises(sdcm.InputError, match="must give 1 to"):
        sdcm.backtest(config, start=AS_OF, end="2025-01-01")


def test_the_commands_take_dates(tmp_path):
    config = (
        (ROOT / "pipelines/nightly.toml").read_text().replace('"boosted"', '"logit"').replace("0.65 ", "0 ")
    )
    (tmp_path / "n.toml").write_text(config.replace("../out", "out").replace("../data", f"{ROOT}/data"))
    assert sdcm_here("nightly", tmp_path / "n.toml", "--as-of", AS_OF).exit_code == 0
    assert record_of(tmp_path / "out/nightly/latest")["as_of"] == AS_OF
    replay = sdcm_here(
        "backtest", tmp_path / "n.toml", "--from", AS_OF, "--to", AS_OF, "--out", tmp_path / "test"
    )
    assert replay.exit_code == 0 and "precision, no graph" in replay.stdout


@pytest.mark.validate
def test_with_chargebacks_alone_the_graph_gains_and_the_list_is_calibrated(tmp_path):
    config = history_config(tmp_path, history_tables(20_000), model={"name": "boosted"}, review={"size": 300})
    table = sdcm.backtest(config, start="2025-07-01", end=AS_OF, every="45d", out=tmp_path / "test")
    assert table["recall"].mean() > 2 * table["recall_without_graph"].mean()
    listed = pd.read_parquet(tmp_path / "test/lists.parquet").query("with_graph")
    assert (
        1 / 1.5
        < listed["probability"].mean() / shop_of(20_000, 0).truth.set_index(ID)[LABEL][listed[ID]].mean()
        < 1.5
    )


@pytest.mark.validate
@pytest.mark.parametrize("model", ["llgr", "boosted"])
def test_thirty_ordinary_nights_pass(tmp_path, model):
    config = history_config(tmp_path, history_tables(), model={"name": model}, keep=2)
    results = [sdcm.run_nightly(config, as_of=day) for day in pd.date_range(AS_OF, periods=30)]
    assert [result.reasons for result in results if not result.passed] == []
