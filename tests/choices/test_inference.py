"""Errors, ratios, elasticities and shares, against numerical derivatives and planted truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax, logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import sdcm_dask as sdcm
from tests.choices.helpers import probabilities


@pytest.fixture(scope="module")
def two_tastes():
    """Synthetic: 150 people in groups of ten choose six times among three. Most groups mind the price."""
    rng, shape = np.random.default_rng(0), (150, 6, 3)
    person, task, brand = np.indices(shape)
    price, size = rng.normal(size=(2, *shape))
    minds = person // 10 % 5 < 3
    utility = np.where(minds, -2 * price + 0.3 * size, -0.2 * price + 1.5 * size) + rng.gumbel(size=shape)
    columns = {"id": person, "task": task, "brand": brand, "price": price, "size": size, "town": person // 5}
    table = pd.DataFrame(
        {
            name: one.ravel()
            for name, one in (columns | {"chosen": utility.argmax(2)[..., None] == brand}).items()
        }
    )
    edges = pd.DataFrame([(i, j) for i in range(150) for j in range(i // 10 * 10, i)])
    options = {
        "id": "id",
        "situation": "task",
        "alternative": "brand",
        "chosen": "chosen",
        "constants": False,
    }
    return table, edges, options, minds[:, 0, 0]


def test_latent_class_errors_follow_from_the_mixtures_likelihood(two_tastes):
    table, _, options, _ = two_tastes
    model = sdcm.LatentClassLogit(alpha=0, restarts=1, intervals=True).fit(
        sdcm.prepare(choices=table, cluster="town", blocks=2, **options)
    )
    attributes, chosen = (
        table[["price", "size"]].to_numpy().reshape(150, 6, 3, 2),
        table["chosen"].to_numpy().reshape(150, 6, 3),
    )

    def each(x):
        classes = [
            (log_softmax(attributes @ beta, axis=2) * chosen).sum((1, 2)) for beta in x[:4].reshape(2, 2)
        ]
        return logsumexp(np.array(classes).T + log_softmax([x[4], 0]), axis=1)

    found = model.coefficients_
    x = np.append(found["estimate"], np.log(model.shares_[0] / model.shares_[1]))
    bread, scores = (
        np.linalg.inv(-approx_hess(x, lambda x: each(x).sum())),
        approx_fprime(x, each, centered=True),
    )
    towns = scores.reshape(30, 5, 5).sum(1)
    for column, covariance in {
        "classical_std_error": bread,
        "robust_std_error": bread @ scores.T @ scores @ bread,
        "std_error": bread @ towns.T @ towns @ bread,
    }.items():
        np.testing.assert_allclose(found[column], np.sqrt(np.diag(covariance))[:4], rtol=2e-3)
    assert ((found["estimate"] - [-2, 0.3, -0.2, 1.5]).abs() < 3 * found["std_error"]).all()
    slopes = np.array([-x[1] / x[0] ** 2, 1 / x[0]])
    assert model.ratios("price")["std_error"][0] == pytest.approx(
        np.sqrt(slopes @ covariance[:2, :2] @ slopes), rel=2e-3
    )


def test_a_persons_class_holds_for_all_their_choices_and_spreads_to_neighbours(two_tastes, tmp_path):
    table, edges, options, minds = two_tastes
    graph = sdcm.prepare(None, edges, choices=table.drop(columns="town"), blocks=2, **options)
    sdcm.LCGR(lam=1, restarts=0, tol=1e-2).fit(graph, hide=range(0, 150, 5)).save(tmp_path / "model")
    model, people = (
        sdcm.load_model(tmp_path / "model"),
        pd.read_parquet(tmp_path / "model/scores.parquet").sort_values("id"),
    )
    assert ((people["class_0"] > 0.5).to_numpy() == minds).mean() > 0.95
    keys = ["id", "task", "brand"]
    later = probabilities(model, None, edges, choices=table, keys=keys)
    pd.testing.assert_series_equal(later, probabilities(model, keys=keys), atol=1e-6)


def test_shares_and_elasticities_are_those_of_scoring_changed_tables(travel, llgr):
    def shares(factor):
        choices = travel.choices.assign(
            cost=travel.choices["cost"] * np.where(travel.choices["mode"] == "car", factor, 1)
        )
        return (
            probabilities(llgr, travel.nodes, travel.edges, choices=choices).groupby("mode").sum().to_numpy()
            / 360
        )

    table, (base, dearer) = (
        llgr.predict_shares("cost", alternative="car", times=1.001),
        map(shares, (1, 1.001)),
    )
    np.testing.assert_allclose(table["observed"], travel.choices.groupby("mode")["chosen"].sum() / 360)
    np.testing.assert_allclose(table[["predicted", "after"]], np.column_stack([base, dearer]), atol=1e-7)
    found = llgr.elasticities().query("attribute == 'cost' and alternative == 'car'")
    np.testing.assert_allclose(found["elasticity"], (dearer / base - 1) * 1000, rtol=3e-3)
    with pytest.raises(sdcm.InputError, match="'minutes', 'cost'"):
        llgr.predict_shares("price")


def test_errors_with_offsets_hold_the_planted_value_of_time(graph):
    model = sdcm.LLGR(intervals=True).fit(graph)
    [ratio] = model.ratios("cost").itertuples()
    assert ratio.lower < 0.15 < ratio.upper < 0.3
    assert "They assume that clusters are independent" in " ".join(str(model.summary()).split())


def test_what_the_choices_cannot_tell(travel):
    table = travel.choices.assign(
        wheels=travel.choices["mode"].map({"bike": 2, "bus": 6, "car": 4, "train": 8})
    )
    found = sdcm.Logit(intervals=True).fit(sdcm.prepare(choices=table, **travel.options)).coefficients_
    assert found["std_error"].notna().tolist() == [True, True, False, False, False, False]
    by_bus = table.query("mode == 'bus' and chosen == 1")["person"]
    with pytest.warns(sdcm.InputWarning, match="'bus', which nobody chose"):
        graph = sdcm.prepare(choices=travel.choices[~table["person"].isin(by_bus)], **travel.options)
    assert sdcm.Logit(intervals=True).fit(graph).coefficients_["z"].isna().tolist() == [
        False,
        False,
        True,
        False,
        False,
    ]
    with pytest.warns(sdcm.ConvergenceWarning, match="no finite optimum"):
        sdcm.Logit(alpha=0).fit(
            sdcm.prepare(choices=travel.choices.assign(leak=travel.choices["chosen"]), **travel.options)
        )
