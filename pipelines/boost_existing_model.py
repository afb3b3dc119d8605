"""Add the graph to a model that you already have.

    python pipelines/boost_existing_model.py                  # the synthetic accounts in data_samples/
    python pipelines/boost_existing_model.py NODES EDGES --id COL --label COL [--out DIR]

Gradient-boosted trees learn from each node's features and its neighbours', and LLGR adds the neighbours'
labels to their score. Put your own classifier in `TREES`. It needs the feature table in memory.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import average_precision_score, log_loss, roc_auc_score
from sklearn.model_selection import StratifiedKFold, train_test_split

import sdcm_dask as sdcm

SAMPLE = Path(__file__).resolve().parents[1] / "data_samples" / "accounts"
FOLDS = 5
TREES = HistGradientBoostingClassifier(
    learning_rate=0.05,
    max_iter=200,
    max_leaf_nodes=15,
    max_features=0.3,
    max_bins=127,
    l2_regularization=10,
    random_state=0,
)


def by_id(frame) -> pd.DataFrame:
    """A Dask DataFrame whose first column is the id, in memory and in the order of the ids."""
    return frame.compute().set_index(frame.columns[0]).sort_index()


def for_trees(column: pd.Series) -> pd.Series:
    """Floats, or a category of at most 100 levels, with the rarer ones missing."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    return column.where(column.isin(column.value_counts().index[:100])).astype(object).astype("category")


def tree_scores(features: pd.DataFrame, labels: pd.Series) -> pd.Series:
    """Every node's log-odds from trees that never saw its label.

    A node in `labels` gets those of the one fold that left it out, and any other the mean of all folds.
    In-sample scores would look perfect, and leave LLGR nothing to learn from.
    """
    features = features.apply(for_trees)
    scores = pd.Series(0.0, features.index, name="tree_score")
    others = features.index.difference(labels.index)
    for inside, outside in StratifiedKFold(FOLDS, shuffle=True, random_state=0).split(labels, labels):
        trees = clone(TREES).fit(features.loc[labels.index[inside]], labels.iloc[inside])
        predicted = pd.Series(trees.decision_function(features), features.index)
        scores.loc[labels.index[outside]] = predicted.loc[labels.index[outside]]
        scores.loc[others] += predicted.loc[others] / FOLDS
    return scores


def boost(graph: sdcm.Graph, hide: pd.Index | None = None) -> tuple[sdcm.LLGR, pd.DataFrame]:
    """The fitted LLGR, and each node's probability from the trees and from it. Neither sees `hide`'s labels."""
    labels = by_id(graph.labels()).iloc[:, 0].dropna()
    scores = tree_scores(by_id(graph.features()), labels if hide is None else labels.drop(hide))
    model = sdcm.LLGR(lam="auto").fit(graph.with_features(scores.reset_index()), hide=hide)
    boosted = by_id(model.predict_proba())["probability"]
    return model, pd.DataFrame({"trees": 1 / (1 + np.exp(-scores)), "trees + LLGR": boosted})


def judge(graph: sdcm.Graph) -> pd.DataFrame:
    """Both models' metrics on a quarter of the labels, which are held out."""
    labels = by_id(graph.labels()).iloc[:, 0].dropna()
    _, held_out = train_test_split(labels, test_size=0.25, stratify=labels, random_state=0)
    probabilities = boost(graph, held_out.index)[1].loc[held_out.index]
    metrics = {"roc_auc": roc_auc_score, "average_precision": average_precision_score, "log_loss": log_loss}
    return pd.DataFrame(
        {
            name: {model: metric(held_out, p) for model, p in probabilities.items()}
            for name, metric in metrics.items()
        }
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="NODES EDGES")
    parser.add_argument("--id", default="account_id")
    parser.add_argument("--label", default="is_fraud")
    parser.add_argument("--positive", help="the label value that means yes")
    parser.add_argument(
        "--features", type=lambda text: text.split(","), help="A,B (default: all other columns)"
    )
    parser.add_argument("--neighbor-hops", type=int, default=2)
    parser.add_argument("--out", help="also fit on all labels, and save the model and its scores there")
    options = vars(parser.parse_args(argv))
    tables, out = (
        options.pop("tables") or [SAMPLE / "nodes.parquet", SAMPLE / "edges.parquet"],
        options.pop("out"),
    )
    if len(tables) != 2:
        parser.error("give a node table and an edge table, or neither")
    try:
        graph = sdcm.prepare(*tables, **options)
        if by_id(graph.labels()).value_counts().min() < 2 * FOLDS:
            parser.error(f"the folds need at least {2 * FOLDS} labels of each class")
        print("On a held-out quarter of the labels", judge(graph).round(3), sep="\n")
        if out:
            boost(graph)[0].save(out)
            print(f"Fitted on all labels. The scores are in {out}/scores.parquet")
    except sdcm.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
