"""A run that an earlier release saved still opens, and serves as the last run.

`saved_run_v1` holds synthetic data, and lacks only `report.html`. For a new format, add a folder beside it.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.nightly.runs import latest_run
from tests.nightly.nights import ID, config_of, record_of, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.errors.InputWarning")

SAVED = Path(__file__).with_name("saved_run_v1")


def test_the_saved_run_opens():
    run = latest_run(str(SAVED))
    assert (run.record["format_version"], run.record["status"]) == (1, "passed")
    review = pd.read_parquet(f"{run.path}/review.parquet")
    explained = sdcm.load_model(f"{run.path}/model").explain(review[ID]).scores
    assert explained["probability"].tolist() == review["probability"].tolist()
    assert explained["positive_neighbors"].tolist() == review["linked_fraud"].tolist()


def test_the_next_run_builds_on_it_and_keeps_its_format(tmp_path):
    shutil.copytree(SAVED, tmp_path / "out", symlinks=True)
    saved, gate = latest_run(str(SAVED)), {"folds": 2, "min_roc_auc": 0, "max_roc_auc_drop": 1}
    assert "accounts rose" in str(sdcm.run_nightly(config_of(tmp_path, tables_of(0), gate=gate)))
    result = sdcm.run_nightly(config_of(tmp_path, tables_of(0, accounts=200), gate=gate, keep=1))
    record = record_of(result.path)
    assert result.passed and record["previous"] == saved.name and record["fit"]["warm_start"]
    assert not (tmp_path / "out" / "runs" / saved.name).exists()
    assert set(saved.record) <= set(record)
    for name in ("review.parquet", "communities.parquet", "edges"):
        before, now = (pd.read_parquet(f"{run}/{name}").columns for run in (saved.path, result.path))
        assert set(before) <= set(now)
