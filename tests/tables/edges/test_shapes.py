"""Nomination tables, adjacency matrices and adjacency lists."""

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pytest

from tests.tables.edges.network import ARCS, FRIENDS, IDS, NAMES, graph, matrix, nodes, ties, ties_of, wide
from tests.tables.helpers import check, delimited, refused

FROM_0 = list(range(30))
LARGE = [id * 37 + 1000 for id in IDS]


@pytest.mark.parametrize("ids", [IDS, NAMES])
@pytest.mark.parametrize("header", ["friend{}", "Best friend {}", "nom_{}_id", "Q12_{}", None])
def test_every_nomination_is_an_edge(header, ids, file):
    result = check(nodes(ids), file(wide(header or "{}", ids).to_csv(index=False, header=bool(header))))
    assert ties_of(result) == ties(ids)
    assert result.says("table.csv", "nominations", "--dst")


@pytest.mark.parametrize("header", ["V1 V2 V3 V4 V5", "name first second third fourth"])
def test_nominations_under_bare_ordinals(header):
    assert ties_of(check(nodes(), wide().set_axis(header.split(), axis=1))) == ties()


def test_the_nominator_is_no_row_key_and_is_not_guessed():
    table = wide().iloc[::-1]
    table.insert(0, "row", IDS)
    assert ties_of(check(nodes(), table)) == ties()
    table = table.rename(columns={"row": "desk"})
    refused(nodes(), table, saying=["'desk' or 'pupil'", "--src"])
    assert ties_of(check(nodes(), table, src="pupil")) == ties()


def test_facts_about_each_nominee_are_no_nominations():
    table = wide().assign(**{f"friend{i}_sex": [1, 2] * 15 for i in range(1, 5)})
    assert ties_of(check(nodes(), table)) == ties()


def test_an_unknown_nominator_is_not_replaced_by_a_nominee():
    refused(nodes(), wide().assign(pupil=NAMES), saying=["match no node", repr(NAMES[0])])


def test_nominations_in_frames():
    frame = wide().astype(float).astype({"pupil": int})
    assert ties_of(check(nodes(), frame)) == ties()
    assert ties_of(check(nodes(), dd.from_pandas(frame, npartitions=3))) == ties()


@pytest.mark.parametrize("code", ["0", "-9", "99", "NA", "."])
def test_codes_for_no_nomination_are_told_and_add_no_node(code, file):
    result = check(nodes(), file(wide(blank=code).to_csv(index=False)), unknown="add")
    assert (ties_of(result), result.ids) == (ties(), IDS)
    assert result.says(repr(code), "no nomination")


def test_a_code_that_is_also_an_id_is_told():
    ids = [0, *IDS[1:]]
    assert check(nodes(ids), wide(ids=ids, blank=0)).says("'0'", "several times", "blank")


def test_other_codes_for_no_nomination_can_be_listed():
    result = check(nodes(), wide(blank=55), na_values=["55"], unknown="error")
    assert ties_of(result) == ties()


def test_two_kinds_of_nomination_must_be_chosen_between():
    table = wide().join(wide("advice{}").iloc[:, 1:])
    refused(nodes(), table, saying=["'friend1'", "'advice1'", "--dst", "friend1,friend2,friend3,friend4"])
    assert ties_of(check(nodes(), table, dst="friend1,friend2,friend3,friend4")) == ties()
    assert check(nodes(), table, src="pupil", dst="friend1").says("'friend2'", "not read")


def test_nominations_have_no_weights():
    refused(nodes(), wide().assign(w=2), weight="w", saying=["'friend1'", "'w'", "a row for each edge"])


def test_one_survey_file_serves_as_both_tables(file):
    survey = file(
        nodes().join(wide().iloc[:, 1:]).assign(note=[f"seen {name}" for name in NAMES]).to_csv(index=False)
    )
    result = check(survey, survey)
    assert (ties_of(result), result.terms) == (ties(), ["x"])
    assert result.says("'friend1'", "not features")


