"""How often the 95% intervals of the marginal effects cover the truth, in simulations with synthetic labels.

python -m benchmarks.intervals [--runs N] [--designs NAME ...] [--models NAME ...]

The county and Twitch graphs and their features are real. The truth of a run is each term's average effect on the
true probabilities, with the offsets that were drawn.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg
from scipy.special import expit

import sdcm_dask as sdcm
from benchmarks import public_data

INTERCEPT, SLOPES = -0.5, np.array([1.0, -0.5, 0.25, 0.0])
PRIOR = {"lam": 0.1, "gamma": 0.01, "kappa": 0.5}
MODELS = {
    "Logit": sdcm.Logit(intervals=True),
    "LLGR": sdcm.LLGR(intervals=True),
    "auto": sdcm.LLGR("auto", intervals=True),
}
UNCONFOUNDED = ("counties", "groups", "twitch", "no-offsets")
CONFOUNDED = ("confounded-groups", "confounded-counties")


class Draw(NamedTuple):
    """Four features, each undirected edge once between their rows, and the offsets."""

    features: pd.DataFrame
    edges: pd.DataFrame
    offsets: np.ndarray


def _standardised(columns: pd.DataFrame) -> pd.DataFrame:
    return ((columns - columns.mean()) / columns.std()).fillna(0).reset_index(drop=True)


def _numbered_edges(ids: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    pairs = np.sort([ids.get_indexer(end) for _, end in table.items()], 0)
    return pd.DataFrame(pairs.T, columns=["src", "dst"]).query("0 <= src < dst").drop_duplicates()


def county_tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Standardised logs of the features, and the edges."""
    nodes = pd.read_csv(folder / "nodes.csv", thousands=",", index_col="fips").sort_index()
    logs = np.log1p(nodes[public_data.OPTIONS["us_counties"]["features"]])
    return _standardised(logs), _numbered_edges(nodes.index, pd.read_csv(folder / "edges.csv"))


def twitch_tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Standardised logs of the days, the views and the degree, the 0/1 partner, and the edges."""
    nodes = pd.read_csv(folder / "nodes.csv").drop_duplicates("new_id").set_index("new_id").sort_index()
    edges = _numbered_edges(nodes.index, pd.read_csv(folder / "edges.csv"))
    nodes["degree"] = np.bincount(edges.to_numpy().ravel(), minlength=len(nodes))
    features = _standardised(np.log1p(nodes[["days", "views", "degree"]]))
    features.insert(2, "partner", nodes["partner"].to_numpy(float))
    return features, edges


def prior_root(
    nodes: int, edges: pd.DataFrame, lam: float, gamma: float, kappa: float
) -> scipy.sparse.csr_array:
    """R, such that R'R is the Hessian of LLGR's penalty on the offsets."""
    (src, dst), rows = edges.to_numpy().T, np.arange(len(edges))
    degrees = np.bincount(np.append(src, dst), minlength=nodes)
    roots = np.sqrt(2 * lam / np.sqrt(degrees[src] * degrees[dst]))
    places = np.tile(rows, 2), np.append(src, dst)
    differences = scipy.sparse.csr_array((np.append(roots, -roots), places), (len(edges), nodes))
    _, component = connected_components(differences.T @ differences)
    held = scipy.sparse.diags_array(np.sqrt(2 * (gamma + kappa / np.bincount(component)[component])))
    return scipy.sparse.vstack([differences, held], format="csr")


def _from_prior(features: pd.DataFrame, edges: pd.DataFrame) -> Callable[[np.random.Generator], Draw]:
    root = prior_root(len(features), edges, **PRIOR)
    precision = root.T @ root
    scaling = scipy.sparse.diags_array(1 / precision.diagonal())
    return lambda rng: Draw(
        features, edges, cg(precision, root.T @ rng.standard_normal(root.shape[0]), rtol=1e-8, M=scaling)[0]
    )


def _groups(rng: np.random.Generator) -> Draw:
    """60 synthetic groups of 50, each with one offset."""
    data = sdcm.datasets.planted_classes(1, int(rng.integers(2**31)), nodes=3_000, groups=60, edges=15_000)
    features = pd.DataFrame(rng.standard_normal((3_000, 4)), columns=list("abcd"))
    return Draw(features, data.edges, rng.normal(0, 1.5, 60)[data.truth["community"]])


def design(name: str, folder: Callable[[str], Path]) -> Callable[[np.random.Generator], Draw]:
    """In a confounded design, the term without an effect has a correlation of 0.5 with the offsets."""
    if name in CONFOUNDED:
        plain = design(name.removeprefix("confounded-"), folder)

        def confounded(rng: np.random.Generator) -> Draw:
            features, edges, offsets = plain(rng)
            linked = 0.5 * offsets / offsets.std() + 0.75**0.5 * rng.standard_normal(len(offsets))
            return Draw(features.iloc[:, :3].assign(confounded=linked), edges, offsets)

        return confounded
    if name == "groups":
        return _groups
    features, edges = (
        twitch_tables(folder("twitch_de")) if name == "twitch" else county_tables(folder("us_counties"))
    )
    if name == "no-offsets":
        return lambda _: Draw(features, edges, np.zeros(len(features)))
    return _from_prior(features, edges)


def true_effects(features: pd.DataFrame, log_odds: np.ndarray) -> list[float]:
    return [
        np.mean(expit(log_odds + slope * (1 - values)) - expit(log_odds - slope * values))
        if values.isin([0, 1]).all()
        else slope * np.mean(expit(log_odds) * expit(-log_odds))
        for slope, (_, values) in zip(SLOPES, features.items(), strict=True)
    ]


def simulate(draw: Callable[[np.random.Generator], Draw], models: list[str], runs: int) -> pd.DataFrame:
    """The effects of each `model` in each run, with the `truth`."""
    tables = []
    for run in range(runs):
        rng = np.random.default_rng(run)
        features, edges, offsets = draw(rng)
        log_odds = INTERCEPT + features.to_numpy() @ SLOPES + offsets
        nodes = features.assign(id=features.index, label=rng.random(len(log_odds)) < expit(log_odds))
        graph, truth = sdcm.prepare(nodes, edges, id="id", label="label"), true_effects(features, log_odds)
        tables += [MODELS[name].fit(graph).effects_.assign(model=name, truth=truth) for name in models]
    return pd.concat(tables, ignore_index=True)


def coverage(fits: pd.DataFrame) -> pd.DataFrame:
    """For each model, the percentage of intervals that hold the truth, and the bias of the term without an effect."""
    covered = 100 * fits["truth"].between(fits["lower"], fits["upper"])
    by_term = covered.groupby([fits["model"], fits["term"]], sort=False).mean().unstack(sort=False)
    idle = fits[fits["truth"] == 0].groupby("model")["effect"].mean()
    return by_term.assign(all=by_term.mean(axis=1), worst=by_term.min(axis=1), bias=idle)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument(
        "--designs", nargs="+", choices=UNCONFOUNDED + CONFOUNDED, default=UNCONFOUNDED + CONFOUNDED
    )
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    arguments = parser.parse_args()
    folders = {name: public_data.find(name) for name in ("us_counties", "twitch_de")}
    warnings.simplefilter("ignore", sdcm.InputWarning)
    for name in arguments.designs if all(folders.values()) else ():
        table = coverage(simulate(design(name, folders.__getitem__), arguments.models, arguments.runs))
        print(f"\n{name}: coverage in % over {arguments.runs} runs\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
