"""The scorer reads a cell as the same value, whichever client or library it came from."""

import datetime as dt
import decimal
import warnings

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm

ROW = {"id": "new", "zip": "02100", "born": "1990-06-01", "idle": dt.timedelta(days=3), "spend": 12.5}


@pytest.fixture(scope="module")
def scorer(tmp_path_factory):
    """Accounts 0 to 3 are fraud on the device D0, and the label of account 3 has weight 0."""
    rng, n = np.random.default_rng(0), 200
    nodes = pd.DataFrame(
        {
            "id": range(n),
            "zip": rng.choice(["02100", "10115"], n),
            "born": pd.Timestamp("1975") + pd.to_timedelta(rng.integers(9000, size=n), unit="D"),
            "idle": pd.to_timedelta(rng.integers(200, size=n), unit="h"),
            "spend": rng.uniform(0, 30, n),
            "y": (np.arange(n) < 4) | (rng.random(n) < 0.2),
            "w": np.arange(n) != 3,
        }
    )
    links = {"device": pd.DataFrame({"id": range(n), "fingerprint": [f"D{k // 4}" for k in range(n)]})}
    graph = sdcm.prepare(nodes, links=links, id="id", label="y", sample_weight="w", categorical=["zip"])
    sdcm.LLGR().fit(graph).save(folder := tmp_path_factory.mktemp("cells") / "model")
    return sdcm.open_scorer(folder)


def score(scorer, row=ROW, **given):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return scorer.score(row, **given).iloc[0]


@pytest.mark.parametrize(
    "cell",
    [
        {"zip": 2100},
        {"zip": b"02100"},
        {"zip": np.float32(2100)},
        {"born": np.datetime64("1990-06-01")},
        {"born": np.datetime64("1990-06-01", "ns")},
        {"born": b"1990-06-01"},
        {"born": 644198400},
        {"born": pd.Timestamp("1990-06-01 02:00", tz="Europe/Berlin")},
        {"idle": np.timedelta64(3 * 86_400 * 10**9, "ns")},
        {"idle": pd.Timedelta("72h")},
        {"idle": "3 days"},
        {"spend": b"12.5"},
        {"spend": decimal.Decimal("12.50")},
        {"spend": np.array(12.5)},
    ],
    ids=str,
)
def test_a_feature_in_another_type(scorer, cell):
    assert score(scorer, ROW | cell)["probability"] == score(scorer)["probability"]


@pytest.mark.parametrize(
    "cell", [{"spend": np.timedelta64(5, "ns")}, {"born": dt.timedelta(3)}, {"idle": 3}, {"born": 7}]
)
def test_a_feature_whose_unit_is_unknown_is_refused(scorer, cell):
    with pytest.raises(sdcm.InputError, match=next(iter(cell))):
        scorer.score(ROW | cell)


def test_a_link_value_as_bytes_as_a_list_or_among_the_fields(scorer):
    right = score(scorer, links={"device": "D0"})["probability"]
    assert right > score(scorer)["probability"]
    for value in (b"D0", bytearray(b"D0"), np.str_("D0"), "['D0', 'D999']", {b"D0"}):
        assert score(scorer, links={"device": value})["probability"] == right
    for field in ("device", "Fingerprint", b"device"):
        assert score(scorer, ROW | {field: "D0"})["probability"] == right


def test_a_label_of_weight_zero_is_no_evidence(scorer):
    assert score(scorer, links={"device": "D0"})["shared_values"] == [
        "device D0: 3 known fraud among 4 others"
    ]
