"""Random small tables, written in random ways, give the values that they were made from."""

import csv
import gzip
import tempfile
from dataclasses import dataclass
from pathlib import Path

from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from tests.tables.helpers import check, delimited, write

IDS = st.one_of(
    st.lists(kind, min_size=3, max_size=12, unique=True)
    for kind in (
        st.integers(-(2**63), 2**63 - 1),
        st.integers(0, 30),
        st.uuids().map(str),
        st.sampled_from(["007", "7", "NA", "null", "Zoë", "a b", "x,y", "p;q", 'the "one"', "1e5", "O'Neil"]),
    )
)
LABELS = [("1", "0"), ("1", "-1"), ("1.0", "0.0"), ("true", "false"), ("yes", "no")]
CASES = st.sampled_from([str.lower, str.upper, str.title])
AMOUNTS = st.integers(-(10**9), 10**9).map(lambda cents: cents / 100)


@dataclass
class Spelling:
    delimiter: str
    decimal_comma: bool
    grouped: bool
    padding: str
    quoting: int
    line_end: str
    title: str
    blank_row: bool
    encoding: str
    gzipped: bool

    def number(self, value: float) -> str:
        text = f"{value:,.2f}" if self.grouped else f"{value:.2f}"
        return text.translate(str.maketrans(",.", ".,")) if self.decimal_comma else text

    def save(self, rows: list[list], path: Path) -> Path:
        cells = [[self.number(c) if isinstance(c, float) else str(c) for c in row] for row in rows]
        cells = [[self.padding + cell + self.padding for cell in row] for row in cells]
        if self.blank_row:
            cells.insert(2, [""] * len(rows[0]))
        text = self.title + delimited(cells, self.delimiter, quoting=self.quoting)
        data = text.replace("\n", self.line_end).encode(self.encoding)
        return write(path, gzip.compress(data) if self.gzipped else data)


SPELLINGS = st.builds(
    Spelling,
    delimiter=st.sampled_from(",;\t|"),
    padding=st.sampled_from(["", " ", "\xa0"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "\n", "Monthly export\n", "Accounts as of March\n\n", "# a comment\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)


@seed(3)
@settings(max_examples=80, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(IDS, SPELLINGS, SPELLINGS, st.data())
def test_any_spelling_gives_the_clean_result(ids, node_spelling, edge_spelling, data):
    draw = data.draw
    signs = [1, -1, *(draw(st.sampled_from([1, -1, 0])) for _ in ids[2:])]
    nodes = {
        id: (sign, draw(st.none() | AMOUNTS), draw(st.sampled_from(["café", "web, app", None])))
        for id, sign in zip(ids, signs, strict=True)
    }
    weights = st.integers(1, 10**7).map(lambda cents: cents / 100)
    edges = draw(st.lists(st.tuples(st.sampled_from(ids), st.sampled_from(ids), weights), max_size=12))

    words = dict(zip((1, -1, 0), (*draw(st.sampled_from(LABELS)), ""), strict=True))
    gap, case = draw(st.sampled_from(["", "NA", "null"])), draw(CASES)
    rows = [
        [id, draw(CASES)(words[sign]), *(gap if value is None else value for value in features)]
        for id, (sign, *features) in nodes.items()
    ]
    rows = [list(map(case, ["id", "label", "x", "kind"])), *draw(st.permutations(rows + rows[:1]))]
    order = draw(st.permutations(range(4)))
    suffix = (
        ".0" if all(isinstance(id, int) and abs(id) < 10**15 for id in ids) and draw(st.booleans()) else ""
    )
    weighted = draw(st.booleans())
    edge_rows = [[f"{a}{suffix}", f"{b}{suffix}", w] for a, b, w in edges]
    edge_rows = [row[: 2 + weighted] for row in (list(map(case, ["payer", "payee", "w"])), *edge_rows)]

    with tempfile.TemporaryDirectory() as folder:
        result = check(
            node_spelling.save([[row[i] for i in order] for row in rows], Path(folder, "nodes")),
            edge_spelling.save(edge_rows, Path(folder, "edges")),
            features=["x", "kind"],
            categorical=["kind"],
            weight="w" if weighted else None,
        )
    assert result.rows == nodes
    assert result.edges == sorted(edge[: 2 + weighted] for edge in edges if edge[0] != edge[1])
    assert result.counts["edge_rows"] == len(edges)
