"""An outcome that this file alone defines, an amount with normal errors, goes through the whole product."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.kernels.family import Family
from sdcm_dask.outcomes.one_label import OneLabel
from tests.helpers import adjacency, offset_penalty, small_tables


class Gaussian(Family):
    def derivatives(self, outcomes, weights, eta):
        return weights @ (eta - outcomes) ** 2 / 2, weights * (eta - outcomes), weights

    def log_likelihood(self, outcomes, eta):
        return -((eta - outcomes) ** 2) / 2

    def probability(self, eta):
        return eta

    def start(self, mean):
        return mean


@dataclass(frozen=True)
class NumberRule:
    name: str
    has_classes = False

    def outcomes(self, values):
        return values.to_numpy(zero_copy_only=False).astype(float)


@dataclass(frozen=True)
class ToyAmount(OneLabel):
    name: str
    type: str = "toy_amount"

    family = Gaussian()

    @classmethod
    def claims(cls, given):
        return given.get("label") == "toy_amount"

    @staticmethod
    def find_rule(table):
        return NumberRule(table.options.label)

    @classmethod
    def found_in(cls, tables):
        return cls(tables.label.name)


NODES = small_tables()[0]
GROUP = NODES["id"].to_numpy() // 6
LINKS = pd.DataFrame(
    [(i, j) for i in range(120) for j in range(i) if GROUP[i] == GROUP[j] or i == j + 1],
    columns=["src", "dst"],
)
PENALTY = offset_penalty(adjacency(NODES, LINKS))
SEEN = NODES["y"].notna().to_numpy()
RANDOM = np.random.default_rng(1)
AMOUNTS = 40 + 3 * NODES["a"].to_numpy() + 2 * RANDOM.normal(size=20)[GROUP] + RANDOM.normal(size=120)
TABLE = NODES.drop(columns="y").assign(toy_amount=np.where(SEEN, AMOUNTS, np.nan))


def graph_in(blocks):
    return sdcm.prepare(TABLE, LINKS, id="id", label="toy_amount", blocks=blocks)


def dense_means(seen):
    terms = NODES[["a", "b"]].to_numpy()
    terms = (terms - terms.mean(0)) / terms.std(0)
    design = np.column_stack([np.ones(len(NODES)), terms, np.eye(len(NODES))])
    hessian = design[seen].T @ design[seen]
    hessian[1:3, 1:3] += 2 * 0.05 * np.eye(2)
    hessian[3:, 3:] += 2 * PENALTY
    return design @ np.linalg.solve(hessian, design[seen].T @ AMOUNTS[seen])


def scores_of(model, *tables):
    return model.predict_proba(*tables).compute().sort_values("id", ignore_index=True)


@pytest.fixture(scope="module")
def tuned():
    return sdcm.LLGR(lam="auto").fit(graph_in(2))


@pytest.mark.parametrize("blocks", [1, 4])
def test_the_fit_matches_a_dense_solve(blocks):
    model = sdcm.LLGR(tol=1e-7).fit(graph_in(blocks))
    np.testing.assert_allclose(scores_of(model)["expected"], dense_means(SEEN), atol=1e-3)


def test_hidden_labels_are_judged_by_the_family():
    hidden = NODES["id"].to_numpy() % 3 == 0
    model = sdcm.LLGR(tol=1e-7).fit(graph_in(4), hide=NODES["id"][hidden])
    errors = (AMOUNTS - dense_means(SEEN & ~hidden))[SEEN & hidden]
    assert model._result.manifest.held_out["log_loss"] == pytest.approx((errors**2).mean() / 2, rel=1e-3)


def test_tuning_and_cross_fitting_find_the_network(tuned):
    alone = sdcm.Logit().fit(graph_in(1))
    assert ((scores_of(tuned)["held_out_expected"] - AMOUNTS)[SEEN] ** 2).mean() < 0.9 * (
        (scores_of(alone)["expected"] - AMOUNTS)[SEEN] ** 2
    ).mean()
    assert tuned._result.manifest.network_test.p_value < 0.01


def test_it_is_saved_loaded_and_applied_to_other_tables(tuned, tmp_path):
    tuned.save(tmp_path / "model")
    loaded = sdcm.load_model(tmp_path / "model")
    pd.testing.assert_frame_equal(scores_of(loaded), scores_of(tuned))
    again = scores_of(loaded, TABLE.drop(columns="toy_amount"), LINKS)
    np.testing.assert_allclose(again["expected"], scores_of(tuned)["expected"], atol=1e-4)
    assert list(loaded.predict().columns) == ["id", "toy_amount"]


def test_it_is_summarised_explained_and_reported(tuned, tmp_path):
    assert "the mean of toy_amount" in str(tuned.summary())
    assert tuned.explain(3).parts["contribution"].sum() == pytest.approx(
        scores_of(tuned)["expected"][3], abs=1e-4
    )
    tuned.save(tmp_path / "model")
    assert "the mean of toy_amount" in (tmp_path / "model/report.html").read_text()
