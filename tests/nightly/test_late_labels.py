"""Young labels inform their neighbours and train nothing; and other spellings of the same times change no count."""

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.nightly.nights import record_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")

NOW = pd.Timestamp("2025-07-01")


def shop(n=1500):
    """Rings of five share a device, and a tenth of them are fraud. `app` has a harmless new version."""
    rng, ring = np.random.default_rng(1), np.arange(n) // 5
    age = rng.uniform(-10, 150, n // 5)[ring] + rng.uniform(0, 4, n)
    made = (NOW - pd.to_timedelta(age, unit="D")).round("s")
    fraud = rng.random(n) < np.where(rng.random(n // 5) < 0.1, 0.85, 0.01)[ring]
    charged = (made + pd.to_timedelta(rng.uniform(2, 28, n), unit="D")).round("s").where(fraud)
    accounts = pd.DataFrame(
        {"id": range(n), "made": made, "charged": charged, "y": np.where(fraud, 1, np.nan)}
    )
    accounts = accounts.assign(app=np.where(age < 25, "v2", "v1"), x=rng.normal(size=n))
    return accounts, pd.DataFrame({"id": range(n), "device": ring + 1, "seen": made})


def config_for(out, accounts, devices, model=None, **keys):
    times = {"created": "made", "label_time": "charged", "good_after": "30d"} | keys
    return {
        "out": str(out),
        "linking": "values",
        "accounts": {"table": accounts, "id": "id", "label": "y", **times},
        "links": {"device": {"table": devices, "time": "seen"}},
        "model": model or {"name": "logit"},
        "gate": {"min_roc_auc": 0, "folds": 2},
    }


def night(out, accounts, devices, model=None, **keys):
    run = sdcm.run_nightly(config_for(out, accounts, devices, model, **keys), as_of=NOW)
    assert run.passed, run
    return run.path


@pytest.mark.parametrize(
    ("model", "lift"),
    [
        ({"name": "llgr"}, 3),
        ({"name": "llgr", "calibrate": False}, 1.1),
        pytest.param({"name": "boosted"}, 3, marks=pytest.mark.validate),
    ],
    ids=str,
)
def test_young_labels_raise_their_neighbours_and_not_their_features(tmp_path, model, lift):
    accounts, devices = shop()
    run = night(tmp_path, accounts, devices, model)
    known = accounts["charged"] <= NOW
    table = accounts.assign(near_fraud=known.groupby(devices["device"]).transform("any"))[~known].query(
        "app == 'v2'"
    )
    scores = (
        table.merge(pd.read_parquet(f"{run}/model/scores.parquet"))
        .groupby("near_fraud")["probability"]
        .mean()
    )
    assert scores[False] < 0.12 and scores[True] > lift * scores[False]
    young = int((known & (accounts["made"] > NOW - pd.Timedelta("30D"))).sum())
    assert record_of(run)["times"]["accounts"]["young_labels"] == young
    assert sdcm.load_model(f"{run}/model").summary().facts["Young"].startswith(f"{young} labels")


def test_a_logit_is_that_of_the_mature_accounts(tmp_path):
    accounts, devices = shop()
    found = sdcm.load_model(night(tmp_path, accounts, devices, features=["x"]) + "/model")
    existing = accounts[accounts["made"] <= NOW]
    mature = existing.assign(y=existing["y"].fillna(0).where(existing["made"] <= NOW - pd.Timedelta("30D")))
    right = sdcm.Logit().fit(sdcm.prepare(mature, id="id", label="y", features=["x"]))
    assert found.objective_ == pytest.approx(right.objective_)


def test_without_good_after_the_delays_that_were_seen_tell_maturity(tmp_path):
    accounts, devices = shop()
    cleared = accounts.fillna({"y": 0, "charged": accounts["made"] + pd.Timedelta("40D")})
    run = night(tmp_path, cleared, devices, good_after=None)
    coefficients = sdcm.load_model(f"{run}/model").coefficients_.set_index("term")
    assert not coefficients.loc["app=v2", "estimable"]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return record_of(night(tmp_path_factory.mktemp("plain"), *shop(300)))


def unix(unit, never=None):
    def respell(times):
        ticks = ((times - pd.Timestamp(0)) // pd.Timedelta(1, unit)).astype("Int64")
        return ticks if never is None else ticks.fillna(never)

    return respell


def text(never):
    return lambda times: times.astype(str).where(times.notna(), never)


RESPELLINGS = {
    "seconds": unix("s"),
    "milliseconds and 0": unix("ms", 0),
    "nanoseconds and -1": unix("ns", -1),
    "digits": lambda times: times.dt.strftime("%Y%m%d%H%M%S"),
    "zones": lambda times: (
        times.dt.tz_localize("UTC").dt.tz_convert("America/Denver").dt.strftime("%Y-%m-%d %X %Z")
    ),
    "short years": lambda times: times.dt.strftime("%y/%m/%d %X"),
    **{
        never: text(never)
        for never in ("1970-01-01 01:00:00", "9999-12-31", "2100-01-01", "0000-00-00 00:00:00")
    },
    **{never: text(never) for never in ("0001-01-01", "infinity", "2000-01-01")},
}


@pytest.mark.parametrize(
    "name",
    [
        name if place < 3 else pytest.param(name, marks=pytest.mark.validate)
        for place, name in enumerate(RESPELLINGS)
    ],
)
def test_times_in_other_spellings(tmp_path, plain, name):
    (accounts, devices), respell = shop(300), RESPELLINGS[name]
    accounts = accounts.assign(made=respell(accounts["made"]), charged=respell(accounts["charged"])).fillna(
        {"y": 0}
    )
    record = record_of(night(tmp_path, accounts, devices.assign(seen=respell(devices["seen"]))))
    assert (record["counts"], record["candidates"]) == (plain["counts"], plain["candidates"])


def test_a_far_future_placeholder_does_not_make_a_backtest_complete(tmp_path):
    accounts, devices = shop(300)
    accounts = accounts.assign(
        charged=text("9999-12-31")(accounts["charged"].where(accounts["charged"] < NOW))
    )
    config = config_for(tmp_path, accounts.fillna({"y": 0}), devices)
    assert sdcm.backtest(config, start="2025-05-01", end="2025-06-20", every="50d")["complete"].tolist() == [
        True,
        False,
    ]


def test_a_label_with_a_date_alone_arrives_at_the_end_of_that_day(tmp_path, plain):
    accounts, devices = shop(300)
    mature = accounts.index[accounts["y"].isna() & (accounts["made"] < NOW - pd.Timedelta("40D"))][:2]
    accounts.loc[mature, "y"], accounts.loc[mature, "charged"] = 1, [NOW, NOW - pd.Timedelta("1D")]
    assert (
        record_of(night(tmp_path, accounts, devices))["counts"]["positive"] == plain["counts"]["positive"] + 1
    )


def test_an_account_may_have_a_row_for_each_label(tmp_path, plain):
    accounts, devices = shop(300)
    fraud = accounts.dropna(subset="charged")
    again = fraud.assign(charged=fraud["charged"] + pd.Timedelta("45D"))
    cleared_before = fraud.assign(y=0, charged=fraud["charged"] - pd.Timedelta("1h"))[fraud["charged"] <= NOW]
    rows = pd.concat([again, accounts, cleared_before, fraud.assign(y=np.nan, charged=pd.NaT)])
    record = record_of(night(tmp_path, rows, devices))
    assert (record["counts"], record["candidates"]) == (plain["counts"], plain["candidates"])


def test_missing_words_reach_the_link_tables(tmp_path, plain):
    accounts, devices = shop(300)
    strangers = pd.DataFrame(
        {"id": accounts.index[accounts["made"] < NOW][::9], "device": -77.0, "seen": "pending"}
    )
    devices = pd.concat([devices.astype({"seen": str}), strangers])
    record = record_of(night(tmp_path, accounts, devices, na_values=["pending", -77]))
    assert record["counts"]["edges"] == plain["counts"]["edges"]
