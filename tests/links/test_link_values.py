"""What links, in shared values and in pairs alike: lists, floats, placeholders and rounded numbers."""

import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdcm_dask as sdcm
from sdcm_dask.graph.links.link_tables import LinkReading
from sdcm_dask.graph.links.link_values import shared_values

NODES = pd.DataFrame({"id": range(40), "y": np.arange(40) % 2})
PAIRED = [f"d{k // 2}" for k in range(20)]


def values_of(cells, **reading):
    rows, values = shared_values(pa.array(cells), LinkReading(**reading), "The table")
    return list(zip(rows.tolist(), values.to_pylist(), strict=True))


def linked(values, na_values=(), **settings):
    """The numbers of edges to shared values and of pairs, and all that was said."""
    table = pa.table({"id": range(len(values)), "device": values})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graph = sdcm.prepare(
            NODES, links={"device": {"table": table, **settings}}, id="id", label="y", na_values=na_values
        )
        pairs = sdcm.link_accounts({"device": {"table": table, **settings}}, id="id")
    return graph.n_edges, pairs.n_edges, " ".join(str(one.message) for one in caught)


@given(
    st.lists(st.lists(st.from_regex(r"[a-z]\d[a-z ,.@]{0,6}[a-z]", fullmatch=True), max_size=3), min_size=1)
)
def test_lists_as_arrow_python_json_and_numpy_write_them(lists):
    right = [(row, value) for row, values in enumerate(lists) for value in values]
    assert values_of(pa.array(lists, pa.list_(pa.string()))) == right
    for write in (str, json.dumps, lambda values: str(np.array(values))):
        assert values_of([write(values) for values in lists]) == right


@pytest.mark.parametrize(
    ("cell", "values"),
    [
        ("{a1,b2}", ["a1", "b2"]),
        ('c("a1", "b2")', ["a1", "b2"]),
        ("WrappedArray(a1, b2)", ["a1", "b2"]),
        ("[11 12]", ["11", "12"]),
        ("['a1', None]", ["a1"]),
        ("a@x.org; b@y.org", ["a@x.org", "b@y.org"]),
        ("10.0.0.1, 10.0.0.2", ["10.0.0.1", "10.0.0.2"]),
        *(
            (whole, [whole])
            for whole in (
                "1 Main St, Ely",
                "(40.1, -3.2)",
                '{"os": "x"}',
                "{6F9619FF-8B86-D011-B42D-00C04FC964FF}",
            )
        ),
    ],
)
def test_other_lists_and_cells_that_are_none(cell, values):
    assert [value for _, value in values_of([cell])] == values


def test_a_separator_is_used_if_the_column_shows_it_and_else_is_suggested():
    edges, pairs, said = linked([f"{value};own{k}" if k % 2 else value for k, value in enumerate(PAIRED)])
    assert (edges, pairs) == (20, 10) and "read as lists" in said
    unclear = [f"{value}|own{k}" for k, value in enumerate(PAIRED)]
    assert "set 'separator' to '|'" in linked(unclear)[2]
    assert linked(unclear, separator="|")[:2] == (20, 10)


def test_floats_link_as_their_text_does():
    numbers = [3.5e10 + 0.25, 7.125, 12.0]
    assert values_of(numbers) == values_of(list(map(repr, numbers)))


@pytest.mark.parametrize(
    "rounded", ["4.11111E+15", "4.11111e+15", "4.11111E15", "4,1111E+015", "4e+16", "1.23457e+08"]
)
def test_rounded_numbers_are_refused(rounded):
    with pytest.raises(sdcm.InputError, match="link strangers"):
        values_of([rounded])


def test_round_numbers_and_hashes_are_kept():
    assert values_of(["1e+05", "1.2e+07", "1234e56"]) == [(0, "100000"), (1, "12000000"), (2, "1234e56")]


@pytest.mark.parametrize(
    "word", ["None", "undefined", "-", "(not set)", "0.0.0.0", "Unknown", "0", "-1", "9999"]
)
def test_a_placeholder_links_nobody(word):
    edges, pairs, said = linked(PAIRED + [word] * 20)
    assert (edges, pairs) == (20, 10) and "'device'" in said
    assert linked(PAIRED + [word] * 20, keep=[word])[:2] == (40, 200)


def test_zero_among_numbers_is_a_placeholder_only_if_it_stands_out():
    assert linked([k // 2 + 1 for k in range(20)] + [0] * 20)[:2] == (20, 10)
    assert linked([k // 10 for k in range(40)]) == (40, 180, "")


@pytest.mark.parametrize(
    ("cell", "word"), [("-77.0", -77), ("-77.000", "-77"), ("-7.7e1", -77.0), ("77", "77.00")]
)
def test_an_ignored_number_matches_however_it_is_spelled(cell, word):
    assert linked(PAIRED + [cell] * 4, ignore=[word])[:2] == (20, 10)
    assert linked(PAIRED + [cell] * 4, na_values=[word])[0] == 20


def test_a_number_in_full_width_digits_is_the_same_number():
    wide = "".join(chr(0xFF10 + digit) for digit in (4, 0, 1, 7))
    assert values_of([wide, "4017", None, "é"]) == [(0, "4017"), (1, "4017"), (3, "é")]
