"""Formulas of utilities and wide tables give what columns that were made by hand give."""

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.choices.test_nested_and_mixed import TRAVEL, probabilities

ROWS = TRAVEL.choices.merge(TRAVEL.nodes)
MODES = ["bike", "bus", "car", "train"]
pytestmark = pytest.mark.filterwarnings("ignore:.* is wide, and has the attributes")


def fit(*tables, **options):
    return sdcm.Logit(alpha=0, intervals=True).fit(sdcm.prepare(*tables, **options))


def wide_table(pattern, **renamed):
    table = TRAVEL.choices.assign(av=1).pivot(
        index=["person", "trip"], columns="mode", values=["minutes", "cost", "av"]
    )
    table["av"] = table["av"].fillna(0)
    table.columns = [pattern(stem, renamed.get(mode, mode)) for stem, mode in table.columns]
    return table.join(TRAVEL.choices.query("chosen == 1").set_index(["person", "trip"])["mode"]).reset_index()


@pytest.fixture(scope="module")
def plain():
    return fit(choices=TRAVEL.choices, **TRAVEL.options)


@pytest.mark.parametrize("in_node_table", [False, True])
def test_a_formula_gives_the_terms_that_it_names(in_node_table):
    made = {f"minutes:mode={mode}": ROWS["minutes"] * (ROWS["mode"] == mode) for mode in MODES}
    made |= {"log1p(cost)": np.log1p(ROWS["cost"]), "cost:income": ROWS["cost"] * ROWS["income"]}
    made |= {
        f"income:mode={mode}": ROWS["income"] * (ROWS["mode"] == mode) for mode in MODES if mode != "car"
    }
    by_hand = fit(choices=ROWS.assign(**made), **TRAVEL.options, attributes=list(made), reference="car")
    tables, rows = ([TRAVEL.nodes], TRAVEL.choices) if in_node_table else ([], ROWS)
    utility = "alt + minutes:alt + log1p(cost) + cost:income + income:mode"
    model = fit(*tables, choices=rows, **TRAVEL.options, utility=utility, reference="car")
    found, wanted = (
        one.coefficients_.set_index(["term", "alternative"]).sort_index() for one in (model, by_hand)
    )
    pd.testing.assert_frame_equal(found, wanted, atol=1e-3)
    assert set(model.effects_["term"]) == {"minutes", "cost"}
    assert model.explain(3).scores["probability"].sum() == pytest.approx(4)

    dearer = rows.assign(cost=rows["cost"] * np.where(rows["mode"] == "car", 1.01, 1)).drop(columns="chosen")
    before, after = (
        one.groupby("mode").sum()
        for one in (probabilities(model), probabilities(model, *tables, choices=dearer))
    )
    elasticities = model.elasticities().query("attribute == 'cost' and alternative == 'car'")
    np.testing.assert_allclose(elasticities["elasticity"], np.log(after / before) / np.log(1.01), rtol=0.02)
    with pytest.raises(sdcm.InputError, match="transformed or interacts"):
        model.consumer_surplus("minutes", money="cost", plus=1)


def test_a_trait_alone_is_left_out_with_a_notice():
    with pytest.warns(sdcm.InputWarning, match="'income', which never varies within a situation.*income:alt"):
        model = fit(choices=ROWS, **TRAVEL.options, utility="cost * income")
    assert model.coefficients_["term"].tolist()[:3] == ["cost", "cost:income", "intercept"]


def test_a_wide_table_as_mlogit_has_it(plain, tmp_path):
    wide_table("{}.{}".format).to_csv(tmp_path / "wide.csv", index=False)
    with pytest.warns(sdcm.InputWarning, match="read as availability"):
        model = fit(choices=tmp_path / "wide.csv", id="person", situation="trip", chosen="mode", wide=True)
    pd.testing.assert_frame_equal(model.coefficients_, plain.coefficients_, atol=1e-4)
    later = wide_table("{}.{}".format).drop(columns="mode")
    np.testing.assert_allclose(probabilities(model, choices=later), probabilities(plain), atol=1e-5)


def test_a_wide_table_as_biogeme_has_it(plain):
    codes = {mode.upper(): code for code, mode in enumerate(MODES, 1)}
    table = wide_table(lambda stem, mode: f"{mode}_{stem}".upper()).drop(columns=["trip", "CAR_AV"])
    table["mode"] = table["mode"].str.upper().map(codes)
    options = {"choices": table, "id": "person", "chosen": "mode", "available": "AV"}
    model = fit(**options, wide=codes)
    assert model.objective_ == pytest.approx(plain.objective_)
    assert len(probabilities(model, choices=table)) == len(TRAVEL.choices)
    assert fit(**options, wide=codes, utility="MINUTES + COST").objective_ == pytest.approx(plain.objective_)
    with pytest.raises(sdcm.InputError, match="no column for the alternatives.*--wide TRAIN=1"):
        fit(**options, wide=True)
    with pytest.raises(sdcm.InputError, match="has 4, and --wide .* lists"):
        fit(**options, wide=dict(list(codes.items())[:3]))


@pytest.mark.parametrize("coded", [False, True])
def test_a_wide_table_that_is_given_as_nodes_gets_a_notice(coded):
    table = wide_table("{}_{}".format).query("trip == 0").filter(regex="person|mode|minutes|cost").fillna(0)
    table["mode"] = table["mode"].map(MODES.index) if coded else table["mode"]
    with pytest.warns(
        sdcm.InputWarning, match="'cost_bike'.* look like attributes of the alternatives.*--wide"
    ):
        sdcm.prepare(table, id="person", label="mode", alternatives="all")
