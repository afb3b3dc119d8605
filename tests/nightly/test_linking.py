"""Linking against a plain loop over pairs, and on awkward tables."""

import gc
import itertools
import math
import os
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.datasets import retail_tables
from sdcm_dask.files import partitions
from sdcm_dask.graph.links import link_source, pairs
from sdcm_dask.graph.links.accounts import link_accounts
from sdcm_dask.runtime.shuffle import Buckets

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.errors.InputWarning")

WEIGHTS = {"address": 0.3, "card": 2.0, "device": 1.0}


def table(*rows):
    return pd.DataFrame(rows, columns=["id", "value"])


def edges_of(links):
    return pd.read_parquet(links.path).sort_values(["src", "dst"], ignore_index=True)


def retail_links(cap, order=None):
    data = retail_tables(600, seed=1)
    tables = {"address": data.addresses, "card": data.cards, "device": data.devices}
    if order is not None:
        tables = {name: frame.sample(frac=1, random_state=order) for name, frame in reversed(tables.items())}
    return {name: {"table": frame, "weight": WEIGHTS[name], "cap": cap} for name, frame in tables.items()}


def plain_edges(links):
    weights, kinds = defaultdict(float), defaultdict(set)
    for name, kind in links.items():
        for value, accounts in kind["table"].groupby("value")["account_id"].unique().items():
            if value not in ("", "unknown") and len(accounts) <= kind["cap"]:
                for pair in itertools.combinations(sorted(accounts), 2):
                    weights[pair] += kind["weight"] / math.log2(len(accounts))
                    kinds[pair].add(name)
    rows = [(*pair, weights[pair], "+".join(sorted(kinds[pair]))) for pair in sorted(weights)]
    return pd.DataFrame(rows, columns=["src", "dst", "weight", "kinds"])


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(link_source, "BUCKET_ROWS", 200)
    monkeypatch.setattr(pairs, "BATCH_PAIRS", 97)


def in_files(links, folder, rows):
    """The same links from Parquet files of so many rows."""
    for name, kind in links.items():
        (folder / name).mkdir(parents=True)
        for k, start in enumerate(range(0, len(kind["table"]), rows)):
            kind["table"].iloc[start : start + rows].to_parquet(folder / name / f"{k}.parquet", index=False)
    return {name: kind | {"table": folder / name} for name, kind in links.items()}


@pytest.mark.parametrize("cap", [2, 5, 1000])
def test_edges_equal_a_loop_over_pairs(cap):
    links = retail_links(cap)
    found = link_accounts(links, id="account_id")
    pd.testing.assert_frame_equal(edges_of(found), plain_edges(links), check_dtype=False)
    assert found.n_edges == len(plain_edges(links))


def test_row_order_and_batches_change_nothing(tmp_path, monkeypatch, small_pieces):
    whole = link_accounts(retail_links(4), id="account_id")
    monkeypatch.setattr(partitions, "BATCH_ROWS", 60)
    shuffled = link_accounts(in_files(retail_links(4, order=3), tmp_path, 60), id="account_id")
    assert len(os.listdir(whole)) > 3
    pd.testing.assert_frame_equal(
        pd.read_parquet(shuffled.path), pd.read_parquet(whole.path), check_exact=True
    )
    pd.testing.assert_frame_equal(edges_of(whole), plain_edges(retail_links(4)), check_dtype=False)
    assert shuffled.kinds == whole.kinds


@pytest.mark.validate
def test_workers_give_the_same_edges(client, small_pieces):
    found = link_accounts(retail_links(20), id="account_id")
    pd.testing.assert_frame_equal(edges_of(found), plain_edges(retail_links(20)), check_dtype=False)


def test_skipped_values_are_reported():
    rows = [(k, "office") for k in range(4)] + [(1, ""), (2, "N/A"), (3, "none"), (4, "none"), (None, "x")]
    devices = table(*rows, (1, "x"), (1, "x"), (1, " x "), (2, "x"), (3, "alone"))
    with pytest.warns(sdcm.InputWarning, match=r"device table.*cap of 3.*'office' on 4 rows.*4 rows.*1 row "):
        found = link_accounts({"device": {"table": devices, "cap": 3, "ignore": ["none"]}}, id="id")
    assert edges_of(found).values.tolist() == [[1, 2, 1.0, "device"]]
    assert found.kinds["device"] == {
        "rows": 14,
        "rows_without_id": 1,
        "blank_rows": 4,
        "shared_values": 1,
        "capped_values": 1,
        "capped_rows": 4,
        "most_shared": {"office": 4},
    }


