"""From tables to scores, explanations, tables and reports, for each outcome and for a label with several classes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import sdcm_dask as sdcm
from tests.helpers import scores_of, sdcm_here
from tests.measured.planted import LABELS, LINKS, NODES, graph_of, planted, prepare

HIDDEN = NODES["id"][::5]
CLASSES = NODES.assign(colour=NODES["grade"].map({0: "red", 1: "green", 2: "green", 3: "blue"}))


@cache
def fitted(outcome, name):
    model = sdcm.Boosted() if name == "boosted" else sdcm.LLGR(lam="auto", intervals=True)
    return model.fit(graph_of(outcome), hide=HIDDEN)


EACH = pytest.mark.parametrize(
    ("outcome", "name"), [(one, name) for one in LABELS for name in ("llgr", "boosted")]
)


@EACH
def test_the_network_is_found_and_predicts_better(outcome, name):
    fit = fitted(outcome, name)._result.manifest
    assert fit.network_test.rejects
    assert fit.cross_fit.model["log_loss"] < fit.cross_fit.logit["log_loss"]
    scores = scores_of(fitted(outcome, name))
    assert (scores["lower"] <= scores["prediction"]).all() and (scores["prediction"] <= scores["upper"]).all()
    unseen = scores[~scores["labeled"]]
    np.testing.assert_array_equal(unseen["held_out_prediction"], unseen["prediction"])


@EACH
def test_the_same_tables_score_the_same_and_new_nodes_follow_their_neighbours(outcome, name):
    model, unlabeled = fitted(outcome, name), NODES.drop(columns=LABELS[outcome]["label"])
    pd.testing.assert_frame_equal(scores_of(model, unlabeled, LINKS, blocks=2), scores_of(model), atol=1e-4)
    offsets = scores_of(model)["offset"]
    friends = {1000: offsets.nlargest(5).index, 1001: offsets.nsmallest(5).index}
    nodes = pd.concat([unlabeled, *(unlabeled[:1].assign(id=new) for new in friends)])
    links = pd.concat([LINKS, *(pd.DataFrame({"src": new, "dst": ids}) for new, ids in friends.items())])
    new = scores_of(model, nodes, links).loc[list(friends)]
    assert new["offset"].iloc[0] > 0 > new["offset"].iloc[1]
    assert new["prediction"].iloc[0] > new["prediction"].iloc[1]


@EACH
def test_an_explanation_adds_up_to_the_score(outcome, name):
    why = fitted(outcome, name).explain([3, 5])
    total = why.parts["contribution"].groupby(level=0).sum()
    if outcome == "ordinal":
        np.testing.assert_allclose(expit(-total), why.scores["probability_0"], rtol=1e-4)
    else:
        predicted = total if outcome == "continuous" else np.exp(total) * why.scores["exposure"]
        np.testing.assert_allclose(predicted, why.scores["prediction"], rtol=1e-4)


@pytest.mark.parametrize(
    ("outcome", "name"), [("continuous", "llgr"), ("count", "boosted"), ("ordinal", "llgr")]
)
def test_it_is_saved_with_a_report_in_its_own_words(outcome, name, tmp_path):
    (model := fitted(outcome, name)).save(tmp_path / "model")
    loaded, page = sdcm.load_model(tmp_path / "model"), (tmp_path / "model/report.html").read_text()
    pd.testing.assert_frame_equal(scores_of(loaded, NODES, LINKS), scores_of(model), atol=1e-4)
    assert str(loaded.summary()) == str(model.summary())
    assert "Each label less its prediction" in page
    assert ("odds" in page) == (outcome == "ordinal")
    assert list(loaded.predict().columns) == ["id", LABELS[outcome]["label"]]


def test_boosted_takes_a_label_with_several_classes(tmp_path):
    graph = sdcm.prepare(
        CLASSES, LINKS, id="id", label="colour", alternatives="all", features=["a", "b"], blocks=2
    )
    model = sdcm.Boosted().fit(graph)
    quality, scores = model._result.manifest.cross_fit, scores_of(model)
    assert quality.model["log_loss"] < quality.logit["log_loss"]
    np.testing.assert_allclose(scores.filter(regex="^probability_").sum(axis=1), 1)
    model.save(tmp_path / "model")
    again = scores_of(sdcm.load_model(tmp_path / "model"), CLASSES.drop(columns="colour"), LINKS)
    pd.testing.assert_frame_equal(again, scores[again.columns], atol=1e-4)
    why = model.explain([3, 7])
    np.testing.assert_allclose(
        softmax(why.scores.loc[7, "utility"]), why.scores.loc[7, "probability"], rtol=1e-4
    )


def test_intervals_cover_and_are_wider_with_less_evidence():
    nodes, links = planted(3000, 4000, spread=2)
    hidden = nodes.dropna().sample(1000, random_state=0).set_index("id")
    for outcome, most in (("continuous", 0.97), ("count", 0.99)):
        scores = scores_of(
            sdcm.LLGR(lam=0.3, calibrate=True).fit(prepare(outcome, nodes, links), hide=hidden.index)
        )
        own = scores.loc[hidden.index]
        assert 0.93 < hidden[LABELS[outcome]["label"]].between(own["lower"], own["upper"]).mean() < most
        width = (own["upper"] - own["lower"]) / (own["prediction"] + 1 if outcome == "count" else 1)
        alone = ~own.index.isin(links.to_numpy().ravel())
        assert width[alone].mean() > 1.1 * width[~alone].mean()


def test_overdispersed_counts_get_robust_errors():
    plain, spread = (prepare("count", *planted(600, 900, spread=0, overdispersion=size)) for size in (0, 1))
    assert "no clear overdispersion" in sdcm.GLM().fit(plain).summary().facts["Dispersion"]
    table = sdcm.GLM(intervals=True).fit(spread).coefficients_
    assert (table["std_error"] == table["robust_std_error"]).all()
    assert (table["std_error"] > 1.5 * table["classical_std_error"]).all()
    assert "classical errors are too small" in str(
        sdcm.GLM(intervals=True, errors="classical").fit(spread).summary()
    )


@pytest.mark.parametrize("outcome", LABELS)
def test_times_wind_the_labels_back_and_later_rows_judge(outcome):
    nodes, links = planted(400, 1500)
    label, nodes["made"] = LABELS[outcome]["label"], np.random.default_rng(0).permutation(len(nodes))
    nodes["known"] = nodes["made"] + np.where(nodes["id"] % 2, 5, 30)
    graph = prepare(outcome, nodes, links, created="made", label_time="known", as_of=380)
    labels = graph.labels().compute().set_index("id")[label].dropna()
    assert set(labels.index) == set(nodes.query("known <= 380").dropna()["id"])
    model = sdcm.LLGR(lam=0.3, calibrate=True).fit(graph)
    later = model._result.manifest.later
    assert model._result.manifest.young_labels > 0 and float(later.start) > 200
    assert later.metrics["log_loss"] < later.without_graph["log_loss"]
    assert "Forward" in model.summary().facts


def test_the_commands_fit_score_compare_and_tabulate(tmp_path):
    tables = [tmp_path / "nodes.csv", tmp_path / "edges.csv"]
    for table, path in zip((NODES, LINKS), tables, strict=True):
        table.to_csv(path, index=False)
    read = [*tables, "--id", "id", "--label", "cases", "--outcome", "count", "--exposure", "people"]
    read += ["--formula", "a + I(b ** 2)"]
    run = sdcm_here("fit", *read, "--model", "glm", "--intervals", "--out", tmp_path / "model")
    assert run.exit_code == 0 and "GLM: the rate of cases for each unit of people" in run.output
    assert sdcm_here("score", tmp_path / "model", *tables, "--out", tmp_path / "scores").exit_code == 0
    assert (
        "Ratios of the rate of cases"
        in sdcm_here("table", tmp_path / "model", "--scale", "odds_ratios").output
    )
    output = sdcm_here("compare", *read, "--folds", 2).output
    assert "Difference from GLM" in output and "deviance" in output
    refused = sdcm_here("fit", *read, "--model", "logit", "--out", tmp_path / "other")
    assert refused.exit_code == 2 and "Use LLGR or Boosted, or GLM" in refused.stderr


@pytest.mark.parametrize("outcome", LABELS)
def test_a_warm_start_is_at_the_optimum(outcome):
    earlier = sdcm.LLGR().fit(graph_of(outcome))
    assert sdcm.LLGR().fit(graph_of(outcome), warm_start=earlier).rounds_ == 0


@pytest.mark.validate
@pytest.mark.parametrize("model", [sdcm.GLM(intervals=True), sdcm.LLGR(intervals=True)], ids=["glm", "llgr"])
@pytest.mark.parametrize("outcome", LABELS)
def test_the_intervals_of_coefficients_and_effects_cover(outcome, model):
    """Counts are overdispersed. Only LLGR faces offsets, which no ordered logit without them would undo."""
    slope, covered = {"continuous": -10, "count": -0.5, "ordinal": -1}[outcome], []
    for seed in range(
        450 if outcome == "count" else 150
    ):  # Counts cover nearer the bound, which needs more runs.
        nodes, links = planted(600, 3000, seed, 0.5 * isinstance(model, sdcm.LLGR), overdispersion=0.5)
        row = model.fit(prepare(outcome, nodes, links)).coefficients_.set_index("term").loc["b"]
        covered.append([row["lower"] < slope < row["upper"]])
        if outcome == "count":  # The rows' mean count stands for their mean rate, which is as uncertain.
            effect = model.effects_.set_index("term").loc["b"]
            covered[-1].append(effect["lower"] < slope * nodes["cases"].mean() < effect["upper"])
    print(outcome, model, np.mean(covered, axis=0))
    assert np.mean(covered, axis=0).min() >= 0.9
