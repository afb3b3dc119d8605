"""What the release added gives the same files, columns and numbers.

Where a result of the release was wrong, or comes from a search, only the columns and their types are pinned.
"""

from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.release.answers import INTERVALS
from tests.release.describe import check_manifest, files, table, types
from tests.release.second import examples
from tests.release.second.examples import EXAMPLES, TRIPS, nightly_config

pytestmark = pytest.mark.filterwarnings(
    "ignore::sdcm_dask.InputWarning", "ignore::sdcm_dask.ConvergenceWarning"
)

CONVEX = ["kinds", "trips", "alternatives", "waves"]
fitted = cache(examples.fitted)


def in_order(scores):
    keys = [name for name in ("id", "wave", "trip", "mode") if name in scores.columns]
    return scores.compute().sort_values(keys, ignore_index=True)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_model_has_its_columns_files_and_keys(answers, tmp_path, name):
    model = fitted(name)
    why = model.explain([1, 2])
    frames = {"scores": model.predict_proba().compute(), "labels": model.predict().compute()}
    frames |= {part: getattr(why, part) for part in ("parts", "neighbors", "links")} | {"why": why.scores}
    for part, frame in frames.items():
        answers.include(f"{name} {part}", frame.columns)
    model.save(tmp_path / "model")
    answers.include(f"{name} files", [one for one in files(tmp_path / "model") if not one.endswith(".txt")])
    for written in (tmp_path / "model").glob("*.csv"):
        if answers.recording or f"{name} {written.name}" in answers.known:
            answers.include(f"{name} {written.name}", pd.read_csv(written).columns)
    answers.include(f"{name} facts", model.summary().facts)
    answers.include(f"{name} fit.json", pd.read_json(tmp_path / "model/fit.json", typ="series").index)


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_model_has_its_numbers(answers, name):
    model = fitted(name)
    answers.match(f"{name} objective", model.objective_, 1e-6)
    answers.match(f"{name} score values", table(in_order(model.predict_proba())), INTERVALS)
    answers.match(f"{name} coefficients", table(model.coefficients_), INTERVALS)
    answers.match(f"{name} kinds", table(model.kinds_))


def test_the_frames_of_choices(answers):
    model = fitted("trips")
    answers.match("ratios", table(model.ratios("cost")), INTERVALS)
    answers.match("elasticities", table(model.elasticities()), INTERVALS)
    answers.match("shares", table(model.predict_shares("cost", alternative="car", times=1.2)), INTERVALS)
    options = EXAMPLES["trips"][2]
    logit = sdcm.Logit(intervals=True).fit(sdcm.prepare(choices=TRIPS, **options))
    errors = ["term", "estimate", "classical_std_error", "robust_std_error", "clustered_std_error"]
    answers.match("logit on choices", table(logit.coefficients_[errors]), INTERVALS)
    answers.match("statistics of choices", table(sdcm.regression_table(logit).statistics), INTERVALS)


def test_effects_and_their_table(answers):
    graph = sdcm.prepare(
        examples.PEOPLE,
        examples.EDGES,
        id="id",
        label="y",
        formula="a * kind + b",
        missing="drop",
        cluster="school",
    )
    models = {"logit": sdcm.Logit(intervals=True).fit(graph), "llgr": sdcm.LLGR(intervals=True).fit(graph)}
    for name, model in models.items():
        answers.match(f"{name} effects", table(model.effects_), 10 * INTERVALS)
    side_by_side = sdcm.regression_table(models)
    answers.match("table of effects", types(side_by_side.estimates) | types(side_by_side.statistics))


def test_a_night_with_times_and_its_backtest(answers, tmp_path):
    config = nightly_config(tmp_path / "out")
    run = Path(sdcm.run_nightly(config, as_of="2025-07-20").path)
    answers.include("run files", files(run))
    check_manifest(answers, "run.json", run / "run.json", "status as_of candidates")
    for name in ("review", "communities"):
        answers.match(name, types(pd.read_parquet(run / f"{name}.parquet")))
    replayed = sdcm.backtest(config, start="2025-06-20", end="2025-06-20", out=tmp_path / "back")
    answers.match("backtest", types(replayed))
    answers.include("backtest files", files(tmp_path / "back"))
    answers.match("backtest lists", types(pd.read_parquet(tmp_path / "back/lists.parquet")))
