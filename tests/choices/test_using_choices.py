"""Selection, scoring, explanations, saving and the command, on choices."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sdcm_dask as sdcm
from tests.choices.helpers import KEYS, probabilities
from tests.helpers import scores_of, sdcm_here

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def test_hidden_choosers_are_judged_and_never_seen(travel, graph):
    hidden = travel.choices["person"] < 30
    model = sdcm.LLGR().fit(graph, hide=range(30))
    blank = travel.choices.assign(chosen=travel.choices["chosen"].mask(hidden))
    found = probabilities(model)
    expected = probabilities(
        sdcm.LLGR().fit(sdcm.prepare(travel.nodes, travel.edges, choices=blank, **travel.options))
    )
    pd.testing.assert_series_equal(found, expected, atol=1e-6)
    chosen = travel.choices[hidden & (travel.choices["chosen"] == 1)].set_index(KEYS).index
    predicted = model.predict().compute().set_index(KEYS).index
    held = model._result.manifest.held_out
    assert len(predicted) == 360
    assert held["log_loss"] == pytest.approx(-np.log(found[chosen]).mean())
    assert held["accuracy"] == pytest.approx(chosen.isin(predicted).mean())


def test_auto_beats_logit_on_left_out_choosers(travel, graph):
    model = sdcm.LLGR("auto").fit(graph)
    quality, scores = model._result.manifest.cross_fit, model.predict_proba().compute().merge(travel.choices)
    assert quality.model["log_loss"] < quality.logit["log_loss"] - 0.03
    losses = -np.log(scores.query("chosen == 1")[["held_out_probability", "probability"]]).mean()
    assert losses.iloc[1] < losses.iloc[0] == pytest.approx(quality.model["log_loss"])
    assert "Cross-fitted  accuracy" in str(model.summary())


def test_models_are_compared_by_metrics_that_suit(graph):
    table = sdcm.compare(graph, {"plain": sdcm.Logit(), "linked": sdcm.LLGR(1)}, folds=2).table
    assert list(table.columns[:3]) == ["accuracy", "log_loss", "rho_squared"]
    assert table["log_loss"].is_monotonic_decreasing
    assert "rho_squared" in str(sdcm.lam_path(sdcm.LLGR(), graph, [1, 0.3], folds=2))


def test_a_new_chooser_takes_after_the_neighbours(travel, llgr):
    nodes = pd.concat([travel.nodes, travel.nodes[:1].assign(person=500)])
    edges = pd.concat([travel.edges, pd.DataFrame({"src": [0], "dst": [500]})])
    own = travel.choices.query("person == 0").drop(columns="chosen")
    found = probabilities(llgr, nodes, edges, choices=pd.concat([own, own.assign(person=500)]))
    pd.testing.assert_series_equal(found[0], probabilities(llgr)[0], atol=1e-6)
    lone = probabilities(llgr, nodes, travel.edges, choices=own.assign(person=500))[500]
    assert (found[500] - found[0]).abs().max() < 0.5 * (lone - found[0]).abs().max()
    with pytest.raises(sdcm.InputError, match="has 'tram'.*knows only those"):
        llgr.predict_proba(nodes, edges, choices=own.replace({"mode": {"bus": "tram"}}))
    with pytest.raises(sdcm.InputError, match="fitted with a choice table"):
        llgr.predict_proba(nodes, edges)


def test_parts_add_up_to_the_utilities(travel, llgr):
    why = llgr.explain([7, 3])
    assert list(why.scores.index.unique()) == [7, 3]
    odds = np.exp(why.parts.groupby(["person", "situation", "alternative"])["contribution"].sum())
    np.testing.assert_allclose(
        odds / odds.groupby(level=[0, 1]).transform("sum"), probabilities(llgr)[[3, 7]], atol=1e-6
    )
    assert (
        why.parts.query("part == 'cost'").loc[3, "value"].tolist()
        == travel.choices.query("person == 3")["cost"].tolist()
    )
    assert set(why.neighbors.loc[7, "neighbor"]) == set(
        travel.edges.query("src == 7 or dst == 7").stack()
    ) - {7}
    assert "utility" in str(why)


def test_what_does_not_apply_is_refused(graph, llgr, tmp_path):
    llgr.save(tmp_path / "model")
    for refused in (
        lambda: sdcm.Boosted().fit(graph),
        lambda: sdcm.Logit(base_rate=0.1).fit(graph),
        lambda: sdcm.open_scorer(tmp_path / "model"),
        lambda: sdcm.plots.network(llgr),
        lambda: sdcm.plots.calibration(llgr),
        graph.labels,
    ):
        with pytest.raises(sdcm.InputError, match="one yes/no label for each node"):
            refused()
    ax = sdcm.plots.coefficients(llgr, ax=Figure().add_subplot())
    assert {"minutes", "income (car)"} < {label.get_text() for label in ax.get_yticklabels()}


def test_a_label_with_several_values(travel):
    first = travel.choices.query("trip == 0 and chosen == 1")[["person", "mode"]]
    nodes = travel.nodes.merge(first).replace({"mode": {"bike": "none"}})
    nodes.loc[:9, "mode"] = None
    with pytest.raises(sdcm.InputError, match="classes.*--alternatives"):
        sdcm.prepare(nodes, travel.edges, id="person", label="mode")
    with pytest.warns(sdcm.InputWarning):
        graph = sdcm.prepare(
            nodes[:-1],
            travel.edges,
            id="person",
            label="mode",
            alternatives="all",
            unknown="add",
            neighbor_hops=1,
        )
    model = sdcm.LLGR().fit(graph)
    scores = scores_of(model)
    assert list(scores.columns[:4]) == [f"probability_{name}" for name in ("bus", "car", "none", "train")]
    assert scores["labeled"].tolist() == [False] * 10 + [True] * 109 + [False]
    np.testing.assert_allclose(scores.filter(like="probability").sum(axis=1), 1)
    assert (
        model.predict().compute().set_index("person")["mode"][50]
        == scores.loc[50].iloc[:4].astype(float).idxmax()[12:]
    )
    with pytest.warns(sdcm.InputWarning):
        pd.testing.assert_frame_equal(
            scores_of(model, nodes[:-1].drop(columns="mode"), travel.edges), scores, atol=1e-6
        )


def test_from_the_command_line(travel, tmp_path):
    table, out = tmp_path / "choices.csv", tmp_path / "model"
    travel.choices.replace({"mode": {"bus": "=<b>"}}).merge(travel.nodes).to_csv(table, index=False)
    flags = [f"--{name}={value}" for name, value in travel.options.items()]
    run = sdcm_here(
        "fit",
        "--choices",
        table,
        *flags,
        "--formula=income",
        "--reference=bike",
        "--model=logit",
        "--intervals",
        "--out",
        out,
    )
    assert "rho-squared" in run.stdout and "choices.parquet" in run.stdout
    written = pd.read_csv(out / "coefficients.csv")
    assert written["alternative"].fillna("").tolist() == ["", "", *["'=<b>", "car", "train"] * 2]
    assert "<b>" not in (page := (out / "report.html").read_text()) and "income (car)" in page
    assert sdcm_here("score", out, "--choices", table, "--out", tmp_path / "scored").exit_code == 0
    found, expected = (
        pd.read_parquet(one / "choices.parquet").set_index(KEYS).sort_index()
        for one in (tmp_path / "scored", out)
    )
    pd.testing.assert_frame_equal(found, expected)
    assert "Rho-squared" in sdcm_here("table", out).stdout
    assert "Missing argument" in sdcm_here("fit", *flags, "--out", out).stderr
