"""Saving, scoring, explaining, the report, the command and the script."""

import shutil

import lightgbm
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import sdcm_dask as sdcm
from pipelines import boost_existing_model
from tests.helpers import scores_of, sdcm_here


@pytest.fixture(scope="module")
def saved(shop, tmp_path_factory):
    shop.model.save(folder := tmp_path_factory.mktemp("boosted") / "model")
    return folder


@pytest.mark.validate
def test_a_cluster_gives_the_training_tables_their_fitted_scores_without_the_graph(
    shop, saved, tmp_path, client
):
    model = sdcm.load_model(shutil.copytree(saved, tmp_path / "bare", ignore=shutil.ignore_patterns("graph")))
    nodes = shop.nodes.drop(columns="fraud").sample(frac=1, random_state=0)
    again = scores_of(model, nodes, shop.edges, links=shop.links, blocks=3)
    pd.testing.assert_frame_equal(again, scores_of(shop.model), atol=1e-9)


def test_a_new_account_takes_after_the_others_on_its_device(shop):
    spend = shop.nodes.groupby(shop.links["device"]["value"])["spend"].sum()
    new = pd.DataFrame({"id": ["risky", "calm", "alone"], "spend": 0.0, "age": 0.0, "plan": "paid"})
    devices = pd.DataFrame({"id": new["id"][:2], "value": [spend.idxmax(), spend.abs().idxmin()]})
    links = {"device": pd.concat([shop.links["device"], devices])}
    scores = scores_of(shop.model, pd.concat([shop.nodes, new]), shop.edges, links=links)["probability"]
    assert scores["risky"] > 2 * max(scores["calm"], scores["alone"])


def test_parts_add_up_to_the_log_odds_and_name_the_device(shop, saved):
    ids = list(shop.nodes["id"][::60])
    why = sdcm.load_model(saved).explain(ids)
    sums = why.parts.groupby(level=0)["contribution"].sum()[ids]
    np.testing.assert_allclose(sums, logit(scores_of(shop.model)["probability"][ids]), atol=1e-9)
    rows = why.parts.query("part == 'the others with the same device'").dropna()
    assert len(rows) > 15 and (rows["link"] == "device").all()
    assert list(rows["value"]) == list(shop.links["device"].set_index("id")["value"][rows.index])
    assert shop.model.explain([]).parts.empty


def test_the_folder_has_importances_and_trees_that_lightgbm_opens(shop, saved):
    assert {path.name for path in saved.iterdir()} == {
        "fit.json", "scores.parquet", "importance.csv", "report.html", "trees", "graph",
    }  # fmt: skip
    np.testing.assert_allclose(
        pd.read_csv(saved / "importance.csv")["importance"], shop.model.importance_["importance"]
    )
    assert lightgbm.Booster(model_file=saved / "trees/graph-0.txt").num_trees() > 20
    page = (saved / "report.html").read_text()
    assert "What matters" in page and "the others with the same device" in page and "Coefficients" not in page
    assert not hasattr(shop.model, "coefficients_")
    with pytest.raises(sdcm.InputError, match="no coefficients.*plots.importance"):
        sdcm.plots.coefficients(saved)


def test_damaged_trees_are_refused(saved, tmp_path):
    trees = shutil.copytree(saved, tmp_path / "model") / "trees/graph-1.txt"
    trees.write_text(trees.read_text()[:5000])
    with pytest.raises(sdcm.InputError, match="graph-1.txt is missing, or is not the file"):
        sdcm.load_model(tmp_path / "model").explain("a1")


def test_any_model_replaces_it_and_starts_from_it(shop, saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "model")
    warm = sdcm.LLGR().fit(shop.graph, warm_start=folder)
    assert warm.objective_ == pytest.approx(sdcm.LLGR().fit(shop.graph).objective_, rel=1e-6)
    warm.save(folder)
    assert not (folder / "trees").exists()


@pytest.mark.validate
def test_the_command_and_the_script_use_an_existing_score(tmp_path, capsys):
    rng = np.random.default_rng(0)
    score = rng.uniform(size=400)
    state = np.where(rng.uniform(size=400) < score**2, "closed", "open")
    pd.DataFrame({"code": range(400), "old_score": score, "state": state}).to_csv(
        tmp_path / "n.csv", index=False
    )
    pd.DataFrame(rng.integers(400, size=(600, 2)), columns=["src", "dst"]).to_csv(
        tmp_path / "e.csv", index=False
    )
    given = [
        f"{tmp_path}/n.csv",
        f"{tmp_path}/e.csv",
        "--id",
        "code",
        "--label",
        "state",
        "--positive",
        "closed",
    ]
    boost_existing_model.main(
        [*given, "--neighbor-hops", "0", "--features", "old_score", "--out", f"{tmp_path}/one"]
    )
    assert "Cross-fitted" in capsys.readouterr().out
    run = sdcm_here("fit", *given, "--model", "boosted", "--out", tmp_path / "two")
    assert run.exit_code == 0 and "importance.csv" in run.stdout
    one, two = (sdcm.load_model(tmp_path / name) for name in ("one", "two"))
    pd.testing.assert_frame_equal(scores_of(one), scores_of(two))
    assert one.importance_["part"][0] == "old_score"
    assert sdcm_here("score", tmp_path / "two", *given[:2], "--out", tmp_path / "today").exit_code == 0
    for flags in (["--intervals"], ["--lam", "1"]):
        assert sdcm_here("fit", *given, "--model", "boosted", *flags, "--out", tmp_path / "no").exit_code == 2
    assert sdcm_here("compare", *given, "--model", "boosted", "--lam", "1").exit_code == 2
    assert "LCGR" not in sdcm_here("compare", *given, "--model", "llgr", "--folds", "2").stdout
    with pytest.raises(SystemExit, match="2"):
        boost_existing_model.main(["--label", "is_frod"])


@pytest.mark.validate
def test_the_nightly_job_gives_its_parts_as_reasons(shop, tmp_path):
    config = {
        "out": tmp_path,
        "accounts": {"table": shop.nodes, "id": "id", "label": "fraud"},
        "links": {"device": {"table": shop.links["device"], "value": "value"}},
        "model": {"name": "boosted"},
        "gate": {"folds": 2},
    }
    night = sdcm.run_nightly(config)
    assert night.passed
    assert (
        pd.read_csv(f"{night.path}/review.csv")["reasons"][:20]
        .str.contains("the neighbours (+", regex=False)
        .any()
    )
