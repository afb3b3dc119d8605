"""Continuous, count and ordinal outcomes, and labels with several classes.

`python -m benchmarks.outcomes` gives their accuracy on the public data, and `... speed` their cost at 1M nodes.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sdcm_dask as sdcm
from benchmarks.cases import synthetic
from benchmarks.public_data import find
from benchmarks.timing import seconds

COUNTY_LABELS = ("income", "education", "unemployment", "election")
_SPLITS, _TRAIN = 3, 0.3


def hidden_ids(ids: pd.Series, split: int, train: float = _TRAIN) -> np.ndarray:
    return np.random.default_rng(split).permutation(ids)[round(train * len(ids)) :]


def amounts(nodes: pd.DataFrame, edges: Path, label: str) -> Iterator[dict]:
    """Each model's R-squared on the hidden labels of each split, and the share of those within its intervals."""
    graph = sdcm.prepare(nodes, edges, id="id", label=label, outcome="continuous")
    for split in range(_SPLITS):
        hidden = hidden_ids(nodes["id"], split)
        truth = nodes.set_index("id")[label].loc[hidden].dropna()
        for model in (sdcm.GLM(), sdcm.LLGR(), sdcm.LLGR(lam="auto"), sdcm.Boosted()):
            scores = model.fit(graph, hide=hidden).predict_proba().compute().set_index("id").loc[truth.index]
            yield {
                "label": label,
                "model": repr(model),
                "r_squared": 1 - ((truth - scores["prediction"]) ** 2).mean() / truth.var(ddof=0),
                "covered": truth.between(scores["lower"], scores["upper"]).mean(),
            }


def counties(folder: Path) -> pd.DataFrame:
    nodes = pd.read_parquet(folder / "nodes.parquet")
    return pd.DataFrame(
        row for label in COUNTY_LABELS for row in amounts(nodes, folder / "edges.parquet", label)
    )


def houses(folder: Path) -> pd.DataFrame:
    nodes = pd.read_parquet(folder / "nodes.parquet")
    nodes = nodes.assign(log_price=np.log(nodes["price"].astype(float))).drop(columns=["price", "avalue"])
    return pd.DataFrame(amounts(nodes, folder / "edges.parquet", "log_price"))


def lip_cancer(folder: Path) -> pd.Series:
    """The slope for ten points of `aff`, and its error."""
    tables = folder / "nodes.csv", folder / "edges.csv"
    graph = sdcm.prepare(*tables, id="id", label="cases", outcome="count", exposure="expected")
    row = sdcm.LLGR(lam="auto", intervals=True).fit(graph).coefficients_.set_index("term").loc["aff"]
    return 10 * row[["estimate", "corrected", "std_error"]]


def countries(folder: Path) -> pd.DataFrame:
    graph = sdcm.prepare(
        folder / "nodes.csv", folder / "edges.csv", id="id", label="country", alternatives="all"
    )
    ids, rows = pd.read_csv(folder / "nodes.csv")["id"], []
    for split in range(_SPLITS):
        for model in (sdcm.LLGR(lam="auto"), sdcm.Boosted()):
            held = model.fit(graph, hide=hidden_ids(ids, split, 0.5))._result.manifest.held_out
            rows.append(
                {"label": "country", "model": repr(model)}
                | {key: held[key] for key in ("accuracy", "log_loss")}
            )
    return pd.DataFrame(rows)


def accuracy() -> None:
    for name, measure in (
        ("county_facebook", counties),
        ("lucas_houses", houses),
        ("lastfm_asia", countries),
    ):
        if folder := find(name):
            print(
                measure(folder).groupby(["label", "model"], sort=False).agg(["mean", "min", "max"]).round(3)
            )
    if folder := find("scotland_lip"):
        print(lip_cancer(folder).to_string())


def speed() -> None:
    """The labels follow the yes/no fit's log-odds, on the nodes that have a yes/no label."""
    data, random = synthetic("1M/10M"), np.random.default_rng(0)
    graphs, nodes = {"yes/no": data.prepare(blocks=1)}, pd.read_parquet(data.nodes)
    fitted = (
        sdcm.LLGR().fit(graphs["yes/no"]).predict_proba().compute().set_index(data.id).loc[nodes[data.id]]
    )
    latent = np.log(fitted["probability"] / (1 - fitted["probability"])).to_numpy()
    noisy = latent + random.logistic(size=len(nodes))
    labels = {
        "continuous": noisy,
        "count": random.poisson(np.exp((latent - latent.mean()) / 2)),
        "ordinal": np.searchsorted(np.quantile(noisy, [0.2, 0.4, 0.6, 0.8]), noisy),
    }
    for outcome, values in labels.items():
        table = nodes.assign(**{data.label: np.where(nodes[data.label].isna(), np.nan, values)})
        graphs[outcome] = sdcm.prepare(
            table, data.edges, id=data.id, label=data.label, outcome=outcome, blocks=1
        )
    times = seconds(*(partial(sdcm.LLGR().fit, graph) for graph in graphs.values()))
    for outcome, taken in zip(graphs, times, strict=True):
        print(f"{outcome}: {taken:.2f} s, {taken / times[0]:.2f} yes/no fits")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sdcm.InputWarning)
    speed() if sys.argv[1:] == ["speed"] else accuracy()
