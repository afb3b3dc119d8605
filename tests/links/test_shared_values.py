"""Link tables: how they are read, and that their values act as nodes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdcm_dask as sdcm
from tests.helpers import scores_of
from tests.links.helpers import as_edges, linked_tables, prepared, reference

NODES, LINKS = linked_tables()


def sizes(links, nodes=NODES):
    return sdcm.LLGR().fit(prepared(nodes, links)).kinds_.set_index("kind")[["shared_values", "edges"]]


@pytest.mark.parametrize(("blocks", "weights"), [(1, None), (5, {"device": 2, "card": 0.25})])
def test_the_fit_is_the_optimum_of_a_graph_with_values_as_nodes(blocks, weights):
    model = sdcm.LLGR(kind_weights=weights).fit(graph := prepared(NODES, LINKS, blocks=blocks))
    value, probability = reference(NODES, as_edges(LINKS), weights or {"device": 1, "card": 1})
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(scores_of(model)["probability"], probability.sort_index(), atol=3e-4)
    assert graph.n_nodes == 150
    assert model.kinds_.set_index("kind")["weight"].to_dict() == {
        "device": 1,
        "card": 0.125 if weights else 1,
    }


def test_a_cluster_gives_the_same_fit(client):
    model = sdcm.LLGR().fit(prepared(NODES, LINKS, blocks=4))
    assert model.objective_ == pytest.approx(reference(NODES, as_edges(LINKS), {"device": 1, "card": 1})[0])


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 149), st.integers(0, 9)), min_size=1, max_size=40))
def test_edges_number_as_the_distinct_rows_of_shared_values(rows):
    table = pd.DataFrame([(f"a{account}", f"v{value}") for account, value in rows], columns=["id", "value"])
    shared = as_edges({"k": table})
    assert sizes({"k": table}).loc["k"].tolist() == [shared["dst"].nunique(), len(shared)]


@pytest.mark.filterwarnings("ignore:.*links no accounts")
def test_a_value_that_all_share_has_no_cap_and_is_pointed_out():
    table = NODES[["id"]].assign(value="0000")
    with pytest.warns(sdcm.InputWarning, match="'0000' for 150 of the 150 nodes.*--ignore-values"):
        assert sizes({"card": table}).loc["card"].tolist() == [1, 150]
    with pytest.warns(sdcm.InputWarning, match="skipped 150 rows whose 'value' is blank or ignored"):
        assert sizes({"card": {"table": table, "ignore": ["0000"]}}).loc["card"].tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore:.*links no accounts")
def test_spellings_are_joined_only_on_request():
    table = pd.DataFrame({"id": ["a1", "a2", "a3", "a4"], "street": ["1 Elm St", "1 elm  st", "007", "7"]})
    with pytest.warns(sdcm.InputWarning, match="'1 Elm St'.*kept apart.*--fold-values"):
        assert sizes({"home": table}).loc["home"].tolist() == [0, 0]
    assert sizes({"home": {"table": table, "fold": True}}).loc["home"].tolist() == [1, 2]


def test_kinds_do_not_share_their_values():
    one, other = (pd.DataFrame({"id": ids, "value": "5"}) for ids in (["a1", "a2"], ["a3", "a4"]))
    why = sdcm.LLGR().fit(prepared(NODES, {"card": one, "device": other})).explain("a1")
    assert why.links[["kind", "value", "others"]].to_numpy().tolist() == [["card", "5", 1]]


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (["devices.csv"], "names each kind of link with its table"),
        ({"d": {"table": LINKS["device"], "cap": 50}}, "cap"),
        ({"d": LINKS["device"].assign(seen=1)}, "value"),
        ({"d": LINKS["device"].assign(id="b1")}, "300 rows whose 'id' is not in the node table.*'b1'"),
    ],
)
def test_bad_links_are_refused(links, message):
    with pytest.raises(sdcm.InputError, match=message):
        prepared(NODES, links)


@pytest.mark.parametrize(
    ("weights", "message"), [({"phone": 1}, "'phone'.*'card'"), ({"card": 0, "device": 0}, "use Logit")]
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(sdcm.InputError, match=message):
        sdcm.LLGR(kind_weights=weights).fit(prepared(NODES, LINKS))


def test_neighbour_features_are_means_over_the_other_accounts_of_each_value():
    features = prepared(NODES, LINKS, neighbor_hops=1, blocks=3).features().compute().set_index("id")
    rows = as_edges(LINKS).merge(NODES, left_on="src", right_on="id")
    by_value = rows.groupby("dst")["x"]
    others = (by_value.transform("sum") - rows["x"]) / (by_value.transform("size") - 1)
    expected = others.groupby(rows["id"]).mean()
    np.testing.assert_allclose(features.loc[expected.index, "x:hop1"], expected, atol=1e-5)
