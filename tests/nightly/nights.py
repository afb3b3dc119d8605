"""Synthetic retail tables that change from night to night, and the config of a job on them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from sdcm_dask.datasets import retail_tables

ROOT = Path(__file__).parents[2]
ID, LABEL = "account_id", "is_fraud"
KINDS = ("device", "card", "address")


def tables_of(night=0, accounts=1500):
    """Each night some accounts, uses and labels come and others go, and so does a level of `channel`."""
    data = retail_tables(accounts, seed=2, labeled=0.6)
    rng = np.random.default_rng(night)
    table = data.accounts[rng.random(accounts) > 0.03].astype({"channel": object})
    table.loc[rng.random(len(table)) < 0.03, LABEL] = pd.NA
    table.loc[rng.random(len(table)) < 0.05, "channel"] = ["agent", "kiosk", "phone"][night % 3]
    uses = zip(KINDS, (data.devices, data.cards, data.addresses), strict=True)
    kept = {kind: rows[rows[ID].isin(table[ID]) & (rng.random(len(rows)) > 0.02)] for kind, rows in uses}
    return {"accounts": table, **kept}


def config_of(folder, tables, **sections):
    """Write the tables as CSV files in `folder`, and give a config that reads them."""
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return {
        "out": str(folder / "out"),
        "accounts": {"table": str(folder / "accounts.csv"), "id": ID, "label": LABEL},
        "links": {kind: {"table": str(folder / f"{kind}.csv")} for kind in KINDS},
        "gate": {"folds": 2},
    } | sections


def record_of(run):
    return json.loads((Path(run) / "run.json").read_text())


def scores_of(run):
    return pd.read_parquet(Path(run) / "model" / "scores.parquet").set_index(ID).sort_index()


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
