"""Added columns get the audit that given ones get."""

import pytest

import sdcm_dask as sdcm
from tests.helpers import small_tables

NODES, LINKS = small_tables()


@pytest.fixture(scope="module")
def graph():
    return sdcm.prepare(NODES, LINKS, id="id", label="y", blocks=3)


def test_the_label_is_never_a_feature(graph):
    with pytest.raises(sdcm.InputError, match="has the label, 'y'"):
        graph.with_features(graph.labels())
    with pytest.warns(sdcm.InputWarning, match="has the label, 'Y'.*left out"):
        grown = graph.with_features(NODES[["id"]].assign(Y=NODES["y"], square=NODES["a"] ** 2))
    assert grown.terms == ["a", "b", "square"]


@pytest.mark.parametrize(
    ("column", "saying"),
    [
        (NODES["y"] * 30, "'new' separates the labels perfectly"),
        (NODES["y"].map({0: "paid", 1: "charged back"}), "'new' separates the labels perfectly"),
        (2 * NODES["a"] + 1, "'a', 'new' are collinear"),
        (NODES["id"] + 1, "'new', looks like another id"),
    ],
)
def test_a_doubtful_column_is_named_now_and_in_the_summary(graph, column, saying):
    with pytest.warns(sdcm.InputWarning, match=saying):
        grown = graph.with_features(NODES[["id"]].assign(new=column))
    assert any(saying in note for note in sdcm.Logit().fit(grown).summary().notes)


def test_ids_with_other_leading_zeros_are_named(graph):
    with pytest.raises(sdcm.InputError, match="120 ids would match without leading zeros"):
        graph.with_features(NODES[["a"]].add_prefix("new_").assign(id=NODES["id"].map("{:04}".format)))


def test_the_reading_options_apply(graph):
    table = NODES[["a"]].assign(account=NODES["id"], zone=NODES["id"] % 2)
    grown = graph.with_features(table, id="account", features=["zone"], categorical=["zone"])
    assert grown.terms == ["a", "b", "zone=1"]
