"""Replacing a folder on a disk: other people's files, permissions, signals, and folders that cannot be renamed."""

import errno
import itertools
import os
import shutil
import signal
import stat
import subprocess
import sys

import psutil
import pytest

import sdcm_dask as sdcm
from sdcm_dask.runtime.storage import swaps
from sdcm_dask.runtime.storage.publish import publishing
from tests.helpers import ROOT, folder_bytes, sdcm_here
from tests.storage.helpers import COLUMNS, NODES, NOTES, fitted, prepared, publish, published, table_files


@pytest.fixture(params=["exchange", "two renames", "contents"])
def out(request, tmp_path, monkeypatch):
    """An empty folder, which will be replaced in each of the three ways."""
    (folder := tmp_path / "out").mkdir()
    if request.param == "two renames":
        monkeypatch.setattr(swaps, "exchange", lambda *_: False)
    if request.param == "contents":
        monkeypatch.chdir(folder)
    return folder


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    "name",
    [
        "graph/notes.txt",
        "graph/nodes/notes.txt",
        "graph/mine/part-00000.parquet",
        "scores.parquet/part-00007.parquet",
        "scores.parquet/.hidden",
    ],
)
def test_a_users_file_is_kept_at_any_depth(tmp_path, name):
    fitted().save(tmp_path / "model")
    (mine := tmp_path / "model" / name).parent.mkdir(exist_ok=True)
    mine.write_text("mine")
    before = folder_bytes(tmp_path)
    for model in (fitted(), sdcm.load_model(tmp_path / "model")):
        with pytest.raises(sdcm.InputError, match="did not write there"):
            model.save(tmp_path / "model")
    assert folder_bytes(tmp_path) == before