def test_a_crowded_value_reaches_the_shuffle_as_one_row_a_batch(monkeypatch):
    accounts, shuffled, write = 1_000_000, [], Buckets.write

    def counting(buckets, rows, *rest):
        shuffled.append(len(rows))
        write(buckets, rows, *rest)

    monkeypatch.setattr(Buckets, "write", counting)
    devices = pd.DataFrame(
        {"id": np.r_[np.arange(accounts), 1, 2], "value": np.r_[np.zeros(accounts, int), 5, 5]}
    )
    found = link_accounts({"device": devices}, id="id")
    assert (found.n_edges, found.kinds["device"]["most_shared"]) == (1, {"0": accounts})
    assert sum(shuffled) <= 2 + len(shuffled)


def test_ids_match_across_types_and_keep_every_digit(tmp_path):
    big = 2**60 + 1
    (tmp_path / "cards.csv").write_text(f"Export of cards\n\nID;Card\n{big};007\n12.0;007\n13;7\n")
    links = {"card": {"table": tmp_path / "cards.csv", "value": "card"}, "device": table((12, 1), (big, 1))}
    assert edges_of(link_accounts(links, id="id")).values.tolist() == [[12, big, 2.0, "card+device"]]
    links["address"] = {"table": pd.DataFrame({"user": ["012", "12"], "street": "a"}), "id": "user"}
    assert edges_of(link_accounts(links, id="id"))["src"].tolist() == ["012", str(big)]


def test_kinds_do_not_share_values_and_weight_zero_links_nothing():
    links = {
        "a": table((1, "x")),
        "b": table((2, "x")),
        "c": {"table": table((1, "y"), (2, "y")), "weight": 0},
    }
    found = link_accounts(links | {"empty": table()}, id="id")
    nodes = pd.DataFrame({"id": [1, 2], "y": [0, 1]})
    assert found.n_edges == sdcm.prepare(nodes, found, id="id", label="y", weight="weight").n_edges == 0


def test_edges_are_replaced_only_in_our_own_folder(tmp_path):
    for count in (2, 3):
        found = link_accounts(
            {"device": table(*[(k, "x") for k in range(count)])}, id="id", path=tmp_path / "e"
        )
    assert len(edges_of(found)) == 3
    (tmp_path / "e" / "notes.txt").write_text("mine")
    with pytest.raises(sdcm.InputError, match="notes.txt"):
        link_accounts({"device": table((1, "x"))}, id="id", path=tmp_path / "e")
    with pytest.raises(sdcm.InputError, match="is a file"):
        link_accounts({"device": table((1, "x"))}, id="id", path=tmp_path / "e" / "notes.txt")


def test_temporary_edges_go_with_their_result():
    found = link_accounts({"device": table((1, "x"), (2, "x"))}, id="id")
    path = found.path
    assert os.path.exists(path)
    del found
    gc.collect()
    assert not os.path.exists(path)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ({"table": table((1, "x")), "wieght": 2}, "Did you mean 'weight'"),
        ({"table": table((1, "x")), "weight": -1}, "weight = -1.*at least 0"),
        ({"table": table((1, "x")), "value": "valeu"}, "no column 'valeu'.*Did you mean 'value'"),
        ({"table": table((1, "x")), "value": "id"}, "two different columns"),
        (table((1, "x")).assign(seen=1), "'seen'. Name the one"),
        (table((1, "4.11111E+15")), r"column 'value'.*4.11111E\+15.*export the column again"),
        (table((1.5, "x")), "column 'id'.*1.5"),
        (table((1, {"a": 2})), "column 'value', has the type"),
        ("absent.csv", "device table .*absent.csv does not exist"),
    ],
)
def test_bad_input_is_explained(kind, message):
    with pytest.raises(sdcm.InputError, match=message):
        link_accounts({"device": kind}, id="id")
