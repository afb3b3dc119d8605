"""A small graph with a label of each kind, and the three losses written out plainly."""

from functools import cache

import numpy as np
from scipy.special import expit, gammaln

import sdcm_dask as sdcm
from tests.helpers import small_tables

LABELS = {
    "continuous": {"label": "amount"},
    "count": {"label": "cases", "exposure": "people"},
    "ordinal": {"label": "grade"},
}


def planted(nodes=160, edges=700, seed=0, spread=1.0, overdispersion=0.0):
    """The slopes of `a` and `b` are 0.5 and -1 for the grade, half that for cases, and tenfold for the amount."""
    table, links = small_tables(nodes, edges, seed)
    random, seen = np.random.default_rng(seed + 1000), table.pop("y").notna()
    table["group"] = table["id"] // 20
    eta = 0.5 * (table["a"] - 5) - table["b"] + spread * random.normal(size=nodes // 20 + 1)[table["group"]]
    table["people"] = random.uniform(0.5, 4, nodes)
    frailty = random.gamma(1 / overdispersion, overdispersion, nodes) if overdispersion else 1
    table["amount"] = 500 + 10 * (eta + random.normal(size=nodes))
    table["cases"] = random.poisson(table["people"] * np.exp(eta / 2) * frailty).astype(float)
    table["grade"] = np.searchsorted([-1.5, 0, 1.5], eta + random.logistic(size=nodes)).astype(float)
    table.loc[~seen, ["amount", "cases", "grade"]] = np.nan
    return table, links[["src", "dst"]]


NODES, LINKS = planted()


def prepare(outcome, nodes=NODES, links=LINKS, **options):
    terms = {} if "formula" in options else {"features": ["a", "b"]}
    return sdcm.prepare(nodes, links, id="id", outcome=outcome, **LABELS[outcome] | terms | options)


@cache
def graph_of(outcome, blocks=1):
    return prepare(outcome, blocks=blocks)


def plain_loss(outcome, rows, eta, cuts):
    """The loss, its slopes in each row's `eta`, and those in the `cuts` above the first, which is 0."""
    if outcome == "continuous":
        gaps = eta - (rows["amount"] / rows["amount"].std(ddof=0)).to_numpy()
        return gaps @ gaps / 2, gaps, []
    if outcome == "count":
        cases, mean = rows["cases"].to_numpy(), rows["people"].to_numpy() * np.exp(eta)
        return np.sum(mean - cases * np.log(mean) + gammaln(cases + 1)), mean - cases, []
    level, bounds = rows["grade"].to_numpy(int), np.array([-np.inf, 0, *cuts, np.inf])
    low, high = expit(bounds[level] - eta), expit(bounds[level + 1] - eta)
    at_low, at_high = low * (1 - low) / (high - low), high * (1 - high) / (high - low)
    of_bounds = np.bincount(level, at_low, len(bounds)) - np.bincount(level + 1, at_high, len(bounds))
    return -np.log(high - low).sum(), at_high - at_low, of_bounds[2:-1]
