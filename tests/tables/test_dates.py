"""Dates: short years, zones, and the dates that stand for "never"."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdcm_dask as sdcm
from sdcm_dask.files.labelled.reader import with_dates
from sdcm_dask.files.parse.dates import numbers_as_days, parse_dates
from tests.helpers import scores_of
from tests.tables.helpers import check, nodes_with, refused

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def days(dates):
    return ((pd.to_datetime(dates) - pd.Timestamp(0)) / pd.Timedelta("1D")).tolist()


@pytest.mark.parametrize(
    "spelling", ["%d-%b-%y", "%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%y/%m/%d", "%d.%m.%y", "%y-%b-%d"]
)
@pytest.mark.parametrize(("first", "last"), [("1941", "2004"), ("2023", "2025"), ("1985", "2019")])
def test_years_of_two_digits_are_read_in_any_order(spelling, first, last):
    dates = pd.date_range(first, last, periods=140).normalize()
    result = check(nodes_with(day=dates.strftime(spelling).tolist()))
    assert result.values("day") == days(dates)
    assert result.says("'day'", "two digits") == (first == "1941")


def test_a_year_that_may_come_first_or_last_is_not_guessed_in_silence():
    assert check(nodes_with(day=["15-Mar-14", "15-Apr-17", "15-May-20", "15-May-23"])).says(
        "'day'", "last number"
    )
    refused(nodes_with(day=["62-03-16", "16-03-62"]), saying=["'day'", "first or last"])


@pytest.mark.parametrize(
    "text",
    [
        "2024-07-01 08:00:00 EDT",
        "2024-07-01 14:00 CEST",
        "2024-07-01 08:00:00 America/New_York",
        "2024-07-01T14:00:00+02:00[Europe/Paris]",
        "2024-07-01T21:00:00[Asia/Tokyo]",
        "Mon Jul 01 05:00:00 PDT 2024",
        "Mon Jul 01 2024 14:00:00 GMT+0200 (Central European Summer Time)",
        "2024-07-01 14:00:00 +0200 CEST",
        "Mon, 01 Jul 2024 12:00:00 GMT",
        "Jul 1, 2024 7:00 AM EST",
        "2024-07-01 17:30 UTC+5:30",
    ],
)
def test_named_zones(text):
    assert parse_dates(pa.array([text])).day_first[0] == days(["2024-07-01 12:00"])[0]


def test_an_unknown_zone_is_refused_and_a_shared_name_is_mentioned():
    known = ["2024-07-01 10:00 CST", "2024-07-02 10:00 CST", "2024-07-03 10:00 CST"]
    assert check(nodes_with(at=known)).says("'at'", "US Central")
    refused(nodes_with(at=[*known, "2024-07-01 10:00 Mars/Olympus"]), saying=["'at'", "Mars/Olympus"])


@given(st.integers(400_000_000, 2_500_000_000), st.sampled_from([1, 10**3, 10**6, 10**9]))
def test_unix_times_in_any_unit(seconds, unit):
    assert numbers_as_days(np.array([float(seconds * unit)]))[0] == pytest.approx(seconds / 86_400, abs=1e-6)


@pytest.mark.parametrize(
    "never",
    [
        "1970-01-01",
        "1969-12-31 19:00:00",
        "0001-01-01",
        "1/1/0001 12:00:00 AM",
        "9999-12-31",
        "0000-00-00",
        "1900-01-01",
    ],
)
def test_a_placeholder_among_recent_dates_is_missing(never):
    real = ["2023-05-01", "2024-02-11", "2024-06-30", "2025-01-02"]
    assert check(nodes_with(seen=[*real, never, never])).values("seen") == [*days(real), None, None]


def test_the_epoch_is_a_real_day_among_births_or_when_the_user_says_so():
    births = ["1958-05-01", "1970-01-01", "1981-06-30", "1994-01-02"]
    assert check(nodes_with(born=births)).values("born") == days(births)
    typed = [dt.date(2024, 1, 1), dt.date(2025, 3, 1), dt.date(1970, 1, 1), dt.date(1, 1, 1)]
    assert check(nodes_with(seen=typed)).says("'seen'", "1970-01-01", "never")
    assert check(nodes_with(seen=typed), not_missing=["1970-01-01"]).values("seen")[2:] == [0, None]


def test_later_tables_and_the_scorer_keep_the_century_and_the_placeholders(tmp_path):
    born = pd.date_range("1945", "1999", periods=60).normalize()
    nodes = pd.DataFrame({"id": range(60), "born": born.strftime("%d-%b-%y"), "y": np.arange(60) % 3 == 0})
    model = sdcm.Logit().fit(sdcm.prepare(nodes, id="id", label="y"))
    model.save(tmp_path / "model")
    right = scores_of(model, pd.DataFrame({"id": [1, 2], "born": ["1950-03-16", None]}))["probability"]
    seconds = (pd.Timestamp("1990-03-16") - pd.Timestamp(0)).total_seconds()
    for spelled in (["16-Mar-50", "9999-12-31"], ["1950-03-16", "0000-00-00"]):
        found = scores_of(model, pd.DataFrame({"id": [1, 2], "born": spelled}))["probability"]
        one_by_one = sdcm.open_scorer(tmp_path / "model").score(
            pd.DataFrame({"id": [101, 102], "born": spelled})
        )
        np.testing.assert_allclose([found, one_by_one["probability"]], [right, right], rtol=1e-5)
    as_text, as_unix = (
        pd.DataFrame({"id": [1], "born": [one]}) for one in ("1990-03-16", int(seconds) * 1000)
    )
    pd.testing.assert_frame_equal(scores_of(model, as_unix), scores_of(model, as_text))


@pytest.mark.parametrize(
    ("display", "is_time"),
    [("DATE9.", True), ("DATETIME20.3", True), ("YYMMDDN8", True), ("TIME", True)]
    + [(custom, False) for custom in ("TIMEPT.", "DATEGRP", "DATEGRP8.", "TODAYF", "YYMGROUP")],
)
def test_a_users_own_sas_format_is_no_date(display, is_time):
    assert pa.types.is_temporal(with_dates(pa.array([1.0, 2.0]), "SAS", display).type) == is_time


@pytest.mark.parametrize(
    ("cells", "word"),
    [
        (["-999.0", "-999", "-9.99e2", "3", "4"], "-999"),
        ([-999, -999, -999, 3, 4], "-999.00"),
        (["-999,0", "-999,00", "-999", "3", "4"], "-999"),
        (pa.array([-99.9, -99.9, -99.9, 3, 4], pa.float32()), "-99.9"),
    ],
)
@pytest.mark.parametrize("categorical", [[], ["x"]])
def test_a_missing_number_matches_however_it_is_spelled(cells, word, categorical):
    found = check(nodes_with(x=cells), na_values=[word], categorical=categorical).values("x")
    assert found[:3] == [None] * 3 and list(map(float, found[3:])) == [3, 4]


def test_a_missing_date_matches_however_it_is_spelled():
    stamps = pd.to_datetime(["2000-01-01", "2001-05-05", "2002-01-01"])
    for column in (stamps, stamps.strftime("%d %b %Y 00:00").tolist()):
        assert check(nodes_with(day=column), na_values=["2000-01-01"]).values("day")[0] is None
