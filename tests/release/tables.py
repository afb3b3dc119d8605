"""The synthetic inputs. They come from RandomState, whose stream NumPy never changes."""

import numpy as np
import pandas as pd


def _edges(rng, nodes, group, count, near):
    src = rng.randint(nodes, size=count)
    inside = src // group * group + rng.randint(group, size=count)
    dst = np.where(rng.rand(count) < near, inside, rng.randint(nodes, size=count))
    edges = pd.DataFrame({"src": np.minimum(src, dst), "dst": np.maximum(src, dst)})
    return edges[src != dst].drop_duplicates().reset_index(drop=True)


def _groups():
    """Ten groups of 20 with their own offsets, and ten nodes without an edge."""
    rng, n = np.random.RandomState(1), 210
    edges = _edges(rng, 200, 20, 700, 0.92)
    edges["w"] = rng.uniform(0.2, 3, len(edges)).round(4)
    nodes = pd.DataFrame({"id": np.arange(n), "a": rng.normal(5, 2, n).round(3), "b": rng.randn(n).round(3)})
    nodes["kind"] = rng.choice(["p", "q", "r"], n)
    eta = (
        0.5 * (nodes["a"] - 5) - nodes["b"] + (nodes["kind"] == "q") + 1.5 * rng.randn(11)[nodes["id"] // 20]
    )
    nodes["y"] = (rng.logistic(size=n) < eta).astype(float).where(rng.rand(n) < 0.8)
    nodes["b"] = nodes["b"].where(rng.rand(n) < 0.9)
    return nodes, edges


NODES, EDGES = _groups()
HIDDEN = list(range(0, 210, 4))

# A later day: features have moved, labels are absent, and there are three new nodes, one of them alone.
LATER_NODES = pd.concat([NODES, NODES[:3].assign(id=[500, 501, 502])], ignore_index=True).drop(columns="y")
LATER_NODES["a"] += 0.25
LATER_EDGES = pd.concat([EDGES, pd.DataFrame({"src": [500, 500, 501], "dst": [3, 45, 500], "w": 1.5})])

# Each of these changes how the awkward tables are read.
AWKWARD_OPTIONS = {
    "id": "id",
    "label": "verdict",
    "src": "one",
    "dst": "other",
    "weight": "w",
    "sample_weight": "count",
    "features": ["price", "b", "zone"],
    "categorical": ["zone"],
    "positive": "bad",
    "unlabeled": "open",
    "unknown": "add",
    "decimal": ",",
    "na_values": ["lost"],
    "neighbor_hops": 1,
    "splines": True,
    "blocks": 2,
}


def write_awkward(folder):
    nodes = pd.DataFrame(
        {
            "id": NODES["id"],
            "verdict": NODES["y"].map({1: "bad", 0: "good"}).fillna("open"),
            "price": (NODES["a"].abs() + 1).map("{:.3f}".format).str.replace(".", ","),
            "b": NODES["b"].round().astype("Int64").astype("string").fillna("lost"),
            "zone": NODES["kind"].map({"p": 10, "q": 20, "r": 30}),
            "count": 1 + NODES["id"] % 3,
            "spare": NODES["id"] % 7,
        }
    )
    nodes.to_csv(folder / "awkward.csv", sep=";", index=False)
    edges = LATER_EDGES.rename(columns={"src": "one", "dst": "other"})
    edges[["w", "one", "other"]].to_parquet(folder / "awkward.parquet", index=False)


def _usage(seed, share):
    """Values shared within a group, with a placeholder, blanks and a value that 60 accounts have."""
    rng = np.random.RandomState(seed)
    ids = np.concatenate([np.arange(200), rng.randint(200, size=60)])
    used = pd.DataFrame({"id": ids, "value": [f"v{id // 20}-{rng.randint(share)}" for id in ids]})
    junk = {"id": np.arange(70) * 3, "value": ["office"] * 60 + ["unknown"] * 7 + [None] * 3}
    return pd.concat([used, pd.DataFrame(junk)], ignore_index=True)


DEVICES, CARDS = _usage(2, 5), _usage(3, 12)


def planted():
    """Twelve groups of 100. Eight have the slopes (4, 4), and four have (-4, 4)."""
    rng, n = np.random.RandomState(4), 1200
    nodes = pd.DataFrame({"id": np.arange(n), "a": rng.randn(n), "b": rng.randn(n)})
    truth = (nodes["id"] >= 800).to_numpy()
    eta = np.where(truth, -4, 4) * nodes["a"] + 4 * nodes["b"]
    nodes["y"] = (rng.logistic(size=n) < eta).astype(float).where(rng.rand(n) < 0.9)
    return nodes, _edges(rng, n, 100, 7000, 0.98), truth
