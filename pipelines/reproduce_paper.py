"""Print the three result tables of "Social Discrete Choice Models" beside ours.

    python pipelines/reproduce_paper.py [--tables connectivity preferences glasgow] [--repeats N]

The paper, by Zhang, Fountoulakis, Cao, Mahoney and Pozdnoukhov, chose lambda on its test sets. Here every
setting is fixed beforehand. The Glasgow study is read from SDCM_DATA (default ../shared/data).
"""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sdcm_dask as sdcm

MAJORITY, AS_IN_PAPER = "Majority class", "LCGR, paper's settings"
MODELS = {
    "Logit": sdcm.Logit(),
    "Latent-class logit": sdcm.LatentClassLogit(),
    "LLGR": sdcm.LLGR(),
    "LCGR": sdcm.LCGR(),
    AS_IN_PAPER: sdcm.LCGR(
        gamma=0, kappa=0, alpha=0, normalize=False, coupling=0, e_step="paper", cut_edges="ignore"
    ),
}
TEST_NODES, SYNTHETIC_REPEATS, GLASGOW_REPEATS = 50, 10, 20
BETAS, NORMS, YEARS = (1e-4, 1e-3, 5e-3, 1e-2, 1e-1), (10, 5, 3, 2, 1, 0), (1995, 1997)
GLASGOW_FEATURES = ["age", "sex", "money", "romantic", "family_smoking"]
# The paper's accuracies in percent. Its rows are the first four of MODELS.
PAPER = {
    "connectivity": [[62] * 5, [62] * 5, [80, 62, 62, 62, 62], [88, 82, 64, 62, 62]],
    "preferences": [[48, 44, 42, 52, 58, 52], [48, 48, 54, 54, 42, 36], *[[100, 100, 94, 86, 68, 36]] * 2],
    "glasgow": [[81.1, 68.5], [78.9, 72.1], [80.0, 76.9], [82.2, 80.8]],
}


def synthetic(design: Callable, repeats: int = SYNTHETIC_REPEATS, models: dict = MODELS) -> pd.DataFrame:
    """A row for each model and repeat. Every repeat draws a new graph, and 50 of its nodes to test on."""
    rows = []
    for repeat in range(repeats):
        data = design(seed=repeat)
        graph = sdcm.prepare(data.nodes, data.edges, id=data.id, label=data.label)
        labels = data.nodes.set_index(data.id)[data.label].astype(int)
        test = labels.sample(TEST_NODES, random_state=repeat)
        majority = labels.drop(test.index).mean() >= 0.5
        rows.append((MAJORITY, repeat, np.mean(test == majority), True))
        for name, model in models.items():
            predicted = model.fit(graph, hide=test.index).predict().compute().set_index(data.id)[data.label]
            rows.append((name, repeat, np.mean(test == predicted.loc[test.index]), model.converged_))
    return pd.DataFrame(rows, columns=["model", "repeat", "accuracy", "converged"])


def glasgow(
    folder: Path,
    features: list[str] = GLASGOW_FEATURES,
    repeats: int = GLASGOW_REPEATS,
    models: dict = MODELS,
) -> pd.DataFrame:
    """A row for each model and fold of repeated 3-fold cross-validation."""
    graph = sdcm.prepare(
        folder / "nodes.csv", folder / "edges.csv", id="pupil", label="smokes", features=features
    )
    return sdcm.compare(graph, models, folds=3, repeats=repeats).folds


def experiments(name: str, repeats: int | None) -> Iterator[tuple[str, dict[str, pd.DataFrame], list | None]]:
    """The title, each column's results and the paper's figures, for one of its tables and then our variant."""
    count = {"repeats": repeats} if repeats else {}
    if name == "connectivity":
        designs = {f"beta={beta:g}": partial(sdcm.datasets.paper_connectivity, beta) for beta in BETAS}
        columns = {key: synthetic(design, **count) for key, design in designs.items()}
        yield "First synthetic design: links between the classes", columns, PAPER[name]
    elif name == "preferences":
        for zero_mean, title in [(False, "opposite preferences"), (True, "zero-mean features")]:
            designs = {f"norm={n}": partial(sdcm.datasets.paper_preferences, n, zero_mean) for n in NORMS}
            columns = {key: synthetic(design, **count) for key, design in designs.items()}
            yield f"Second synthetic design: {title}", columns, None if zero_mean else PAPER[name]
    else:
        data = Path(os.environ.get("SDCM_DATA", "../shared/data"))
        folders = {str(year): data / f"glasgow_{year}" for year in YEARS}
        if not all(folder.is_dir() for folder in folders.values()):
            print(
                f"\nSkipped: the Glasgow study is absent from {data}. Set SDCM_DATA to the public data's folder."
            )
            return
        for features, title, paper in [
            (GLASGOW_FEATURES, "Smoking in Glasgow", PAPER[name]),
            (GLASGOW_FEATURES[:-1], "Smoking in Glasgow, without family_smoking", None),
        ]:
            yield title, {year: glasgow(folder, features, **count) for year, folder in folders.items()}, paper


def table(columns: dict[str, pd.DataFrame], paper: list | None) -> pd.DataFrame:
    """Cells of mean +/- standard deviation over the repeats, then the paper's figure in brackets."""
    cells = {}
    for place, (key, results) in enumerate(columns.items()):
        repeats = 100 * results.groupby(["repeat", "model"])["accuracy"].mean().unstack()
        cells[key] = {
            name: f"{repeats[name].mean():.1f} +/- {repeats[name].std():.1f}" for name in [MAJORITY, *MODELS]
        }
        for name, row in zip(MODELS, [*paper, paper[-1]], strict=True) if paper else ():
            cells[key][name] += f" [{row[place]}]"
    return pd.DataFrame(cells)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tables", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument(
        "--repeats", type=int, help=f"default: {SYNTHETIC_REPEATS}, and {GLASGOW_REPEATS} for Glasgow"
    )
    arguments = parser.parse_args(argv)
    if arguments.repeats is not None and arguments.repeats < 2:
        parser.error("a spread needs --repeats of at least 2")
    print("Held-out accuracy in %: our mean +/- standard deviation over the repeats [the paper's figure]")
    with warnings.catch_warnings(action="ignore", category=sdcm.ConvergenceWarning):  # Counted instead.
        for name in arguments.tables:
            for title, columns, paper in experiments(name, arguments.repeats):
                print("", title, table(columns, paper).to_string(), sep="\n", flush=True)
                for model, converged in pd.concat(columns).groupby("model")["converged"]:
                    if not converged.all():
                        print(f"{model}: {(~converged).sum()} of {len(converged)} fits did not converge")


if __name__ == "__main__":
    main()
