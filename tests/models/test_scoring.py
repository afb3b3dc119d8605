import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import adjacency, offset_penalty, scores_of, small_tables

NODES, LINKS = small_tables(200, 700)
NODES["kind"] = np.random.default_rng(3).choice(["p", "q", "r"], len(NODES))
NEW = (NODES["id"] % 5 == 4).to_numpy()
OLD_LINKS = LINKS[~NEW[LINKS["src"]] & ~NEW[LINKS["dst"]]]
CURRENT = NODES.drop(columns="y"), LINKS


def prepared(nodes=NODES, links=LINKS, **options):
    return sdcm.prepare(nodes, links, id="id", label="y", weight="w", **options)


def minimiser(penalty, values):
    return np.linalg.solve(penalty[NEW][:, NEW], -penalty[NEW][:, ~NEW] @ values)


@pytest.mark.parametrize("model", [sdcm.LLGR, sdcm.LCGR, sdcm.Logit, sdcm.LatentClassLogit])
def test_scoring_the_training_tables_returns_the_fitted_scores(model):
    graph = prepared(blocks=3, neighbor_hops=1, splines=True)
    extra = pd.DataFrame({"id": NODES["id"], "extra": np.sin(NODES["id"])})
    fitted = model().fit(graph.with_features(extra))
    again = scores_of(fitted, CURRENT[0].merge(extra).sample(frac=1, random_state=0), LINKS)
    pd.testing.assert_frame_equal(again, scores_of(fitted), atol=1e-6)


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("normalize", [True, False])
def test_new_offsets_agree_with_a_linear_solve(normalize, blocks, monkeypatch):
    model = sdcm.LLGR(0.4, normalize=normalize).fit(prepared(NODES[~NEW], OLD_LINKS))
    monkeypatch.setattr("sdcm_dask.preparing.prepare.plan_blocks", lambda *_: blocks)
    known, scores = scores_of(model), scores_of(model, *CURRENT)
    penalty = offset_penalty(adjacency(NODES, LINKS, "w"), 0.4, normalize=normalize)
    pd.testing.assert_frame_equal(scores[~NEW], known, atol=1e-9)
    assert scores["offset"][NEW].to_numpy() == pytest.approx(minimiser(penalty, known["offset"]), abs=1e-4)
    assert not scores["labeled"][NEW].any()


def test_new_nodes_take_their_class_from_their_neighbours():
    model = sdcm.LCGR().fit(prepared(NODES[~NEW], OLD_LINKS))
    known, scores, matrix = scores_of(model), scores_of(model, *CURRENT), adjacency(NODES, LINKS, "w")
    share = model.shares_[0]
    expected = share + minimiser(offset_penalty(matrix, 1, 1e-6, 0), known["class_0"] - share)
    assert scores["class_0"][NEW].to_numpy() == pytest.approx(expected, abs=1e-4)
    within = offset_penalty(matrix, within=scores["class_1"].to_numpy())
    assert scores["offset_1"][NEW].to_numpy() == pytest.approx(minimiser(within, known["offset_1"]), abs=1e-3)


def test_an_unseen_level_is_counted_and_neutral():
    model = sdcm.Logit().fit(prepared())
    nodes = pd.DataFrame({"id": range(4), "a": 5.0, "b": 0.0, "kind": ["p", "q", "r", "unheard of"]})
    with pytest.warns(sdcm.InputWarning, match="unheard of"):
        p = scores_of(model, nodes)["probability"].to_numpy()
    shares = NODES["kind"].value_counts(normalize=True).sort_index().to_numpy()
    log_odds = np.log(p / (1 - p))
    assert log_odds[3] == pytest.approx(shares @ log_odds[:3], abs=1e-6)


def test_scoring_says_what_is_missing():
    model = sdcm.LLGR().fit(prepared())
    with pytest.raises(sdcm.InputError, match="edge table"):
        model.predict_proba(NODES)
    with pytest.raises(sdcm.InputError, match="'a'"):
        model.predict_proba(NODES.drop(columns="a"), LINKS)
    with pytest.warns(sdcm.InputWarning, match="every offset is 0"):
        model.predict_proba(NODES.assign(id=NODES["id"] + 999), LINKS + np.array([999, 999, 0]))


@pytest.mark.parametrize("blocks", [1, 4])
def test_a_warm_start_reaches_the_cold_fit_while_nodes_and_levels_change(blocks, tmp_path):
    before = NODES[~NEW].assign(kind=NODES["kind"].replace({"p": "gone"}))
    sdcm.LLGR().fit(prepared(before, OLD_LINKS)).save(tmp_path / "model")
    graph = prepared(blocks=blocks, warm_start=tmp_path / "model")
    warm, cold = sdcm.LLGR().fit(graph, warm_start=tmp_path / "model"), sdcm.LLGR().fit(graph)
    assert warm.history_["objective"][0] < cold.history_["objective"][0]
    assert (scores_of(warm)["probability"] - scores_of(cold)["probability"]).abs().max() < 1e-4


def test_a_warm_start_from_the_optimum_has_nothing_to_do():
    optimum = sdcm.LLGR(tol=1e-8).fit(prepared())
    assert sdcm.LLGR().fit(prepared(blocks=4), warm_start=optimum).rounds_ == 0
    with pytest.raises(sdcm.InputError, match="same kind"):
        sdcm.LCGR().fit(prepared(), warm_start=optimum)
