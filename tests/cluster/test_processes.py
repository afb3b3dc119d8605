"""Forked children, damaged caches of compiled kernels, and the folders that a killed process leaves."""

import os
import subprocess
import sys

import pytest

from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.tasks import Tasks


def run(script, **environment):
    done = subprocess.run(
        [sys.executable, *script], env=os.environ | environment, capture_output=True, timeout=120
    )
    return done.stdout.decode().strip() or done.stderr.decode()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Only Unix forks.")
def test_a_forked_child_runs_tasks_although_its_parent_had_threads_and_a_client():
    script = """
import multiprocessing, dask
from distributed import Client
from sdcm_dask.runtime.tasks import Tasks
def work(_=None):
    return Tasks().run("negate", abs, [-1, -2, -3]), dask.delayed(abs)(-4).compute()
work()
with Client(processes=False, protocol="tcp://", n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
    work()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(work, [0]).get(60))
"""
    assert run(["-c", script]) == "[([1, 2, 3], 4)]"


@pytest.mark.validate
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again(tmp_path, suffix):
    script = tmp_path / "twice.py"
    script.write_text(
        "from sdcm_dask.kernels.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\nprint(twice(4))"
    )
    assert run([script], NUMBA_CACHE_DIR=str(tmp_path)) == "8"
    (cached,) = tmp_path.rglob(f"*.{suffix}")
    cached.write_bytes(b"")
    assert run([script], NUMBA_CACHE_DIR=str(tmp_path)) == "8" and cached.stat().st_size


def test_the_folders_of_a_killed_process_go_and_those_of_a_living_one_stay(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("sdcm_dask.runtime.scratch._SWEEP_SECONDS", 0)
    living = Scratch(Tasks())
    script = "import os; from sdcm_dask.runtime.scratch import *; s = Scratch(Tasks()); "
    script += "print(s.path, flush=True); os._exit(9)"
    left = run(["-c", script], TMPDIR=str(tmp_path))
    assert os.path.isdir(left)
    Scratch(Tasks())
    assert not os.path.exists(left) and os.path.isdir(living.path)
