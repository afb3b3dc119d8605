"""Other ways to write one table of choices give the fit of the plain one."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

import sdcm_dask as sdcm

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")

COLUMNS = {"id": "person", "situation": "task", "alternative": "brand", "chosen": "pick"}


def survey(brands=(1, 2, 3), people=50):
    rng = np.random.default_rng(3)
    rows = pd.MultiIndex.from_product([range(people), range(4), brands], names=["person", "task", "brand"])
    table = rows.to_frame(index=False).assign(price=rng.uniform(1, 5, len(rows)).round(2))
    utility = (rng.gumbel(size=len(rows)) - table["price"]).to_numpy().reshape(-1, len(brands))
    return table.assign(
        pick=(utility == utility.max(1, keepdims=True)).ravel().astype(int), age=table["person"] % 7
    )


def fitted(table, model=None, **options):
    return (model or sdcm.Logit(alpha=0)).fit(sdcm.prepare(choices=table, **COLUMNS | options))


def chosen_brand(table):
    return (
        table["brand"].where(table["pick"] == 1).groupby([table["person"], table["task"]]).transform("first")
    )


@pytest.mark.parametrize(
    ("brands", "respell"),
    [
        ((1, 2, 3), chosen_brand),
        ((0, 1), chosen_brand),
        (("x", "y", "z"), chosen_brand),
        ((1, 2, 3), lambda table: table["brand"] * table["pick"]),
        ((1, 2, 3), lambda table: 2 - table["pick"]),
        ((1, 2), lambda table: 2 * table["pick"] - 1),
        ((1, 2, 3), lambda table: table["pick"].map({1: "chosen", 0: "passed"})),
    ],
)
def test_chosen_may_name_the_alternative_or_mark_it(brands, respell):
    table = survey(brands)
    assert fitted(table.assign(pick=respell(table))).objective_ == pytest.approx(fitted(table).objective_)


@pytest.mark.parametrize(
    ("brands", "respell"),
    [
        ((1, 2, 3), lambda table: table.groupby(["person", "task"])["price"].rank(method="first")),
        ((1, 2), lambda table: table["pick"] + 1),
        (("x", "y", "z"), lambda table: chosen_brand(table).map({"x": 1, "y": 2, "z": 3})),
    ],
)
def test_ranks_and_codes_that_could_mean_several_things_are_refused(brands, respell):
    table = survey(brands)
    with pytest.raises(sdcm.InputError, match="'pick'.*Write 1 for"):
        fitted(table.assign(pick=respell(table)))


def test_rows_without_names_are_alternatives_in_their_order():
    table = survey()
    unnamed, plain = table.drop(columns="brand"), fitted(table, constants=False)
    model = fitted(unnamed, constants=False, alternative=None)
    scores = model.predict_proba(choices=unnamed).compute().rename(columns={"alternative": "brand"})
    pd.testing.assert_frame_equal(scores, plain.predict_proba().compute(), atol=1e-6)
    with pytest.raises(sdcm.InputError, match="--alternative.*--no-constants"):
        fitted(unnamed, alternative=None)


def test_an_opt_out_has_no_attributes():
    table = survey(("a", "b", "none of them")).assign(
        size=lambda rows: np.where(rows.index % 5 < 2, "big", "small")
    )
    out = table["brand"] == "none of them"
    blank = table.assign(price=table["price"].mask(out), size=table["size"].mask(out))
    model, plain = fitted(blank), fitted(blank.fillna({"price": 0, "size": "big"}))
    pd.testing.assert_frame_equal(model.coefficients_, plain.coefficients_)
    pd.testing.assert_frame_equal(
        model.predict_proba(choices=blank).compute(), model.predict_proba().compute()
    )
    assert (model.predict_shares("price", plus=1)["change"] > 0).tolist() == [False, False, True]
    with pytest.raises(sdcm.InputError, match="'price'.*blank"):
        model.predict_proba(choices=blank.assign(price=blank["price"].mask(blank["brand"] == "a")))


@pytest.mark.parametrize("left", ["pick", "Brand"])
def test_a_formula_may_have_a_left_side(left):
    table = survey()
    right, people = fitted(table, formula="age").objective_, table[["person", "age"]].drop_duplicates()
    assert fitted(table, formula=f"{left} ~ age").objective_ == right
    assert fitted(
        table.drop(columns="age"), nodes=people, formula=f"{left} ~ age"
    ).objective_ == pytest.approx(right)


@pytest.mark.parametrize(
    "names", [("2.1", "2.10", "2.2"), ("07", "7", "8"), (10**17 + 1, 10**17 + 2, 10**17 + 3)]
)
def test_names_that_are_nearly_one_number_stay_apart(names, tmp_path):
    survey(names).to_csv(tmp_path / "t.csv", index=False)
    model = fitted(tmp_path / "t.csv", reference=names[1])
    assert model.objective_ == pytest.approx(fitted(survey()).objective_)
    assert set(model.predict_proba(choices=tmp_path / "t.csv").compute()["brand"]) == set(names)
    assert str(names[1]) not in set(model.coefficients_["alternative"])


@pytest.mark.parametrize("text", ["", "person,task,brand,pick\n"])
def test_an_empty_table_is_called_so(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(sdcm.InputError, match="choice table .* is empty.*situation"):
        fitted(tmp_path / "t.csv")


def test_repeated_choices_are_clustered_by_chooser_unless_asked_otherwise():
    for table, errors, kind in [
        (survey(), None, "clustered"),
        (survey(), "classical", "classical"),
        (survey(people=99).query("task == 0"), None, "classical"),
    ]:
        model = fitted(table, sdcm.Logit(intervals=True, errors=errors))
        assert model.coefficients_["std_error"].equals(model.coefficients_[f"{kind}_std_error"])
        assert f"errors are {kind}" in " ".join(str(model.summary()).split())


def test_a_fixed_effect_of_a_cluster_has_no_clustered_error():
    model = fitted(survey(), sdcm.Logit(intervals=True), formula="C(age)", cluster="age")
    assert model.coefficients_.dropna(subset="std_error")["term"].tolist() == ["price"]
    assert "only one cluster" in str(model.summary())


def test_rho_squared_against_constants_where_the_sets_differ():
    table = survey().query("brand < 3 or pick == 1 or person % 2 == 0")
    picks = table.pivot(index=["person", "task"], columns="brand", values="pick").to_numpy()

    def loss(constants):
        return -np.nansum(picks * log_softmax(np.where(np.isnan(picks), -1e4, constants), axis=1))

    model, right = fitted(table), -minimize(loss, np.zeros(3)).fun
    found = sdcm.regression_table(model).statistics.iloc[0]
    assert found["constants_log_likelihood"] == pytest.approx(right, rel=1e-6)
    assert found["rho_squared_constants"] == pytest.approx(1 - found["log_likelihood"] / right, rel=1e-5)
    assert (
        "equal shares" in model.summary().facts["Null"]
        and "rho-squared" in model.summary().facts["Constants"]
    )


def test_the_sign_of_willingness_to_pay_is_stated():
    data = sdcm.datasets.travel_choices(200)
    row = sdcm.Logit().fit(sdcm.prepare(choices=data.choices, **data.options)).ratios("cost").iloc[0]
    assert row["willingness_to_pay"] == -row["ratio"] < 0 and row["meaning"].startswith(
        "one unit less of minutes"
    )