@pytest.mark.parametrize("ids", [IDS, FROM_0, LARGE, NAMES], ids=["from 1", "from 0", "large", "names"])
@pytest.mark.parametrize(
    "write",
    [
        pytest.param(lambda cells: cells.to_csv(header=False, index=False, sep=" "), id="bare"),
        pytest.param(
            lambda cells: cells.astype(float).to_csv(header=False, index=False, float_format="%.18e"),
            id="numpy",
        ),
        pytest.param(lambda cells: cells.iloc[::-1].to_csv(), id="labelled"),
        pytest.param(lambda cells: cells.to_csv(index_label="id", sep="\t"), id="corner"),
        pytest.param(lambda cells: cells.iloc[::-1, ::-1].to_csv(index=False), id="header"),
        pytest.param(lambda cells: cells.to_csv(header=False), id="row labels"),
        pytest.param(lambda cells: cells.replace(0, "").to_csv(), id="blanks"),
        pytest.param(lambda cells: cells.astype(bool).to_csv(), id="booleans"),
        pytest.param(
            lambda cells: cells.set_axis([f"V{i}" for i in IDS], axis=1).set_axis(IDS).to_csv(quoting=2),
            id="R",
        ),
        pytest.param(lambda cells: cells.to_csv(sep=" ", index_label=False), id="no corner"),
    ],
)
def test_a_matrix_is_read_with_or_without_labels(write, ids, file):
    result = check(nodes(ids), file(write(matrix(ids))))
    assert ties_of(result) == ties(ids)
    assert result.says("table.csv", "adjacency matrix")
    assert not result.says("read as an edge")


@pytest.mark.parametrize("ids", [IDS, FROM_0, NAMES])
def test_a_matrix_in_a_frame(ids):
    assert ties_of(check(nodes(ids), matrix(ids))) == ties(ids)
    assert ties_of(check(nodes(ids), matrix(ids).iloc[::-1])) == ties(ids)
    assert ties_of(check(nodes(ids), matrix(FROM_0))) == ties(ids)


def test_the_cells_of_a_matrix_are_weights_on_request():
    assert check(nodes(), matrix() * 2.5).says("'2.5'", "--weight (weight=) weight")
    assert check(nodes(), matrix() * 2.5, weight="weight").edges == sorted((*arc, 2.5) for arc in ARCS)
    refused(nodes(), -matrix(), saying=["negative", "'-1'"])


def test_a_bare_matrix_must_fit_the_node_table(file):
    bare = file(delimited(matrix().to_numpy().tolist()))
    refused(nodes().iloc[1:], bare, saying=["table.csv", "30 nodes", "29 rows", "Label"])
    refused(nodes().iloc[::-1], bare, saying=["table.csv", "'id'", "out of order", "Label"])
    refused(nodes(), file(delimited(matrix().to_numpy()[1:].tolist())), saying=["29 rows and 30 columns"])


def test_an_odd_matrix_is_not_read_as_a_list(file):
    stray = matrix().astype(object).mask(np.eye(30, k=29, dtype=bool), "?")
    for cells in (stray, matrix().iloc[:, :8]):
        refused(nodes(FROM_0), file(cells.to_csv(header=False, index=False)), saying=["adjacency matrix"])
    refused(nodes(), file(matrix().add_prefix("p").to_csv(index_label="id")), saying=["matrix", "'p1'"])


@pytest.mark.parametrize("size", [3, 4, 5])
def test_a_list_with_as_many_rows_as_columns_is_no_matrix(size, file):
    rows = [(id, id + 1, *np.arange(2, size) + id) for id in range(1, size + 1)]
    assert check(nodes(), file(delimited(rows))).edges == [row[:2] for row in rows]


@pytest.mark.parametrize("ids", [IDS, NAMES])
def test_the_adjacency_list_of_networkx(ids, tmp_path):
    nx.write_adjlist(graph(ids), tmp_path / "network.txt")
    assert ties_of(check(nodes(ids), tmp_path / "network.txt")) == ties(ids)


@pytest.mark.parametrize("header", ["", "node neighbours\n"])
@pytest.mark.parametrize(
    ("after", "between"), [(" ", " "), (",", ","), ("\t", "\t"), (": ", " "), (": ", ", "), ("\t", ",")]
)
def test_an_adjacency_list(after, between, header, file):
    lines = [f"{id}{after}{between.join(map(str, friends))}".rstrip(",") for id, friends in FRIENDS.items()]
    result = check(nodes(), file(header + "\n".join(lines)))
    assert ties_of(result) == ties()
    assert result.says("table.csv", "adjacency list")


def test_an_adjacency_list_of_other_nodes_is_not_called_truncated(file):
    edges = file(delimited([id, *friends] for id, friends in FRIENDS.items()))
    refused(nodes(NAMES), edges, saying=["table.csv", "match no node"])


def test_decimal_commas_in_some_weights_make_no_adjacency_list(file):
    lines = [f"{id} {id + 1} {'2,5' if id % 5 else 4}" for id in IDS[:-1]]
    assert check(nodes(), file("\n".join(lines))).edges == [(id, id + 1) for id in IDS[:-1]]


def test_a_cut_list_of_edges_is_no_adjacency_list(file):
    refused(
        nodes(),
        file(delimited([("a", "b", "w"), *((id, id + 1, 2) for id in IDS[:-1]), (5,)])),
        saying=["line 31"],
    )
