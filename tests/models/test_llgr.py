import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression

import sdcm_dask as sdcm
from sdcm_dask.kernels import threads
from sdcm_dask.runtime import tasks
from tests.helpers import adjacency, offset_penalty, scores_of, small_tables

PAPER = {"gamma": 0, "kappa": 0, "alpha": 0, "normalize": False}


def standardized(nodes):
    return ((nodes[["a", "b"]] - nodes[["a", "b"]].mean()) / nodes[["a", "b"]].std(ddof=0)).to_numpy()


def cvxpy_optimum(nodes, links, alpha=0.05, **prior):
    known = nodes["y"].notna().to_numpy()
    c, w, b = cp.Variable(), cp.Variable(2), cp.Variable(len(nodes))
    eta = c + standardized(nodes) @ w + b
    margin = cp.multiply(2 * nodes["y"][known].to_numpy() - 1, eta[known])
    penalty = cp.quad_form(b, offset_penalty(adjacency(nodes, links, "w"), **prior), assume_PSD=True)
    loss = nodes["s"][known].to_numpy() @ cp.logistic(-margin)
    problem = cp.Problem(cp.Minimize(loss + penalty + alpha * cp.sum_squares(w)))
    return problem.solve(solver=cp.CLARABEL), 1 / (1 + np.exp(-eta.value))


def weighted_graph(nodes, links, **options):
    return sdcm.prepare(nodes, links, id="id", label="y", weight="w", sample_weight="s", **options)


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_block_in_chunks_reaches_the_optimum_and_threads_change_no_bit(blocks, monkeypatch):
    nodes, links = small_tables()
    nodes["s"] = 1
    graph, scores = weighted_graph(nodes, links, blocks=blocks), []
    monkeypatch.setattr(threads, "_CHUNK_WORK", 100)
    for cores in (1, 6):
        monkeypatch.setattr(tasks, "host_threads", lambda cores=cores: cores)
        scores.append(scores_of(sdcm.LLGR().fit(graph))["probability"])
    assert scores[0].equals(scores[1])
    np.testing.assert_allclose(scores[0], cvxpy_optimum(nodes, links)[1], atol=1e-3)


@pytest.mark.parametrize("blocks", [1, 5])
@pytest.mark.parametrize(
    "options", [{}, {"lam": 3, "normalize": False}, {"lam": 0.01, "kappa": 0, "alpha": 2}]
)
def test_agrees_with_cvxpy(blocks, options):
    nodes, links = small_tables()
    nodes["s"] = np.random.default_rng(0).choice([0, 0.5, 1, 4], len(nodes))
    objective, probability = cvxpy_optimum(nodes, links, **options)
    model = sdcm.LLGR(**options).fit(weighted_graph(nodes, links, blocks=blocks))
    assert model.objective_ == pytest.approx(objective, rel=1e-6)
    assert scores_of(model)["probability"].to_numpy() == pytest.approx(probability, abs=1e-3)


@pytest.mark.parametrize("blocks", [1, 4])
def test_the_papers_settings_agree_with_cvxpy(blocks):
    nodes, links = small_tables()
    nodes["s"] = 1.0
    alone = ~nodes["id"].isin(links[["src", "dst"]].to_numpy().ravel())
    nodes.loc[alone, "y"] = np.nan
    objective, probability = cvxpy_optimum(nodes, links, **PAPER)
    model = sdcm.LLGR(**PAPER).fit(weighted_graph(nodes, links, blocks=blocks))
    scores = scores_of(model)
    assert model.converged_
    assert model.objective_ == pytest.approx(objective, rel=1e-6)
    assert scores["probability"][~alone].to_numpy() == pytest.approx(probability[~alone], abs=1e-3)
    assert scores["offset"].mean() == pytest.approx(0, abs=1e-9)
    assert (scores["offset"][alone] == 0).all()


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(10, 60), st.integers(2, 12), st.sampled_from([0.01, 0.3, 10]))
def test_any_small_graph_and_block_count_reaches_the_optimum(seed, size, blocks, lam):
    nodes, links = small_tables(size, 2 * size, seed)
    nodes["s"] = 1.0
    model = sdcm.LLGR(lam).fit(weighted_graph(nodes, links, blocks=blocks))
    assert model.objective_ == pytest.approx(cvxpy_optimum(nodes, links, lam=lam)[0], rel=2e-6)


@pytest.mark.parametrize("blocks", [1, 4])
def test_a_one_label_component_has_no_optimum(blocks):
    graph = sdcm.prepare(*small_tables(), id="id", label="y", blocks=blocks)
    with pytest.warns(sdcm.ConvergenceWarning, match="no finite optimum.*all labels agree"):
        model = sdcm.LLGR(**PAPER).fit(graph)
    assert not model.converged_
    assert np.isfinite(scores_of(model)[["probability", "offset"]]).all().all()


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
@pytest.mark.parametrize("model", [sdcm.Logit, sdcm.LLGR])
@pytest.mark.parametrize("share", [1, 0.1])
def test_separated_labels_have_an_optimum_only_with_a_ridge(model, share):
    nodes, links = small_tables()
    nodes["leak"] = (nodes["y"] == 1) & (nodes["id"] < share * len(nodes))
    graph = sdcm.prepare(nodes, links, id="id", label="y")
    assert model().fit(graph).converged_
    with pytest.warns(sdcm.ConvergenceWarning, match="separate the labels"):
        assert np.isfinite(model(alpha=0).fit(graph).coefficients_["estimate"]).all()


