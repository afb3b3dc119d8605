"""What the solver skips or saves along the way changes no result."""

import time

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers import checkpoints
from tests.helpers import scores_of, small_tables


def test_a_check_that_fails_leaves_the_round_as_it_was(monkeypatch):
    graph, fits = sdcm.prepare(*small_tables(), id="id", label="y", blocks=3), []
    for never_or_always in (0, np.inf):
        monkeypatch.setattr("sdcm_dask.solvers.admm.consensus._CHECK_WITHIN", never_or_always)
        fits.append(sdcm.LLGR().fit(graph))
    pd.testing.assert_frame_equal(*(fit.history_.drop(columns="seconds") for fit in fits), check_exact=True)
    pd.testing.assert_frame_equal(*map(scores_of, fits), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("writing", "interval"), [(1, 120), (10, 400)])
def test_checkpoints_that_are_slow_to_write_come_less_often(tmp_path, monkeypatch, writing, interval):
    clock = [0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(checkpoints, "require_shared", lambda *_: clock.__setitem__(0, writing))
    saver = checkpoints.Checkpoints(Tasks(here=True), str(tmp_path), {})
    saver.save({}, [[np.ones(3)]], list)
    clock[0] += interval - 1
    assert not saver.due()
    clock[0] += 1
    assert saver.due()
