"""Feather, ORC and JSON lines; declared categories; and what is said of respelled levels and pooled waves."""

import gzip
import json

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, orc

import sdcm_dask as sdcm
from tests.tables.helpers import check, links, nodes_with, refused

TABLE = pa.table(
    {"id": [2**60 + 1, 2**60 + 2, 7], "label": [1, 0, None], "x": [0.5, None, 2.0], "plan": ["a", "b", "a"]}
)


def as_lines(table):
    rows = ({key: cell for key, cell in row.items() if cell is not None} for row in table.to_pylist())
    return "".join(json.dumps(row) + "\n" for row in rows)


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


WRITERS = {
    "t.feather": feather.write_feather,
    "t.arrows": write_stream,
    "t.orc": orc.write_table,
    "t.ipc": lambda table, path: pl.from_arrow(table).cast({"plan": pl.Categorical}).write_ipc(path),
    "t.jsonl": lambda table, path: path.write_text(as_lines(table)),
    "t.json.gz": lambda table, path: path.write_bytes(gzip.compress(as_lines(table).encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_that_arrow_reads(tmp_path, name):
    edges = links((7, 2**60 + 1)).append_column("plan", [["a"]])
    for table, stem in ((TABLE, "nodes"), (edges, "edges")):
        WRITERS[name](table, tmp_path / f"{stem}-{name}")
    found = check(tmp_path / f"nodes-{name}", tmp_path / f"edges-{name}")
    assert (found.rows, found.edges) == (check(TABLE).rows, [(7, 2**60 + 1)])


@pytest.mark.parametrize("name", ["t.feather", "t.orc", "t.jsonl"])
def test_a_cut_file_is_refused(tmp_path, name):
    WRITERS[name](TABLE, path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-9])
    refused(path, saying=[name, "again"])


def test_json_lines_in_a_folder_with_mixed_types_and_nested_keys(file):
    rows = [{"id": 1, "label": 1, "zip": 2100, "home": {"rooms": 2}}, {"id": "b", "label": 0, "zip": "x1"}]
    folder = file("\n".join(map(json.dumps, rows)), "export/part-0.json").parent
    assert check(folder, categorical=["zip"]).rows == {"1": (1, "2100", 2.0), "b": (-1, "x1", None)}


@pytest.mark.parametrize("kept_as", ["frame", "parquet", "feather"])
def test_a_pandas_category_of_numbers_is_a_category(tmp_path, kept_as):
    table = nodes_with(code=[5, 7, 9] * 6).to_pandas().astype({"code": "category"})
    if kept_as != "frame":
        getattr(table, f"to_{kept_as}")(tmp_path / "t")
        table = tmp_path / "t"
    assert check(table).terms == ["code=7", "code=9"]
    assert check(table, formula="log(code)").checked.formula.terms == ["log(code)"]


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["pro", "basic"])])
def test_polars_categories(kind):
    frame = pl.from_arrow(nodes_with(plan=["pro", "basic", None, "pro"])).cast({"plan": kind})
    assert check(frame).values("plan") == ["pro", "basic", None, "pro"]


@pytest.mark.parametrize("other", ["Nord.", "nord ;", "'Nord'"])
def test_a_respelled_level_is_mentioned(other):
    assert check(nodes_with(area=["Nord", "Sud"] * 10 + [other])).says("'area'", "kept apart", other)


def test_levels_that_differ_by_a_sign_are_not_mentioned():
    assert not check(nodes_with(level=["A+", "A-", "<5", ">5", "1.5x", "15x"] * 6)).says("kept apart")


@pytest.mark.parametrize("column", ["wave", "Period", "survey_year"])
def test_pooled_waves_are_mentioned(column):
    edges = links((0, 1), (1, 2), (0, 2))
    assert check(nodes_with(3), edges.append_column(column, [[1, 1, 2]])).says(repr(column), "pooled")
    assert not check(nodes_with(3), edges.append_column(column, [[1, 1, 1]])).notices
    assert not check(nodes_with(3), edges.append_column(column, [[1, 1, 2]]), kind=column).notices


def test_a_label_holds_for_the_rows_of_its_node_that_have_none():
    nodes = pd.DataFrame({"id": [1, 1, 2, 3], "label": [None, 1, 0, None], "x": [4, 4, 5, 6]})
    assert check(nodes).labels == {1: 1, 2: -1, 3: 0}


@pytest.mark.parametrize("address", ["sqlite:///shop.db", "postgresql+psycopg://ann:secret@localhost/shop"])
def test_a_database_is_read_through_a_frame(address):
    for tables in ({"nodes": address}, {"nodes": nodes_with(4), "edges": address}):
        with pytest.raises(sdcm.InputError, match="through a frame") as refusal:
            sdcm.prepare(**tables, id="id", label="label")
        assert "secret" not in str(refusal.value)
