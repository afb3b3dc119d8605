import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.solvers.em.starts import choose_centres
from tests.latent.helpers import (
    as_fitted,
    default_recovery,
    prepared,
    scores,
    small_planted,
    solved,
    wrong_start_recovery,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def data():
    return small_planted()


@pytest.fixture(scope="module")
def graph(data):
    return prepared(data)


@pytest.fixture(scope="module")
def model(graph):
    return sdcm.LCGR().fit(graph)


@pytest.mark.parametrize("blocks", [1, 3])
def test_one_class_is_llgr(data, blocks):
    graph = prepared(data, blocks)
    llgr, lcgr = sdcm.LLGR().fit(graph), sdcm.LCGR(1).fit(graph)
    assert lcgr.objective_ == llgr.objective_
    pd.testing.assert_series_equal(scores(lcgr)["probability"], scores(llgr)["probability"])


@pytest.mark.parametrize("fit", [default_recovery, wrong_start_recovery])
@pytest.mark.parametrize(("classes", "blocks"), [(2, 2), (3, 1)])
def test_planted_classes_are_recovered(fit, classes, blocks):
    data = sdcm.datasets.planted_classes(classes)
    lost, rand_index = fit(data, prepared(data, blocks), classes)
    assert lost <= 2.5
    assert rand_index >= 0.9


def test_classes_come_largest_first_with_their_slopes(data, model):
    table, truth = scores(model), data.truth["class"]
    np.testing.assert_allclose(model.shares_, table.filter(like="class_").mean(), atol=1e-5)
    assert model.shares_[0] > model.shares_[1]
    slopes = model.coefficients_.query("term == 'x0'")["estimate"]
    assert list(np.sign(slopes)) == ([1, -1] if truth.mean() < 0.5 else [-1, 1])


def test_history_shows_the_stopping_criterion(model):
    last = model.history_.tail(2)
    assert model.converged_
    assert (last["membership_change"] <= 1.5 * last["membership_noise"] + 1e-3).all()
    assert last["objective"].iloc[-1] == model.objective_


def test_the_seed_fixes_the_result(graph, model):
    pd.testing.assert_frame_equal(scores(sdcm.LCGR().fit(graph)), scores(model), check_exact=True)
    assert sdcm.LCGR(seed=1).fit(graph).objective_ != model.objective_


@pytest.mark.parametrize("estimator", [sdcm.LCGR, sdcm.LatentClassLogit])
def test_hidden_labels_change_nothing(data, graph, estimator):
    hidden = data.nodes["label"].notna() & (data.nodes["id"] % 3 == 0)
    nodes = data.nodes.assign(label=data.nodes["label"].mask(hidden, 1 - data.nodes["label"]))
    flipped = sdcm.prepare(nodes, data.edges, id="id", label="label", blocks=1)
    one, other = (scores(estimator(restarts=1).fit(g, hide=nodes["id"][hidden])) for g in (graph, flipped))
    pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_a_warm_start_is_shorter_and_keeps_the_classes(graph, model):
    warm = sdcm.LCGR().fit(graph, warm_start=model)
    assert warm.converged_
    assert warm.rounds_ < model.rounds_
    assert (scores(warm)["class_0"] - scores(model)["class_0"]).abs().mean() < 0.02


@pytest.mark.parametrize("rounds", [1, 2])
def test_max_rounds_bounds_the_iterations(graph, rounds):
    with pytest.warns(sdcm.ConvergenceWarning, match="did not converge"):
        assert sdcm.LCGR(max_rounds=rounds).fit(graph).rounds_ == rounds


@pytest.mark.filterwarnings("ignore::sdcm_dask.ConvergenceWarning")
def test_the_papers_algorithm_runs_and_finds_no_classes(graph, model):
    paper = {"gamma": 0, "kappa": 0, "alpha": 0, "normalize": False, "lam": 1, "max_rounds": 20}
    table = scores(sdcm.LCGR(coupling=0, e_step="paper", cut_edges="ignore", restarts=0, **paper).fit(graph))
    assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    unseen = ~table["labeled"]
    assert (table["class_0"][unseen] - 0.5).abs().mean() < 0.1
    assert (scores(model)["class_0"][unseen] - 0.5).abs().mean() > 0.4


@pytest.mark.parametrize("independent", [False, True])
def test_an_emptied_class_is_reported(graph, independent):
    membership = np.repeat([[1.0], [0.0]], graph.n_nodes, axis=1)
    if not independent:
        graph = prepared(sdcm.datasets.planted_classes(1, nodes=900, groups=3, edges=20_000))
    fitted = solved(
        graph, independent=independent, start=as_fitted(graph, np.zeros((2, 4)), 0 * membership, membership)
    )
    assert [notice[:15] for notice in fitted.notices] == ["Class 1 emptied"]
    assert all(
        np.isfinite(values).all() for values in (fitted.coefficients, fitted.objective, *fitted.blocks[0])
    )


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning", "ignore:Class . emptied")
@pytest.mark.parametrize(
    ("edges", "blocks"),
    [
        pytest.param([(i, j) for i in range(30) for j in range(i)], 1, id="one community"),
        pytest.param([(0, i) for i in range(1, 30)], 2, id="star"),
        pytest.param([(i, i + 1) for i in range(0, 30, 2)], 2, id="pairs, some without labels"),
        pytest.param([(0, 1)], 1, id="lone nodes"),
    ],
)
@pytest.mark.parametrize("features", [["x"], []], ids=["one feature", "no features"])
def test_awkward_graphs_converge(edges, blocks, features):
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame(
        {"id": range(30), "label": [0, 1, 1, 0] * 5 + [None] * 10, "x": rng.standard_normal(30)}
    )
    graph = sdcm.prepare(
        nodes,
        pd.DataFrame(edges, columns=["a", "b"]),
        id="id",
        label="label",
        features=features,
        blocks=blocks,
    )
    model = sdcm.LCGR(3, restarts=0).fit(graph)
    table = scores(model)
    assert model.converged_
    assert table["probability"].between(0, 1).all()
    np.testing.assert_allclose(table.filter(like="class_").sum(axis=1), 1, atol=1e-5)


def test_k_means_weighs_its_points():
    points, weights = np.array([[0.0], [1], [10], [12]]), np.array([3.0, 1, 1, 1])
    assert sorted(
        choose_centres(points, weights, 2, np.random.default_rng(0), True).ravel()
    ) == pytest.approx([0.25, 11])
