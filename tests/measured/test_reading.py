"""Labels that are numbers or ordered levels, as files have them, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import scores_of
from tests.measured.planted import LINKS, NODES, graph_of, prepare

WORDS = ["none", "few", "some", "many"]
WORDED = NODES.assign(grade=NODES["grade"].map(dict(enumerate(WORDS))))


def with_cells(**cells):
    nodes = NODES.astype({name: object for name, value in cells.items() if isinstance(value, str)})
    nodes.loc[6, list(cells)] = list(cells.values())
    return nodes.astype({name: "string" for name, value in cells.items() if isinstance(value, str)})


@pytest.mark.parametrize(
    ("outcome", "nodes", "options", "message"),
    [
        (
            "count",
            with_cells(cases=-1),
            {},
            r"'cases', has 1 negative count. The first is -1, in row 7 .* 'id' is 6",
        ),
        ("count", with_cells(cases=1.5), {}, r"1 fractional count. The first is 1.5, in row 7.*--exposure"),
        ("count", with_cells(cases=2, people=0), {}, r"'people', has 1 zero exposure.* row 7"),
        ("count", with_cells(cases=2, people=np.nan), {}, r"'people', has 1 blank exposure.* row 7"),
        ("count", with_cells(people=-0.2), {}, "negative exposure.*not its logarithm"),
        ("count", NODES.assign(cases=0), {}, "only counts of 0"),
        ("continuous", with_cells(amount=np.inf), {}, "1 infinite value.* row 7"),
        ("continuous", with_cells(amount="refused"), {}, "must hold numbers.*'refused'.*--unlabeled"),
        ("continuous", NODES.assign(amount=3), {}, "only the value 3"),
        ("continuous", NODES, {"exposure": "people"}, "--exposure .* is for --outcome count"),
        ("continuous", NODES, {"period": "group"}, "one row and one label for each node"),
        ("continuous", NODES, {"time": "group"}, "give each row's time as --created"),
        ("ordinal", WORDED, {}, r"'grade', has text without an order, such as 'few' in row \d+.*--levels"),
        ("ordinal", WORDED, {"levels": WORDS[:3]}, "'many', which --levels .* does not list"),
        ("ordinal", NODES.assign(grade=NODES["a"]), {}, "too many for ordered levels"),
    ],
)
def test_refusals(outcome, nodes, options, message):
    with pytest.raises(sdcm.InputError, match=message):
        prepare(outcome, nodes, **options)


def test_many_numbers_without_an_outcome_name_the_option():
    with pytest.raises(sdcm.InputError, match="pass --outcome .* continuous, count or ordinal"):
        sdcm.prepare(NODES, LINKS, id="id", label="amount")


def test_a_skewed_label_gets_a_notice():
    with pytest.warns(sdcm.InputWarning, match="very skewed.*its logarithm"):
        prepare("continuous", NODES.assign(amount=np.exp(NODES["amount"] / 10)))


def test_words_take_their_order_from_levels_or_from_an_ordered_category():
    numbered = sdcm.GLM().fit(graph_of("ordinal"))
    typed = WORDED.assign(grade=pd.Categorical(WORDED["grade"], WORDS, ordered=True))
    for graph in (prepare("ordinal", WORDED, levels=WORDS), prepare("ordinal", typed)):
        scores = scores_of(sdcm.GLM().fit(graph))
        np.testing.assert_allclose(scores["probability_many"], scores_of(numbered)["probability_3"])
        assert set(scores["prediction"]) == set(WORDS)


def test_decimal_commas_and_a_code_for_no_answer(tmp_path):
    NODES.fillna({"amount": -99}).to_csv(tmp_path / "nodes.csv", sep=";", decimal=",", index=False)
    model = sdcm.GLM().fit(prepare("continuous", tmp_path / "nodes.csv", unlabeled=-99))
    assert model.objective_ == pytest.approx(sdcm.GLM().fit(graph_of("continuous")).objective_)


def test_no_cases_out_of_no_exposure_say_nothing():
    empty, blank = (prepare("count", with_cells(cases=cases, people=0)) for cases in (0, np.nan))
    assert sdcm.LLGR().fit(empty).objective_ == pytest.approx(sdcm.LLGR().fit(blank).objective_)
