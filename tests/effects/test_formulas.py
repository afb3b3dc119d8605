"""Formulas: their terms against formulaic's own, their reuse in scoring, and what they refuse."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdcm_dask as sdcm
from tests.helpers import scores_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
RICH = (
    "center(age) * sex + np.log(money):track + bs(money, df=4) + I((age > 15) & (track != 'low')) + C(works)"
)


def prepare(table, formula, edges=None, **options):
    return sdcm.prepare(table, edges, id="id", label="y", formula=formula, **options)


def design(graph):
    """The terms in the user's units, by id."""
    encoding, table = graph._store.recipe.encoding, graph._store.read("features", 0).sort_by("__id__")
    return (
        encoding.transform(table, np.empty((len(table), len(encoding.terms)))) * encoding.scale
        + encoding.center
    )


FACTORS = [
    "age",
    "sex",
    "track",
    "log(money)",
    "{age ** 2}",
    "scale(age)",
    "poly(money, 2)",
    "cr(age, df=3, constraints='center')",
    "C(works)",
]


@settings(max_examples=8)
@given(
    st.lists(st.lists(st.sampled_from(FACTORS), min_size=1, max_size=2, unique=True), min_size=1, max_size=3)
)
def test_terms_are_those_of_formulaic(survey, terms):
    formula = " + ".join(map(":".join, terms))
    ours, theirs = (
        design(prepare(survey[0], formula)),
        formulaic.model_matrix(formula, survey[0]).to_numpy(float)[:, 1:],
    )
    by_size = (matrix[:, np.lexsort(matrix.round(6))] for matrix in (ours, theirs))
    np.testing.assert_allclose(*by_size, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ Age * sex", ["age", "sex=girl", "age:sex=girl"]),
        ("C(track, contr.treatment('mid'))", ["track=high", "track=low"]),
        ("C(track, Treatment(reference='low')) + dating", ["track=high", "track=mid", "dating"]),
        (
            "C(track, levels=['mid', 'low', 'high']) + `pocket money`",
            ["track=low", "track=high", "pocket money"],
        ),
        ("C(school)", [f"school={k}" for k in range(1, 30)]),
        (". - school - track - `pocket money`", ["age", "sex=girl", "works", "dating"]),
        ("1", []),
    ],
)
def test_names_and_reference_levels(survey, formula, terms):
    assert prepare(survey[0].rename(columns={"money": "pocket money"}), formula).terms == terms


def test_an_ordered_category_starts_at_its_first_level(survey, tmp_path):
    table = survey[0].astype({"track": pd.CategoricalDtype(["none", "low", "mid", "high"], ordered=True)})
    table.to_parquet(tmp_path / "nodes.parquet")
    for nodes in (table, tmp_path / "nodes.parquet"):
        assert prepare(nodes, "track").terms == ["track=mid", "track=high"]
    assert sdcm.prepare(table, id="id", label="y", features=["track"]).terms == ["track=low", "track=mid"]


def test_parts_of_the_node_table_give_the_same_terms(survey, monkeypatch):
    formula = "age * C(school) + log(money)"
    whole = prepare(survey[0], formula)._store.recipe.encoding
    monkeypatch.setattr("sdcm_dask.tables.node_numbering.PART_ROWS", 50)
    parted = prepare(survey[0], formula)._store.recipe.encoding
    assert parted.terms == whole.terms
    np.testing.assert_allclose([parted.center, parted.scale], [whole.center, whole.scale])


@pytest.fixture(scope="module")
def saved(survey, tmp_path_factory):
    table = survey[0].assign(money=survey[0]["money"].mask(survey[0]["id"] % 25 == 0))
    folder = tmp_path_factory.mktemp("formula") / "model"
    sdcm.LLGR().fit(prepare(table, RICH, survey[1], blocks=2)).save(folder)
    return table, folder


