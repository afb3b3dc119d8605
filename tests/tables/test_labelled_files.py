"""Stata, SPSS and SAS files: value labels, missing values and dates."""

import gzip
import sys
from datetime import date, datetime

import fsspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from sdcm_dask.files import partitions
from tests.tables.helpers import check, nodes_with, refused

NODES = pd.DataFrame(
    {"id": [1, 2, 3, 4], "label": [1, 0, None, 0], "x": [1.5, None, 3, 4], "town": ["Ely", "", "Ely", "Rye"]}
)
EDGES = pd.DataFrame({"a": [1, 2, 4], "b": [2, 3, 1], "w": [0.5, 2, 3]})
ROWS = {1: (1, 1.5, "Ely"), 2: (-1, None, None), 3: (0, 3, "Ely"), 4: (-1, 4, "Rye")}
WRITERS = {
    **{
        f"Stata {version}": lambda frame, path, version=version: frame.to_stata(
            path, version=version, write_index=False
        )
        for version in (114, 117, 118, 119)
    },
    "Stata 113": lambda frame, path: pyreadstat.write_dta(frame, path, version=8),
    "big-endian Stata": lambda frame, path: frame.to_stata(path, byteorder=">", write_index=False),
    "zipped Stata": lambda frame, path: frame.to_stata(path, compression="zip", write_index=False),
    "sav": pyreadstat.write_sav,
    "compressed sav": lambda frame, path: pyreadstat.write_sav(frame, path, row_compress=True),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    """Writes columns and their value labels to a Stata or an SPSS file."""

    def write(labels, name="nodes", **columns):
        rows = range(len(next(iter(columns.values()))))
        keys = {"id": rows, "label": [i % 2 for i in rows]} if name == "nodes" else {}
        path = tmp_path / f"{name}.{request.param}"
        writer = getattr(pyreadstat, f"write_{request.param}")
        writer(pd.DataFrame(keys | columns), path, variable_value_labels=labels)
        return path

    return write


@pytest.mark.parametrize("form", WRITERS)
def test_tables_are_read_in_chunks(form, tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "BATCH_ROWS", 2)
    WRITERS[form](NODES, tmp_path / "nodes"), WRITERS[form](EDGES, tmp_path / "edges")
    result = check(tmp_path / "nodes", tmp_path / "edges", weight="w")
    assert (result.rows, result.edges) == (ROWS, [(1, 2, 0.5), (2, 3, 2), (4, 1, 3)])
    assert (result.counts["node_rows"], result.counts["edge_rows"]) == (4, 3)


def test_a_remote_compressed_file(labelled):
    with fsspec.open("memory://labelled/nodes.gz", "wb") as file:
        file.write(gzip.compress(labelled({}, x=[5, 6]).read_bytes()))
    assert check("memory://labelled/nodes.gz").values("x") == [5, 6]
    fsspec.filesystem("memory").rm("/labelled", recursive=True)


def test_labelled_codes_are_categories(labelled):
    labels = {"region": {1: "North", 2: "South", 3: "Other", 4: "Other"}}
    result = check(labelled(labels, region=[1, 2, 3, 4, None] * 6 + [7]))
    assert result.values("region") == ["North", "South", "Other (3)", "Other (4)", None] * 6 + ["7"]


@pytest.mark.parametrize(
    ("labels", "signs"),
    [({0: "never", 1: "smoker"}, [-1, 1]), ({1: "Yes", 2: "No"}, [1, -1]), ({0: "yes", 1: "no"}, [1, -1])],
)
def test_a_label_column_with_value_labels(labels, signs, labelled):
    assert check(labelled({"label": labels}, label=list(labels))).labels == dict(enumerate(signs))


def test_labelled_ids_keep_their_codes(labelled):
    names = {1: "Ann", 2: "Bo", 3: "Cy"}
    edges = labelled({"a": names, "b": names}, "edges", a=[1, 2], b=[2, 3])
    result = check(labelled({"id": names}, id=[1, 2, 3]), edges)
    assert result.edges == [(1, 2), (2, 3)]
    assert result.says("'id'", "codes", "1 = 'Ann'")


def test_ends_that_were_encoded_apart_are_read_as_their_labels(labelled):
    edges = labelled({"a": {1: "Ann", 2: "Bo"}, "b": {1: "Bo", 2: "Cy"}}, "edges", a=[1, 2], b=[1, 2])
    result = check(nodes_with(id=["Ann", "Bo", "Cy"]), edges)
    assert result.edges == [("Ann", "Bo"), ("Bo", "Cy")]
    assert result.says("different codes", "'a', 'b'")


def test_partly_labelled_numbers_are_reported(labelled):
    nodes = labelled({"age": {99: "refused"}}, age=[14, 99, 15, 16])
    assert check(nodes).says("'age'", "99 = 'refused'", "--na-values")
    assert check(nodes, na_values=["99"]).values("age") == [14, None, 15, 16]
    result = check(labelled({"age": {99: "refused"}}, age=[14, 13, 15, 16]))
    assert result.values("age") == [14, 13, 15, 16] and not result.says("refused")


def test_extended_missing_values_of_stata(tmp_path):
    frame = NODES[["id", "label"]].assign(x=[1, "a", 3, "z"])
    labels = {"x": {"a": "refused"}}
    pyreadstat.write_dta(
        frame, tmp_path / "n", missing_user_values={"x": ["a", "z"]}, variable_value_labels=labels
    )
    assert check(tmp_path / "n").values("x") == [1, None, 3, None]


def test_declared_missing_values_of_spss(tmp_path):
    pyreadstat.write_sav(
        NODES.assign(label=[1, 0, 9, 0], x=[1.5, 98, 3, 4], town=["Ely", "?", "Ely", "Rye"]),
        tmp_path / "n",
        missing_ranges={"label": [9], "x": [{"lo": 97, "hi": 99}], "town": ["?"]},
        variable_value_labels={"label": {0: "never", 1: "smoker", 9: "refused"}, "x": {98: "unknown"}},
    )
    assert check(tmp_path / "n").rows == ROWS


@pytest.mark.parametrize("unit", ["td", "tc", "tw", "tm", "tq", "th"])
def test_dates_of_stata(unit, tmp_path):
    days = [datetime(1955, 1, 1), None, datetime(2024, 1, 8) if unit == "tw" else datetime(2024, 7, 1)]
    frame = NODES[:3].assign(x=pd.to_datetime(days))
    frame.to_stata(tmp_path / "n", convert_dates={"x": unit}, write_index=False)
    assert check(tmp_path / "n").values("x") == [day and (day - datetime(1970, 1, 1)).days for day in days]


@pytest.mark.parametrize("form", ["sav", "xpt"])
def test_dates_of_spss_and_sas(form, tmp_path):
    frame = NODES[:2].assign(x=[date(1970, 1, 3), date(1969, 12, 31)], t=[datetime(1970, 1, 2, 12), None])
    WRITERS[form](frame, tmp_path / "n")
    result = check(tmp_path / "n")
    assert (result.values("x"), result.values("t")) == ([2, -1], [1.5, None])


def test_float_ids_that_may_be_rounded_are_refused(tmp_path):
    NODES.assign(id=np.float32([1, 2, 3, 2**24 + 1])).to_stata(tmp_path / "n.dta", write_index=False)
    refused(tmp_path / "n.dta", saying=["n.dta", "'id'", "too large to be exact"])


@pytest.mark.parametrize("version", [114, 118])
def test_accents_in_a_code_page(version, tmp_path):
    NODES.assign(town=["Zurich", "Rye"] * 2).to_stata(tmp_path / "n", version=version, write_index=False)
    (tmp_path / "n").write_bytes((tmp_path / "n").read_bytes().replace(b"Zurich", b"Z\xfcrich"))
    assert check(tmp_path / "n").values("town") == ["Zürich", "Rye"] * 2


def test_long_strings_of_stata(tmp_path):
    NODES.to_stata(tmp_path / "n", version=118, convert_strl=["town"], write_index=False)
    assert check(tmp_path / "n").rows == ROWS


@pytest.mark.parametrize("form", ["Stata 114", "Stata 118", "sav", "compressed sav", "zsav", "xpt"])
def test_a_truncated_file_is_refused(form, tmp_path):
    WRITERS[form](nodes_with(x=np.arange(500) / 7).to_pandas(), path := tmp_path / "cut")
    path.write_bytes(path.read_bytes()[:-1000])
    refused(path, saying=["cut", "truncated"])


def test_a_missing_library_is_named(labelled, monkeypatch):
    nodes = labelled({}, x=[1, 2])
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    refused(nodes, saying=[nodes.name, "pip install pyreadstat"])