def test_a_users_file_is_kept_in_a_graph_and_among_links(tmp_path):
    uses = {"card": NODES[["id"]].assign(card=NODES["id"] // 3)}
    for name, write in [
        ("graph/cut/mine.csv", lambda: prepared(path=tmp_path / "graph")),
        ("links/part-00009.parquet", lambda: sdcm.link_accounts(uses, id="id", path=tmp_path / "links")),
    ]:
        write()
        write()
        (tmp_path / name).write_text("mine")
        with pytest.raises(sdcm.InputError, match=name.partition("/")[2]):
            write()
        assert (tmp_path / name).read_text() == "mine"


def test_a_file_that_is_added_during_the_run_is_kept(out):
    publish(out, "old")
    with pytest.raises(sdcm.InputError, match="mine.*The new result is in"), publishing(str(out), NOTES):
        (out / "parts" / "mine").write_text("mine")
    (out / "parts" / "mine").unlink()
    publish(out, "new")
    assert published(out) == "new"


@pytest.mark.parametrize("model", ["llgr", "lcgr"])
def test_the_first_releases_folders_are_replaced(tmp_path, model):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "v1" / model, tmp_path / "model")
    fitted().save(folder)
    assert type(sdcm.load_model(folder)) is sdcm.Logit


def test_permissions_are_kept_and_reach_no_other_copy(out, tmp_path):
    fitted().save(tmp_path / "other")
    part, usual = "scores.parquet/part-00000.parquet", mode(tmp_path / "other" / "fit.json")
    shutil.copytree(tmp_path / "other", out, dirs_exist_ok=True)
    modes = {"": 0o2750, "graph": 0o700, "graph/nodes": 0o710, "coefficients.csv": 0o600, part: 0o600}
    for name, wanted in modes.items():
        (out / name).chmod(wanted)
    fitted().save(out)
    assert {name: mode(out / name) for name in modes} == modes
    assert mode(tmp_path / "other" / part) == usual


def test_a_private_folders_results_are_private_while_they_are_written(tmp_path):
    (tmp_path / "out").mkdir(mode=0o700)
    with publishing(str(tmp_path / "out"), NOTES):
        assert mode(tmp_path / "out.partial") == 0o700


def at_rename(patch, number, action):
    """Call `action` just before the rename with this number, and return the count of renames."""
    rename, count = os.rename, itertools.count()

    def counted(source, target):
        if next(count) == number:
            action()
        rename(source, target)

    patch.setattr(os, "rename", counted)
    return count


def fail():
    raise OSError(errno.EIO, "Input/output error")


@pytest.mark.parametrize("action", [lambda: signal.raise_signal(signal.SIGINT), fail])
def test_a_signal_or_an_error_at_any_rename_leaves_a_whole_folder(out, action):
    for number in itertools.count():
        publish(out, "old")
        with pytest.MonkeyPatch.context() as patch:
            at_rename(patch, number, action)
            try:
                publish(out, "new")
            except (KeyboardInterrupt, OSError):
                assert published(out) == ("old" if action is fail else "new")
                assert os.listdir(out.parent) == ["out"]
            else:
                break
    assert number > 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_a_kill_at_any_rename_the_next_run_restores_the_folder(out):
    for number in itertools.count():
        publish(out, "old")
        if (child := os.fork()) == 0:
            try:
                at_rename(pytest.MonkeyPatch(), number, lambda: os.kill(os.getpid(), signal.SIGKILL))
                publish(out, "new")
            finally:
                os._exit(0)
        if os.waitpid(child, 0)[1] == 0:
            break
        with pytest.raises(OSError, match="Input/output"), publishing(str(out), NOTES):
            fail()
        assert (published(out), os.listdir(out.parent)) == ("old", ["out"])
    assert (number > 0, published(out)) == (True, "new")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_command_says_which_results_are_there(tmp_path, monkeypatch, stop):
    command = ["prepare", *table_files(tmp_path), *COLUMNS, "--out", tmp_path / "graph", "--blocks", 2]
    prepared(path=tmp_path / "graph")
    monkeypatch.setattr(swaps, "exchange", lambda *_: False)
    at_rename(monkeypatch, 3, lambda: signal.raise_signal(stop))
    run = sdcm_here(*command)
    assert (run.exit_code, "The new results were complete" in run.stderr) == (130, True)
    assert sdcm.open_graph(tmp_path / "graph").n_blocks == 2


def test_no_file_is_open_in_a_folder_that_is_renamed(out, monkeypatch):
    publish(out, "old")
    rename, still_open = os.rename, []

    def as_on_windows(source, target):
        still_open.append([one for one in psutil.Process().open_files() if one.path.startswith(f"{source}/")])
        rename(source, target)

    monkeypatch.setattr(os, "rename", as_on_windows)
    publish(out, "new")
    assert still_open and not any(still_open)


def test_a_second_writer_is_refused(out):
    publish(out, "old")
    with pytest.raises(sdcm.InputError, match="Another run is writing"), publishing(str(out), NOTES):
        publish(out, "new")
    assert published(out) == "old"


def test_the_working_directory_can_be_the_output(tmp_path, monkeypatch):
    tables = table_files(tmp_path)
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")
    for arguments in ([*tables, *COLUMNS], ["graph"]):
        assert sdcm_here("fit", *arguments, "--out", ".").exit_code == 0
        assert sorted(os.listdir()) == [
            "coefficients.csv",
            "fit.json",
            "graph",
            "report.html",
            "scores.parquet",
        ]
    monkeypatch.chdir("graph")
    run = sdcm_here("fit", ".", "--out", "..")
    assert (run.exit_code, "holds the working directory" in run.stderr) == (2, True)


_AT_MOUNT_POINTS = """
import pathlib, subprocess
from sdcm_dask.runtime import files
from sdcm_dask.runtime.storage.contents import Contents
from sdcm_dask.runtime.storage.publish import publishing

for name, source in [("disk", ["-t", "tmpfs", "none"]), ("bound", ["--bind", "source"])]:
    subprocess.run(["mount", *source, name], check=True)
    for number in (1, 2):
        with publishing(files.resolve(name), Contents("a.json")) as folder:
            files.write_json({"format_version": number}, f"{folder}/a.json")
    print(files.names(name), files.read_json(f"{name}/a.json"))
"""


def test_a_mount_point_can_be_the_output(tmp_path):
    """The mounts are in a namespace of the child's own, and end with it."""
    for name in ("disk", "bound", "source"):
        (tmp_path / name).mkdir()
    private, options = ["unshare", "-rm"], {"cwd": tmp_path, "capture_output": True, "text": True}
    probe = [*private, "mount", "-t", "tmpfs", "none", "disk"]
    if not shutil.which("unshare") or subprocess.run(probe, **options).returncode:
        pytest.skip("This system allows no private mounts")
    run = subprocess.run([*private, sys.executable, "-c", _AT_MOUNT_POINTS], **options)
    assert run.stdout.splitlines() == ["['a.json'] {'format_version': 2}"] * 2, run.stderr
    assert sorted(os.listdir(tmp_path)) == ["bound", "disk", "source"]


@pytest.mark.parametrize("known", [True, False])
def test_a_folder_that_refuses_to_be_renamed_keeps_its_place(tmp_path, monkeypatch, known):
    publish(out := tmp_path / "out", "old")
    rename, before = os.rename, out.stat()

    def busy(source, target):
        if str(out) in (source, target):
            raise OSError(errno.EBUSY, "Device or resource busy")
        rename(source, target)

    monkeypatch.setattr(os, "rename", busy)
    monkeypatch.setattr(swaps, "exchange", lambda *_: False)
    monkeypatch.setattr(os.path, "ismount", lambda path: known and path == str(out))
    publish(out, "new")
    assert (published(out), os.listdir(tmp_path)) == ("new", ["out"])
    assert os.path.samestat(before, out.stat())
