"""Everything that the release saved opens, and gives the saved scores back. `saved` never changes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.release.describe import table
from tests.release.second.examples import ACCOUNTS, EXAMPLES, LINKS, SAVED, nightly_config

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def probabilities(scores):
    keys = [name for name in ("id", "wave", "trip", "mode") if name in scores]
    return scores.set_index(keys).sort_index().filter(regex="^probability")


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_saved_model_gives_its_scores_and_tables_back(name, tmp_path):
    folder, tables = SAVED / name, EXAMPLES[name][1]
    model = sdcm.load_model(folder)
    saved = probabilities(
        pd.read_parquet(folder / ("choices.parquet" if "choices" in tables else "scores.parquet"))
    )
    for scores in (model.predict_proba(), model.predict_proba(**tables)):
        pd.testing.assert_frame_equal(
            probabilities(scores.compute()), saved, atol=1e-6, check_index_type=False
        )
    for path in folder.glob("*.csv"):
        written = pd.read_csv(path).select_dtypes(float)
        np.testing.assert_allclose(getattr(model, f"{path.stem}_")[written.columns].astype(float), written)
    assert len(model.explain([1]).parts)
    model.save(tmp_path / "again")
    assert str(sdcm.load_model(tmp_path / "again").summary()) == str(model.summary())


@pytest.mark.parametrize("name", ["kinds", "formula", "trips", "alternatives", "waves"])
def test_a_saved_graph_fits_to_the_saved_objective(name):
    saved = sdcm.load_model(SAVED / name)
    again = type(saved)(**saved.get_params()).fit(sdcm.open_graph(SAVED / name / "graph"))
    assert again.objective_ == pytest.approx(saved.objective_, rel=1e-8)


@pytest.mark.parametrize("name", ["kinds", "boosted"])
def test_a_saved_model_scores_a_new_account(answers, name):
    account = {"id": 900, "a": 6.5, "b": None, "kind": "q"}
    scores = sdcm.open_scorer(SAVED / name).score(account, links={"card": ["v3-1", "v3-2"]})
    answers.match(f"{name} scorer", table(scores) | {"shared": scores["shared_values"][0]})


def test_the_saved_run_gives_its_scores_back_and_serves_as_the_last_run(tmp_path):
    out = shutil.copytree(SAVED / "nightly", tmp_path / "out", symlinks=True)
    saved = (out / "latest").resolve()
    model, scores = sdcm.load_model(saved / "model"), pd.read_parquet(saved / "model/scores.parquet")
    accounts, cards = ACCOUNTS[ACCOUNTS["id"].isin(scores["id"])], LINKS["card"]["table"]
    again = model.predict_proba(accounts, links={"card": cards[cards["id"].isin(scores["id"])]})
    pd.testing.assert_frame_equal(probabilities(again.compute()), probabilities(scores), atol=1e-6)
    night = sdcm.run_nightly(nightly_config(out), as_of="2025-07-21")
    record = json.loads(Path(night.path, "run.json").read_text())
    assert night.passed and record["previous"] == saved.name and record["fit"]["warm_start"]
