"""Nested and mixed logit against published values, their likelihoods written out plainly, and planted truth."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import sdcm_dask as sdcm
from sdcm_dask.choice_models.maximum import jacobian
from sdcm_dask.choice_models.result import block_nodes, structure_of, with_nodes
from tests.helpers import sdcm_here

DATA = Path(os.environ.get("SDCM_DATA", "../shared/data"))
LONG = {"id": "person", "situation": "situation", "alternative": "alt", "chosen": "chosen"}
TRAVEL = sdcm.datasets.travel_choices(200, 4)
NESTS, RANDOM = {"transit": ["bus", "train"]}, {"minutes": "normal", "cost": "-lognormal"}
pytestmark = pytest.mark.filterwarnings("ignore:The parameter of the nest")


@cache
def travel(blocks=1):
    return sdcm.prepare(TRAVEL.nodes, TRAVEL.edges, choices=TRAVEL.choices, **TRAVEL.options, blocks=blocks)


def published(name, folder, **options):
    if not (DATA.parent / "oracle_more.json").exists():
        pytest.skip("The public data are absent. Set SDCM_DATA to their folder.")
    graph = sdcm.prepare(choices=DATA / folder / "choices.csv", **LONG, **options)
    return json.loads((DATA.parent / "oracle_more.json").read_text())[name], graph


def swissmetro(name):
    return published(
        name, "swissmetro", available="available", attributes=["time", "cost"], reference="swissmetro"
    )


def estimates(model):
    table = model.coefficients_
    return table.set_index(
        table["term"].where(table["alternative"].isna(), "asc_" + table["alternative"].astype(str))
    )


def probabilities(model, *tables, **options):
    scores = model.predict_proba(*tables, **options).compute()
    return scores.set_index(list(scores.columns[:3])).sort_index()["probability"]


def test_swissmetro_s_nested_logit():
    oracle, graph = swissmetro("swissmetro_nested")
    model = sdcm.NestedLogit({"existing": ["train", "car"]}).fit(graph)
    found = estimates(model)["estimate"]
    assert model.objective_ == pytest.approx(-oracle["loglik"], abs=0.01)
    assert found[list(oracle["coef"])].to_dict() == pytest.approx(oracle["coef"], rel=0.005)
    assert 1 / found["lambda.existing"] == pytest.approx(oracle["mu"], rel=0.005)
    assert "likelihood ratio 188.70 for 1 more parameter, p < 0.001" in model.summary().facts["Against Logit"]


def test_swissmetro_s_mixed_logit():
    oracle, graph = swissmetro("swissmetro_mixed")
    model = sdcm.MixedLogit({"time": "normal"}, panel=False, draws=300).fit(graph)
    found = estimates(model)["estimate"]
    assert oracle["loglik"][0] - 0.5 < -model.objective_ < oracle["loglik"][1] + 0.5
    published_values = pd.Series(oracle["coef"] | {"sd.time": oracle["sd"]["time"]})
    assert found[published_values.index].to_dict() == pytest.approx(published_values.to_dict(), abs=0.03)
    # The published estimates come from a quadrature. By an exact integral, ours fit at least as well.
    assert exact_swissmetro(found) >= exact_swissmetro(published_values)


def exact_swissmetro(values):
    """The log-likelihood with a normal coefficient of time, on a fine grid."""
    table = pd.read_csv(DATA / "swissmetro/choices.csv").pivot(index=["person", "situation"], columns="alt")
    constants = np.array([values.get(f"asc_{name}", 0) for name in table["time"].columns])
    fixed = np.where(table["available"] > 0, constants + values["cost"] * table["cost"], -np.inf)
    grid, time, chosen = np.linspace(-6, 6, 241), table["time"].to_numpy(), table["chosen"].to_numpy() > 0
    each = [softmax(fixed + (values["time"] + values["sd.time"] * z) * time, axis=1)[chosen] for z in grid]
    return np.log(np.average(each, axis=0, weights=np.exp(-(grid**2) / 2))).sum()


def test_electricity_s_mixed_logit():
    oracle, graph = published("electricity_mixed", "electricity", constants=False)
    model = sdcm.MixedLogit(dict.fromkeys(oracle["coef"], "normal"), draws=600).fit(graph)
    table = estimates(model)
    assert -model.objective_ == pytest.approx(oracle["loglik"], abs=8)
    wanted = pd.Series(oracle["coef"] | {f"sd.{name}": value for name, value in oracle["sd"].items()})
    assert ((table["estimate"] - wanted).abs() < 2 * table["std_error"]).all()
    with pytest.warns(sdcm.InputWarning, match="draws are too few.*Raise --draws"):
        sdcm.MixedLogit(model.random, draws=20).fit(graph)


@pytest.mark.validate
def test_ten_seeds_of_two_classes_reach_one_optimum():
    _, graph = published("electricity_mixed", "electricity", constants=False)
    fits = [sdcm.LatentClassLogit(2, alpha=0, seed=seed).fit(graph) for seed in range(10)]
    assert np.ptp([fit._result.manifest.likelihood.value for fit in fits]) < 0.01
    assert all(fit.converged_ for fit in fits)


MODELS = {
    "nested": lambda **more: sdcm.NestedLogit(NESTS, **more),
    "mixed": lambda **more: sdcm.MixedLogit(RANDOM, draws=100, **more),
}
VARIANTS = [
    sdcm.NestedLogit(NESTS | {"own": ["bike", "car"]}),
    sdcm.MixedLogit(RANDOM, draws=16, correlated=True),
    sdcm.MixedLogit({"minutes": "triangular", "cost": "uniform"}, draws=16, panel=False),
    sdcm.MixedLogit(RANDOM, draws=16, price="cost"),
    sdcm.MixedLogit({"minutes": "-lognormal"}, draws=16, price="cost"),
]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.sampled_from(VARIANTS), st.integers(0, 1000))
def test_the_gradient_is_that_of_the_loss_and_the_loss_that_of_the_probabilities(model, seed):
    store, random = travel()._store, np.random.default_rng(seed)
    structure = structure_of(model._spec_for(travel()), store.recipe)
    problem = with_nodes(store.recipe.outcome.load_rows(store, 0, None), block_nodes(0, None, store))
    point = random.normal(0, 0.5, structure.utilities.size + structure.own)
    counted = problem.part(slice(40))
    counts = random.poisson(1, (40, 4)) * counted.loss.available + counted.loss.counts
    counted = counted._replace(loss=counted.loss._replace(counts=counts.astype(np.float32)))
    for piece in (problem.part(slice(40)), counted):
        slopes = jacobian(lambda at, piece=piece: np.array([structure.loss(piece, at)[0]]), point)[0]
        np.testing.assert_allclose(structure.loss(piece, point)[1].sum(0), slopes, rtol=1e-5, atol=1e-5)
    firsts = problem.part(slice(0, None, 4))
    chosen = (structure.respond(firsts, point, None)[0] * firsts.loss.counts).sum(1)
    assert structure.loss(firsts, point)[0] == pytest.approx(-np.log(chosen).sum())


def test_a_panel_s_likelihood_and_posterior_are_those_of_quadrature():
    graph = sdcm.prepare(choices=TRAVEL.choices, **TRAVEL.options, constants=False)
    model = sdcm.MixedLogit({"cost": "normal"}, draws=2000).fit(graph)
    size, rows = estimates(model)["estimate"], TRAVEL.choices
    points, masses = np.polynomial.hermite_e.hermegauss(60)
    costs = size["cost"] + size["sd.cost"] * points
    odds = pd.DataFrame(
        np.exp(size["minutes"] * rows[["minutes"]].to_numpy() + np.outer(rows["cost"], costs)), rows.index
    )
    shares = odds / odds.groupby([rows["person"], rows["trip"]]).transform("sum")
    joint = shares[rows["chosen"] == 1].groupby(rows["person"]).prod() * masses / masses.sum()
    assert model.objective_ == pytest.approx(-np.log(joint.sum(axis=1)).sum(), abs=0.02)
    posterior = model.chooser_coefficients().compute().set_index("person").sort_index()["cost"]
    np.testing.assert_allclose(posterior, joint @ costs / joint.sum(axis=1), atol=3e-3)


def test_without_variance_or_with_nest_parameters_of_one_each_is_logit():
    logit = sdcm.Logit(alpha=0.5, intervals=True).fit(travel())
    for model in (
        sdcm.NestedLogit(NESTS, nest_parameters={"transit": 1}, alpha=0.5),
        sdcm.MixedLogit({}, alpha=0.5),
    ):
        assert model.fit(travel()).objective_ == pytest.approx(logit.objective_, rel=1e-9)
        pd.testing.assert_frame_equal(model.coefficients_, logit.coefficients_, atol=1e-3)
        pd.testing.assert_frame_equal(model.elasticities(), logit.elasticities(), atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_blocks_and_row_order_change_nothing_and_a_saved_model_scores_the_same(name, tmp_path):
    model, shuffled = MODELS[name](network=True).fit(travel()), TRAVEL.choices.sample(frac=1, random_state=0)
    other = MODELS[name](network=True).fit(
        sdcm.prepare(TRAVEL.nodes[::-1], TRAVEL.edges, choices=shuffled, **TRAVEL.options, blocks=3)
    )
    pd.testing.assert_frame_equal(other.coefficients_, model.coefficients_, atol=0.01)
    model.save(tmp_path / "model")
    loaded = sdcm.load_model(tmp_path / "model")
    again = probabilities(
        loaded, TRAVEL.nodes, TRAVEL.edges, choices=shuffled.drop(columns="chosen"), blocks=2
    )
    np.testing.assert_allclose(again, probabilities(model), atol=1e-6)
    assert str(loaded.summary()) == str(model.summary())


@pytest.mark.parametrize("name", MODELS)
def test_the_network_predicts_hidden_choosers_better(name):
    hidden = TRAVEL.nodes["person"][::3]
    alone, linked = (
        MODELS[name](network=one).fit(travel(), hide=hidden)._result.manifest for one in (False, True)
    )
    assert linked.held_out["log_loss"] < alone.held_out["log_loss"] - 0.05
    assert linked.network_test.rejects


@pytest.mark.validate
@pytest.mark.parametrize("name", MODELS)
def test_on_a_shuffled_graph_the_network_is_seldom_significant(name):
    significant = []
    for seed in range(100):
        data = sdcm.datasets.travel_choices(300, seed=seed)
        order = np.random.default_rng(seed).permutation(300)
        graph = sdcm.prepare(
            data.nodes, data.edges.map(order.__getitem__), choices=data.choices, **data.options
        )
        significant.append(estimates(MODELS[name](network=True).fit(graph)).loc["network", "p_value"] < 0.05)
    print(name, np.mean(significant))
    assert np.mean(significant) <= 0.1


def test_correlated_tastes_and_willingness_to_pay_are_recovered():
    random, shape = np.random.default_rng(0), (700, 8, 3)
    person, situation, alt = np.indices(shape)
    cost, speed, comfort = random.normal(size=(3, *shape)) * np.array([2, 5, 1])[:, None, None, None]
    worth = random.multivariate_normal([0.4, 1.5], [[0.04, 0.12], [0.12, 1]], shape[0])[person]
    scale = random.lognormal(-0.5, 0.4, shape[0])[person]
    utility = scale * (worth[..., 0] * speed + worth[..., 1] * comfort - cost) + random.gumbel(size=shape)
    columns = {
        "person": person,
        "situation": situation,
        "alt": alt,
        "cost": cost,
        "speed": speed,
        "comfort": comfort,
    }
    table = pd.DataFrame({name: one.ravel() for name, one in columns.items()})
    graph = sdcm.prepare(choices=table.assign(chosen=(utility.argmax(2)[..., None] == alt).ravel()), **LONG)
    kinds = {"cost": "-lognormal", "speed": "normal", "comfort": "normal"}
    model = sdcm.MixedLogit(kinds, price="cost", correlated=True, draws=200).fit(graph)
    planted = {"speed": 0.4, "comfort": 1.5, "sd.speed": 0.2, "sd.comfort": 1, "cor.speed.comfort": 0.6}
    planted = pd.Series(planted | {"log_mean.cost": -0.5, "log_sd.cost": 0.4, "cor.cost.speed": 0})
    found = estimates(model).loc[planted.index]
    assert ((found["estimate"] - planted).abs() < 3 * found["std_error"]).all()
    paid = model.ratios("cost").set_index("term")
    np.testing.assert_allclose(
        paid[["willingness_to_pay", "std_error"]], found[["estimate", "std_error"]][:2]
    )
    surplus = model.consumer_surplus("comfort", money="cost", plus=1).iloc[0]
    assert surplus[["change", "std_error"]].tolist() == pytest.approx(
        found.loc["comfort", ["estimate", "std_error"]].tolist(), rel=0.02
    )


def test_intervals_of_shares_and_surplus_are_those_of_the_delta_method():
    graph = sdcm.prepare(choices=TRAVEL.choices, **TRAVEL.options, constants=False)
    model, rows = sdcm.Logit(alpha=0, intervals=True).fit(graph), TRAVEL.choices
    dearer = rows["cost"] * np.where(rows["mode"] == "car", 1.2, 1)

    def answers(sizes):
        sums, shares = [], []
        for cost in (rows["cost"], dearer):
            odds = np.exp(sizes[0] * rows["minutes"] + sizes[1] * cost)
            total = odds.groupby([rows["person"], rows["trip"]])
            sums.append(np.log(total.sum()).mean())
            shares.append((odds / total.transform("sum"))[rows["mode"] == "car"].mean())
        return np.array([shares[1] - shares[0], (sums[1] - sums[0]) / -sizes[1]])

    sizes = model.coefficients_["estimate"].to_numpy()
    slopes, covariance = (
        jacobian(answers, sizes),
        model._result.manifest.choices.errors.attribute_covariance[0],
    )
    car = model.predict_shares("cost", alternative="car", times=1.2).set_index("alternative").loc["car"]
    surplus = model.consumer_surplus("cost", money="cost", alternative="car", times=1.2).iloc[0]
    np.testing.assert_allclose([car["change"], surplus["change"]], answers(sizes), rtol=1e-4)
    errors = [(car["change_upper"] - car["change"]) / 1.96, surplus["std_error"]]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rtol=0.01)


def test_classes_follow_traits(tmp_path):
    random, shape = np.random.default_rng(1), (600, 6, 3)
    person, situation, alt = np.indices(shape)
    nodes = pd.DataFrame({"person": np.arange(shape[0]), "age": random.normal(40, 10, shape[0])})
    thrifty = random.logistic(size=shape[0]) < 0.15 * (nodes["age"].to_numpy() - 40) - 1
    cost, speed = random.normal(size=(2, *shape))
    utility = np.where(thrifty[person], -3 * cost, speed - 0.3 * cost) + random.gumbel(size=shape)
    columns = {"person": person, "situation": situation, "alt": alt, "cost": cost, "speed": speed}
    table = pd.DataFrame({name: one.ravel() for name, one in columns.items()})
    graph = sdcm.prepare(
        nodes, choices=table.assign(chosen=(utility.argmax(2)[..., None] == alt).ravel()), **LONG, blocks=2
    )
    model = sdcm.LatentClassLogit(membership=["age"], intervals=True).fit(graph)
    age = model.membership_.set_index("term").loc["age"]
    assert age["lower"] < 0.15 < age["upper"] and age["z"] > 5
    assert "age" not in set(model.coefficients_["term"])
    assert model.summary().facts["Starts"][1:] == " of 5 reached the best optimum"
    assert (model.elasticities()["std_error"] > 0).all()
    model.save(tmp_path / "model")
    old = pd.DataFrame({"person": [1000], "age": [90]})
    found = probabilities(sdcm.load_model(tmp_path / "model"), old, choices=table[:3].assign(person=1000))
    sizes = model.coefficients_.query("`class` == 1")["estimate"].to_numpy()
    np.testing.assert_allclose(
        found, softmax(table[["cost", "speed"]][:3] @ sizes[:2] + [0, *sizes[2:]]), atol=0.01
    )


@pytest.mark.validate
def test_with_offsets_the_intervals_of_the_constants_cover():
    covered = []
    for seed in range(100):
        data = sdcm.datasets.travel_choices(600, seed=seed)
        graph = sdcm.prepare(data.nodes, data.edges, choices=data.choices, **data.options)
        table = (
            sdcm.LLGR(intervals=True)
            .fit(graph)
            .coefficients_.merge(data.coefficients)
            .query("term == 'intercept'")
        )
        covered.append(table["value"].between(table["lower"], table["upper"]).to_numpy())
    print(np.mean(covered, axis=0))
    assert np.mean(covered, axis=0).min() >= 0.9


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sdcm.NestedLogit({"all": ["bike", "bus", "car", "train"]}), "not identified.*a nest that holds all"),
        (sdcm.NestedLogit({"one": ["bus"]}), "under two alternatives"),
        (sdcm.NestedLogit(NESTS, nest_parameters={"transit": 1.5}), "outside the range from 0 to 1"),
        (sdcm.MixedLogit({"cost": "lognormal"}, draws=20, intervals=False), "Use '-lognormal'"),
    ],
)
@pytest.mark.filterwarnings("ignore::sdcm_dask.ConvergenceWarning")
def test_warnings(model, message):
    with pytest.warns(sdcm.InputWarning, match=message):
        assert model.fit(travel()).summary().notes


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sdcm.NestedLogit(), "needs --nests"),
        (sdcm.NestedLogit({"a": ["bus", "tram"]}), "'tram'. Name one of the alternatives"),
        (sdcm.NestedLogit({"a": ["bus", "car"], "b": ["car", "bike"]}), "in two nests"),
        (sdcm.MixedLogit({"price": "normal"}), "Name one of these attributes"),
        (sdcm.MixedLogit({"cost": "gamma"}), "triangular"),
        (sdcm.MixedLogit({"cost": "normal"}, correlated=True), "needs two normal"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(sdcm.InputError, match=message):
        model.fit(travel())


def test_the_commands(tmp_path):
    TRAVEL.choices.to_csv(tmp_path / "trips.csv", index=False)
    read = [
        "--choices",
        tmp_path / "trips.csv",
        *(f"--{name}={value}" for name, value in TRAVEL.options.items()),
    ]
    nested, mixed = ["--nests", "transit=bus+train"], ["--random", "cost=-lognormal", "--draws", 50]
    assert (
        "Nest transit"
        in sdcm_here("fit", *read, "--model", "nested", *nested, "--out", tmp_path / "n").output
    )
    assert "sd.cost" in sdcm_here("fit", *read, "--model", "mixed", *mixed, "--out", tmp_path / "m").output
    assert "lambda.transit" in sdcm_here("table", tmp_path / "n", tmp_path / "m").output
    run = sdcm_here("compare", *read, "--model", "nested", "--model", "mixed", *nested, *mixed, "--folds", 2)
    assert run.exit_code == 0 and "MixedLogit" in run.output
