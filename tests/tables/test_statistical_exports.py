"""Missing values and dates as Stata, SPSS and SAS write them, and words that only look missing."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import small_tables

NODES, LINKS = small_tables(40, 100)


def prepared(tmp_path=None, options=None, **columns):
    nodes = NODES[["id", "y"]].assign(
        **{name: np.resize(np.array(cells, object), 40) for name, cells in columns.items()}
    )
    if tmp_path:
        nodes.to_csv(tmp_path / "nodes.csv", index=False)
        nodes = tmp_path / "nodes.csv"
    return sdcm.prepare(nodes, LINKS, id="id", label="y", **options or {})


def first(frame, column, rows):
    return frame.compute().sort_values("id")[column].head(rows).to_numpy()


@pytest.mark.parametrize("blank", [".", ".a", ".Z", "#NULL!"])
def test_a_count_that_is_mostly_missing_stays_a_number(tmp_path, blank):
    graph = prepared(tmp_path, cigs=[blank, blank, "3", blank, "10"], y=["1", "0", blank])
    assert graph.terms == ["cigs", "cigs:missing"]
    np.testing.assert_array_equal(first(graph.features(), "cigs", 5), [np.nan, np.nan, 3, np.nan, 10])
    np.testing.assert_array_equal(first(graph.labels(), "y", 3), [1, 0, np.nan])


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("31jan2024", "2024-01-31"),
        ("5mar2024 13:45:00", "2024-03-05 13:45"),
        ("31JAN2024:13:45:00", "2024-01-31 13:45"),
        ("31JAN24", "2024-01-31"),
        ("31-JAN-2024 13:45:30.00", "2024-01-31 13:45:30"),
    ],
)
def test_their_dates_are_dates(tmp_path, text, moment):
    days = (pd.Timestamp(moment) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    graph = prepared(tmp_path, born=[text, "02jan1970", "."])
    np.testing.assert_allclose(first(graph.features(), "born", 3), [days, 1, np.nan])


@pytest.mark.parametrize("in_file", [False, True])
def test_north_america_is_noticed_and_can_be_kept(tmp_path, in_file):
    region, folder = ["EU", "NA", "APAC", None], tmp_path if in_file else None
    with pytest.warns(sdcm.InputWarning, match="'region', has 'NA' in 10 rows.*not_missing"):
        assert prepared(folder, region=region).terms == ["region=EU", "region:missing"]
    kept = prepared(folder, {"not_missing": ["NA"]}, region=region)
    assert kept.terms == ["region=EU", "region=NA", "region:missing"]


def test_r_s_missing_value_among_words_needs_no_notice(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sdcm.InputWarning)
        assert prepared(tmp_path, sex=["boy", "girl", "NA"]).terms == ["sex=girl", "sex:missing"]
