"""The review list and the communities, against the scores and the tables."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.nightly import precisions
from sdcm_dask.nightly.job import run_nightly
from tests.nightly.nights import ID, LABEL, config_of, scores_of, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.errors.InputWarning")


@pytest.fixture(scope="module", params=["text", "integers"])
def night(request, tmp_path_factory):
    """A run of three blocks, and its accounts' labels."""
    folder, tables = tmp_path_factory.mktemp("review"), tables_of(0)
    if request.param == "integers":
        tables = {name: t.assign(**{ID: t[ID].str[1:].astype("int64") + 2**60}) for name, t in tables.items()}
    config = config_of(folder, tables, review={"size": 300, "reasons": 4})
    config["accounts"]["blocks"] = 3
    return Path(run_nightly(config).path), tables["accounts"].set_index(ID)


def test_the_list_is_the_riskiest_unlabelled_accounts(night):
    run, accounts = night
    review, scores = pd.read_parquet(run / "review.parquet"), scores_of(run)
    expected = scores.loc[accounts.index[accounts[LABEL].isna()], "probability"].nlargest(300)
    assert review[ID].tolist() == expected.index.tolist() == pd.read_csv(run / "review.csv")[ID].tolist()
    assert review["probability"].tolist() == expected.tolist()
    assert review["rank"].tolist() == list(range(1, 301))


def test_linked_fraud_matches_the_edges(night):
    run, accounts = night
    edges = pd.read_parquet(run / "edges")
    ends = pd.concat([edges, edges.rename(columns={"src": "dst", "dst": "src"})])
    ends = ends[ends["dst"].isin(accounts.index[accounts[LABEL].eq(1).fillna(False)])]
    review = pd.read_parquet(run / "review.parquet").set_index(ID)
    assert 0 < (review["linked_fraud"] > 0).sum() < len(review) and review["linked_fraud"].max() <= 10
    for id, row in review.iterrows():
        mine = ends[ends["src"] == id]
        assert row["linked_fraud"] == len(mine)
        assert sorted(row["linked_fraud_accounts"]) == sorted(mine["dst"])
        assert set(row["linked_by"]) == {kind for kinds in mine["kinds"] for kind in kinds.split("+")}


def test_reasons_are_the_accounts_own_values_largest_first(night):
    run, accounts = night
    review = pd.read_parquet(run / "review.parquet").set_index(ID)
    reasons = review["reasons"].explode().dropna().str.extract(r"(?P<what>.*) \((?P<size>\+[\d.]+)\)$")
    sizes = reasons["size"].astype(float).groupby(level=0)
    assert sizes.size().max() == 4 and sizes.is_monotonic_decreasing.all()
    assert review["reasons"].iloc[0][0].startswith("linked accounts")
    unverified = reasons.index[reasons["what"] == "email_verified = False"]  # The reference level.
    assert len(unverified) and not accounts.loc[unverified, "email_verified"].any()
    ages = reasons["what"].str.extract(r"age_days = (\d+)")[0].dropna().astype(int)
    assert len(ages) and ages.tolist() == accounts.loc[ages.index, "age_days"].tolist()


def test_communities_are_ranked_by_expected_undetected_fraud(night):
    run, accounts = night
    table = scores_of(run).join(accounts[LABEL])
    unlabeled = table[table[LABEL].isna()].sort_values("probability", ascending=False).groupby("community")
    expected = unlabeled["probability"].sum().nlargest(300)
    found = pd.read_parquet(run / "communities.parquet").set_index("community")
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found["expected_undetected"], expected, rtol=1e-6)
    whole = table.groupby("community")
    counts = {"accounts": whole.size(), "unlabeled": unlabeled.size(), "known_fraud": whole[LABEL].sum()}
    for name, values in counts.items():
        assert found[name].tolist() == values[found.index].tolist()
    assert list(found["riskiest_accounts"].iloc[0]) == unlabeled.get_group(found.index[0]).index[:5].tolist()


def test_ids_like_formulas_stay_text_in_a_spreadsheet(tmp_path):
    def as_formula(ids):
        return ids.map(lambda id: "=+-@"[int(id[1:]) % 4] + f"{int(id[1:]) // 4}+1")

    tables = {name: table.assign(**{ID: as_formula(table[ID])}) for name, table in tables_of(0).items()}
    accounts = tables["accounts"].rename(columns={"age_days": "=age"})
    accounts.loc[accounts[ID] == "=1+1", LABEL] = pd.NA
    run = Path(run_nightly(config_of(tmp_path, tables | {"accounts": accounts}, review={"size": 5000})).path)
    for name in ("review.csv", "communities.csv"):
        with open(run / name, newline="") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    assert "'=1+1" in set(pd.read_csv(run / "review.csv")[ID])
    assert "=1+1" in set(pd.read_parquet(run / "review.parquet")[ID])


def test_with_every_account_labelled_the_lists_are_empty(first_night, tmp_path):
    tables = tables_of(0)
    tables["accounts"] = tables["accounts"].fillna({LABEL: 0})
    run = Path(run_nightly(config_of(tmp_path, tables, gate={"folds": 2, "min_review": 0})).path)
    for name in ("review", "communities"):
        assert pd.read_csv(run / f"{name}.csv").empty
        usual = pd.read_parquet(first_night / "latest" / f"{name}.parquet")
        assert pd.read_parquet(run / f"{name}.parquet").columns.equals(usual.columns)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.validate) for k in range(1, 5))])
@pytest.mark.validate
def test_the_list_is_clearly_more_precise_than_logits(tmp_path, seed):
    found = precisions(tmp_path, accounts=10_000, size=100, seed=seed)
    assert found["llgr"] > found["logit"] + 0.15
