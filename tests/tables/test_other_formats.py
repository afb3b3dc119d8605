"""A sound file that is not read is described as what it is, and never called corrupt."""

import gzip
import io
import pickle
import re
import tarfile
import zipfile

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.io

from tests.tables.helpers import nodes_with, refused


def written(write):
    write(out := io.BytesIO())
    return out.getvalue()


def tarred(out):
    with tarfile.open(fileobj=out, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("nodes.csv"))


def document(out):
    with zipfile.ZipFile(out, "w") as archive:
        for name in ("[Content_Types].xml", "word/document.xml"):
            archive.writestr(name, "<a/>")


SOUND = [
    (".rds", gzip.compress(b"X\n\0\0\0\3\0\4\3\1\0\3\5\0\0\0\0\5UTF-8")),
    (".RData", gzip.compress(b"RDX3\nX\n\0\0\0\3\0\4\3\1")),
    *(("pickle", pickle.dumps(nodes_with(2).to_pandas(), protocol)) for protocol in (0, 2, 5)),
    (".npy", written(lambda out: np.save(out, np.eye(2)))),
    (".npz", written(lambda out: np.savez(out, a=np.eye(2), b=np.eye(2)))),
    ("MATLAB", written(lambda out: scipy.io.savemat(out, {"a": np.eye(2)}))),
    ("compressed Parquet", gzip.compress(written(lambda out: pq.write_table(nodes_with(2), out)))),
    ("HDF5", b"\x89HDF\r\n\x1a\n" + bytes(40)),
    ("PDF", b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n"),
    ("tar", written(tarred)),
    ("7z", b"7z\xbc\xaf\x27\x1c\0\4"),
    ("Word", written(document)),
    ("XML", b"<nodes>\n<node id='1'/>\n</nodes>\n"),
    ("HTML", b'<table border="1">\n<tr><td>1</td></tr>\n</table>'),
    ("JSON", b"[[1, 2], [2, 3]]"),
    ("ARFF", b"% pupils\n@RELATION pupils\n@ATTRIBUTE id NUMERIC\n@DATA\n1\n"),
    ("SQL", b"-- dump\nCREATE TABLE nodes (id int);\n"),
    ("rows differ in length", b"id,label,x\n1,0,5\n2,1\n3,0,6\n4,1\n"),
    ("rows differ in length", b"id,label,x,z\n1,0\n2,1\n3,0\n"),
    ("unquoted cell", b"id,label\n1,0,5,6\n2,1,5,6\n3,0,5,6,7\n"),
    ("never closed", b'id,label,x\n1,0,"5\n2,1,6\n'),
    ("control character", b"id\x01label\n1\x010\n"),
]


@pytest.mark.parametrize(("name", "content"), SOUND, ids=[name for name, _ in SOUND])
def test_a_sound_file_is_named(name, content, file):
    path = file(content, "input")
    message = refused(path, saying=[str(path)]).replace(str(path), "")
    assert name in message and not re.search("corrupt|truncated", message)


def test_a_duckdb_database_is_named(tmp_path):
    duckdb.connect(tmp_path / "edges").execute("create table t as select 1").close()
    refused(nodes_with(2), tmp_path / "edges", saying=["a DuckDB database", "Export"])
