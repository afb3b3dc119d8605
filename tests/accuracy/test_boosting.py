"""The pipeline that adds the graph to gradient-boosted trees."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

import sdcm_dask as sdcm
from pipelines import boost_existing_model as pipeline


@pytest.fixture(autouse=True)
def few_trees(monkeypatch):
    monkeypatch.setattr(pipeline, "TREES", clone(pipeline.TREES).set_params(max_iter=15))


@pytest.fixture(scope="module")
def groups():
    """Synthetic groups whose labels the graph tells and the features do not."""
    data = sdcm.datasets.paper_connectivity(1e-3)
    return data.nodes.assign(label=data.nodes["label"].astype(float)), data.edges


def printed_roc_auc(text):
    rows = [line.rsplit(maxsplit=3) for line in text.splitlines() if line.startswith("trees")]
    return {row[0]: float(row[1]) for row in rows}


@pytest.mark.validate
def test_it_beats_its_trees_on_the_sample(capsys):
    pipeline.main([])
    scores = printed_roc_auc(capsys.readouterr().out)
    assert scores["trees + LLGR"] > scores["trees"] + 0.03


def test_it_scores_a_users_text_tables(groups, tmp_path, capsys):
    nodes, edges = groups
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "code": nodes["id"].map("{:05}".format),
            "state": nodes["label"].map({0: "open", 1: "closed"}).mask(nodes["id"] < 40),
            "spend": nodes["x0"].mask(nodes["id"] % 7 == 0),
            "plan": rng.choice(["free", "paid", ""], len(nodes)),
            "verified": rng.choice(["true", "false", ""], len(nodes)),
        }
    )
    table.to_csv(tmp_path / "nodes.csv", sep=";", index=False)
    edges.map("{:05}".format).to_csv(tmp_path / "edges.csv", index=False)
    options = ["--id", "code", "--label", "state", "--positive", "closed", "--neighbor-hops", "0"]
    pipeline.main([f"{tmp_path}/nodes.csv", f"{tmp_path}/edges.csv", *options, "--out", f"{tmp_path}/out"])
    assert printed_roc_auc(capsys.readouterr().out)["trees + LLGR"] > 0.95
    scores = pd.read_parquet(tmp_path / "out/scores.parquet").set_index("code").loc[table["code"][:40]]
    assert not scores["labeled"].any()
    assert roc_auc_score(nodes["label"][:40], scores["probability"]) > 0.95


def test_a_wrong_column_is_a_usage_error(capsys):
    with pytest.raises(SystemExit, match="2"):
        pipeline.main(["--label", "is_frod"])
    assert "is_frod" in capsys.readouterr().err


def test_hidden_labels_change_no_score(groups):
    nodes, edges = groups
    hide = pd.Index(nodes["id"][::4])
    flipped = nodes.assign(label=nodes["label"].mask(nodes["id"].isin(hide), 1 - nodes["label"]))
    graphs = (
        sdcm.prepare(table, edges, id="id", label="label", neighbor_hops=1) for table in (nodes, flipped)
    )
    pd.testing.assert_frame_equal(*(pipeline.boost(graph, hide)[1] for graph in graphs))


def test_tree_scores_of_labelled_nodes_are_out_of_fold():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.standard_normal((1000, 10))).assign(
        shop=rng.integers(300, size=1000).astype(str)
    )
    noise, labels = noise.rename(columns=str), pd.Series(rng.integers(2, size=1000))
    in_sample = clone(pipeline.TREES).fit(noise.iloc[:, :10], labels).decision_function(noise.iloc[:, :10])
    assert roc_auc_score(labels, in_sample) > 0.75
    assert roc_auc_score(labels, pipeline.tree_scores(noise, labels)) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("id", ["id", "label"])
def test_a_graph_gives_its_labels(id):
    nodes = pd.DataFrame({id: ["a", "b", "c", "d"], "vote": ["red", None, "blue", "red"]})
    edges = pd.DataFrame({"src": ["a", "c"], "dst": ["b", "d"]})
    labels = pipeline.by_id(
        sdcm.prepare(nodes, edges, id=id, label="vote", positive="red", blocks=2).labels()
    )
    assert labels.index.name == id
    np.testing.assert_array_equal(labels["vote"], [1, np.nan, 0, 1])
