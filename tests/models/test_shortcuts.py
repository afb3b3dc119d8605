"""The solver's shortcuts give the answers of the long way."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import sdcm_dask as sdcm
from sdcm_dask.kernels.family import Loss
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.solvers.regression import regress
from tests.helpers import small_tables


@pytest.mark.parametrize(("start", "most_rounds"), [(0.0, 5), (6.0, 60)], ids=["near", "overshooting"])
def test_a_regression_in_blocks_takes_newton_steps_or_retreats(start, most_rounds):
    rng = np.random.default_rng(0)
    terms = np.column_stack([np.ones(6000), rng.normal(size=6000), np.arange(6000) % 600 == 0]).astype("f4")
    outcomes = (rng.random(6000) < 1 / (1 + np.exp(-0.3 * terms[:, 1]))).astype(np.int8)
    blocks = [
        Problem.of_rows(np.asfortranarray(terms[rows]), Loss(LOGISTIC, outcomes[rows], np.ones(len(rows))))
        for rows in np.split(np.arange(6000), 3)
    ]
    found = regress(Tasks(here=True), blocks, 1e-4, np.array([0, 0, start]), 1e-7)
    theirs = LogisticRegression(C=5000, tol=1e-10, solver="newton-cg").fit(
        terms[:, 1:].astype(float), outcomes
    )
    np.testing.assert_allclose(found.coefficients, [*theirs.intercept_, *theirs.coef_[0]], atol=1e-4)
    objectives = [row["objective"] for row in found.history]
    assert found.converged and len(objectives) - 1 <= most_rounds and max(objectives) < objectives[0] + 5


@pytest.mark.validate
def test_stopping_on_the_typical_offset_keeps_the_intervals(monkeypatch):
    graph = sdcm.prepare(*small_tables(2000, 8000), id="id", label="y", blocks=3)
    exact = sdcm.LLGR(intervals=True).fit(graph)
    monkeypatch.setattr("sdcm_dask.solvers.admm.stop.MANY_NODES", 0)
    quick = sdcm.LLGR(intervals=True).fit(graph)
    assert not quick.coefficients_.equals(exact.coefficients_)
    for table, estimate in (("coefficients_", "corrected"), ("effects_", "effect")):
        ours, theirs = getattr(quick, table), getattr(exact, table)
        pd.testing.assert_series_equal(ours["std_error"], theirs["std_error"], rtol=0.01)
        assert (abs(ours[estimate] - theirs[estimate]) < 0.05 * theirs["std_error"]).all()
