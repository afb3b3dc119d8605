"""The scorer, against scoring the full tables with the new account."""

import datetime
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import sdcm_dask as sdcm
from sdcm_dask.boosting import result as trees
from sdcm_dask.boosting.saved import read_ensemble
from sdcm_dask.columns import loaded_graph, one_row
from sdcm_dask.serving.new_links import as_new_links, find_links
from tests.helpers import scores_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")

ID, SHOP = "account_id", sdcm.datasets.retail_tables(2000, seed=3, labeled=0.7)
ACCOUNTS = SHOP.accounts.assign(
    joined=pd.Timestamp("2026-01-01") - pd.to_timedelta(SHOP.accounts["age_days"], "D")
)
ACCOUNTS = ACCOUNTS.drop(columns="age_days")
LINKS = {"device": SHOP.devices, "card": SHOP.cards}
RINGS = SHOP.truth.loc[SHOP.truth["in_ring"], ID].tolist()
EDGES = pd.DataFrame({"src": RINGS[:-1], "dst": RINGS[1:], "w": np.arange(len(RINGS) - 1) % 3 + 1.0})
ROW = ACCOUNTS.drop(columns="is_fraud").iloc[0].to_dict() | {ID: "new", "payment": "prepaid"}


def lone_value(table, accounts):
    return table[~table.duplicated("value", keep=False) & table[ID].isin(accounts)]["value"].iloc[0]


FRAUDSTERS = ACCOUNTS.loc[ACCOUNTS["is_fraud"].fillna(0) == 1, ID]
IN_RING = {kind: table.loc[table[ID].isin(RINGS[:2]), "value"].tolist() for kind, table in LINKS.items()}
CASES = {
    "alone": ({"device": ["never seen"]}, {}),
    "a fraudster's own device": ({"device": [lone_value(SHOP.devices, FRAUDSTERS)]}, {}),
    "a crowd": ({"device": ["office"], "card": ["unknown", lone_value(SHOP.cards, ACCOUNTS[ID])]}, {}),
    "rings and edges": (IN_RING, {RINGS[0]: 2.5, "A00001": 1.0}),
}


@pytest.fixture(
    scope="module",
    params=[sdcm.LLGR(0.3, kind_weights={"card": 0.5}), sdcm.Boosted()],
    ids=["llgr", "boosted"],
)
def served(request, tmp_path_factory):
    links = LINKS | {"card": {"table": SHOP.cards, "ignore": ["unknown"], "fold": True}}
    blocks, folder = (
        1 if isinstance(request.param, sdcm.Boosted) else 3,
        tmp_path_factory.mktemp("served") / "model",
    )
    graph = sdcm.prepare(ACCOUNTS, EDGES, links=links, id=ID, label="is_fraud", weight="w", blocks=blocks)
    request.param.fit(graph).save(folder)
    return SimpleNamespace(model=request.param, folder=folder, scorer=sdcm.open_scorer(folder))


def full_score(model, links, edges):
    tables = {
        kind: pd.concat([table, pd.DataFrame({ID: "new", "value": links.get(kind, [])})])
        for kind, table in LINKS.items()
    }
    more = pd.DataFrame({"src": "new", "dst": list(edges), "w": list(edges.values())})
    nodes = pd.concat([ACCOUNTS, pd.DataFrame([ROW])])
    return scores_of(model, nodes, pd.concat([EDGES, more] if edges else [EDGES]), links=tables)[
        "probability"
    ]["new"]


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_scoring_the_full_tables(served, case, monkeypatch):
    made, make = [], trees.make_columns

    def watched(maker, *rest):
        made.append((maker.store.read("nodes", 0)["id"].to_pylist().index("new"), make(maker, *rest)))
        return made[0][1]

    monkeypatch.setattr(trees, "make_columns", watched)
    links, edges = CASES[case]
    found = served.scorer.score(ROW, links=links, edges=edges)["probability"][0]
    assert found == pytest.approx(full_score(served.model, links, edges), abs=2e-3)
    for row, columns in made:
        whole = np.vstack(columns.by_block()[0])[:, row]
        new, features = (
            as_new_links(find_links(served.scorer._network, links, edges)).edges,
            served.scorer._rows.read(ROW)[0],
        )
        result = served.model._result
        layout, fit = read_ensemble(result).layout, np.array(result.boosting.logits[0])
        alone = one_row.Surroundings(served.scorer._network, layout, fit).columns(features, new, whole[-1])[
            :, 0
        ]
        np.testing.assert_allclose(alone, whole, atol=0.03 if case == "a crowd" else 0.005)


def test_a_known_account_keeps_its_score_until_it_changes(served):
    scores = scores_of(served.model)
    lone = scores[~scores["labeled"]]["probability"].idxmin()
    answer = served.scorer.score({ID: lone})
    assert answer["probability"][0] == pytest.approx(scores["probability"][lone], abs=1e-6)
    assert answer["model_id"][0] == served.scorer.model_id
    frauds = ACCOUNTS.loc[ACCOUNTS["is_fraud"] == 1, ID].head(8).tolist()
    assert served.scorer.score({ID: lone}, edges=frauds)["probability"][0] > 1.5 * answer["probability"][0]
    assert served.scorer.score({ID: lone, "orders": 30})["probability"][0] != answer["probability"][0]


