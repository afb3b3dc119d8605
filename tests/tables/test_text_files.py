"""Delimited text and workbooks, each form as a node table and as an edge table."""

import bz2
import gzip
import io
import lzma
import zipfile
from csv import QUOTE_ALL, QUOTE_NONNUMERIC
from datetime import date

import openpyxl
import pyarrow as pa
import pytest

from sdcm_dask.files import csv as reader
from tests.tables.helpers import check, delimited, links, nodes_with, refused

NODES = [
    ["id", "label", "income", "rate", "city"],
    ["Zoë", "yes", 43835, 1.5, "Zürich"],
    ["b", "no", 1200500, -0.25, "Leeds, UK"],
    ["c", "", 900, 1234.125, "Zürich"],
    ["d", "no", 7000, "", "Leeds, UK"],
]
EDGES = [["payer", "payee", "w"], ["Zoë", "b", 1.5], ["b", "c", 2000], ["d", "Zoë", 0.25]]
CLEAN_ROWS = {
    "Zoë": (1, 43835, 1.5, "Zürich"),
    "b": (-1, 1200500, -0.25, "Leeds, UK"),
    "c": (0, 900, 1234.125, "Zürich"),
    "d": (-1, 7000, None, "Leeds, UK"),
}
CLEAN_EDGES = [("Zoë", "b", 1.5), ("b", "c", 2000), ("d", "Zoë", 0.25)]


def numbers(rows, spell):
    return [[cell if isinstance(cell, str) else spell(cell) for cell in row] for row in rows]