def test_scoring_keeps_what_the_transforms_learned(survey, saved):
    table, model = saved[0], sdcm.load_model(saved[1])
    fitted, some = scores_of(model), table[(table["age"] > 16) & (table["track"] == "mid")].drop(columns="y")
    later = scores_of(model, some, survey[1][:0])
    np.testing.assert_allclose(later["probability"], fitted["probability"][later.index], atol=1e-6)
    parts = model.explain([0, 1]).parts
    assert list(parts.loc[0, "part"]) == ["intercept", "age", "sex", "money", "track", "works", "offset"]
    np.testing.assert_allclose(
        1 / (1 + np.exp(-parts.loc[0, "contribution"].sum())), fitted["probability"][0], 1e-5
    )
    lone = table.iloc[[575, 599]].assign(id=[1000, 1001])
    batch = scores_of(model, pd.concat([table, lone]), survey[1])["probability"][[1000, 1001]]
    np.testing.assert_allclose(sdcm.open_scorer(saved[1]).score(lone)["probability"], batch, atol=1e-6)
    with pytest.raises(sdcm.InputError, match=r"node table.*np.log\(money\).*'money' is 0.0.*log1p"):
        model.predict_proba(table.assign(money=table["money"].mask(table["id"] == 3, 0)), survey[1])


def test_a_saved_formula_is_text_that_never_runs(survey, saved, tmp_path):
    sdcm.load_model(saved[1]).save(tmp_path / "model")
    manifest, mark = json.loads((tmp_path / "model/fit.json").read_text()), tmp_path / "ran"
    assert manifest["encoding"]["options"]["formula"] == RICH
    manifest["encoding"]["encoding"]["formula"]["factors"][0]["expression"] = f"open({str(mark)!r}, 'w')"
    (tmp_path / "model/fit.json").write_text(json.dumps(manifest))
    with pytest.raises(sdcm.InputError, match="A formula cannot hold"):
        sdcm.load_model(tmp_path / "model").predict_proba(saved[0], survey[1])
    assert not mark.exists()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("agee", {}, "no column 'agee'.*Did you mean 'age'"),
        ("age +* (", {}, "cannot be read"),
        ("works ~ age", {}, "the label is 'y'"),
        ("age - 1", {}, "has an intercept"),
        ("age | school", {}, "fixed effects as terms"),
        ("age + y", {}, "two purposes"),
        ("I(age.mean())", {}, "cannot hold 'age.mean"),
        ("log(age - 15)", {}, "not a finite number in .* rows, such as where 'age' is"),
        ("log(sex)", {}, "holds categories"),
        ("I(track == 'top')", {}, "level 'top' of 'track'. Choose one of 'high'"),
        ("C(track, contr.treatment('top'))", {}, "level 'top'"),
        ("C(track, contr.sum)", {}, "reference level"),
        ("I(age > 99)", {}, "'False' in every row"),
        ("bs(age, df=1)", {}, "cannot be computed"),
        ("age", {"features": ["age"]}, "leave out --features"),
        ("age", {"splines": True}, "bs.age"),
    ],
)
def test_refusals(survey, formula, options, message):
    with pytest.raises(sdcm.InputError, match=message):
        prepare(survey[0], formula, **options)


def test_dropped_nodes_stay_in_the_graph_without_labels(survey):
    table = survey[0].assign(age=survey[0]["age"].mask(survey[0]["id"] % 7 == 0), empty=None)
    lost = table["age"].isna() & table["y"].notna()
    options = {"id": "id", "label": "y", "features": ["age", "sex", "empty"], "missing": "drop"}
    with pytest.warns(sdcm.InputWarning, match=f"blanks for {lost.sum()} labelled nodes, in 'age'"):
        graph = sdcm.prepare(table, survey[1], **options)
    assert (graph.n_nodes, graph.n_edges, graph.terms) == (600, len(survey[1]), ["age", "sex=girl"])
    by_hand = table.assign(y=table["y"].mask(lost), age=table["age"].fillna(table["age"].mean()))
    expected = scores_of(sdcm.LLGR().fit(sdcm.prepare(by_hand, survey[1], **options)))
    pd.testing.assert_frame_equal(scores_of(sdcm.LLGR().fit(graph)), expected, atol=1e-5)
    with pytest.raises(sdcm.InputError, match="'more' is blank for"):
        graph.with_features(table[["id"]].assign(more=table["money"].mask(table["id"] < 9)))
    with pytest.raises(sdcm.InputError, match="both classes only with blanks"):
        sdcm.prepare(table.assign(age=table["age"].mask(table["y"] == 1)), **options)
