"""Real processes are killed, and the result is the undisturbed one."""

import os
import signal
import subprocess
import sys

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import sdcm_dask as sdcm
from tests.helpers import folder_bytes, scores_of, sdcm_here, small_tables

NODES, LINKS = small_tables(400, 1600)
MODELS = {"llgr": sdcm.LLGR(), "lcgr": sdcm.LCGR(restarts=0, max_rounds=2)}
FLAGS = {"llgr": [], "lcgr": ["--model", "lcgr", "--restarts", "1", "--max-rounds", "4"]}

# Runs the command, and sends the signal to its own process group after the third checkpoint.
INTERRUPTED = """
import os, sys, time
from sdcm_dask.cli import main
from sdcm_dask.solvers.checkpoints import Checkpoints

save, saved = Checkpoints.save, []
def save_then_signal(*arguments):
    saved.append(save(*arguments))
    if len(saved) == 3:
        os.killpg(0, int(sys.argv[1]))
        time.sleep(60)
    return saved[-1]
Checkpoints.save = save_then_signal
main(sys.argv[2:])
"""


def prepared():
    return sdcm.prepare(NODES, LINKS, id="id", label="y", blocks=4, neighbor_hops=1)


@pytest.fixture(scope="module")
def mortal_workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "3GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.mark.filterwarnings("ignore::sdcm_dask.ConvergenceWarning")
@pytest.mark.parametrize(
    ("task", "runs", "model"),
    [
        pytest.param("write-block", 1, "llgr", marks=pytest.mark.validate),
        pytest.param("admm-pack", 1, "llgr", marks=pytest.mark.validate),
        ("admm-update", 14, "llgr"),
        pytest.param("gibbs-sample", 6, "lcgr", marks=pytest.mark.validate),
    ],
)
def test_a_killed_worker_changes_nothing(mortal_workers, tmp_path, task, runs, model):
    expected, died = scores_of(MODELS[model].fit(prepared())), tmp_path / "died"

    class DiesOnce(WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing" and task in str(key)
            if self.started == runs and not died.exists():
                died.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    with Client(mortal_workers) as client, dask.config.set({"sdcm.checkpoint-seconds": 0.3}):
        client.wait_for_workers(2)
        client.register_plugin(DiesOnce(), name="dies-once")
        scores = scores_of(MODELS[model].fit(prepared()))
        client.unregister_worker_plugin("dies-once")
    assert died.exists()
    pd.testing.assert_frame_equal(scores, expected, atol=1e-9)


@pytest.mark.validate
def test_a_fit_outlives_all_its_workers(mortal_workers, tmp_path):
    graph = prepared()
    expected = sdcm.LLGR().fit(graph).objective_

    class AllDie(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and str(key).startswith("admm-update") and len(os.listdir(tmp_path)) < 2:
                (tmp_path / str(os.getpid())).touch()
                os.kill(os.getpid(), signal.SIGKILL)

    with Client(mortal_workers) as client:
        client.wait_for_workers(2)
        client.register_plugin(AllDie(), name="all-die")
        assert sdcm.LLGR().fit(graph).objective_ == pytest.approx(expected, rel=1e-12)
        client.unregister_worker_plugin("all-die")
    assert len(os.listdir(tmp_path)) == 2


@pytest.fixture
def command(tmp_path):
    NODES.to_parquet(tmp_path / "nodes.parquet")
    LINKS.to_parquet(tmp_path / "edges.parquet")
    tables = [tmp_path / "nodes.parquet", tmp_path / "edges.parquet"]
    return ["fit", *tables, "--id", "id", "--label", "y", "--blocks", "4", "--out", tmp_path / "out"]


def interrupted(arguments, sent, temporary):
    temporary.mkdir()
    environment = os.environ | {"DASK_SDCM__CHECKPOINT_SECONDS": "0", "TMPDIR": str(temporary)}
    command = [sys.executable, "-c", INTERRUPTED, str(int(sent)), *map(str, arguments)]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, start_new_session=True, timeout=300
    )


@pytest.mark.parametrize("model", ["llgr", pytest.param("lcgr", marks=pytest.mark.validate)])
@pytest.mark.validate
def test_a_killed_driver_resumes_to_the_same_result(command, tmp_path, model):
    command, out = command + FLAGS[model], tmp_path / "out"
    status = sdcm_here(*command).exit_code
    expected, before = scores_of(sdcm.load_model(out)), folder_bytes(out)
    assert interrupted(command, signal.SIGKILL, tmp_path / "tmp").returncode == -signal.SIGKILL
    assert folder_bytes(out) == before

    refused = sdcm_here(*command, "--resume", "--lam", 2)
    assert (refused.exit_code, "its lam is 0.1" in refused.stderr) == (2, True)
    resumed = sdcm_here(*command, "--resume")
    assert resumed.exit_code == status
    assert "Resuming" in resumed.stderr and "Preparing" not in resumed.stderr
    pd.testing.assert_frame_equal(scores_of(sdcm.load_model(out)), expected, atol=1e-9)
    assert not (tmp_path / "out.partial").exists()


@pytest.mark.validate
def test_ctrl_c_stops_cleanly_and_changed_data_is_refused(command, tmp_path):
    run = interrupted([*command, "--workers", "2"], signal.SIGINT, tmp_path / "tmp")
    assert run.returncode == 130
    assert "Dask dashboard: http://127.0.0.1:" in run.stderr
    assert "Stopped" in run.stderr and "Traceback" not in run.stderr
    assert not list((tmp_path / "tmp").glob("sdcm*")) and not (tmp_path / "out").exists()

    LINKS[1:].to_parquet(command[2])
    refused = sdcm_here(*command, "--resume")
    assert (refused.exit_code, "other data" in refused.stderr) == (2, True)
    LINKS.to_parquet(command[2])
    resumed = sdcm_here(*command, "--resume")
    assert (resumed.exit_code, "Resuming" in resumed.stderr) == (0, True)
