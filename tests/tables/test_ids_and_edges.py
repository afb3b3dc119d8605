"""Which ids are the same, and what becomes of edges."""

import uuid

import numpy as np
import pyarrow as pa
import pytest

from sdcm_dask.files import column_names
from sdcm_dask.files.parse.ids import conform_ids, id_buckets
from sdcm_dask.outcomes.yes_no import YesNo
from sdcm_dask.tables import node_numbering as numbering
from tests.tables.helpers import check, delimited, links, nodes_with, refused, through_json

ID_SETS = {
    "leading zeros": ["007", "7", "07"],
    "words for missing": ["NA", "null", "nan"],
    "letter case": ["a", "A", "None"],
    "uuids": [str(uuid.UUID(int=i * 3**70)) for i in (1, 2, 3)],
    "above 2^53": [2**53, 2**53 + 1, 2**63 - 1],
    "negative and sparse": [-(2**63), -1, 10**15],
    "above 2^64": [str(10**22 + i) for i in range(3)],
    "like numbers": ["1.1", "1.10", "1e5"],
    "grouped digits": ["1", "1,000", "1.000"],
    "phone numbers": ["+4412", "4412", "0"],
}


@pytest.mark.parametrize("kind", ID_SETS)
@pytest.mark.parametrize("as_text", ["nodes", "edges", "both", "neither"])
def test_ids_stay_apart_and_exact(kind, as_text, file):
    a, b, c = ids = ID_SETS[kind]
    nodes, edges = nodes_with(id=ids), links((a, b), (c, b))
    if as_text in ("nodes", "both"):
        nodes = file(delimited([("id", "label"), (a, 0), (b, 1), (c, 0)]))
    if as_text in ("edges", "both"):
        edges = file(delimited([("x", "y"), (a, b), (c, b)]), "edges.csv")
    result = check(nodes, edges)
    assert result.labels == {a: -1, b: 1, c: -1}
    assert result.edges == sorted([(a, b), (c, b)])


SPELLINGS = {
    "int32": pa.array([12, 5, 100000], pa.int32()),
    "uint64": pa.array([12, 5, 100000], pa.uint64()),
    "text": pa.array(["12", " 5 ", "100000"]),
    "floats": pa.array([12.0, 5.0, 1e5]),
    "printed floats": pa.array(["12.0", "5.00", "1e+05"]),
}


@pytest.mark.parametrize("in_nodes", SPELLINGS)
@pytest.mark.parametrize("in_edges", SPELLINGS)
def test_an_integer_is_the_same_id_however_it_is_written(in_nodes, in_edges):
    ends = SPELLINGS[in_edges]
    result = check(nodes_with(id=SPELLINGS[in_nodes]), pa.table({"a": ends[:2], "b": ends[1:]}))
    assert sorted((int(a), int(b)) for a, b in result.edges) == [(5, 100000), (12, 5)]


def test_ids_keep_their_type():
    for ids in (pa.array([1, 2], pa.int16()), pa.array([1, 2**64 - 1], pa.uint64()), pa.array(["1", "2"])):
        result = check(nodes_with(id=ids), pa.table({"a": ids[:1], "b": ids[1:]}))
        assert (result.table[column_names.ID].type, result.edges) == (ids.type, [tuple(ids.to_pylist())])


def test_a_thousand_with_a_separator_is_not_node_one():
    edges = links(("1,000", "2"), ("1,001", "2"), ("1,000", "1,001"))
    refused(nodes_with(id=[1, 2, 1000, 1001]), edges, saying=["3 of 3 edges", "thousands separators"])


def test_an_accent_is_the_same_in_either_unicode_form():
    assert check(nodes_with(id=["Zo\u00eb", "b"]), links(("Zoe\u0308", "b"))).edges == [("Zo\u00eb", "b")]
    assert check(nodes_with(name=["Zo\u00eb", "Zoe\u0308", "A"])).terms == ["name=Zo\u00eb"]


def test_the_guard_that_keeps_zeros_in_excel_is_not_part_of_an_id(file):
    nodes = file('id,label\n="007",0\n"=""008""",1\n')
    assert check(nodes, links(("007", "008"))).edges == [("007", "008")]


def test_numbering_ignores_the_order_of_rows():
    table = nodes_with(id=[f"a{i}" for i in range(50)], x=range(50))
    assert check(table).table.equals(check(table.take(np.arange(50)[::-1])).table)


def test_conform_ids_and_buckets():
    assert conform_ids([7, "7", 7.0, "007", None, 300], pa.int8()).to_pylist() == [7, 7, 7, None, None, None]
    assert conform_ids(np.array([7.0, np.nan]), pa.string()).to_pylist() == ["7", None]
    assert conform_ids([str(2**64 - 1), str(2**64), -1], pa.uint64()).to_pylist() == [2**64 - 1, None, None]
    ids = check(nodes_with(400)).table[column_names.ID]
    buckets = id_buckets(ids, 4)
    assert buckets.tolist() == sorted(buckets) == id_buckets(ids.cast(pa.string()), 4).tolist()
    assert np.bincount(buckets).min() > 70


