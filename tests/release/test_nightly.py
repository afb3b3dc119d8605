"""link_accounts, and the nightly job from the command and from Python."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.release.describe import check_manifest, files, read_json, table, types
from tests.release.tables import CARDS, DEVICES, EDGES, NODES

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def edges(path):
    return table(pd.read_parquet(path), ["src", "dst"])


def check_review(answers, name, folder):
    review = pd.read_parquet(Path(folder) / "review.parquet")
    lists = {column: review[column].map(list).tolist() for column in ("linked_fraud_accounts", "linked_by")}
    answers.match(name, table(review) | lists)
    amounts = [[float(re.search(r"\+\d+\.\d+", text)[0]) for text in row] for row in review["reasons"]]
    answers.match(f"{name} reasons", amounts, 0.011)  # They are rounded to two decimals.
    written = pd.read_csv(Path(folder) / "review.csv")
    assert set(review) <= set(written) and list(written["id"]) == list(review["id"])


def test_link_accounts(answers, tmp_path):
    cards = CARDS.set_axis(["holder", "number"], axis=1).assign(spare=1)
    kinds = {
        "device": {"table": DEVICES, "ignore": ["unknown"]},
        "card": {"table": cards, "id": "holder", "value": "number", "weight": 2.0, "cap": 5},
    }
    with pytest.warns(sdcm.InputWarning):
        links = sdcm.link_accounts(kinds, id="id", path=tmp_path / "edges")
    assert (tmp_path / "edges").samefile(links)
    answers.match("linked edges", edges(links.path))
    answers.match("link counts", [links.n_edges, links.kinds])
    check_manifest(answers, "_links.json", tmp_path / "edges" / "_links.json", "edges kinds")


def test_temporary_links_serve_as_a_path(answers):
    links = sdcm.link_accounts({"device": DEVICES}, id="id")
    model = sdcm.LLGR().fit(sdcm.prepare(NODES, links, id="id", label="y", weight="weight"))
    answers.match("linked scores", table(model.predict_proba(NODES, links), "id"))


@pytest.fixture(scope="module")
def latest(runs):
    runs["nightly"]
    return (runs.folder / "good" / "latest").resolve()


def test_the_run_folder(answers, latest):
    answers.include("run files", files(latest))
    answers.match("linked edges", edges(latest / "edges"))
    run = check_manifest(
        answers, "run.json", latest / "run.json", "status reasons previous counts links held_out"
    )
    answers.match("nightly fit", {key: run["fit"][key] for key in ("warm_start", "converged", "objective")})
    assert (latest.parent.name, latest.name) == ("runs", run["run"])
    check_review(answers, "review", latest)


def test_communities_agree_with_the_scores(answers, latest):
    ranked = pd.read_parquet(latest / "communities.parquet")
    answers.match("communities", types(ranked))
    scores = pd.read_parquet(latest / "model" / "scores.parquet")
    expected = scores[~scores["labeled"]].groupby("community")["probability"].sum().nlargest(len(ranked))
    assert len(ranked) and np.allclose(ranked["expected_undetected"], expected, atol=1e-4)
    assert list(ranked["accounts"]) == list(ranked["community"].map(scores["community"].value_counts()))


def test_a_failed_gate_publishes_nothing(runs):
    runs["nightly-gate"]
    (folder,) = (runs.folder / "strict" / "runs").iterdir()
    run = read_json(folder / "run.json")
    assert run["status"] == "failed" and run["reasons"]
    assert not (runs.folder / "strict" / "latest").exists() and not (folder / "review.parquet").exists()


def test_three_nights_from_python(answers, tmp_path):
    config = {
        "out": str(tmp_path),
        "keep": 1,
        "seed": 2,
        "accounts": {"table": NODES, "id": "id", "label": "y", "features": ["a", "kind"]},
        "edges": {"table": EDGES, "src": "src", "dst": "dst", "weight": "w"},
        "model": {"name": "llgr", "lam": 0.3},
        "review": {"size": 5},
        "gate": {
            "folds": 2,
            "min_roc_auc": 0.5,
            "max_shrink": 0.2,
            "max_growth": 1.0,
            "max_roc_auc_drop": 0.5,
        },
    }
    first, second = sdcm.run_nightly(config), sdcm.run_nightly(config)
    assert first.passed and second.passed and not second.reasons
    check_review(answers, "ready edges review", second.path)
    run = read_json(Path(second.path) / "run.json")
    assert run["fit"]["warm_start"] and run["previous"] == Path(first.path).name
    assert not Path(first.path).exists()
    shrunk = sdcm.run_nightly(config | {"edges": config["edges"] | {"table": EDGES[:200]}})
    assert not shrunk.passed and shrunk.reasons and (tmp_path / "latest").samefile(second.path)
