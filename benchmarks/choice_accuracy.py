"""How well LLGR predicts held-out choices on public graphs, beside Logit.

python -m benchmarks.choice_accuracy [--splits N]

Each seeded split hides a random half of the choosers, and judges by their choices.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sdcm_dask as sdcm
from benchmarks import public_data

MODELS = {"Logit()": sdcm.Logit(), "LLGR()": sdcm.LLGR(), 'LLGR(lam="auto")': sdcm.LLGR("auto")}


def prepare(folder: Path) -> sdcm.Graph:
    tables = folder / "nodes.csv", folder / "edges.csv"
    with warnings.catch_warnings(action="ignore", category=sdcm.InputWarning):
        if folder.name == "lastfm_asia":
            return sdcm.prepare(*tables, id="id", label="country", alternatives="all")
        features = pd.read_csv(tables[0], nrows=0).columns.drop(["fips", "county", "state"])
        votes = {"choices": folder / "choices.csv", "alternative": "alt", "chosen": "votes"}
        return sdcm.prepare(*tables, id="fips", features=list(features), **votes)


def held_out(graph: sdcm.Graph, model: str, split: int) -> pd.Series:
    ids = np.sort(graph.features().compute().iloc[:, 0])
    hidden = np.random.default_rng(split).permutation(ids)[: len(ids) // 2]
    fit = MODELS[model].fit(graph, hide=hidden)._result.manifest
    return pd.Series(
        {name: fit.held_out[name] for name in ("accuracy", "log_loss")} | {"seconds": fit.seconds["fit"]}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--splits", type=int, default=3)
    splits = range(parser.parse_args().splits)
    for folder in filter(None, map(public_data.find, ("lastfm_asia", "us_election_2016"))):
        graph = prepare(folder)
        table = pd.DataFrame(
            {(model, split): held_out(graph, model, split) for model in MODELS for split in splits}
        ).T
        print(
            f"\n{folder.name}", table.round(4), table.groupby(level=0).mean().round(4), sep="\n", flush=True
        )


if __name__ == "__main__":
    main()