def european(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def workbook(*sheets, hidden=False):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    if hidden:
        book.worksheets[0].sheet_state, book.active = "hidden", 1
    book.save(out := io.BytesIO())
    return out.getvalue()


def zipped(*texts):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for i, text in enumerate(texts):
            archive.writestr(f"{i}.csv", text)
    return out.getvalue()


def titled(rows, *titles):
    return [*(title + [""] * (len(rows[0]) - len(title)) for title in titles), *rows]


FORMS = {
    "csv": delimited,
    "tsv": lambda rows: delimited(rows, "\t"),
    "bars": lambda rows: delimited(rows, "|"),
    "gzip": lambda rows: gzip.compress(delimited(rows).encode()),
    "gzipped utf-16 tsv": lambda rows: gzip.compress(delimited(rows, "\t").encode("utf-16")),
    "bzip2": lambda rows: bz2.compress(delimited(rows).encode()),
    "xz": lambda rows: lzma.compress(delimited(rows).encode()),
    "zstd": lambda rows: pa.compress(delimited(rows).encode(), "zstd", asbytes=True),
    "zip": lambda rows: zipped(delimited(rows)),
    **{
        encoding: lambda rows, encoding=encoding: delimited(rows).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda rows: delimited(rows, lineterminator="\r\n"),
    "cr": lambda rows: delimited(rows, lineterminator="\r"),
    "cr cr lf": lambda rows: delimited(rows, lineterminator="\r\r\n"),
    "no last line end": lambda rows: delimited(rows).rstrip(),
    "dos end mark": lambda rows: delimited(rows) + "\x1a",
    "all quoted": lambda rows: delimited(rows, quoting=QUOTE_ALL),
    "spaces before quotes": lambda rows: delimited(rows, quoting=QUOTE_ALL).replace('","', '", "'),
    "decimal commas": lambda rows: delimited(numbers(rows, lambda x: str(x).replace(".", ",")), ";"),
    "quoted decimal commas": lambda rows: delimited(numbers(rows, lambda x: str(x).replace(".", ","))),
    "thousands": lambda rows: delimited(numbers(rows, "{:,}".format)),
    "european thousands": lambda rows: delimited(numbers(rows, european), ";"),
    "spaced thousands": lambda rows: delimited(
        numbers(rows, lambda x: european(x).replace(".", "\xa0")), ";"
    ),
    "swiss thousands": lambda rows: delimited(numbers(rows, lambda x: f"{x:,}".replace(",", "'")), ";"),
    "dollars": lambda rows: delimited(numbers(rows, "${:,}".format)),
    "exponents": lambda rows: delimited(numbers(rows, "{:.8E}".format)),
    "padded": lambda rows: delimited([[f"  {cell}\xa0 " for cell in row] for row in rows]),
    "upper-case header": lambda rows: delimited([[name.upper() for name in rows[0]], *rows[1:]]),
    "blank lines": lambda rows: "\n" + delimited(rows, lineterminator="\n\n") + "  \n",
    "blank rows": lambda rows: delimited([*rows[:2], [""] * len(rows[0]), *rows[2:], [""] * len(rows[0])]),
    "title": lambda rows: "Export of March\n" + delimited(rows),
    "title with a comma": lambda rows: "Accounts, March 2024\n\n" + delimited(rows),
    "title from a sheet": lambda rows: delimited(titled(rows, ["Export"], ["Date", "2024-03-01"], [])),
    "comments": lambda rows: "# made by a script\n# a, b, c\n" + delimited(rows) + "# end\n",
    "markdown fence": lambda rows: f"```csv\n{delimited(rows)}```\n",
    "commented header": lambda rows: "# " + delimited(rows),
    "declared separator": lambda rows: "sep=;\n" + delimited(rows, ";"),
    "trailing delimiters": lambda rows: delimited([[*row, ""] for row in rows]),
    "trailing delimiters below the header": lambda rows: delimited([rows[0], *([*r, ""] for r in rows[1:])]),
    "empty first column": lambda rows: delimited([["", *row] for row in rows]),
    "pandas row numbers": lambda rows: delimited([[i or "", *row] for i, row in enumerate(rows)]),
    "R write.table": lambda rows: delimited(
        [rows[0], *([str(i), *r] for i, r in enumerate(rows[1:], 1))], " ", quoting=QUOTE_NONNUMERIC
    ),
    "files joined": lambda rows: delimited(rows[:3]) + "\ufeff" + delimited([rows[0], *rows[3:]]),
    "sqlcmd": lambda rows: (
        delimited([rows[0], ["-----"] * len(rows[0]), *rows[1:]]) + "\n(4 rows affected)\n"
    ),
    "psql": lambda rows: (
        "\n".join(
            " | ".join(f"{cell!s:10}" for cell in row) if row else "+".join(["-" * 11] * len(rows[0]))
            for row in (rows[0], None, *rows[1:])
        )
        + "\n(4 rows)\n"
    ),
    "xlsx": workbook,
    "xlsx with a title": lambda rows: workbook([["Export of March"], [], *rows]),
    "xlsx away from the corner": lambda rows: workbook([[], *(["", "", *row] for row in rows)]),
    "xlsx with blank rows": lambda rows: workbook([*rows[:2], [], *rows[2:]]),
    "xlsx with numbers as text": lambda rows: workbook(numbers(rows, " {:,} ".format)),
    "xlsx after a cover sheet": lambda rows: workbook([["Read me"], ["Exported in March"]], rows),
    "xlsx after a hidden sheet": lambda rows: workbook(rows[:2], rows, hidden=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_node_table_in_any_form(form, file):
    result = check(file(FORMS[form](NODES)), file(delimited(EDGES), "edges.csv"), weight="w")
    assert result.rows == CLEAN_ROWS
    assert result.edges == CLEAN_EDGES


@pytest.mark.parametrize("form", FORMS)
def test_an_edge_table_in_any_form(form, file):
    nodes = file(delimited(NODES), "nodes.csv")
    weighted = check(nodes, file(FORMS[form](EDGES)), weight="w")
    plain = check(nodes, file(FORMS[form]([row[:2] for row in EDGES])))  # No name helps to find the header.
    assert weighted.edges == CLEAN_EDGES
    assert plain.edges == [edge[:2] for edge in CLEAN_EDGES]
    assert weighted.counts["edge_rows"] == plain.counts["edge_rows"] == 3


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n2 3\n1 2\n",
        "0,1\n2,3\n1,2",
        "# Directed graph\n# Nodes: 4 Edges: 3\n# FromNodeId\tToNodeId\n0\t1\n2\t3\n1\t2\n",
        "% sym unweighted\n% 3 4 4\n0 1 \n2 3 \n1 2 \n",
        "#source target\n0 1\n#later\n2 3\n1 2\n",
        "  0   1\n  2\t3\n\n  1   2  # the bridge\n",
        "0 1 {}\n2 3 {}\n1 2 {}\n",
        "0 1 {'kind': 'card'}\n2 3 {}\n1 2 {'kind': 'card', 'n': 2}\n",
        "0.0 1.0\n2.0 3.0\n1.0 2.0\n",
        "".join(f"{a:.18e} {b:.18e}\n" for a, b in [(0, 1), (2, 3), (1, 2)]),
        "source target\n0 1\n2 3\n1 2\n",
        "0, 1\n2, 3\n1, 2\n",
        ",0,1\n0,0,1\n1,2,3\n2,1,2\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n% made by a script\n4 4 3\n0 1\n2 3\n1 2\n",
    ],
)
def test_edge_lists(text, file):
    result = check(nodes_with(4), file(text, "edges.txt"))
    assert result.edges == [(0, 1), (1, 2), (2, 3)]
    assert result.counts["edge_rows"] == 3


@pytest.mark.parametrize(
    "text",
    [
        "0 1 0.5\n1 2 3\n",
        "0 1 0,5\n1 2 3,0\n",
        "0 1 0,5\n1 2 3\n",
        "0;1;0,5\n1;2;3\n",
        "0 1 {'weight': 0.5}\n1 2 {'kind': 'card', 'weight': 3}\n",
    ],
)
def test_the_third_column_of_an_edge_list_is_its_weight(text, file):
    assert check(nodes_with(4), file(text), weight="weight").edges == [(0, 1, 0.5), (1, 2, 3)]
    assert check(nodes_with(4), file(text)).says("'weight'", "not used", "--weight")


@pytest.mark.parametrize("form", [lambda rows: delimited(rows, " "), delimited, workbook])
def test_a_first_row_that_names_nodes_is_an_edge(form, file):
    edges = file(form([["Zoë", "b"], ["c", "d"]]), "edges")
    assert check(file(delimited(NODES)), edges).edges == [("Zoë", "b"), ("c", "d")]


def test_the_header_that_pandas_gives_unnamed_columns_is_no_edge(file):
    edges = file("0,1\n10,11\n11,12\n")
    result = check(nodes_with(id=[10, 11, 12]), edges, src="0", dst="1")
    assert (result.edges, result.counts["edge_rows"]) == ([(10, 11), (11, 12)], 2)
    assert check(nodes_with(3), file("0,1\n1,2\n")).says("read as an edge", "--src 0 --dst 1")


def test_row_numbers_without_a_header_are_not_taken_for_ends(file):
    refused(nodes_with(4), file("a b\n1 2 3\n2 3 0\n"), saying=["table.csv", "row numbers", "a header"])


def test_a_title_that_could_be_an_edge_is_reported(file):
    result = check(nodes_with(3), file("Links,March\n\npayer,payee\n0,1\n1,2\n"))
    assert (result.edges, result.counts["edge_rows"]) == ([(0, 1), (1, 2)], 2)
    assert result.says("'Links', 'March'", "skipped as a title")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]),
        ("cp1250", ["Łódź", "Wrocław", "Białystok", "Częstochowa"]),
        ("cp932", ["東京都の支店", "大阪府の支店", "北海道さっぽろ", "神奈川県よこはま"]),
    ],
)
def test_other_code_pages_are_found_and_named(encoding, names, file):
    nodes = file(delimited([["id", "label"], *zip(names, "0101", strict=True)]).encode(encoding))
    edges = file(delimited([["src", "dst"], names[:2], names[2:]]).encode(encoding), "edges.csv")
    result = check(nodes, edges)
    assert result.edges == sorted([tuple(names[:2]), tuple(names[2:])])
    assert result.says("table.csv", "not UTF-8", encoding)


