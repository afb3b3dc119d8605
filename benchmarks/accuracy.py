"""Test ROC-AUC and average precision on public graphs, as means over their splits.

python -m benchmarks.accuracy [--data NAME ...] [--splits N]

Models learn from the training labels alone, and have one setting for every graph.
"""

import argparse
from pathlib import Path

import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import train_test_split

import sdcm_dask as sdcm
from benchmarks import public_data
from benchmarks.tree_peers import lightgbm_probabilities

SPLITS = 10
PEERS = ["LightGBM", "LightGBM with neighbour means", "LLGR(lam='auto')"]


def by_id(frame) -> pd.DataFrame:
    """A Dask DataFrame whose first column is the id, in memory and in the order of the ids."""
    return frame.compute().set_index(frame.columns[0]).sort_index()


def make_splits(folder: Path, labels: pd.Series, count: int = SPLITS) -> list[pd.Series]:
    """Each id's part, "train", "valid" or "test": the official splits if there are any, else stratified ones."""
    if (folder / "splits.parquet").exists():
        official = pd.read_parquet(folder / "splits.parquet").set_index(labels.index.name)
        return [official[name] for name in official.columns[:count]]
    splits = [pd.Series("train", labels.index) for _ in range(count)]
    for seed, split in enumerate(splits):
        _, rest = train_test_split(labels, test_size=0.5, stratify=labels, random_state=seed)
        valid, test = train_test_split(rest, test_size=0.5, stratify=rest, random_state=seed)
        split.loc[valid.index], split.loc[test.index] = "valid", "test"
    return splits


def probabilities(model, graph: sdcm.Graph, split: pd.Series) -> pd.Series:
    model.fit(graph, hide=split.index[split != "train"])
    return by_id(model.predict_proba())["probability"]


def evaluate(folder: Path, count: int = SPLITS) -> pd.DataFrame:
    """`roc_auc` and `average_precision` in percent, with a row for each `model` and split."""
    graph, rows = public_data.prepare(folder), []
    tables = by_id(graph.features()), by_id(public_data.prepare(folder, neighbor_hops=2).features())
    labels = by_id(graph.labels()).iloc[:, 0].dropna()
    for split in make_splits(folder, labels, count):
        seen, truth = (labels[split.index[split == part]] for part in ("train", "test"))
        found = {"Logit": probabilities(sdcm.Logit(), graph, split)}
        found |= {
            name: lightgbm_probabilities(table, seen) for name, table in zip(PEERS, tables, strict=False)
        }
        found[PEERS[-1]] = probabilities(sdcm.LLGR(lam="auto"), graph, split)
        found["Boosted"] = probabilities(sdcm.Boosted(), graph, split)
        rows += [
            (
                name,
                *(100 * score(truth, p[truth.index]) for score in (roc_auc_score, average_precision_score)),
            )
            for name, p in found.items()
        ]
    return pd.DataFrame(rows, columns=["model", "roc_auc", "average_precision"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", nargs="+", choices=public_data.OPTIONS, default=list(public_data.OPTIONS))
    parser.add_argument("--splits", type=int, choices=range(2, SPLITS + 1), default=SPLITS, metavar="N")
    arguments = parser.parse_args()
    for folder in filter(None, map(public_data.find, arguments.data)):
        by_model = evaluate(folder, arguments.splits).groupby("model", sort=False)
        print(f"{folder.name}, {by_model.size().iloc[0]} splits")
        print(by_model.agg(["mean", "std"]).round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
