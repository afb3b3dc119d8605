"""Parquet as Spark, DuckDB, Polars and pandas write it."""

import uuid
from datetime import UTC, date, datetime

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sdcm_dask.files import partitions
from sdcm_dask.outcomes.yes_no import YesNo
from sdcm_dask.tables import node_numbering as numbering
from tests.tables.helpers import check, links, nodes_with, refused, write

NODES = pa.table(
    {"id": [10, 20, 30, 40], "label": [1, 0, None, 0], "x": [1.5, None, 3.0, 4.0], "region": list("nnss")}
)
EDGES = pa.table({"a": [10, 20, 40], "b": [20, 30, 10], "w": [0.5, 2.0, 3.0], "region": list("nns")})
CLEAN_ROWS = {10: (1, 1.5, "n"), 20: (-1, None, "n"), 30: (0, 3, "s"), 40: (-1, 4, "s")}
CLEAN_EDGES = [(10, 20, 0.5), (20, 30, 2), (40, 10, 3)]


def parts(path, *tables, **options):
    path.mkdir(parents=True, exist_ok=True)
    for i, table in enumerate(tables):
        pq.write_table(table, path / f"part-{i}.snappy.parquet", **options)
    return path


def retyped(table, **types):
    return pa.table(
        {name: table[name].cast(types.get(name, table[name].type)) for name in table.column_names}
    )


def spark(table, path):
    parts(path, table.slice(0, 0), table.slice(0, 2), table.slice(2), flavor="spark")
    parts(path / "_temporary/0", table)
    write(path / "_SUCCESS", "")
    write(path / ".part-0.snappy.parquet.crc", "crc")


def empty_parts(table, path):
    parts(path, pa.table({"other": pa.nulls(0)}), table)
    write(path / "part-9.parquet", "")


def duck(options):
    return lambda table, path: duckdb.from_arrow(table).query("t", f"COPY t TO '{path}' ({options})")


def widths(table, path):
    narrow = dict.fromkeys(("id", "a"), pa.int8()) | {"b": pa.uint64(), "x": pa.float32()}
    parts(path, retyped(table.slice(0, 2), **narrow), table.slice(2))


def dictionaries(table, path):
    halves = [table.slice(0, 2), table.slice(2)]
    coded = [{name: half[name].dictionary_encode() for name in table.column_names} for half in halves]
    parts(path, *map(pa.table, coded))


def decimals(table, path):
    whole = dict.fromkeys(("id", "label", "a", "b"), pa.decimal128(38, 10))
    parts(path, retyped(table, **whole, x=pa.decimal128(9, 2), w=pa.decimal128(9, 2)))


