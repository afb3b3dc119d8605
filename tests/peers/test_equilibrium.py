"""PeerEffects with one label for each node, against a dense solver, the oracle and planted truth."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import logit

import sdcm_dask as sdcm
from benchmarks.public_data import find
from tests.helpers import scores_of
from tests.peers.dense import OPTIONS, Dense, equilibrium, survey

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
NODES, EDGES = survey()
REPORTED = [0, 1, 2, 3, 4, 10]
CHOSEN = np.arange(500) < 60
VILLAGES = {
    "id": "hhid",
    "label": "took_loan",
    "features": ["leader", "room_no", "bed_no"],
    "fixed_effects": "village",
}


@pytest.fixture(scope="module")
def dense():
    return Dense(NODES, EDGES)


@pytest.fixture(scope="module")
def model():
    return sdcm.PeerEffects(contextual=True).fit(sdcm.prepare(NODES, EDGES, **OPTIONS, blocks=3))


@pytest.fixture(scope="module")
def villages():
    if (folder := find("indian_villages")) is None:
        pytest.skip("The public data is absent.")
    nodes, edges = (pd.read_csv(folder / f"{name}.csv") for name in ("nodes", "edges"))
    ends = [pd.Index(nodes["hhid"]).get_indexer(edges[end]) for end in ("src", "dst")]
    named = sparse.coo_array((np.ones(len(edges)), ends), (len(nodes), len(nodes)))
    ties = ((named + named.T) > 0).astype(float)
    oracle = json.loads((folder.parents[1] / "oracle_more.json").read_text())["peer_effects"]
    return (
        nodes.assign(degree=ties.sum(1)),
        edges,
        sparse.diags_array(1 / np.maximum(ties.sum(1), 1)) @ ties,
        oracle,
    )


def test_estimates_errors_and_scores_are_those_of_a_dense_solver(model, dense):
    table = model.coefficients_
    assert table["term"].tolist() == ["x", "kind=b", "peers:x", "peers:kind=b", "no_peers", "peers"]
    np.testing.assert_allclose(table["estimate"], dense.estimate[REPORTED], atol=2e-4)
    for kind, clustered in (("std_error", True), ("robust_std_error", False)):
        np.testing.assert_allclose(
            table[kind], np.sqrt(np.diag(dense.covariance(clustered)))[REPORTED], rtol=1e-3
        )
    np.testing.assert_allclose(scores_of(model)["probability"], dense.probability(dense.estimate), atol=1e-5)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.sampled_from([{"x": 6.5}, {"kind": "b", "x": 0}, 0, 1]),
    st.sets(st.integers(0, 499), min_size=1, max_size=80),
)
def test_what_if_is_the_equilibrium_solved_again(model, dense, change, ids):
    chosen, nodes, fixed = NODES["id"].isin(ids).to_numpy(), NODES.copy(), None
    if isinstance(change, dict):
        nodes.loc[chosen, list(change)], asked = list(change.values()), {"features": change}
    else:
        fixed, asked = np.where(chosen, change, np.nan), {"choice": change}
    rise = dense.probability(dense.estimate, nodes, fixed) - dense.probability(dense.estimate)
    found = model.what_if(sorted(ids), **asked, intervals=False)
    np.testing.assert_allclose(
        found["change"], [rise[chosen].sum(), rise[~chosen].sum(), rise.sum()], atol=2e-3
    )
    by_node = model.what_if(sorted(ids), **asked, by="node").compute().sort_values("id")
    np.testing.assert_allclose(by_node["change"], rise, atol=1e-4)


def test_the_intervals_of_a_what_if_are_those_of_the_delta_method(model, dense):
    def rise(theta):
        moved = dense.probability(theta, NODES.assign(x=NODES["x"].mask(CHOSEN, 6))) - dense.probability(
            theta
        )
        return np.array([moved[CHOSEN].sum(), moved[~CHOSEN].sum(), moved.sum()])

    found, slopes = model.what_if(range(60), features={"x": 6}), dense.slopes(rise)
    errors = np.sqrt(np.diag(slopes @ dense.covariance() @ slopes.T))
    np.testing.assert_allclose((found["upper"] - found["lower"]) / 3.92, errors, rtol=0.12)


def test_marginal_effects_and_the_multiplier_follow_from_moving_the_labelled_nodes(model, dense):
    def effects(theta):
        before, weights = dense.probability(theta), dense.weights / dense.weights.sum()
        total = (dense.probability(theta, NODES.assign(x=NODES["x"] + 1e-2 * weights)) - before).sum() / 1e-2
        own = dense.terms(NODES) @ theta[:-1]
        pushed = (equilibrium(own + 1e-2 * weights, theta[-1], dense.means) - before).sum() / 1e-2
        slope = weights @ (before * (1 - before))
        return np.array([slope * theta[0], total - slope * theta[0], total, pushed / slope])

    found = pd.concat(
        [
            model.effects_.query("term == 'x'").rename(columns={"effect": "estimate"}),
            model.multiplier_.to_frame().T,
        ]
    )
    np.testing.assert_allclose(found["estimate"], effects(dense.estimate), rtol=2e-3)
    slopes = dense.slopes(effects)
    np.testing.assert_allclose(
        found["std_error"], np.sqrt(np.diag(slopes @ dense.covariance() @ slopes.T)), rtol=0.12
    )


def test_a_target_s_first_order_total_is_near_its_exact_one(model):
    best = model.targets(3, features={"kind": "b"})
    exact = [model.what_if(one, features={"kind": "b"}, intervals=False)["change"][2] for one in best["id"]]
    np.testing.assert_allclose(best["total"], exact, rtol=0.1)
    assert best["total"].abs().is_monotonic_decreasing


def test_it_saves_loads_scores_explains_and_reports(model, dense, tmp_path):
    model.save(tmp_path / "model")
    loaded = sdcm.load_model(tmp_path / "model")
    assert (
        str(loaded.summary()) == str(model.summary()) and "hidden trait" in loaded.summary().facts["Assumes"]
    )
    assert loaded.summary().facts["School effects"] == "yes, for 5 groups"
    later = NODES.assign(x=NODES["x"][::-1].to_numpy())
    found = scores_of(loaded, later.drop(columns=["y", "town", "counts"]), EDGES)["probability"]
    np.testing.assert_allclose(found, dense.probability(dense.estimate, later), atol=1e-4)
    assert loaded.explain(7).parts["contribution"].sum() == pytest.approx(
        logit(scores_of(model)["probability"][7]), abs=1e-4
    )
    assert set(loaded.predict().compute()["y"]) == {0, 1}
    assert "Do nodes follow their peers?" in (tmp_path / "model/report.html").read_text()
    text = str(sdcm.regression_table(loaded))
    assert (
        all(line in text for line in ("School effects", "Observations", "peers:x")) and "school=" not in text
    )
    assert "x (indirect)" in str(sdcm.regression_table(loaded, scale="effects"))
    assert "School effects: yes" in sdcm.plots.coefficients(loaded).get_xlabel()
    assert loaded.placebo()["placebo"].tolist() == ["two steps away", "reversed ties"]


def test_hidden_labels_count_as_unknown_and_other_models_say_that_they_pool_directions():
    options = OPTIONS | {"fixed_effects": None}
    graph, blank = (
        sdcm.prepare(nodes, EDGES, **options) for nodes in (NODES, NODES.assign(y=NODES["y"].mask(CHOSEN)))
    )
    hiding = sdcm.PeerEffects(intervals=False).fit(graph, hide=range(60))
    pd.testing.assert_frame_equal(
        hiding.coefficients_, sdcm.PeerEffects(intervals=False).fit(blank).coefficients_, atol=1e-4
    )
    assert "Held out" in hiding.summary().facts and hiding.coefficients_["term"][0] == "intercept"
    assert sdcm.cross_validate(sdcm.PeerEffects(), graph, folds=2)["roc_auc"].min() > 0.75
    assert sdcm.LLGR().fit(graph).summary().facts["Directions"].startswith("pooled")


def test_a_cluster_gives_the_same_answers(model, client):
    graph = sdcm.prepare(NODES, EDGES, **OPTIONS, blocks=2)
    found = sdcm.PeerEffects(contextual=True, intervals=False, tol=1e-3).fit(graph)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(found.coefficients_[columns], model.coefficients_[columns], atol=0.02)
    assert found.what_if(range(60), choice=1, intervals=False)["change"][1] > 0


def test_a_hidden_trait_shows_in_the_residuals_and_a_strong_term_is_doubted():
    data = sdcm.datasets.peer_choices(10, peers=0)
    plain = sdcm.PeerEffects(intervals=False).fit(sdcm.prepare(data.nodes, data.edges, **data.options))
    assert (
        "no more alike" in plain.summary().facts["Residuals"]
        and "cannot tell" in plain.summary().facts["Peers"]
    )
    sharing = data.nodes.copy()
    sharing.loc[data.edges[::12].to_numpy().ravel(), "took_loan"] = 1
    shared = sdcm.PeerEffects(intervals=False).fit(sdcm.prepare(sharing, data.edges, **data.options))
    assert "as a hidden trait would" in shared.summary().facts["Residuals"]
    ties = sparse.coo_array((np.ones(len(data.edges)), data.edges.to_numpy().T), (2000, 2000)).tocsr() / 2
    probability = equilibrium(-3 * data.nodes["wealth"].to_numpy() - 3, 6, ties)
    strong = data.nodes.assign(took_loan=np.random.default_rng(0).random(2000) < probability)
    with pytest.warns(sdcm.InputWarning, match="there may be several equilibria"):
        sdcm.PeerEffects(intervals=False).fit(sdcm.prepare(strong, data.edges, **data.options, directed=True))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({}, "Say what changes"),
        ({"features": {"x": 1}, "choice": 1}, "Say what changes"),
        ({"features": {"school": 1}}, "has no feature 'school'. Change one of 'x'"),
        ({"features": {"kind": "c"}}, "has no level 'c'"),
        ({"features": {"x": "many"}}, "is a number, and cannot be 'many'"),
        ({"choice": "perhaps"}, "Give 0"),
        ({"choice": 1, "start": 2}, "has no periods"),
    ],
)
def test_a_change_that_makes_no_sense_is_refused(model, asked, message):
    with pytest.raises(sdcm.InputError, match=message):
        model.what_if([1], **asked)


def test_graphs_that_cannot_show_peer_effects_are_refused():
    ring = pd.DataFrame({"src": range(500), "dst": np.roll(range(500), 1)})
    for tables, options, message in [
        ((NODES, ring), {"features": []}, "cannot be told from the other terms"),
        ((NODES,), {"features": ["x"], "link_columns": ["town"]}, "needs edges between the nodes"),
        ((NODES, ring), {"features": ["x"], "neighbor_hops": 1}, "contextual"),
    ]:
        with pytest.raises(sdcm.InputError, match=message):
            sdcm.PeerEffects().fit(sdcm.prepare(*tables, id="id", label="y", **options))


@pytest.mark.parametrize("blocks", [1, 8])
def test_the_villages_meet_the_oracle(villages, blocks):
    nodes, edges, _, oracle = villages
    graph = sdcm.prepare(nodes, edges, **VILLAGES, cluster="village", blocks=blocks)
    with pytest.warns(sdcm.InputWarning, match="weakly identified"):
        model = sdcm.PeerEffects(intervals=False).fit(graph)
    table = model.coefficients_.set_index("term")
    assert table["estimate"].to_dict() == pytest.approx(oracle["coef"], abs=1e-3)
    assert table["robust_std_error"].to_dict() == pytest.approx(oracle["se_robust"], rel=0.01)
    assert table["std_error"].to_dict() == pytest.approx(oracle["se_clustered"], rel=0.01)
    ids = nodes.query("leader == 0 and degree >= 20")["hhid"]
    for name, change in {"leader=1": {"features": {"leader": 1}}, "choice=1": {"choice": 1}}.items():
        found = model.what_if(ids, **change, intervals=False).set_index("effect")["change"]
        assert found[:2].to_dict() == pytest.approx(oracle["what_if"][name], abs=0.1)
        best, busiest = (
            model.what_if(chosen, **change, intervals=False)["change"][2]
            for chosen in (model.targets(20, **change)["hhid"], nodes.nlargest(20, "degree")["hhid"])
        )
        assert best > busiest


@pytest.mark.validate
@pytest.mark.parametrize("beta", [0, 2])
def test_intervals_cover_on_the_villages_network(villages, beta):
    nodes, edges, means, _ = villages
    rng, covered = np.random.default_rng(beta), []
    x, village = rng.normal(size=len(nodes)), pd.factorize(nodes["village"])[0]
    rest, chosen = (
        rng.normal(-1.8, 0.4, 43)[village] + 0.7 * x,
        nodes.eval("leader == 0 and degree >= 20").to_numpy(),
    )
    before, after = (
        equilibrium(rest + 0.5 * leader, beta, means)
        for leader in (nodes["leader"].to_numpy(), nodes["leader"].to_numpy() | chosen)
    )
    for _ in range(200):
        drawn = nodes.assign(x=x, took_loan=rng.random(len(nodes)) < before)
        graph = sdcm.prepare(drawn, edges, **VILLAGES | {"features": ["leader", "x"]})
        model = sdcm.PeerEffects(intervals=False).fit(graph)
        found = (
            model.coefficients_.iloc[-1],
            model.what_if(nodes["hhid"][chosen], features={"leader": 1}).iloc[1],
        )
        truths = beta, (after - before)[~chosen].sum()
        covered.append(
            [row["lower"] <= truth <= row["upper"] for row, truth in zip(found, truths, strict=True)]
        )
    print("covered:", shares := np.mean(covered, axis=0))
    assert ((shares >= 0.9) & (shares <= 0.98)).all()
