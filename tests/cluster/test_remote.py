"""A scheduler and two workers as separate processes, which share only an S3 server on loopback."""

import gc
import json
import subprocess
import sys
import threading
from contextlib import ExitStack

import dask
import fsspec
import pandas as pd
import pytest
from distributed import Client
from moto.server import ThreadedMotoServer

import sdcm_dask as sdcm
from tests.helpers import scores_of, sdcm_here, small_tables

NODES, LINKS = small_tables()


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "test")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("FSSPEC_S3_ENDPOINT_URL", endpoint)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        fsspec.filesystem("s3").mkdir("shop")
        yield "s3://shop"
        gc.collect()  # Temporary folders in the bucket must go while s3:// still means this server.
        for thread in threading.enumerate():
            if thread.name == "sdcm-loans":
                thread.join(30)
        left = [name for name in fsspec.filesystem("s3").find("shop") if ".sdcm-" in name]
    server.stop()
    assert not left


@pytest.fixture(scope="module")
def remote(bucket, tmp_path_factory):
    """The scheduler's address. Each process has its own `memory://`, which stands for a disk that is not shared."""
    record = tmp_path_factory.mktemp("remote") / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(record)]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "2GB"]
    with ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], worker, worker):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *role, *loopback], stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
        with Client(scheduler_file=str(record), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield json.loads(record.read_text())["address"]


@pytest.mark.validate
def test_the_command_runs_with_everything_on_s3(bucket, remote):
    expected = scores_of(sdcm.LLGR().fit(sdcm.prepare(NODES, LINKS, id="id", label="y", blocks=2)))
    for name, table in [("nodes", NODES), ("edges", LINKS)]:
        with fsspec.open(f"{bucket}/{name}.parquet", "wb") as file:
            table.to_parquet(file)
    tables = f"{bucket}/nodes.parquet", f"{bucket}/edges.parquet"
    command = ["fit", *tables, "--id", "id", "--label", "y", "--blocks", 2, "--scheduler", remote]
    with dask.config.set({"temporary-directory": "memory://driver"}):
        run = sdcm_here(*command, "--out", f"{bucket}/out")
        assert run.exit_code == 0, run.stderr
        names = [name.rsplit("/")[-1] for name in fsspec.filesystem("s3").ls("shop/out", refresh=True)]
        assert sorted(names) == ["coefficients.csv", "fit.json", "graph", "report.html", "scores.parquet"]
        with Client(remote):
            model = sdcm.load_model(f"{bucket}/out")
            pd.testing.assert_frame_equal(scores_of(model), expected, atol=1e-9)
            pd.testing.assert_frame_equal(scores_of(model, *tables), expected, atol=1e-9)
            assert model.explain(3).scores["probability"][3] == pytest.approx(expected["probability"][3])
        again = sdcm_here(*command, "--out", f"{bucket}/out")
    assert (again.exit_code, "finished result" in again.stderr) == (2, True)


@pytest.mark.validate
def test_a_model_is_saved_around_its_graph(bucket, remote):
    with dask.config.set({"temporary-directory": "memory://driver"}), Client(remote):
        model = sdcm.LLGR().fit(sdcm.prepare(NODES, LINKS, id="id", label="y", path=f"{bucket}/model/graph"))
        before = scores_of(model)
        model.save(f"{bucket}/model")
        pd.testing.assert_frame_equal(scores_of(model), before)
    assert len(fsspec.filesystem("s3").ls("shop/model", refresh=True)) == 5


def test_a_path_that_workers_cannot_see_is_explained(remote):
    with (
        Client(remote),
        pytest.raises(sdcm.InputError, match="cannot see memory://mine.*every worker shares"),
    ):
        sdcm.prepare(NODES, LINKS, id="id", label="y", path="memory://mine")


@pytest.mark.parametrize("name", ["marked", "m[1]"])
def test_folder_markers_are_nobodys_files_and_a_path_is_no_pattern(bucket, name):
    system = fsspec.filesystem("s3")
    for key in (f"{name}/", f"{name}/nodes/", f"{name}/cut_$folder$", "m1/scratch/probe"):
        system.call_s3("put_object", Bucket="shop", Key=key, Body=b"")
    graph = sdcm.prepare(NODES, LINKS, id="id", label="y", path=f"{bucket}/{name}")
    assert len(graph.features().compute()) == len(NODES)
    assert system.find("shop/m1") == ["shop/m1/scratch/probe"]
    assert system.find(f"shop/{name}/scratch") == []
