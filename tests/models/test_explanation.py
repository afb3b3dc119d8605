import numpy as np
import pytest

import sdcm_dask as sdcm
from tests.helpers import adjacency, scores_of, small_tables

NODES, LINKS = small_tables()
NODES["<b>kind</b>"] = np.random.default_rng(3).choice(["p", "q", None], len(NODES))


def prepared(**options):
    return sdcm.prepare(NODES, LINKS, id="id", label="y", weight="w", blocks=4, **options)


@pytest.mark.parametrize("model", [sdcm.LLGR, sdcm.LCGR, sdcm.Logit, sdcm.LatentClassLogit])
def test_parts_add_up_to_the_log_odds(model):
    fitted, ids = model().fit(prepared(neighbor_hops=1, splines=True)), [119, 3, 64, 17]
    explanation, p = fitted.explain(ids), scores_of(fitted)["probability"][ids].to_numpy()
    assert list(explanation.scores.index) == ids
    assert explanation.scores["log_odds"].to_numpy() == pytest.approx(np.log(p / (1 - p)), abs=1e-6)
    sums = explanation.parts.groupby("id", sort=False)["contribution"].sum()
    assert sums.to_numpy() == pytest.approx(explanation.scores["log_odds"].to_numpy(), abs=1e-12)


def test_a_number_counts_from_its_mean():
    model = sdcm.LLGR().fit(prepared())
    parts = model.explain(7).parts.set_index("part")
    slope = model.coefficients_.set_index("term")["estimate"]["a"]
    assert parts["value"]["a"] == NODES["a"][7]
    assert parts["contribution"]["a"] == pytest.approx(slope * (NODES["a"][7] - NODES["a"].mean()), abs=1e-6)
    assert parts["contribution"]["offset"] == scores_of(model)["offset"][7]


def test_neighbours_are_those_whose_labels_the_fit_saw():
    model, matrix = sdcm.LLGR().fit(prepared(), hide=range(20, 60)), adjacency(NODES, LINKS, "w").toarray()
    seen, ids = NODES["y"].mask(NODES["id"].between(20, 59)), list(range(119, -1, -1))
    explanation = model.explain(ids, max_neighbors=3)
    for node in ids:
        linked = [(seen[j] == 1, matrix[node, j], j) for j in np.flatnonzero(matrix[node]) if seen.notna()[j]]
        listed = explanation.neighbors[explanation.neighbors.index == node]
        assert list(listed["neighbor"]) == [j for *_, j in sorted(linked, reverse=True)[:3]]
        assert list(listed["weight"]) == pytest.approx(matrix[node, listed["neighbor"]], rel=1e-6)
        assert list(listed["label"]) == list(seen[listed["neighbor"]])
        assert explanation.scores["positive_neighbors"][node] == sum(positive for positive, *_ in linked)


def test_users_text_stays_text_in_html():
    graph = prepared()
    model = sdcm.LLGR().fit(graph)
    for shown in (graph, model, model.summary(), model.explain([1])):
        assert "&lt;b&gt;kind&lt;/b&gt;" in shown._repr_html_()
        assert "<b>kind" not in shown._repr_html_()
