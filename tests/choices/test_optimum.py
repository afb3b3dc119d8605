"""Fits to choices, against SciPy on the plain objective, against yes/no LLGR, and against the oracle."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdcm_dask as sdcm
from benchmarks import choice_accuracy
from tests.choices.helpers import dense_optimum, probabilities, standardised, travel_optimum
from tests.helpers import adjacency, offset_penalty, scores_of, small_tables

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([1, 3]), st.sampled_from([1, 30]))
def test_ragged_sets_counts_and_blanks_reach_the_optimum(seed, blocks, most):
    data, rng = sdcm.datasets.travel_choices(60, 2, seed), np.random.default_rng(seed)
    chosen = data.choices["chosen"] + rng.integers(most, size=len(data.choices))
    choices = data.choices.assign(chosen=chosen.mask(data.choices["person"] % 4 == 0))
    model = sdcm.LLGR().fit(
        sdcm.prepare(data.nodes, data.edges, choices=choices, blocks=blocks, **data.options)
    )
    value, expected = travel_optimum(data, choices)
    assert model.converged_
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(probabilities(model), expected, atol=2e-3)


def test_the_reference_and_the_order_of_rows_change_no_probability(travel, llgr):
    rows = travel.choices.sample(frac=1, random_state=0)
    other = sdcm.LLGR().fit(
        sdcm.prepare(travel.nodes[::-1], travel.edges, choices=rows, reference="car", **travel.options)
    )
    pd.testing.assert_series_equal(probabilities(other), probabilities(llgr), atol=1e-9)
    first, second = (
        model.coefficients_.set_index(["term", "alternative"])["estimate"] for model in (llgr, other)
    )
    assert second["income", "bus"] == pytest.approx(first["income", "bus"] - first["income", "car"])


def test_two_alternatives_give_the_yes_or_no_model():
    nodes, links = small_tables()
    nodes, options = (
        nodes.assign(w=1 + nodes["id"] % 3),
        {"id": "id", "label": "y", "weight": "w", "sample_weight": "w"},
    )
    plain, two = (
        sdcm.LLGR().fit(sdcm.prepare(nodes, links, **options, **more))
        for more in ({}, {"alternatives": "all"})
    )
    assert two.objective_ == pytest.approx(plain.objective_, rel=1e-6)
    np.testing.assert_allclose(two.coefficients_["estimate"], plain.coefficients_["estimate"], atol=1e-4)
    np.testing.assert_allclose(scores_of(two)["probability_1"], scores_of(plain)["probability"], atol=1e-4)


@pytest.mark.parametrize("blocks", [1, 2])
def test_periods_with_features_that_change(blocks):
    (nodes, links), rng = small_tables(60, 200), np.random.default_rng(0)
    waves = pd.concat([nodes.assign(wave=k, b=rng.normal(size=60)) for k in (1995, 1997)]).sort_values(
        ["id", "wave"]
    )
    waves["y"] = (rng.logistic(size=120) < waves["b"]).astype(float).where(rng.random(120) < 0.9)
    model = sdcm.LLGR().fit(sdcm.prepare(waves, links, id="id", label="y", period="wave", blocks=blocks))
    features = np.column_stack([np.ones(120), *(standardised(waves[name]) for name in "ab")])
    counts, penalty = (
        np.column_stack([waves["y"] == 0, waves["y"] == 1]),
        offset_penalty(adjacency(nodes, links)),
    )
    value, expected = dense_optimum(
        waves["id"].to_numpy(), features, np.empty((0, 120, 2)), 1.0 * counts, True, penalty
    )
    assert model.objective_ == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(probabilities(model, keys=["id", "wave"]), expected[:, 1], atol=1e-3)
    later = probabilities(model, waves[waves["wave"] == 1997].drop(columns="y"), links, keys=["id", "wave"])
    np.testing.assert_allclose(later, expected[1::2, 1], atol=1e-3)


def test_more_alternatives_than_lanes_and_shared_values():
    nodes, rng = small_tables(60, 200)[0], np.random.default_rng(0)
    nodes["y"], homes = rng.integers(11, size=60), nodes[["id"]].assign(home=nodes["id"] // 4)
    graphs = (
        sdcm.prepare(nodes, links={"home": homes}, id="id", label="y", alternatives="all", blocks=n)
        for n in (1, 2)
    )
    one, two = (sdcm.LLGR().fit(graph) for graph in graphs)
    stars = pd.DataFrame({"src": homes["id"], "dst": 60 + homes["home"]})
    penalty = offset_penalty(adjacency(pd.DataFrame({"id": range(75)}), stars))
    features = np.column_stack([np.ones(60), *(standardised(nodes[name]) for name in "ab")])
    counts = pd.get_dummies(nodes["y"]).to_numpy(float)
    value, _ = dense_optimum(np.arange(60), features, np.empty((0, *counts.shape)), counts, True, penalty)
    assert [one.objective_, two.objective_] == pytest.approx([value] * 2, rel=1e-6)


@pytest.mark.validate
def test_a_cluster_gives_the_same_fit_and_errors(travel, request):
    def fit():
        graph = sdcm.prepare(
            travel.nodes, travel.edges, choices=travel.choices, blocks=2, cluster="income", **travel.options
        )
        return sdcm.Logit(intervals=True).fit(graph).coefficients_, probabilities(
            sdcm.LLGR(tol=1e-2).fit(graph)
        )

    here = fit()
    request.getfixturevalue("client")
    there = fit()
    pd.testing.assert_frame_equal(here[0], there[0], rtol=1e-6)
    pd.testing.assert_series_equal(here[1], there[1], rtol=1e-6)


@pytest.fixture(scope="module")
def oracle():
    folder = Path(os.environ.get("SDCM_DATA", "../shared/data")).resolve()
    if not (path := folder.parent / "oracle_choice.json").exists():
        pytest.skip(f"{path} is absent")
    return json.loads(path.read_text()), folder


LONG = {"id": "person", "situation": "situation", "alternative": "alt", "chosen": "chosen"}
READING = {
    "swissmetro": LONG | {"available": "available", "reference": "swissmetro"},
    "electricity": LONG | {"constants": False},
    "mode_canada": LONG | {"id": "situation", "situation": None, "features": ["income"], "reference": "car"},
}


@pytest.mark.parametrize("name", READING)
def test_logit_matches_the_oracle(oracle, name):
    expected, table = oracle[0][name], oracle[1] / name / "choices.csv"
    graph = sdcm.prepare(choices=table, attributes=expected["spec"]["generic"], **READING[name])
    model = sdcm.Logit(alpha=0, intervals=True).fit(graph)
    assert sdcm.regression_table(model).statistics["log_likelihood"].item() == pytest.approx(
        expected["loglik"], abs=1e-3
    )
    found = model.coefficients_
    found.index = (
        found["term"].replace("intercept", "asc") + "_" + found["alternative"].fillna("")
    ).str.rstrip("_")
    columns = {
        "coef": "estimate",
        "se": "classical_std_error",
        "se_robust": "robust_std_error",
        "se_clustered": "clustered_std_error",
    }
    for key in columns.keys() & expected.keys():
        assert found[columns[key]].to_dict() == pytest.approx(expected[key], rel=1e-3)


@pytest.mark.parametrize("blocks", [1, pytest.param(8, marks=pytest.mark.validate)])
def test_objectives_with_offsets_match_the_oracle(oracle, blocks):
    (_, lastfm, swissmetro), folder = oracle[0]["with_offsets"].values(), oracle[1]
    tables = (folder / "lastfm_asia" / f"{name}.csv" for name in ("nodes", "edges"))
    graph = sdcm.prepare(*tables, id="id", label="country", alternatives="all", blocks=blocks)
    assert sdcm.LLGR().fit(graph).objective_ == pytest.approx(lastfm, rel=1e-6)
    assert choice_accuracy.held_out(graph, "LLGR()", 0)["accuracy"] >= 0.855
    graph = sdcm.prepare(
        choices=folder / "swissmetro/choices.csv",
        attributes=["time", "cost"],
        blocks=blocks,
        **READING["swissmetro"],
    )
    assert sdcm.LLGR(alpha=0).fit(graph).objective_ == pytest.approx(swissmetro, rel=1e-6)


def test_latent_classes_find_the_better_optimum_on_electricity(oracle):
    choices = pd.read_csv(oracle[1] / "electricity/choices.csv").query("situation <= 750")
    model = sdcm.LatentClassLogit(alpha=0).fit(sdcm.prepare(choices=choices, **READING["electricity"]))
    [expected] = oracle[0]["latent_classes"].values()
    assert sdcm.regression_table(model).statistics["log_likelihood"].item() == pytest.approx(
        expected["loglik"], abs=2e-3
    )


@pytest.mark.validate
def test_the_election(oracle):
    graph = choice_accuracy.prepare(oracle[1] / "us_election_2016")
    logit, auto = (
        choice_accuracy.held_out(graph, name, 0)["log_loss"] for name in ("Logit()", 'LLGR(lam="auto")')
    )
    assert auto <= logit - 0.012
