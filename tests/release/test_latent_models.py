"""LCGR and LatentClassLogit, on planted classes that any sound start finds."""

import numpy as np
import pytest

import sdcm_dask as sdcm
from tests.release import latent
from tests.release.describe import types


@pytest.fixture(scope="module", params=latent.TOLERANCES)
def fitted(request):
    return request.param, latent.fit(request.param)


def test_numbers(answers, fitted):
    name, model = fitted
    assert model.converged_
    for key, found in latent.numbers(model).items():
        answers.match(f"{name} {key}", found, latent.TOLERANCES[name][key])


def test_frames(answers, fitted):
    name, model = fitted
    scores, explained = model.predict_proba().compute(), model.explain([5])
    frames = [scores, model.coefficients_, model.history_, model.predict().compute(), explained.scores]
    answers.match(f"{name} types", [types(frame) for frame in frames])
    assert np.allclose(scores["class_0"] + scores["class_1"], 1, atol=1e-5)
    assert np.isclose(explained.parts["contribution"].sum(), explained.scores["log_odds"].item(), atol=1e-4)


def test_a_loaded_model_scores_tables(fitted, tmp_path):
    name, model = fitted
    model.save(tmp_path / "model")
    loaded = sdcm.load_model(tmp_path / "model")
    assert isinstance(loaded, getattr(sdcm, name)) and np.allclose(loaded.shares_, model.shares_)
    then, now = model.predict_proba(), loaded.predict_proba(latent.NODES.drop(columns="y"), latent.EDGES)
    assert np.allclose(*(f.compute().sort_values("id")["probability"] for f in (then, now)), atol=1e-4)
