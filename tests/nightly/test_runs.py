"""The pointer and retention, on a disk and on a store without locks or links."""

import os
import shutil
import uuid
from datetime import timedelta

import pytest

import sdcm_dask as sdcm
from sdcm_dask import InputError
from sdcm_dask.nightly import runs
from sdcm_dask.runtime import files
from tests.helpers import small_tables


def add_run(out, status):
    run = runs.start_run(out)
    run.record["status"] = status
    run.write_record()
    files.write_text("rank\n", f"{run.path}/review.csv")
    if status == "passed":
        runs.point_latest(out, run)
    return run


@pytest.fixture
def out(tmp_path):
    return str(tmp_path)


@pytest.fixture
def remote():
    out = f"memory://{uuid.uuid4().hex}"
    yield out
    files.remove(out)


def test_failures_do_not_push_out_good_runs(out):
    statuses = ["passed", "passed", "unfinished", "passed", "failed", "failed", "failed"]
    made = [add_run(out, status).name for status in statuses]
    runs.prune(out, 2)
    assert files.names(f"{out}/runs") == [made[k] for k in (1, 3, 5, 6)]
    assert runs.latest_run(out).name == made[3]


def test_the_current_run_stays_however_old(out):
    first, second = add_run(out, "passed"), add_run(out, "passed")
    runs.point_latest(out, first)
    runs.prune(out, 1)
    assert files.names(f"{out}/runs") == [first.name, second.name]


def test_retention_removes_only_our_own(tmp_path, out):
    annotated, renamed, newer, plain = (add_run(out, "passed") for _ in range(4))
    files.write_text("", f"{annotated.path}/review-checked.xlsx")
    os.rename(renamed.path, f"{out}/runs/20200101-000000-000000")
    newer.record["format_version"] = runs.FORMAT_VERSION + 1
    newer.write_record()
    files.write_text("", f"{out}/runs/20200101-000000-000001/data.csv")
    files.write_text("", f"{out}/runs/notes/run.json")
    (tmp_path / "empty").mkdir()
    os.symlink(tmp_path / "empty", f"{out}/runs/20200101-000000-000002")
    add_run(out, "passed")
    before = set(files.names(f"{out}/runs"))
    runs.prune(out, 1)
    assert before - set(files.names(f"{out}/runs")) == {plain.name}
    assert files.names(annotated.path) == ["review-checked.xlsx", "review.csv", "run.json"]


def test_a_run_killed_before_its_record_is_removed(out):
    files.write_text("{", f"{out}/runs/20200101-000000-000000/.run.json.{uuid.uuid4().hex}")
    runs.prune(out, 1)
    assert files.names(f"{out}/runs") == []


def test_the_output_can_be_moved(tmp_path):
    run = add_run(str(tmp_path / "a"), "passed")
    (tmp_path / "a").rename(tmp_path / "b")
    assert runs.latest_run(str(tmp_path / "b")).name == run.name
    assert (tmp_path / "b" / "latest" / "review.csv").exists()


def test_without_symbolic_links_the_pointer_is_a_file(tmp_path, out, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "symlink", refuse)
    run = add_run(out, "passed")
    assert (tmp_path / "latest").read_text() == f"runs/{run.name}\n"
    assert runs.latest_run(out) == run


@pytest.mark.parametrize("entry", ["latest", "latest/data.csv"])
def test_a_foreign_latest_is_refused(out, entry):
    files.write_text("mine", f"{out}/{entry}")
    with pytest.raises(InputError, match="not a pointer"):
        runs.latest_run(out)


def test_a_lost_last_run_is_not_passed_over(out):
    files.remove(add_run(out, "passed").path)
    with pytest.raises(InputError, match="delete the pointer `latest`"):
        runs.latest_run(out)


def test_on_an_object_store_the_pointer_only_moves_forward(remote):
    slow = runs.start_run(remote)
    quick = add_run(remote, "passed")
    runs.point_latest(remote, slow)
    assert runs.latest_run(remote).name == quick.name


def test_on_an_object_store_runs_that_may_be_going_are_spared(remote, monkeypatch):
    made = [add_run(remote, status).name for status in ("passed", "unfinished", "passed")]
    runs.prune(remote, 1)
    assert files.names(f"{remote}/runs") == made
    monkeypatch.setattr(runs, "_LONGEST_RUN", timedelta(0))
    runs.prune(remote, 1)
    assert files.names(f"{remote}/runs") == made[2:]


def test_what_was_opened_through_latest_stays_with_its_run(first_night, tmp_path):
    out = shutil.copytree(first_night, tmp_path / "copy", symlinks=True)
    model = sdcm.load_model(out / "latest" / "model")
    frames = model.predict_proba(), sdcm.open_graph(out / "latest" / "model" / "graph").labels()
    expected, night = [frame.compute() for frame in frames], runs.start_run(str(out))
    night.record["status"] = "passed"
    night.write_record()
    sdcm.prepare(*small_tables(), id="id", label="y", path=f"{night.path}/model/graph")
    runs.point_latest(str(out), night)
    for frame, rows in zip(frames, expected, strict=True):
        assert frame.compute().equals(rows)
    runs.prune(str(out), keep=1)
    for frame in frames:
        with pytest.raises(InputError, match="is gone"):
            frame.compute()


def test_retention_keeps_a_run_with_a_users_file_deep_inside(first_night, tmp_path):
    out = shutil.copytree(first_night, tmp_path / "copy", symlinks=True)
    (mine := (out / "latest").resolve() / "model" / "graph" / "nodes" / "mine.txt").write_text("mine")
    (out / "latest").unlink()
    runs.prune(str(out), keep=0)
    assert mine.read_text() == "mine"
    mine.unlink()
    runs.prune(str(out), keep=0)
    assert os.listdir(out / "runs") == []
