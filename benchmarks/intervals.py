"""How often LLGR's 95% intervals cover the true coefficients, in a simulation on the US county graph.

python -m benchmarks.intervals [--runs N] [--fits known auto]

The graph and the features are real. Offsets are drawn from the model's prior, and the labels are synthetic.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse.csgraph
from scipy.special import expit

import sdcm_dask as sdcm
from benchmarks import public_data

LAMS = (1.0, 0.3, 0.1)
GAMMA, KAPPA = 0.01, 0.5
TRUTH = pd.Series(
    {
        "intercept": -0.5,
        "median_income": 1.0,
        "bachelor_rate": -0.5,
        "unemployment_rate": 0.25,
        "population": 0.0,
    }
)


def county_tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Standardised logs of the features, and each undirected edge once, with counties numbered from 0."""
    nodes = pd.read_csv(folder / "nodes.csv", thousands=",", index_col="fips").sort_index()
    logs = np.log1p(nodes[TRUTH.index[1:]]).reset_index(drop=True)
    pairs = np.sort([nodes.index.get_indexer(end) for _, end in pd.read_csv(folder / "edges.csv").items()], 0)
    edges = pd.DataFrame(pairs.T, columns=["src", "dst"]).query("0 <= src < dst").drop_duplicates()
    return ((logs - logs.mean()) / logs.std()).fillna(0), edges


def prior_precision(nodes: int, edges: pd.DataFrame, lam: float, gamma: float, kappa: float) -> np.ndarray:
    """The Hessian of LLGR's penalty on the offsets, as a dense matrix."""
    adjacency = np.zeros((nodes, nodes))
    adjacency[edges["src"], edges["dst"]] = adjacency[edges["dst"], edges["src"]] = 1
    _, component = scipy.sparse.csgraph.connected_components(adjacency)
    root = np.sqrt(np.maximum(adjacency.sum(1), 1))
    weights = adjacency / np.outer(root, root)
    held = gamma + kappa / np.bincount(component)[component]
    return 2 * (np.diag(lam * weights.sum(1) + held) - lam * weights)


def simulate(folder: Path, lam: float, runs: int, *, auto: bool = False, seed: int = 0) -> pd.DataFrame:
    """The coefficient tables of `runs` fits, with the `truth`. The fits know `lam` unless `auto`."""
    features, edges = county_tables(folder)
    root = scipy.linalg.cholesky(prior_precision(len(features), edges, lam, GAMMA, KAPPA))
    linear = TRUTH["intercept"] + features.to_numpy() @ TRUTH.to_numpy()[1:]
    model = sdcm.LLGR("auto" if auto else lam, gamma=GAMMA, kappa=KAPPA, intervals=True)
    tables = []
    for run in range(runs):
        rng = np.random.default_rng([seed, round(1000 * lam), run])
        offsets = scipy.linalg.solve_triangular(root, rng.standard_normal(len(linear)), check_finite=False)
        nodes = features.assign(id=features.index, label=rng.random(len(linear)) < expit(linear + offsets))
        table = model.fit(sdcm.prepare(nodes, edges, id="id", label="label")).coefficients_
        tables.append(table.assign(truth=table["term"].map(TRUTH), lam=model.lam_, gamma=model.gamma_))
    return pd.concat(tables, ignore_index=True)


def coverage(fits: pd.DataFrame) -> pd.Series:
    """The percentage of intervals that hold the truth, for each term and for "all"."""
    covered = 100 * fits["truth"].between(fits["lower"], fits["upper"])
    return pd.concat([covered.groupby(fits["term"], sort=False).mean(), pd.Series({"all": covered.mean()})])


def describe(fits: pd.DataFrame) -> pd.Series:
    """The coverage, then the means of the largest coefficient, whose true value is 1."""
    largest = fits.loc[fits["term"] == TRUTH.abs().idxmax()]
    means = largest[["estimate", "corrected", "std_error"]].mean()
    means["corrected_sd"] = largest["corrected"].std()
    return pd.concat([coverage(fits).map("{:.1f}".format), means.map("{:.3f}".format)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=300, help="for each true lam")
    parser.add_argument("--fits", nargs="+", choices=["known", "auto"], default=["known", "auto"])
    arguments = parser.parse_args()
    if not (folder := public_data.find("us_counties")):
        return
    for kind in arguments.fits:
        fits = {f"lam={lam:g}": simulate(folder, lam, arguments.runs, auto=kind == "auto") for lam in LAMS}
        print(f"\nCoverage in % over {arguments.runs} runs for each true lam; the fit's lam is {kind}")
        print(pd.DataFrame({name: describe(table) for name, table in fits.items()}).to_string(), flush=True)
        if kind == "auto":
            chosen = pd.concat(fits, names=["true"]).query("term == 'intercept'").reset_index()
            print("\nThe median that auto chose", chosen.groupby("true")[["lam", "gamma"]].median(), sep="\n")


if __name__ == "__main__":
    main()