def test_an_accent_far_below_the_header(file):
    rows = [["id", "label"], *([f"account{i}", i % 2] for i in range(3000)), ["Zoë", 1]]
    assert check(file(delimited(rows).encode("cp1252"))).labels["Zoë"] == 1


def test_quoted_cells_across_chunks(file, monkeypatch):
    monkeypatch.setattr(reader, "_CHUNK_CHARACTERS", 30)
    notes = ['say "hi",\nthen go', "a;b", "one\n# two\nthree"] * 8
    text = delimited([["id", "label", "note"], *([i, i % 2, note] for i, note in enumerate(notes))])
    assert check(file(text)).values("note") == notes


def test_a_quote_inside_a_cell_is_a_letter(file):
    assert check(file("id,label,screen\n1,0,15\" wide\n2,1,13'\n")).values("screen") == ['15" wide', "13'"]


def test_ids_may_start_with_a_hash(file):
    result = check(file("id,label\n#1,0\n#2,1\n"), file("#1,#2\n", "edges.csv"))
    assert result.edges == [("#1", "#2")]


def test_a_comment_that_could_be_a_row_is_reported(file):
    result = check(file("shop,id,label\nA,1,0\n# 1 Pizza,2,1\nB,3,1\n"))
    assert result.ids == [1, 3]
    assert result.says("table.csv", "1 line", "# 1 Pizza")


@pytest.mark.parametrize("form", [delimited, workbook])
def test_a_row_of_totals_is_no_node(form, file):
    result = check(file(form([["id", "label", "x"], [1, 0, 5], [2, 1, 6], ["Total", "", 11]])))
    assert result.rows == {1: (-1, 5), 2: (1, 6)}
    assert result.says("table.csv", "Total")


def test_cells_of_a_workbook_keep_their_types(file):
    rows = [
        ["id", "label", "day", "x", "ok"],
        [1, True, date(1970, 1, 3), 1.234, True],
        [2, False, "", 2, False],
    ]
    assert check(file(workbook(rows))).rows == {1: (1, 2, 1.234, True), 2: (-1, None, 2, False)}


def test_one_sheet_of_several_is_named(file):
    book = file(workbook(EDGES, NODES), "book.xlsx")
    result = check(book, book, weight="w")
    assert (result.rows, result.edges) == (CLEAN_ROWS, CLEAN_EDGES)
    assert result.says("several sheets", "'Sheet1'")


