"""An edge table with a column of kinds."""

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import scores_of, sdcm_here
from tests.links.helpers import as_edges, linked_tables, prepared, reference

NODES, LINKS = linked_tables()


def ties():
    """Two kinds on different scales. Some pairs have both."""
    rng = np.random.default_rng(0)
    src = rng.integers(140, size=500)
    dst, kind = src + rng.integers(1, 6, size=500), rng.choice(["friend", "kin"], 500)
    table = pd.DataFrame({"src": src, "dst": dst}).map("a{}".format).assign(kind=kind).drop_duplicates()
    return table.assign(w=rng.uniform(1, 2, len(table)) * np.where(table["kind"] == "kin", 100, 1))


@pytest.mark.parametrize(("blocks", "links"), [(1, {}), (4, LINKS)])
def test_each_kind_has_its_own_weight_and_scale(blocks, links):
    weights = {"friend": 1, "kin": 0.3} | dict.fromkeys(links, 0.5)
    graph = prepared(NODES, links, ties(), kind="kind", weight="w", blocks=blocks)
    model = sdcm.LLGR(kind_weights=weights).fit(graph)
    value, probability = reference(NODES, pd.concat([ties(), *[as_edges(LINKS)] * bool(links)]), weights)
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(scores_of(model)["probability"], probability.sort_index(), atol=3e-4)
    assert set(model.explain(list(NODES["id"])).neighbors["kind"]) == set(weights)


def test_a_kind_in_the_first_column_is_not_taken_for_an_end(tmp_path):
    NODES.to_csv(tmp_path / "nodes.csv", index=False)
    table = ties()[["kind", "src", "dst"]].replace({"friend": 1, "kin": 2})
    table.set_axis(["question", "a", "b"], axis=1).to_csv(tmp_path / "ties.csv", index=False)
    tables = [tmp_path / "nodes.csv", tmp_path / "ties.csv", "--id", "id", "--label", "y"]
    assert sdcm_here("fit", *tables, "--kind", "question", "--out", tmp_path / "model").exit_code == 0
    counts = sdcm.load_model(tmp_path / "model").kinds_.set_index("kind")["edges"]
    assert counts.to_dict() == table["kind"].astype(str).value_counts().to_dict()


def test_a_blank_kind_is_refused():
    with pytest.raises(sdcm.InputError, match="column 'kind'.*blank"):
        prepared(NODES, None, ties().replace({"kin": None}), kind="kind")


def test_a_column_with_too_many_kinds_is_refused():
    with pytest.raises(sdcm.InputError, match="column 'w', has more than 32 kinds"):
        prepared(NODES, None, ties(), kind="w")


def test_a_kind_that_the_model_has_not_seen_is_named_at_scoring():
    model = sdcm.LLGR().fit(prepared(NODES, None, ties(), kind="kind"))
    nodes = pd.concat([NODES, pd.DataFrame({"id": ["new"], "x": 0.0})])
    edges = pd.concat([ties(), pd.DataFrame({"src": ["new"], "dst": "a1", "kind": "rival"})])
    with pytest.warns(sdcm.InputWarning, match="'rival' were not used"):
        assert scores_of(model, nodes, edges)["offset"]["new"] == 0