def test_neighbour_features_agree_too(tmp_path):
    graph = sdcm.prepare(
        ACCOUNTS, EDGES, links=LINKS, id=ID, label="is_fraud", weight="w", neighbor_hops=2, blocks=2
    )
    (model := sdcm.LLGR(normalize=False, alpha=3).fit(graph)).save(tmp_path / "model")
    scorer = sdcm.open_scorer(tmp_path / "model")
    for links, edges in CASES.values():
        found = scorer.score(ROW, links=links, edges=edges)["probability"][0]
        assert logit(found) == pytest.approx(logit(full_score(model, links, edges)), abs=5e-3)


def test_a_crowds_summary_is_close_to_its_members(served, monkeypatch):
    for module in (loaded_graph, one_row):
        monkeypatch.setattr(module, "CROWD", 50)
    rough, exact = (
        one.score(ROW, links={"device": "office"}) for one in (sdcm.open_scorer(served.folder), served.scorer)
    )
    assert rough["probability"][0] == pytest.approx(exact["probability"][0], abs=0.005)
    assert rough["shared_values"][0] == exact["shared_values"][0]


def test_a_fraudsters_device_raises_the_score_and_is_named(served):
    cases = [CASES[name][0] for name in ("alone", "a fraudster's own device")]
    scores = served.scorer.score([ROW, ROW | {ID: "other"}], links=cases)
    assert scores[ID].tolist() == ["new", "other"] and scores["probability"][1] > scores["probability"][0]
    assert scores["shared_values"].tolist() == [
        [],
        [f"device {cases[1]['device'][0]}: 1 known fraud among 1 other"],
    ]
    in_ring = served.scorer.score(ROW, links=IN_RING)["reasons"][0][0]
    assert re.fullmatch(r"(linked accounts|.* (device|card)) \(\+\d.\d\d\)", in_ring)


def test_cells_and_values_may_be_spelled_as_in_a_table(served):
    card = lone_value(SHOP.cards, FRAUDSTERS)
    row = ROW | {"orders": "5", "mean_order": "n/a", "email_verified": "no", "joined": "2025-12-30"}
    typed = ROW | {
        "orders": 5,
        "mean_order": None,
        "email_verified": False,
        "joined": datetime.date(2025, 12, 30),
    }
    scorer = sdcm.open_scorer(served.folder, reasons=20, mask=True)
    one, other = (
        scorer.score(row, links={"card": f" {card.lower()}"}),
        scorer.score(pd.DataFrame([typed]), links={"card": [card]}),
    )
    assert one["probability"][0] == other["probability"][0] and "joined = 2025-12-30 (+" in str(
        one["reasons"][0]
    )
    assert card not in str(other.to_dict())


def test_threads_get_the_answers_that_one_caller_gets(served):
    def score(device):
        return served.scorer.score(ROW, links={"device": [device]}).to_dict()

    devices = SHOP.devices["value"][:100]
    assert list(ThreadPoolExecutor(8).map(score, devices)) == list(map(score, devices))


@pytest.mark.parametrize(
    ("row", "given", "message"),
    [
        ({"orders": "many"}, {}, "'orders' is 'many', and the model expects a number"),
        ({"orders": np.inf}, {}, "finite"),
        ({"joined": "01/02/2025"}, {}, "expects a date"),
        ({ID: None}, {}, "has no 'account_id'"),
        ({}, {"links": {"phone": ["1"]}}, "kind 'phone'.*'card', 'device'"),
        ({}, {"edges": {"A00001": -1}}, "0 or more"),
    ],
)
def test_bad_input_is_refused(served, row, given, message):
    with pytest.raises(sdcm.InputError, match=message):
        served.scorer.score(ROW | row, **given)


@pytest.mark.parametrize(
    ("row", "edges", "message"),
    [
        ({ID: "new"}, None, "lacks 'mean_order'"),
        (ROW | {"mean_order": 1e6}, None, "Check its unit"),
        (ROW | {"channel": "fax"}, None, "never saw"),
        (ROW, ["nobody"], "'nobody' were skipped"),
    ],
)
def test_doubtful_input_gets_a_warning(served, row, edges, message):
    with pytest.warns(sdcm.InputWarning, match=message):
        served.scorer.score(row, edges=edges)


def test_a_model_of_the_first_format_scores_without_a_cluster_and_outlives_its_folder(tmp_path):
    saved = Path(__file__).parents[1] / "formats/v1"
    nodes, edges = pd.read_csv(saved / "nodes.csv"), pd.read_csv(saved / "edges.csv")
    nodes.loc[len(nodes)], edges.loc[len(edges)] = ["new", 1.0, 0, None, "q", True], ["new", "n7", 2.0]
    script = (
        "import shutil, sys, sdcm_dask; scorer = sdcm_dask.open_scorer(sys.argv[1]); shutil.rmtree(sys.argv[1]); "
        "print(scorer.score({'id': 'new', 'a': 1, 'b': 0, 'kind': 'q', 'flag': True}, edges={'n7': 2})"
        "['probability'][0]); "
        "assert not {'distributed', 'dask.dataframe'} & set(sys.modules)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, shutil.copytree(saved / "llgr", tmp_path / "m")]
    )
    assert float(printed) == pytest.approx(
        scores_of(sdcm.load_model(saved / "llgr"), nodes, edges)["probability"]["new"], abs=1e-4
    )
    with pytest.raises(sdcm.InputError, match="no scorer for LCGR"):
        sdcm.open_scorer(saved / "lcgr")