def test_a_workbook_with_the_nodes_before_the_edges(file):
    book = file(workbook(NODES, [["Source", "Target"], ["b", "c"]]), "book.xlsx")
    assert check(book, book).edges == [("b", "c")]


def test_a_folder_a_pattern_and_a_list_of_files(file, tmp_path):
    first = file(delimited(NODES[:3]), "nodes/part-0.csv")
    second = file(delimited([row[::-1] for row in (NODES[0], *NODES[3:])], ";"), "nodes/part-1.csv")
    file("", "nodes/part-2.csv"), file("", "nodes/_SUCCESS"), file("junk", "nodes/.part-0.csv.crc")
    for nodes in (tmp_path / "nodes", f"{tmp_path}/nodes/part-*.csv", [first, second]):
        assert check(nodes).rows == CLEAN_ROWS


def test_the_number_format_comes_from_the_whole_file(file):
    commas = file("id;label;income;rate\n1;0;43.835;2,5\n2;1;1.200;3\n")
    assert check(commas, features=["income"]).values("income") == [43835, 1200]
    points = file("id;label;income;rate\n1;0;43.835;2.5\n2;1;1.200;3\n")
    assert check(points, features=["income"]).values("income") == [43.835, 1.2]
    edges = file("a;b;w;fee\n0;1;1,250;0,5\n")
    assert check(nodes_with(2), edges, weight="w").edges == [(0, 1, 1.25)]


@pytest.mark.parametrize(("decimal", "value"), [(".", 43835), (",", 43.835)])
def test_an_ambiguous_number_format_needs_decimal(decimal, value, file):
    nodes, edges = file("id;label;x\n0;0;43,835\n1;1;7\n"), file("a;b;w\n0;1;43,835\n", "edges.csv")
    refused(nodes, saying=["table.csv", "'x'", "'43,835'", "--decimal"])
    refused(nodes_with(2), edges, weight="w", saying=["edges.csv", "'w'", "'43,835'", "--decimal"])
    result = check(nodes, edges, weight="w", decimal=decimal)
    assert (result.values("x"), result.edges) == ([value, 7], [(0, 1, value)])


def test_thousands_between_commas_are_read_with_a_notice(file):
    result = check(file('id,label,x\n0,0,"43,835"\n1,1,7\n'))
    assert result.values("x") == [43835, 7]
    assert result.says("'x'", "43835", "--decimal")


def test_decimal_marks_that_disagree(file):
    refused(file("id;label;x\n0;0;1.5\n1;1;2,5\n"), saying=["'x'", "'1.5'", "'2,5'"])
    refused(file("id;label;x\n0;0;1.5\n1;1;2\n"), decimal=",", saying=["'x'", "'1.5'", "--decimal"])


DAMAGE = {
    "cut gzip": (lambda rows: gzip.compress(delimited(rows).encode())[:-12], "truncated"),
    "cut xlsx": (lambda rows: workbook(rows)[:900], "truncated"),
    "cut utf-16": (lambda rows: delimited(rows).encode("utf-16")[:-1], "truncated"),
    "cut line": (lambda rows: delimited(rows) + "d", "truncated"),
    "open quote": (lambda rows: delimited(rows) + 'd,"b', "never closed"),
    "extra cell": (lambda rows: delimited([*rows, [*rows[1], "x"]]), "delimiter in an unquoted cell"),
    "two encodings": (lambda rows: delimited(rows).encode() + "é".encode("cp1252"), "mixes UTF-8"),
    "null bytes": (lambda rows: delimited(rows) + "\0" * 8, "corrupt"),
    "binary": (lambda rows: bytes(range(256)) * 4, "corrupt"),
    "json": (lambda rows: '[{"id": 1, "label": 0}]', "JSON"),
    "two files zipped": (lambda rows: zipped(delimited(rows), delimited(rows)), "Unzip"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_refused(kind, file):
    form, cause = DAMAGE[kind]
    refused(file(form(NODES), "broken"), saying=["broken", cause])
    refused(file(delimited(NODES)), file(form(EDGES), "broken"), saying=["broken", cause])


def test_paths_that_hold_no_table(file, tmp_path):
    refused(tmp_path / "absent.csv", saying=["absent.csv", "does not exist"])
    refused(file("", "empty/_SUCCESS").parent, saying=["empty", "no data files"])
    refused(file(""), saying=["table.csv", "is empty"])
    refused(file("id,label\n"), links((0, 1)), saying=["table.csv", "no rows"])
    refused(file("id,label,x,x\n1,0,1,2\n"), saying=["more than one column", "'x'"])
    refused(nodes_with(2), file("a\n0\n1\n"), saying=["table.csv", "a column for each end"])
