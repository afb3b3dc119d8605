"""Synthetic inputs, and the models and the nightly run that release 4492275 saved from them in `saved`."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import sdcm_dask as sdcm
from tests.release.tables import CARDS, EDGES, NODES

SAVED = Path(__file__).with_name("saved")

PEOPLE = NODES.assign(school=NODES["id"] // 5)
TIES = EDGES.assign(tie=np.where(EDGES["w"] > 1.5, "kin", "friend"))
LINKS = {"card": {"table": CARDS, "ignore": ["unknown", "office"]}}


def _trips():
    """Sixty of the nodes choose among three modes four times. Rail is not always on offer."""
    rng = np.random.RandomState(5)
    rows = pd.MultiIndex.from_product(
        [range(60), range(4), ["bus", "car", "rail"]], names=["id", "trip", "mode"]
    )
    table = rows.to_frame(index=False)
    table["cost"] = rng.uniform(1, 9, len(table)).round(2)
    table["minutes"] = rng.randint(5, 60, len(table))
    table["open"] = np.where((table["mode"] == "rail") & (rng.rand(len(table)) < 0.3), 0, 1)
    utility = (
        -0.4 * table["cost"]
        - 0.04 * table["minutes"]
        + rng.gumbel(size=len(table))
        - 99 * (1 - table["open"])
    )
    table["chosen"] = (utility == utility.groupby([table["id"], table["trip"]]).transform("max")).astype(int)
    return table


def _accounts():
    """The nodes as accounts that were made over 210 days, and whose only labels are chargebacks."""
    rng = np.random.RandomState(6)
    made = pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.permutation(len(NODES)), unit="D")
    charged = pd.Series(made + pd.to_timedelta(rng.randint(24, 400, len(NODES)) * 3600 + 60, unit="s"))
    return NODES.assign(
        y=NODES["y"].where(NODES["y"] == 1), made=made, charged=charged.where(NODES["y"] == 1)
    )


TRIPS, ACCOUNTS = _trips(), _accounts()
WAVES = pd.concat([NODES.assign(wave=1), NODES.assign(wave=2, a=NODES["a"] + 0.5, y=NODES["y"].shift(1))])

_WITH_KINDS = {"nodes": NODES, "edges": TIES, "links": LINKS}
_LONG = {"id": "id", "situation": "trip", "alternative": "mode", "chosen": "chosen", "available": "open"}
EXAMPLES = {
    "kinds": (sdcm.LLGR(0.3, calibrate=True), _WITH_KINDS, {"label": "y", "weight": "w", "kind": "tie"}),
    "boosted": (sdcm.Boosted(), {"nodes": NODES, "links": LINKS}, {"label": "y"}),
    "formula": (
        sdcm.Logit(intervals=True),
        {"nodes": PEOPLE, "edges": EDGES},
        {"label": "y", "formula": "cr(a, df=3) + I(a > 4 & b > 0) + kind", "cluster": "school"},
    ),
    "trips": (
        sdcm.LLGR(intervals=True),
        {"nodes": NODES[["id", "a"]], "edges": EDGES, "choices": TRIPS},
        _LONG,
    ),
    "classes": (sdcm.LatentClassLogit(intervals=True), {"choices": TRIPS}, _LONG),
    "alternatives": (sdcm.LLGR(), {"nodes": NODES, "edges": EDGES}, {"label": "kind", "alternatives": "all"}),
    "waves": (sdcm.LLGR(), {"nodes": WAVES, "edges": EDGES}, {"label": "y", "period": "wave"}),
}
"""By name: the model, its tables, and the other options of `prepare`."""


def fitted(name):
    model, tables, options = EXAMPLES[name]
    return type(model)(**model.get_params()).fit(sdcm.prepare(**tables, **{"id": "id"} | options))


def nightly_config(out):
    times = {"created": "made", "label_time": "charged", "good_after": "30d"}
    uses = CARDS.assign(seen=ACCOUNTS["made"].to_numpy()[CARDS["id"]])
    return {
        "out": str(out),
        "linking": "values",
        "accounts": {"table": ACCOUNTS, "id": "id", "label": "y", **times},
        "links": {
            "card": {"table": uses, "time": "seen", "max_age": "52w", "ignore": ["unknown"], "fold": True}
        },
        "review": {"size": 5, "reasons": 2, "mask": ["card"]},
        "gate": {"min_roc_auc": 0, "max_roc_auc_drop": 1},
    }


def _save():
    """The reports are left out, since they are large and nothing reads them back."""
    shutil.rmtree(SAVED, ignore_errors=True)
    SAVED.mkdir()
    os.chdir(SAVED)
    for name in EXAMPLES:
        fitted(name).save(name)
    assert sdcm.run_nightly(nightly_config("nightly"), as_of="2025-07-20").passed
    for path in [*SAVED.rglob("report.html"), *SAVED.rglob("*.lock")]:
        path.unlink()


if __name__ == "__main__":
    _save()
