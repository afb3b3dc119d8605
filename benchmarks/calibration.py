"""What lam="auto" gains on public graphs: test log loss, and the slope of the labels on the predicted log-odds.

python -m benchmarks.calibration [NAME ...]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, log_loss

import sdcm_dask as sdcm
from benchmarks import public_data
from benchmarks.accuracy import by_id, make_splits, probabilities

MODELS = {"Logit": sdcm.Logit(), "LLGR": sdcm.LLGR(), "auto": sdcm.LLGR(lam="auto")}


def evaluate(folder: Path) -> pd.Series:
    """Means over three splits, or over ten in a small graph. Every label that did not train is tested."""
    graph, rows = public_data.prepare(folder), []
    labels = by_id(graph.labels()).iloc[:, 0].dropna()
    for split in make_splits(folder, labels, 3 if graph.n_nodes > 1000 else 10):
        truth = labels[split.index[split != "train"]]
        found = {name: probabilities(model, graph, split)[truth.index] for name, model in MODELS.items()}
        line = LogisticRegression(C=1e6).fit(logit(found["auto"].clip(1e-12, 1 - 1e-12)).to_frame(), truth)
        rows.append({name: log_loss(truth, p) for name, p in found.items()} | {"slope": line.coef_.item()})
    return pd.DataFrame(rows).mean()


def yelpchi(folder: Path, noise: bool) -> tuple[float, pd.DataFrame]:
    """Test average precision on the first split, and the kinds. `noise` adds random values of 20 reviews each."""
    nodes, links = pd.read_parquet(folder / "nodes.parquet").set_index("id"), public_data.links(folder)
    if noise:
        values = np.random.default_rng(0).permutation(len(nodes)) // 20
        links["noise"] = pd.DataFrame({"id": nodes.index, "value": values})
    model, [split] = sdcm.LLGR(lam="auto"), make_splits(folder, nodes["label"], 1)
    found, tested = (
        probabilities(model, public_data.prepare(folder, links=links), split),
        split.index[split == "test"],
    )
    return 100 * average_precision_score(nodes["label"][tested], found[tested]), model.kinds_.set_index(
        "kind"
    )


if __name__ == "__main__":
    for folder in filter(None, map(public_data.find, sys.argv[1:] or public_data.OPTIONS)):
        print(folder.name, evaluate(folder).round(4).to_dict(), flush=True)
        for noise in (False, True) if folder.name == "yelpchi" else ():
            print("average precision {:.1f}\n{}".format(*yelpchi(folder, noise)))
