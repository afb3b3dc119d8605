"""Text as Spark, Qualtrics and database unloads write it."""

import pytest

from sdcm_dask.files import csv as reader
from tests.tables.helpers import check, delimited, nodes_with, refused
from tests.tables.test_text_files import workbook

SPARK = {
    r'"Bar \"Luna\", Ltd"': 'Bar "Luna", Ltd',
    r'"say \"hi\""': 'say "hi"',
    r'"15\""': '15"',
    r'"a\", b"': 'a", b',
    '"two\\"\nlines"': 'two"\nlines',
    r'"\"C:\\x\\\""': '"C:\\x\\"',
}


def notes(cells, delimiter=","):
    rows = [("id", "note", "label"), *((str(i), cell, str(i % 2)) for i, cell in enumerate(cells))]
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("cell", SPARK)
def test_quotes_after_a_backslash(cell, file):
    nodes = file(notes([cell, "\\\\host\\", cell], "\t" if "hi" in cell else ","))
    assert check(nodes, categorical=["note"]).values("note") == [SPARK[cell], "\\\\host\\", SPARK[cell]]


def test_the_first_escaped_quote_is_far_below_the_header(file, monkeypatch):
    monkeypatch.setattr(reader, "_CHUNK_CHARACTERS", 500)
    nodes = file(notes([r'"a,\\b"'] * 500 + list(SPARK)))
    assert check(nodes).values("note") == ["a,\\b"] * 500 + list(SPARK.values())


@pytest.mark.parametrize("paths", [["C:\\a, b\\", "x"], ["C:\\a,\\", "\\\\b,\\"], ['{"a": "\\"b\\""}', "x"]])
def test_backslashes_before_standard_quotes_are_letters(paths, file):
    nodes = file(delimited([["id", "label", "note"], *([i, i, path] for i, path in enumerate(paths))]))
    assert check(nodes).values("note") == paths


QUESTIONS = ["Your number", "Do you smoke?", "Age,\nin years"]
IMPORT_IDS = [f'{{"ImportId":"QID{i}"}}' for i in range(3)]


@pytest.mark.parametrize("form", [delimited, workbook])
@pytest.mark.parametrize("extra", [[QUESTIONS, IMPORT_IDS], [QUESTIONS], [IMPORT_IDS]])
def test_the_header_rows_of_qualtrics(form, extra, file):
    result = check(file(form([["id", "label", "age"], *extra, [1, "Yes", 14], [2, "No", 15]])))
    assert result.rows == {1: (1, 14), 2: (-1, 15)}
    assert result.says("table.csv", f"{len(extra)} more header row", "skipped")


@pytest.mark.parametrize(("name", "description"), [("V1", "ResponseID"), ("ResponseId", "Response ID")])
def test_a_qualtrics_export_without_numbers(name, description, file):
    assert check(file(f"{name},label\n{description},Smoker\nR_a,Yes\nR_b,No\n"), id=name).ids == [
        "R_a",
        "R_b",
    ]


def test_a_first_record_of_words_is_kept(file):
    nodes = file("id,label,a,b\nAnn Lee,yes,not known,not asked\nBo,no,1,2\nCy,yes,3,4\n")
    assert check(nodes, na_values=["not known", "not asked"]).ids == ["Ann Lee", "Bo", "Cy"]


PARTS = ["1,,,\n2,1,1,y\n", "3,0,5,Castilla y label\n", "4,1,6,label\n5,0,7,y\n"]


@pytest.mark.parametrize("name", ["0_header.csv", "z.txt", "_header.csv", ".pig_header", "part-0.csv"])
def test_parts_share_one_header(name, file):
    for i, part in enumerate(PARTS):
        folder = file(part, f"nodes/part-{i}.csv").parent
    file("id,label,x,town\n" + PARTS[0] * name.startswith("part"), f"nodes/{name}")
    result = check(folder)
    assert result.column("x") == {1: None, 2: 1, 3: 5, 4: 6, 5: 7}
    assert result.says(name, "header", "without one")


@pytest.mark.parametrize("ids", ["0123", "pqrs"])
@pytest.mark.parametrize("header", [None, "0.csv", "header.csv"])
def test_the_parts_of_an_edge_table_keep_every_row(ids, header, file):
    a, b, c, d = ids
    folder = file(f"{a},{b}\n", "edges/1.csv").parent
    file(f"{b},{c}\n{c},{d}\n", "edges/2.csv"), file(f"{d},{a}\n", "edges/3.csv")
    if header:
        file("payer,payee\n", f"edges/{header}")
    result = check(nodes_with(id=list(ids)), folder)
    assert (result.edges, result.counts["edge_rows"]) == ([(a, b), (b, c), (c, d), (d, a)], 4)


def test_parts_without_any_header_are_refused(file):
    file("1,1,1\n2,0,5\n", "nodes/part-0.csv")
    refused(file("3,1,6\n", "nodes/part-1.csv").parent, saying=["nodes", "no header", "header.csv"])


def test_a_part_of_another_width_than_the_header_is_refused(file):
    file("id,label\n", "nodes/header.csv")
    refused(file("1,0,5\n2,1,6\n", "nodes/part-0.csv").parent, saying=["part-0.csv", "line 1", "3 cells"])