WRITERS = {
    "spark": spark,
    "empty part files": empty_parts,
    "hive": lambda table, path: pq.write_to_dataset(table, path, partition_cols=["region"]),
    "duckdb": duck("FORMAT parquet"),
    "duckdb hive": duck("FORMAT parquet, PARTITION_BY (region)"),
    "duckdb hive csv": duck("FORMAT csv, PARTITION_BY (region)"),
    "polars": lambda table, path: pl.from_arrow(table).cast({"region": pl.Categorical}).write_parquet(path),
    "pandas": lambda table, path: table.to_pandas().to_parquet(path),
    "pandas shuffled": lambda table, path: table.to_pandas().sample(frac=1, random_state=1).to_parquet(path),
    "pandas index": lambda table, path: table.to_pandas().set_index(table.column_names[0]).to_parquet(path),
    "pandas two levels": lambda table, path: (
        table.to_pandas().set_index(table.column_names[:2]).to_parquet(path)
    ),
    "column order": lambda table, path: parts(
        path, table.slice(0, 2), table.slice(2).select(table.column_names[::-1])
    ),
    "integer widths": widths,
    "dictionaries": dictionaries,
    "decimals": decimals,
    "row groups": lambda table, path: parts(path, table, row_group_size=1),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_both_tables_from_any_writer(writer, tmp_path):
    WRITERS[writer](NODES, tmp_path / "nodes")
    WRITERS[writer](EDGES, tmp_path / "edges")
    result = check(tmp_path / "nodes", tmp_path / "edges", weight="w")
    assert (result.rows, result.edges) == (CLEAN_ROWS, CLEAN_EDGES)
    assert result.counts["node_rows"] == 4


def test_the_label_as_a_hive_partition(tmp_path):
    pq.write_to_dataset(NODES, tmp_path, partition_cols=["label"])
    result = check(tmp_path)
    assert result.rows == CLEAN_ROWS
    assert (YesNo.found_in(result.checked).negative, YesNo.found_in(result.checked).positive) == (0, 1)


def test_duckdb_writes_a_missing_partition_value_as_null(tmp_path):
    duck("FORMAT parquet, PARTITION_BY (label)")(NODES, tmp_path / "nodes")
    assert check(tmp_path / "nodes").rows == CLEAN_ROWS


@pytest.mark.parametrize(("name", "id"), [("id", "id"), (None, "index")])
def test_a_range_index_is_not_stored_but_can_be_the_id(name, id, tmp_path):
    frame = pd.DataFrame({"label": [0, 1, 1]}, index=pd.RangeIndex(5, 11, 2, name=name))
    frame.to_parquet(tmp_path / "n.parquet", row_group_size=2)
    result = check(tmp_path / "n.parquet", id=id)
    assert (result.labels, result.checked.options.id) == ({5: -1, 7: 1, 9: 1}, id)


@pytest.mark.parametrize("options", [{}, {"use_deprecated_int96_timestamps": True}])
def test_timestamps_become_days(options, tmp_path):
    table = nodes_with(
        at=pa.array([datetime(1970, 1, 2, 12, tzinfo=UTC), None], pa.timestamp("us", "Asia/Tokyo")),
        day=[date(1969, 12, 31), date(2000, 1, 1)],
    )
    assert check(parts(tmp_path, table, **options)).rows == {0: (-1, 1.5, -1), 1: (1, None, 10957)}


def test_uuid_columns_match_their_text(tmp_path):
    ids = [str(uuid.UUID(int=i * 3**70)) for i in (1, 2)]
    rows = f"('{ids[0]}'::UUID, 0), ('{ids[1]}'::UUID, 1)"
    duckdb.sql(f"COPY (FROM (VALUES {rows}) t(id, label)) TO '{tmp_path}/n.parquet'")
    assert check(tmp_path / "n.parquet", links(tuple(ids))).edges == [tuple(ids)]


def test_a_column_that_some_files_lack_is_missing_there(tmp_path):
    result = check(parts(tmp_path, NODES.slice(0, 2).drop_columns("x"), NODES.slice(2)))
    assert result.values("x") == [None, None, 3, 4]
    assert result.says("files without 'x'")


def test_a_column_that_is_numbers_in_one_file_and_text_in_another(tmp_path):
    text = retyped(NODES.slice(2), **dict.fromkeys(("id", "label", "x"), pa.string()))
    assert check(parts(tmp_path, NODES.slice(0, 2), text)).rows == CLEAN_ROWS


def test_one_huge_row_group_is_read_in_batches_and_numbered_the_same(tmp_path, monkeypatch):
    size = 9000
    nodes = parts(tmp_path / "n", nodes_with(x=[i / 7 for i in range(size)]))
    edges = parts(tmp_path / "e", links(*((i, (7 * i + 1) % size) for i in range(size))))
    whole = check(nodes, edges)
    monkeypatch.setattr(partitions, "BATCH_ROWS", 2000)
    monkeypatch.setattr(partitions, "_STEP_CELLS", 1)
    monkeypatch.setattr(numbering, "PART_ROWS", 2000)
    batches = check(nodes, edges)
    assert max(part.rows for part in batches.checked.edge_parts) <= 2000
    assert len(batches.checked.node_parts) == 5
    assert batches.table.equals(whole.table)
    assert batches.edges == whole.edges == [(i, (7 * i + 1) % size) for i in range(size)]


def test_a_wide_row_group_is_read_a_few_columns_at_a_time(tmp_path, monkeypatch):
    rows = range(4500)
    kind = pa.array([f"k{i // 1000}" for i in rows]).dictionary_encode()
    nodes = parts(tmp_path, nodes_with(x=[i / 7 for i in rows], kind=kind, ok=[i % 3 == 0 for i in rows]))
    for name, value in {"_OPEN_COLUMNS": 2, "_PARTITION_CELLS": 100, "_STEP_CELLS": 1}.items():
        monkeypatch.setattr(partitions, name, value)
    assert check(nodes).rows == {i: (i % 2 * 2 - 1, i / 7, f"k{i // 1000}", i % 3 == 0) for i in rows}


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-20], lambda data: b"", lambda data: data[:4] + b"\xff" * 60 + data[64:]],
    ids=["cut", "no bytes", "overwritten"],
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    for table, name in ((NODES, "nodes.parquet"), (EDGES, "edges.parquet")):
        pq.write_table(table, tmp_path / name)
        write(tmp_path / name, damage((tmp_path / name).read_bytes()))
    refused(tmp_path / "nodes.parquet", EDGES, saying=["nodes.parquet", "truncated or corrupt"])
    refused(NODES, tmp_path / "edges.parquet", saying=["edges.parquet", "truncated or corrupt"])


@pytest.mark.parametrize(
    ("log", "kind"),
    [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi")],
)
def test_tables_that_keep_deleted_rows_are_refused(log, kind, tmp_path):
    write(parts(tmp_path, NODES) / log, "{}")
    refused(tmp_path, saying=[kind, "Export it to Parquet"])


def test_int96_timestamps_far_from_today(tmp_path):
    days = [date(2400, 5, 17), date(1066, 10, 14), date(1600, 2, 29), date(2024, 1, 31)]
    stamps = pa.array(days).cast(pa.timestamp("us"))
    nodes = parts(
        tmp_path, nodes_with(until=stamps), use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert check(nodes).values("until") == [(day - date(1970, 1, 1)).days for day in days]


def test_text_under_a_parquet_name_is_read_as_text(tmp_path):
    assert check(write(tmp_path / "n.parquet", "id,label\n1,0\n2,1\n")).ids == [1, 2]
    refused(write(tmp_path / "n.parquet", "PA"), saying=["n.parquet", "truncated"])
