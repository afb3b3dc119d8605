"""Remote file systems other than S3, which `tests/cluster/test_remote.py` has."""

import ftplib
import os
import uuid
from pathlib import Path

import fsspec
import pandas as pd
import pytest
from fsspec.registry import _registry
from fsspec.utils import infer_storage_options

import sdcm_dask as sdcm
from sdcm_dask.runtime import files
from tests.helpers import folder_bytes, scores_of
from tests.storage.helpers import NODES, prepared, publish


class Server(fsspec.AbstractFileSystem):
    """Like SFTP or FTP: real directories, no `commit`, no times, and URLs that end at `?`."""

    protocol, root_marker = "server", "/"

    @classmethod
    def _strip_protocol(cls, path):
        return infer_storage_options(path)["path"].rstrip("/")

    def info(self, path, **_):
        path = self._strip_protocol(path)
        return {
            "name": path,
            "size": os.path.getsize(path),
            "type": "directory" if os.path.isdir(path) else "file",
        }

    def ls(self, path, detail=True, **_):
        with os.scandir(self._strip_protocol(path)) as found:
            return [self.info(entry.path) if detail else entry.path for entry in found]

    def makedirs(self, path, exist_ok=False):
        """Makes one level at a call, and then fails as if another task had just made it."""
        folder = Path(self._strip_protocol(path))
        if missing := [one for one in (folder, *folder.parents) if not one.exists()]:
            missing[-1].mkdir(exist_ok=True)
            raise ftplib.error_perm("550 File exists.")

    def rmdir(self, path):
        os.rmdir(self._strip_protocol(path))

    def _rm(self, path):
        os.remove(self._strip_protocol(path))

    def _open(self, path, mode="rb", **_):
        return open(path, mode)


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setitem(_registry, "server", Server)
    return f"server://host{tmp_path}"


@pytest.fixture
def memory():
    yield (root := f"memory://{uuid.uuid4().hex}")
    files.remove(root)


def held(folder):
    system = files.filesystem(folder)
    return {name: system.cat_file(name) for name in system.find(folder)}


@pytest.mark.parametrize("name", ["g[1]", "g*", "g?"])
def test_a_path_is_never_a_pattern(memory, name):
    prepared(path=f"{memory}/g1")
    before = held(f"{memory}/g1")
    graph = prepared(path=f"{memory}/{name}", neighbor_hops=1)
    assert len(graph.features().compute()) == len(NODES)
    assert files.names(graph.path) == files.names(f"{memory}/g1")
    files.remove(graph.path)
    assert held(memory) == before


def test_a_model_is_made_on_a_server_with_real_directories(server, tmp_path):
    model = sdcm.LLGR().fit(prepared(path=f"{server}/m[1]/graph", neighbor_hops=1, blocks=2))
    model.save(f"{server}/m[1]")
    pd.testing.assert_frame_equal(scores_of(sdcm.load_model(f"{server}/m[1]")), scores_of(model))
    assert sorted(os.listdir(tmp_path / "m[1]" / "graph")) == [
        "cut",
        "features",
        "graph.json",
        "inner",
        "nodes",
    ]
    with pytest.raises(sdcm.InputError, match="finished result"):
        model.save(f"{server}/m[1]")


def test_a_failed_write_leaves_no_file_on_such_a_server(server, tmp_path):
    with pytest.raises(OSError, match="full"), files.writing(f"{server}/half") as file:
        file.write(b"half")
        raise OSError("full")
    assert os.listdir(tmp_path) == []


def test_a_url_that_the_server_would_cut_short_changes_nothing(server, tmp_path):
    publish(f"{server}/g", "kept")
    before = folder_bytes(tmp_path)
    for change in (files.remove, lambda path: files.write_text("", path)):
        with pytest.raises(OSError, match="only up to the"):
            change(f"{server}/g?1/parts")
    assert folder_bytes(tmp_path) == before


def test_a_remote_folder_with_a_users_file_is_refused(memory):
    files.write_text("mine", f"{memory}/g/nodes/mine.csv")
    with pytest.raises(sdcm.InputError, match="did not write there"):
        prepared(path=f"{memory}/g")
    assert list(held(memory).values()) == [b"mine"]


def test_a_frame_notices_a_replaced_graph_on_a_server_without_times(server):
    features = prepared(path=f"{server}/g").features()
    assert len(features.compute()) == len(NODES)
    files.remove(f"{server}/g")
    prepared(NODES.assign(a=-NODES["a"]), path=f"{server}/g")
    with pytest.raises(sdcm.InputError, match="was replaced"):
        features.compute()
