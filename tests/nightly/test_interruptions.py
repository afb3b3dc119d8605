"""Real processes that are killed, or that run at the same time."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.nightly import inputs, job
from tests.nightly.nights import config_of, contents, record_of, scores_of, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.errors.InputWarning")


def start(config, action, pattern):
    command = [
        sys.executable,
        Path(__file__).with_name("interrupted.py"),
        json.dumps(config),
        action,
        pattern,
    ]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, text=True, **pipes)


def assert_whole(run):
    record = record_of(run)
    assert record["status"] == "passed"
    assert (
        len(scores_of(run))
        == sdcm.open_graph(run / "model" / "graph").n_nodes
        == record["counts"]["accounts"]
    )
    assert len(pd.read_csv(run / "review.csv")) == len(pd.read_parquet(run / "review.parquet")) == 200
    assert sdcm.load_model(run / "model").converged_


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.validate)


@pytest.mark.parametrize(
    ("before", "switched"),
    [
        slow(r"rename .*/run\.json$", False),
        slow(r"rename .*/groups-0\.parquet$", False),
        slow(r"rename .*/edges$", False),
        slow(r"rename .*/graph\.json$", False),
        slow(r"rename .*/model/graph$", False),
        (r"rename .*/fit\.json$", False),
        slow(r"rename .*/coefficients\.csv$", False),
        slow(r"rename .*/review\.csv$", False),
        slow(r"rename .*/latest$", False),
        slow(r"rmtree .*/FIRST/model$", True),
        slow(r"remove .*/FIRST/run\.json$", True),
        slow(r"rmdir .*/FIRST$", True),
    ],
)
def test_a_kill_leaves_latest_whole_and_the_next_run_finishes(out, tmp_path, before, switched):
    first = (out / "latest").resolve()
    earlier = contents(first)
    config = config_of(tmp_path, tables_of(1), keep=1)
    with start(config, "kill", before.replace("FIRST", first.name)) as process:
        errors = process.communicate()[1]
    assert process.returncode == -signal.SIGKILL, errors
    assert_whole(out / "latest")
    if switched:
        assert (out / "latest").resolve() != first
    else:
        assert contents((out / "latest").resolve()) == earlier

    result = job.run_nightly(config)
    assert result.passed
    assert_whole(out / "latest")
    assert os.listdir(out / "runs") == [(out / "latest").resolve().name] == [Path(result.path).name]


@pytest.mark.validate
def test_a_second_run_is_refused_and_harms_nothing(out, tmp_path):
    config = config_of(tmp_path, tables_of(1), keep=1)
    with start(config, "wait", r"rename .*/fit\.json$") as process:
        assert process.stdout.readline() == "waiting\n"
        before = contents(out / "runs")
        with pytest.raises(sdcm.InputError, match="Another run is writing"):
            job.run_nightly(config)
        assert contents(out / "runs") == before
        errors = process.communicate("\n")[1]
    assert process.returncode == 0, errors
    assert_whole(out / "latest")
    assert record_of(out / "latest")["previous"] is not None


@pytest.mark.validate
def test_runs_that_start_together_publish_whole_results(tmp_path):
    config = config_of(tmp_path, tables_of(0))
    processes = [start(config, "wait", "^$") for _ in range(2)]
    errors = [process.communicate()[1] for process in processes]
    refused = [text for process, text in zip(processes, errors, strict=True) if process.returncode]
    assert len(refused) < 2 and all("Another run is writing" in text for text in refused)
    made = list((tmp_path / "out" / "runs").iterdir())
    assert len(made) == 2 - len(refused)
    for run in [*made, tmp_path / "out" / "latest"]:
        assert_whole(run)


def test_a_crash_is_recorded_and_raised(out, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(inputs, "prepare_planned", full_disk)
    first = (out / "latest").resolve()
    with pytest.raises(OSError, match="No space"):
        job.run_nightly(config_of(tmp_path, tables_of(1)))
    record = record_of(max((out / "runs").iterdir()))
    assert (record["status"], record["stage"]) == ("crashed", "prepare")
    assert record["reasons"] == ["OSError: No space left on device"]
    assert (out / "latest").resolve() == first
