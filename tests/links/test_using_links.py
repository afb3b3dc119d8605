"""Scoring, saving, warm starts, explanations, plots, latent classes and the command, with shared values."""

import json

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import scores_of, sdcm_here
from tests.links.helpers import as_edges, linked_tables, prepared

NODES, LINKS = linked_tables(300)


@pytest.fixture(scope="module")
def graph():
    return prepared(NODES, LINKS, blocks=3)


@pytest.fixture(scope="module")
def model(graph):
    return sdcm.LLGR(lam="auto").fit(graph)


def rescored(model, nodes, links):
    return model.predict_proba(nodes, links=links).compute().set_index("id").sort_index()


def test_a_saved_model_scores_the_same_tables_as_its_fit_did(model, tmp_path):
    model.save(tmp_path / "model")
    again = sdcm.load_model(tmp_path / "model")
    pd.testing.assert_frame_equal(rescored(again, NODES, LINKS), scores_of(model), atol=1e-6)
    pd.testing.assert_frame_equal(again.kinds_, model.kinds_)
    pd.testing.assert_frame_equal(again.explain("a3").links, model.explain("a3").links)


def test_a_new_account_on_a_lone_device_takes_after_its_first_user():
    nodes = pd.concat([NODES, pd.DataFrame({"id": ["crook"], "x": -2.0, "y": 1.0})])
    first = pd.DataFrame({"id": ["crook"], "value": "burner"})
    links = LINKS | {"device": pd.concat([LINKS["device"], first])}
    model = sdcm.LLGR().fit(prepared(nodes, links))
    nodes = pd.concat([nodes, pd.DataFrame({"id": ["second", "alone"], "x": 0.0})])
    scores = rescored(
        model, nodes, links | {"device": pd.concat([links["device"], first.assign(id="second")])}
    )
    assert scores["offset"]["crook"] > scores["offset"]["second"] > scores["offset"]["alone"] == 0


def test_scoring_asks_for_every_kind(model):
    with pytest.raises(
        sdcm.InputError, match="fitted with the links 'card'.*'device', and is given the links 'card'"
    ):
        model.predict_proba(NODES, links={"card": LINKS["card"]})


def test_a_warm_start_reaches_the_same_optimum_sooner(graph, tmp_path):
    cold = sdcm.LLGR().fit(graph)
    cold.save(tmp_path / "model")
    warm = sdcm.LLGR().fit(prepared(NODES, LINKS, blocks=3, warm_start=tmp_path / "model"), warm_start=cold)
    assert warm.objective_ == pytest.approx(cold.objective_, rel=1e-7)
    assert len(warm.history_) < len(cold.history_)


def test_an_explanation_names_the_shared_values_and_counts_their_labels(model):
    why, rows = model.explain(["a3", "a150"]), as_edges(LINKS).merge(NODES, left_on="src", right_on="id")
    for id in why.scores.index:
        others = rows[rows["dst"].isin(rows.loc[rows["id"] == id, "dst"]) & (rows["id"] != id)]
        expected = others.groupby(["kind", "dst"])["y"].agg(["size", "sum"])
        found = why.links.loc[[id]].set_index(["kind", "value"]).sort_index()
        assert found[["others", "positive"]].to_numpy().tolist() == expected.to_numpy().tolist()
        listed = why.neighbors.loc[[id], ["neighbor", "value"]].itertuples(index=False)
        assert set(listed) == set(others.dropna()[["id", "dst"]].itertuples(index=False))
        assert why.parts.loc[id, "contribution"].sum() == pytest.approx(why.scores["log_odds"][id], abs=1e-5)


def test_the_network_plot_draws_accounts_and_no_values(model):
    ax = sdcm.plots.network(model, around="a3")
    assert 1 < max(len(drawn.get_offsets()) for drawn in ax.collections) <= 300
    assert max(len(drawn.get_offsets()) for drawn in sdcm.plots.network(model).collections) == 300


def test_latent_classes_are_of_the_accounts_alone(graph):
    model = sdcm.LCGR(lam=1, restarts=0).fit(graph)
    scores = scores_of(model)
    assert len(scores) == 300
    np.testing.assert_allclose(scores["class_0"] + scores["class_1"], 1)
    pd.testing.assert_frame_equal(rescored(model, NODES, LINKS), scores, atol=1e-6)


def test_the_command_fits_and_scores_with_links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"<b>card</b>": "card", "device": "device"}
    for name, table in {"nodes": NODES, **LINKS}.items():
        table.replace({"c1": "unknown", "d1": "D 0"}).to_csv(f"{name}.csv", index=False)
    links = [part for name, file in names.items() for part in ("--links", f"{name}={file}.csv")]
    reading = ["--id", "id", "--label", "y", "--ignore-values", "unknown", "--fold-values"]
    run = sdcm_here("fit", "nodes.csv", *links, *reading, "--kind-weights", "device=4", "--out", "model")
    assert run.exit_code == 0, run.stderr
    kinds = json.loads((tmp_path / "model/fit.json").read_text())["kinds"]
    assert {name: kind["weight"] for name, kind in kinds.items()} == {"<b>card</b>": 0.25, "device": 1}
    assert kinds["device"]["shared_values"] == as_edges(LINKS).query("kind == 'device'")["dst"].nunique() - 1
    page = (tmp_path / "model/report.html").read_text()
    assert "&lt;b&gt;card" in page and "<b>card" not in page
    assert sdcm_here("score", "model", "nodes.csv", *links, "--out", "today").exit_code == 0
    fitted, today = (pd.read_parquet(f"{name}/scores.parquet").set_index("id") for name in ("model", "today"))
    np.testing.assert_allclose(today["probability"], fitted["probability"][today.index], atol=1e-6)
