import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import adjacency, small_tables

NODES, LINKS = small_tables()
NODES["kind"] = np.random.default_rng(3).choice(["p", "q"], len(NODES))


def prepared(nodes=NODES, **options):
    return sdcm.prepare(nodes, LINKS, id="id", label="y", **options)


def features_of(graph):
    return graph.features().compute().set_index("id").sort_index()


@pytest.mark.parametrize("blocks", [1, 8])
@pytest.mark.parametrize("weight", [None, "w"])
def test_neighbour_features_agree_with_a_sparse_product(blocks, weight):
    table, matrix = (
        features_of(prepared(neighbor_hops=2, blocks=blocks, weight=weight)),
        adjacency(NODES, LINKS, weight),
    )
    total, log_degree = matrix.sum(1), np.log1p(np.diff(matrix.indptr))
    assert table["log_degree"].to_numpy() == pytest.approx(log_degree)
    for name, values in {
        "a": NODES["a"],
        "kind=q": 1.0 * (NODES["kind"] == "q"),
        "log_degree": log_degree,
    }.items():
        for hop in (1, 2):
            values = np.where(total > 0, matrix @ values / np.maximum(total, 1e-9), values)
            assert table[f"{name}:hop{hop}"].to_numpy() == pytest.approx(values, abs=1e-5)


def test_neighbour_features_use_no_label():
    flipped = NODES.assign(y=NODES["y"].to_numpy()[::-1])
    pd.testing.assert_frame_equal(
        features_of(prepared(flipped, neighbor_hops=2)), features_of(prepared(neighbor_hops=2))
    )


def test_splines_fit_a_curve():
    nodes, links = small_tables(2000, 4000)
    nodes["y"] = np.random.default_rng(0).logistic(size=2000) < 2 * nodes["b"] ** 2 - 2
    straight, curved = (sdcm.prepare(nodes, links, id="id", label="y", splines=on) for on in (False, True))
    assert "b:spline1" in curved.terms
    auc = [
        sdcm.cross_validate(sdcm.Logit(), graph, folds=2)["roc_auc"].mean() for graph in (straight, curved)
    ]
    assert auc[0] < 0.6 and auc[1] > 0.8


def test_added_columns_fit_as_if_they_had_been_there():
    joined = prepared(features=["a"], blocks=4).with_features(
        NODES[["id", "b", "kind"]].sample(frac=1, random_state=0)
    )
    assert joined.terms == ["a", "b", "kind=q"]
    assert sdcm.LLGR().fit(joined).objective_ == pytest.approx(sdcm.LLGR().fit(prepared()).objective_)


def test_added_columns_that_do_not_match_are_reported():
    graph = prepared(features=["a"])
    with pytest.warns(sdcm.InputWarning, match="20 nodes have no row"):
        assert graph.with_features(NODES[["id", "b"]][20:]).terms == ["a", "b", "b:missing"]
    with pytest.raises(sdcm.InputError, match="already has a feature 'a'"):
        graph.with_features(NODES[["id", "a"]])