def test_a_node_row_repeated_exactly_counts_once(file):
    result = check(file("id,label,x\n1,0,\n2,1,3\n1,0,\n2,1.0,3.0\n2,1,3\n"))
    assert result.rows == {1: (-1, None), 2: (1, 3)}
    assert (result.counts["repeated_node_rows"], YesNo.found_in(result.checked).positives) == (3, 1)
    assert result.says("repeats 3 rows")


def test_repeats_that_overfill_a_bucket_are_merged_in_steps(monkeypatch):
    monkeypatch.setattr(numbering, "PART_BYTES", 1000)
    ids = [0] * 500 + [1, 2]
    result = check(pa.table({"id": ids, "label": [min(i, 1) for i in ids]}))
    assert (result.labels, result.counts["repeated_node_rows"]) == ({0: -1, 1: 1, 2: 1}, 499)
    refused(nodes_with(id=ids), saying=["1 duplicate id", "rows of 0 differ in 'label'"])


@pytest.mark.parametrize(("row", "column"), [("a,1,5", "'label'"), ("a,0,6", "'x'"), ("a,0,", "'x'")])
def test_one_id_on_two_different_rows(row, column, file):
    refused(file(f"id,label,x\na,0,5\nb,1,7\n{row}\n"), saying=["table.csv", "'a'", column, "Keep one row"])


@pytest.mark.parametrize("ids", [[1, None, 3], [1.0, float("nan"), 3.0], ["a", " ", "c"]])
def test_a_missing_id(ids):
    refused(nodes_with(id=ids), saying=["'id'", "missing id in 1 row", "row 2", "remove"])


@pytest.mark.parametrize("name", ["probability", "Community", "offset_0", "labeled"])
def test_an_id_named_like_an_output_column(name):
    refused(nodes_with(2).rename_columns([name, "label"]), id=name, saying=[repr(name), "Rename"])


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([1.0, 2.0**53 + 2]),
        pa.array([1.0, 2.0**24 + 2], pa.float32()),
        pa.array([1.0, 2.5]),
        pa.array(["1", "1.23457E+17"]),
        pa.array(["1", "1.2345678901234568e+17"]),
    ],
)
def test_float_ids_that_are_not_exact(ids):
    saying = ["too large to be exact", "integers or text"]
    refused(nodes_with(id=ids), saying=[*saying, "'id'"])
    refused(nodes_with(2), pa.table({"a": [0, 0], "b": ids}), saying=[*saying, "'b'"])


def test_self_loops_and_zero_weights_are_counted_and_isolated_nodes_stay():
    result = check(nodes_with(4), links((0, 1, 1), (1, 0, 2), (0, 1, 1), (2, 2, 1), (1, 2, 0)), weight="w")
    assert result.edges == [(0, 1, 1), (0, 1, 1), (1, 0, 2)]
    assert (result.counts["self_loops"], result.counts["zero_weight_edges"]) == (1, 1)
    assert result.ids == [0, 1, 2, 3]


@pytest.mark.parametrize("text", ["", "src,dst\n", "# no edges\n", "# src dst\n", "src,dst\n1,1\n"])
def test_no_edges_at_all(text, file):
    result = check(nodes_with(2), file(text))
    assert (result.ids, result.edges) == ([0, 1], [])
    assert result.says("table.csv", "no edges")


STRAYS = links((0, 1, 0.5), (1, 99, 7.0), (1, 2, 2.0), (None, 2, 9.0), (0, 2, 3.0))


def test_unknown_ends_are_dropped_with_their_weights():
    result = check(nodes_with(3), STRAYS, weight="w")
    assert result.edges == [(0, 1, 0.5), (0, 2, 3), (1, 2, 2)]
    assert result.counts["edges_with_unknown_ends"] == 2
    assert result.says("2 of 5 edges", "99", "1 with a blank end", "--unknown")
    assert through_json(result.checked.audit) == result.checked.audit


def test_unknown_ends_can_be_added():
    result = check(nodes_with(x=[1, 2, 3]), STRAYS, weight="w", unknown="add")
    assert result.edges == [(0, 1, 0.5), (0, 2, 3), (1, 2, 2), (1, 99, 7)]
    assert result.rows[99] == (0, None)
    assert (result.counts["added_nodes"], result.counts["edges_with_unknown_ends"]) == (1, 1)


@pytest.mark.parametrize(("end", "ids"), [("x", ["0", "1", "x"]), ("1000", [0, 1, 1000]), ("7.0", [0, 1, 7])])
def test_added_ends_widen_the_id_type(end, ids):
    result = check(nodes_with(id=pa.array([0, 1], pa.int8())), links(("0", "1"), ("1", end)), unknown="add")
    assert (result.ids, result.edges) == (ids, [(ids[0], ids[1]), (ids[1], ids[2])])