def test_awkward_features_give_a_finite_fit_and_are_named():
    nodes, links = small_tables()
    plain = sdcm.LLGR().fit(sdcm.prepare(nodes, links, id="id", label="y"))
    nodes = nodes.assign(a=nodes["a"] * 1e9 + 7e12, constant=3, empty=np.nan)
    with pytest.warns(sdcm.InputWarning) as caught:
        same = sdcm.LLGR().fit(sdcm.prepare(nodes, links, id="id", label="y"))
        twins = sdcm.LLGR().fit(sdcm.prepare(nodes.assign(twin=2 * nodes["b"]), links, id="id", label="y"))
    assert all(
        any(f"'{name}'" in str(w.message) for w in caught) for name in ("a", "constant", "empty", "twin")
    )
    assert (scores_of(same)["probability"] - scores_of(plain)["probability"]).abs().max() < 1e-5
    assert twins.converged_


def test_running_out_of_rounds_warns():
    graph = sdcm.prepare(*small_tables(), id="id", label="y", blocks=4)
    with pytest.warns(sdcm.ConvergenceWarning, match="stopped after 2 rounds") as caught:
        model = sdcm.LLGR(max_rounds=2).fit(graph)
    assert caught[0].filename == __file__
    assert list(model.history_["round"]) == [0, 1, 2]
    assert {"objective", "offset_residual", "coefficient_residual", "seconds"} < set(model.history_)
    assert "NO" in str(model.summary())


@pytest.mark.parametrize("blocks", [1, 4])
def test_logit_agrees_with_scikit_learn(blocks):
    nodes, links = small_tables()
    model = sdcm.Logit(alpha=0.5).fit(sdcm.prepare(nodes, links, id="id", label="y", blocks=blocks))
    known, features = nodes["y"].notna(), standardized(nodes)
    reference = LogisticRegression(C=1, tol=1e-10).fit(features[known], nodes["y"][known])
    expected = reference.predict_proba(features)[:, 1]
    assert scores_of(model)["probability"].to_numpy() == pytest.approx(expected, abs=1e-4)
    intercept, *slopes = model.coefficients_["estimate"]
    assert intercept + nodes[["a", "b"]].to_numpy() @ slopes == pytest.approx(
        np.log(expected / (1 - expected)), abs=1e-3
    )


@pytest.mark.parametrize("model", [sdcm.LLGR, sdcm.LCGR, sdcm.Logit, sdcm.LatentClassLogit])
def test_no_edges_and_no_features_still_fit(model):
    nodes, links = small_tables()
    with pytest.warns(sdcm.InputWarning, match="no edges"):
        graph = sdcm.prepare(nodes, links[:0], id="id", label="y", features=[])
    probability = scores_of(model().fit(graph))["probability"]
    assert probability[nodes["y"].isna()].to_numpy() == pytest.approx(nodes["y"].mean(), abs=0.02)


def test_predict_gives_the_users_own_labels():
    nodes, links = small_tables()
    nodes["y"] = nodes["y"].map({0: "fine", 1: "fraud"})
    model = sdcm.LLGR().fit(sdcm.prepare(nodes, links, id="id", label="y", positive="fraud"))
    expected = (scores_of(model)["probability"] >= 0.3).map({False: "fine", True: "fraud"})
    predicted = model.predict(threshold=0.3).compute().set_index("id").sort_index()
    assert list(predicted.columns) == ["y"]
    assert list(predicted["y"]) == list(expected)


def test_hidden_labels_are_as_good_as_absent():
    nodes, links = small_tables()
    hide = nodes["id"][10:50]
    absent = nodes.assign(y=nodes["y"].mask(nodes["id"].isin(hide)))
    hidden = sdcm.LLGR().fit(sdcm.prepare(nodes, links, id="id", label="y"), hide=hide)
    pd.testing.assert_frame_equal(
        scores_of(hidden), scores_of(sdcm.LLGR().fit(sdcm.prepare(absent, links, id="id", label="y")))
    )
    assert f"{nodes['y'][10:50].count()} labels" in str(hidden.summary())


@pytest.mark.parametrize(
    ("model", "hide", "words"),
    [
        (sdcm.LLGR(lam=-1), None, "--lam .* above 0"),
        (sdcm.LLGR(gamma=float("nan")), None, "--gamma"),
        (sdcm.LCGR(classes=1000), None, "from 1 to 32"),
        (sdcm.LCGR(e_step="fast"), None, "one of 'joint', 'paper'"),
        (sdcm.LCGR(intervals=True), None, "LCGR has no intervals"),
        (sdcm.LLGR(), [3, 999], "1 id that the graph lacks.*999"),
        (sdcm.LLGR(), [True, False], "true and false"),
        (sdcm.LLGR(), range(1, 120), "No node with y = 1"),
    ],
)
def test_bad_settings_are_refused(model, hide, words):
    with pytest.raises(sdcm.InputError, match=words):
        model.fit(sdcm.prepare(*small_tables(), id="id", label="y"), hide=hide)


def test_follows_scikit_learns_habits():
    model = sdcm.LLGR(lam=0.3).fit(sdcm.prepare(*small_tables(), id="id", label="y"))
    fresh = clone(model)
    assert fresh.get_params() == model.get_params()
    assert repr(fresh) == "LLGR(lam=0.3)"
    assert not hasattr(fresh, "objective_")
    with pytest.raises(NotFittedError):
        fresh.predict_proba()
