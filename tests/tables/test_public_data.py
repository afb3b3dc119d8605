"""Published tables, as they are."""

import pytest

from sdcm_dask.outcomes.yes_no import YesNo
from tests.tables.helpers import check, refused


def pairs(result):
    return len({frozenset(edge) for edge in result.edges})


def test_counties(public):
    result = check(*public("us_counties"), id="fips", label="winner_2016", positive="dem")
    assert (result.checked.n_nodes, pairs(result)) == (3112, 9236)
    assert result.checked.encoding.columns == [
        "median_income",
        "bachelor_rate",
        "unemployment_rate",
        "population",
    ]
    assert result.rows["26041"] == (-1, 43835, 21.5, 6.5, 36200)
    assert ("01001", "01021") in result.edges
    assert result.counts["edges_with_unknown_ends"] == 616
    assert result.says("'county'", "skipped")


def test_twitch(public):
    result = check(*public("twitch_de"), id="new_id", label="mature")
    assert (result.checked.n_nodes, pairs(result)) == (9498, 153138)
    assert result.terms == ["id", "days", "views", "partner"]
    assert result.rows[5079] == (1, 37905227, 2149, 162078, False)
    assert len(result.notices) == 1 and result.says("'id'", "looks like another id")


def test_twitch_with_the_wrong_id(public):
    refused(*public("twitch_de"), id="id", label="mature", saying=["more than half", "'new_id' would match"])


@pytest.mark.parametrize(("year", "edges", "labels"), [(1995, 421, (127, 23)), (1997, 339, (98, 39))])
def test_glasgow(year, edges, labels, public):
    result = check(*public(f"glasgow_{year}"), id="pupil", label="smokes")
    assert (result.checked.n_nodes, pairs(result)) == (160, edges)
    found = YesNo.found_in(result.checked)
    assert (found.negatives, found.positives) == labels


def test_glasgow_has_the_terms_of_the_reference_fit(public):
    result = check(*public("glasgow_1997"), id="pupil", label="smokes")
    assert " ".join(result.terms) == (
        "age age:missing sex=girl money money:missing romantic=yes romantic:missing family_smoking=yes"
    )


def test_tolokers(public):
    result = check(public("tolokers")[0], label="banned")
    assert (result.checked.n_nodes, result.terms) == (11758, [f"f{i}" for i in range(10)])
