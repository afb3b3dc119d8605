import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import sdcm_dask as sdcm
from tests.latent.helpers import scores

SLOPES = np.array([[3.0, 2], [-3, 2]])
ALPHA = 0.5


@pytest.fixture(scope="module")
def nodes():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1_500, 2))
    x = (x - x.mean(0)) / x.std(0)
    label = rng.random(len(x)) < expit((x * SLOPES[(rng.random(len(x)) < 0.3).astype(int)]).sum(1))
    columns = {"label": np.where(np.arange(len(x)) < 1_200, label, np.nan), "w": rng.integers(1, 4, len(x))}
    return pd.DataFrame({"id": range(len(x)), "a": x[:, 0], "b": x[:, 1], **columns})


@pytest.fixture(scope="module")
def reference(nodes):
    """Textbook EM from the true parameters, with each row repeated by its weight."""
    rows = nodes.loc[nodes.index.repeat(nodes["w"])].dropna()
    x, y = rows[["a", "b"]].to_numpy(), rows["label"].to_numpy()
    coefficients, shares = np.column_stack([[0, 0], SLOPES]), np.array([0.7, 0.3])
    fits = [
        LogisticRegression(C=1 / (2 * ALPHA), solver="newton-cholesky", tol=1e-9, warm_start=True)
        for _ in shares
    ]
    for _ in range(2_000):
        joint = shares * expit((2 * y - 1)[:, None] * (coefficients[:, 0] + x @ coefficients[:, 1:].T))
        posterior, before = joint / joint.sum(1, keepdims=True), coefficients
        for fit, weights in zip(fits, posterior.T, strict=True):
            fit.fit(x, y, sample_weight=weights)
        coefficients, shares = np.array([[*fit.intercept_, *fit.coef_[0]] for fit in fits]), posterior.mean(0)
        if np.abs(coefficients - before).max() < 1e-4:
            return coefficients, shares
    pytest.fail("The reference did not converge.")


def prepared(nodes, blocks):
    edges = pd.DataFrame({"src": nodes["id"], "dst": (nodes["id"] + 1) % len(nodes)})
    return sdcm.prepare(nodes, edges, id="id", label="label", sample_weight="w", blocks=blocks)


@pytest.mark.parametrize(("blocks", "restarts"), [(1, 4), (2, 0)])
def test_agrees_with_textbook_em(nodes, reference, blocks, restarts):
    coefficients, shares = reference
    model = sdcm.LatentClassLogit(alpha=ALPHA, restarts=restarts).fit(prepared(nodes, blocks))
    assert model.converged_
    np.testing.assert_allclose(model.coefficients_["estimate"], coefficients.ravel(), atol=0.03)
    np.testing.assert_allclose(model.shares_, shares, atol=0.003)
    unseen = scores(model)[nodes["label"].isna()]
    np.testing.assert_allclose(unseen["class_0"], model.shares_[0], atol=1e-6)
    assert (unseen["offset"] == 0).all()
    x = nodes.loc[unseen.index, ["a", "b"]].to_numpy()
    expected = expit(coefficients[:, 0] + x @ coefficients[:, 1:].T) @ shares
    np.testing.assert_allclose(unseen["probability"], expected, atol=0.003)


def test_one_class_is_logit(nodes):
    graph = prepared(nodes, 1)
    assert sdcm.LatentClassLogit(1).fit(graph).objective_ == sdcm.Logit().fit(graph).objective_
