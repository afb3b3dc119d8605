"""Test ROC-AUC on public graphs, as the mean and standard deviation over ten splits.

python -m benchmarks.accuracy [--data NAME ...] [--splits N]

Models learn from the training half alone. Settings come from the validation quarter or inner cross-validation.
"""

import argparse
from pathlib import Path

import pandas as pd
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split

import sdcm_dask as sdcm
from benchmarks import public_data
from pipelines.boost_existing_model import boost, by_id

SPLITS = 10
LAMS = (10, 3, 1, 0.3, 0.1, 0.03)
RICH = "LLGR, two hops and splines"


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


def probabilities(model: sdcm.LLGR | sdcm.Logit, graph: sdcm.Graph, split: pd.Series) -> pd.Series:
    model.fit(graph, hide=split.index[split != "train"])
    return by_id(model.predict_proba())["probability"]


def roc_auc(probability: pd.Series, labels: pd.Series, split: pd.Series, part: str) -> float:
    ids = split.index[split == part]
    return 100 * roc_auc_score(labels.loc[ids], probability.loc[ids])


def evaluate(folder: Path, count: int = SPLITS) -> pd.DataFrame:
    """Test ROC-AUC in percent, with a row for each split and a column for each model."""
    plain = public_data.prepare(folder)
    hops = public_data.prepare(folder, neighbor_hops=2)
    rich = public_data.prepare(folder, neighbor_hops=2, splines=True)
    labels, rows = by_id(plain.labels()).iloc[:, 0], []
    for split in make_splits(folder, labels, count):
        candidates = [probabilities(sdcm.LLGR(lam), rich, split) for lam in LAMS]
        models = {
            "Logit": probabilities(sdcm.Logit(), plain, split),
            "LLGR": probabilities(sdcm.LLGR(), plain, split),
            RICH: max(candidates, key=lambda p, split=split: roc_auc(p, labels, split, "valid")),
            **boost(hops, split.index[split != "train"])[1],
        }
        rows.append({name: roc_auc(p, labels, split, "test") for name, p in models.items()})
    return pd.DataFrame(rows)


def describe(scores: pd.DataFrame) -> pd.Series:
    scores = scores.assign(**{"gain over the trees": scores["trees + LLGR"] - scores["trees"]})
    cells = scores.apply(lambda column: f"{column.mean():.2f} +/- {column.std():.2f}")
    cells["splits with a gain"] = f"{(scores['gain over the trees'] > 0).sum()} of {len(scores)}"
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--data", nargs="+", choices=public_data.OPTIONS, default=list(public_data.OPTIONS)[:3]
    )
    parser.add_argument("--splits", type=int, choices=range(2, SPLITS + 1), default=SPLITS, metavar="N")
    arguments = parser.parse_args()
    folders = filter(None, map(public_data.find, arguments.data))
    if columns := {folder.name: describe(evaluate(folder, arguments.splits)) for folder in folders}:
        print(f"Test ROC-AUC in %: mean +/- standard deviation over {arguments.splits} splits")
        print(pd.DataFrame(columns).to_string())


if __name__ == "__main__":
    main()