def test_most_ends_can_be_added():
    edges = links(*((i % 2, 10 + i) for i in range(9)))
    refused(nodes_with(2), edges, saying=["more than half", "--unknown"])
    assert check(nodes_with(2), edges, unknown="add").counts["added_nodes"] == 9


def test_unknown_ends_can_be_refused():
    refused(nodes_with(3), STRAYS, unknown="error", saying=["2 of 5 edges", "99", "drop or add"])


@pytest.mark.parametrize("unknown", ["drop", "add"])
def test_edges_that_match_no_node_get_a_diagnosis(unknown):
    edges = links((10, 11), (11, 12), (12, 13))
    refused(nodes_with(code=[10, 11, 12, 13]), edges, unknown=unknown, saying=["more than half", "--id code"])
    refused(nodes_with(id=["010", "011", "012", "013"]), edges, unknown=unknown, saying=["leading zeros"])
    numbered = edges.add_column(0, "link", pa.array([901, 902, 903])).rename_columns(["link", "a", "b"])
    nodes = nodes_with(id=[10, 11, 12, 13])
    refused(nodes, numbered, src="link", dst="a", unknown=unknown, saying=["--src a --dst b"])
    assert check(nodes, numbered, unknown=unknown).edges == [(10, 11), (11, 12), (12, 13)]


def test_the_ends_can_be_named():
    edges = pa.table({"n": [0], "Target": [1], "Source": [2]})
    assert check(nodes_with(3), edges).says("'Source' and 'Target' were read as the ends", "--src")
    result = check(nodes_with(3), edges, src="source", dst="target")
    assert (result.edges, result.checked.options.src) == ([(2, 1)], "Source")
    refused(nodes_with(3), edges, src="source", dst="source", saying=["different columns"])


@pytest.mark.parametrize("first", ["", "edge_id", "index"])
def test_row_numbers_that_happen_to_be_ids_are_not_taken_for_ends(first, file):
    edges = file(f"{first},user_a,user_b\n0,3,1\n1,2,3\n2,1,0\n3,0,2\n")
    result = check(nodes_with(4), edges)
    assert result.edges == [(0, 2), (1, 0), (2, 3), (3, 1)]
    assert result.says("'user_a' and 'user_b'", "--src") == bool(first)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (-1.0, "1 negative weight"),
        (float("inf"), "1 infinite weight"),
        (float("nan"), "1 missing weight"),
        (None, "1 missing weight"),
        ("", "1 missing weight"),
        ("-nan", "1 missing weight"),
        ("-2", "1 negative weight"),
        ("heavy", "1 non-numeric weight ('heavy')"),
    ],
)
def test_bad_weights(cell, cause):
    good = "1" if isinstance(cell, str) else 1.0
    refused(nodes_with(2), links((0, 1, good), (1, 0, cell)), weight="w", saying=["edge table", "'w'", cause])
    refused(nodes_with(w=[good, cell]), sample_weight="w", saying=["node table", "'w'", cause])


def test_sample_weights():
    result = check(nodes_with(w=[0.5, 2, 0]), sample_weight="w")
    assert (result.weights, result.terms) == ({0: 0.5, 1: 2, 2: 0}, [])
    refused(nodes_with(w=[0, 0]), sample_weight="w", saying=["'w'", "0 in every row"])


def test_too_many_nodes(monkeypatch):
    monkeypatch.setattr(column_names, "MAX_NODES", 3)
    refused(nodes_with(4), saying=["4 nodes", "limit is 3"])
    refused(nodes_with(3), links((0, 1), (1, 7)), unknown="add", saying=["4 nodes", "limit is 3"])


def test_every_problem_is_reported_at_once(file):
    nodes = file("id,label,x,y\n1,a,1,inf\n2,b,2,1\n,c,3,1\n1,a,oops,2\n")
    edges = file("a,b,w\n1,2,-1\n", "edges.csv")
    causes = ["6 problems", "missing id", "3 classes", "'oops'", "infinite", "negative weight", "'wt'"]
    refused(nodes, edges, weight="w", sample_weight="wt", saying=causes)


def test_wrong_names_and_options():
    refused(nodes_with(2), label="lable", saying=["'lable'", "--label", "Did you mean 'label'?"])
    refused(nodes_with(2), links((0, 1)), id="key", weight="w", saying=["'key'", "--id", "'w'", "--weight"])
    refused(nodes_with(2), id=None, saying=["--id", "'id', 'label'"])
    refused(nodes_with(2), features=["label"], saying=["'label'", "two purposes"])
    refused(nodes_with(2), unknown="keep", saying=["--unknown", "'keep'"])
    refused(nodes_with(2), decimal=";", saying=["--decimal", "';'"])
