"""Which columns of a list of edges are its ends."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from tests.tables.edges.network import ARCS, DST, IDS, SRC, nodes, ties, ties_of
from tests.tables.helpers import check, delimited, refused

ROWS = len(ARCS)
SMALL = [1 + i % 4 for i in range(ROWS)]
SPREAD = [1 + i * 7 % 30 for i in range(ROWS)]


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.parametrize("ends", [("orig_acct", "bene_acct"), ("person", "other")])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("tran_id", range(1, ROWS + 1)),
        ("k", range(ROWS)),
        ("weight", SMALL),
        ("amount", SPREAD),
        ("wave", [1] * ROWS),
        ("school", ["North"] * ROWS),
        ("when", ["2024-01-05"] * ROWS),
    ],
)
def test_a_key_a_weight_or_a_constant_is_no_end(name, values, ends, position):
    edges = pd.DataFrame(dict(zip(ends, (SRC, DST), strict=True)))
    edges.insert(position, name, values)
    result = check(nodes(), edges)
    assert ties_of(result) == ties()
    assert result.says(repr(name), "{!r} and {!r} were read".format(*ends), "--src")


@pytest.mark.parametrize("header", [[], [["k", "person", "other"]]])
@pytest.mark.parametrize(("values", "cause"), [(range(1, 21), "number its rows"), ([3] * 20, "always '3'")])
def test_a_counter_or_a_constant_that_holds_ids_is_refused(values, cause, header, file):
    edges = file(delimited([*header, *zip(values, SRC[::3], DST[::3], strict=False)]))
    refused(nodes(), edges, saying=["table.csv", cause, "--src"])


def test_row_numbers_without_a_header_are_no_end(file):
    assert ties_of(check(nodes(), file(delimited((i, *arc) for i, arc in enumerate(ARCS, 1))))) == ties()


def test_the_header_may_name_later_columns():
    edges = pd.DataFrame({"clerk": SPREAD, "auditor": SPREAD[::-1], "payer": SRC, "payee": DST})
    assert ties_of(check(nodes(), edges)) == ties()
    refused(
        nodes(),
        edges.set_axis(["from", "to", "payer", "payee"], axis=1).assign(k=1)[
            ["k", "from", "to", "payer", "payee"]
        ],
        saying=["'from'", "'payer'", "--src"],
    )


def test_a_doubtful_choice_is_told_until_the_ends_are_named():
    edges = pd.DataFrame({"calls": SMALL, "person": SRC, "other": DST})
    assert check(nodes(), edges).says("'calls'", "few distinct values", "'other'", "--src")
    result = check(nodes(), edges, src="person", dst="other")
    assert (ties_of(result), result.notices) == (ties(), [])


def test_one_named_end_finds_its_partner():
    edges = pd.DataFrame({"tran_id": range(1, ROWS + 1), "payer": SRC, "payee": DST})
    assert ties_of(check(nodes(), edges, src="payer")) == ties()


@pytest.mark.parametrize(
    "header", ["", "a,b,weight", "a,b,w", "u,v,calls", "node1,node2,weight", "id,friend,weight"]
)
@pytest.mark.parametrize("weights", [SMALL, SPREAD, [0.5] * ROWS])
@pytest.mark.parametrize(
    "arcs",
    [ARCS, [(1, id) for id in IDS[1:]], [(id, id + 1) for id in IDS[:-1]], [(id, id // 2) for id in IDS[1:]]],
    ids=["random", "star", "chain", "tree"],
)
def test_an_ordinary_list_keeps_its_first_two_columns(arcs, weights, header, file):
    rows = [(*arc, weight) for arc, weight in zip(arcs, weights, strict=False)]
    edges = file(f"{header}\n{delimited(rows)}".lstrip())
    assert check(nodes(), edges).edges == sorted(arcs)
    result = check(nodes(), edges, weight=header.rpartition(",")[2] or "weight")
    assert (result.edges, result.notices) == (sorted(rows), [])


@pytest.mark.parametrize("name", ["friend", "q7"])
def test_a_row_for_every_pair_gets_a_warning_whose_remedy_works(name):
    dyads = pd.DataFrame(
        [(*pair, int(pair in ARCS)) for pair in permutations(IDS, 2)], columns=["ego", "alter", name]
    )
    assert check(nodes(), dyads).says("every pair", repr(name), f"--weight (weight=) {name}")
    assert ties_of(check(nodes(), dyads, weight=name)) == ties()
    assert check(nodes(), dyads.astype({name: bool})).says("every pair", repr(name), "remove them")


@pytest.mark.parametrize("absent", [None, 2])
def test_other_codes_for_no_tie_get_a_warning(absent):
    rows = [(*pair, 1 if pair in ARCS else absent) for pair in permutations(IDS, 2)]
    assert check(nodes(), pd.DataFrame(rows, columns=["i", "j", "q7"])).says("every pair", "'q7'")


@pytest.mark.parametrize("header", ["v w k", "n m k", "first_year_student mentor rooms"])
def test_an_end_may_be_named_a_little_like_a_measure(header):
    edges = pd.DataFrame(dict(zip(header.split(), (SRC, DST, SPREAD), strict=True)))
    assert ties_of(check(nodes(), edges)) == ties()


@pytest.mark.parametrize("third", ["friend_sex", "best_friend", "mutual_friends"])
def test_a_fact_about_the_far_end_is_no_nomination(third):
    result = check(nodes(), pd.DataFrame({"pupil": SRC, "friend": DST, third: SMALL}))
    assert (result.edges, result.notices) == (sorted(ARCS), [])


def test_a_flag_on_real_edges_gets_no_warning():
    edges = pd.DataFrame({"a": SRC, "b": DST, "online": np.remainder(SMALL, 2)})
    assert check(nodes(), edges).notices == []
