"""The equilibrium logit with dense matrices, and a term for each group: an independent solver."""

import numpy as np
import pandas as pd
from scipy.optimize import fsolve
from scipy.special import expit

OPTIONS = {"id": "id", "label": "y", "features": ["x", "kind"], "weight": "w", "directed": True}
OPTIONS |= {"fixed_effects": "school", "cluster": "town", "sample_weight": "counts"}


def survey(count=500, seed=0):
    """Directed, weighted ties that cross the schools; some nodes name nobody, and some have no label."""
    rng = np.random.default_rng(seed)
    nodes = pd.DataFrame(
        {"id": np.arange(count), "x": rng.normal(3, 2, count), "kind": rng.choice(list("aab"), count)}
    )
    nodes = nodes.assign(school=rng.integers(5, size=count), town=rng.integers(40, size=count))
    nodes["counts"] = rng.integers(1, 4, count)
    edges = pd.DataFrame(rng.integers(count, size=(2 * count, 2)), columns=["src", "dst"])
    edges = edges[edges["src"] != edges["dst"]].assign(w=lambda table: rng.integers(1, 4, len(table)))
    own = 0.8 * nodes["x"] + (nodes["kind"] == "b") + 0.3 * nodes["school"] - 4.5
    probability = equilibrium(own.to_numpy(), 2.0, peer_means(edges, count))
    nodes["y"] = pd.Series(rng.random(count) < probability, dtype=float).where(rng.random(count) < 0.9)
    return nodes, edges


def peer_means(edges, count):
    ties = np.zeros((count, count))
    np.add.at(ties, (edges["src"], edges["dst"]), edges.get("w", 1))
    return ties / np.maximum(ties.sum(1, keepdims=True), 1e-300)


def equilibrium(own, beta, means, fixed=None):
    probability = np.zeros(len(own))
    for _ in range(150):
        probability = expit(own + beta * (means @ probability))
        if fixed is not None:
            probability = np.where(np.isnan(fixed), probability, fixed)
    return probability


class Dense:
    """Contextual, with the coefficients in the order x, kind=b, their means, no_peers, the schools, and peers."""

    def __init__(self, nodes, edges):
        self.nodes, self.means = nodes, peer_means(edges, len(nodes))
        self.weights, self.outcomes = (
            nodes["counts"].to_numpy() * nodes["y"].notna().to_numpy(),
            nodes["y"].fillna(0).to_numpy(),
        )
        self.estimate = fsolve(lambda theta: self.scores(theta).sum(0), np.zeros(11), xtol=1e-11)

    def terms(self, nodes):
        own = np.column_stack([nodes["x"], nodes["kind"] == "b"])
        return np.column_stack([own, self.means @ own, self.means.sum(1) == 0, np.eye(5)[nodes["school"]]])

    def probability(self, theta, nodes=None, fixed=None):
        return equilibrium(
            self.terms(self.nodes if nodes is None else nodes) @ theta[:-1], theta[-1], self.means, fixed
        )

    def instruments(self, theta):
        return np.column_stack([self.terms(self.nodes), self.means @ self.probability(theta)])

    def scores(self, theta):
        return self.instruments(theta) * (self.weights * (self.outcomes - self.probability(theta)))[:, None]

    def covariance(self, clustered=True):
        inverse = np.linalg.inv(
            (self.instruments(self.estimate).T * self.weights) @ self.slopes(self.probability)
        )
        scores = pd.DataFrame(self.scores(self.estimate))
        if clustered:
            scores = scores.groupby(self.nodes["town"]).sum() * np.sqrt(40 / 39)
        return inverse @ (scores.T @ scores).to_numpy() @ inverse.T

    def slopes(self, function):
        steps = 1e-6 * np.eye(len(self.estimate))
        return (
            np.column_stack(
                [function(self.estimate + step) - function(self.estimate - step) for step in steps]
            )
            / 2e-6
        )
