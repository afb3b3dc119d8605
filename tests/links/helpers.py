"""Small synthetic tables with shared values, and their penalty written out plainly."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

import sdcm_dask as sdcm


def linked_tables(accounts=150, seed=0):
    """Accounts, and link tables of which `device` follows planted groups and `card` is noise."""
    rng, ids = np.random.default_rng(seed), [f"a{k}" for k in range(accounts)]
    group, x = np.arange(accounts) // 10, rng.normal(size=accounts)
    y = (rng.logistic(size=accounts) < x + 2 * rng.normal(size=accounts)[group]).astype(float)
    nodes = pd.DataFrame({"id": ids, "x": x, "y": np.where(rng.random(accounts) < 0.8, y, np.nan)})
    devices = np.repeat(group, 2) * 4 + rng.integers(4, size=2 * accounts)
    cards = rng.integers(accounts // 3, size=accounts)
    return nodes, {
        "device": pd.DataFrame({"id": np.repeat(ids, 2), "value": [f"d{k}" for k in devices]}),
        "card": pd.DataFrame({"id": ids, "value": [f"c{k}" for k in cards]}),
    }


def prepared(nodes, links, edges=None, **options):
    return sdcm.prepare(nodes, edges, links=links, id="id", label="y", **options)


def as_edges(links):
    """An edge from each account to each value that it shares."""
    parts = [table.drop_duplicates().assign(kind=kind) for kind, table in links.items()]
    parts = [part[part.duplicated("value", keep=False)] for part in parts]
    return pd.concat(parts).rename(columns={"id": "src", "value": "dst"}).assign(w=1.0)


def reference(nodes, edges, weights, lam=0.1):
    """The optimum's objective and probabilities by SciPy. `edges` has src, dst, w and kind, without repeats."""
    names = pd.Index([*nodes["id"], *sorted(set(edges["dst"]) - set(nodes["id"]))])
    src, dst = (names.get_indexer(edges[end]) for end in ("src", "dst"))
    counts = np.bincount(np.append(src, dst), minlength=len(names))
    a = edges["kind"].map(weights) * edges["w"] / edges.groupby("kind")["w"].transform("mean")
    a = sparse.csr_array((a / np.sqrt(counts[src] * counts[dst]), (src, dst)), shape=(len(names),) * 2)
    component = connected_components(a, directed=False)[1]
    a = (a + a.T).toarray()
    penalty = np.diag(lam * a.sum(1) + 0.001 + 0.5 / np.bincount(component)[component]) - lam * a
    x, y = ((nodes["x"] - nodes["x"].mean()) / nodes["x"].std(ddof=0)).to_numpy(), nodes["y"].to_numpy()

    def objective(point):
        eta, b = point[0] + point[1] * x + point[2 : 2 + len(x)], point[2:]
        residual, pull = np.nan_to_num(expit(eta) - y), penalty @ b
        value = np.nansum(np.logaddexp(0, eta) - y * eta) + b @ pull + 0.05 * point[1] ** 2
        on_offsets = 2 * pull + np.pad(residual, (0, len(b) - len(x)))
        return value, np.concatenate([[residual.sum(), residual @ x + 0.1 * point[1]], on_offsets])

    found = minimize(objective, np.zeros(2 + len(names)), jac=True, method="L-BFGS-B", tol=1e-14)
    return found.fun, pd.Series(expit(found.x[0] + found.x[1] * x + found.x[2 : 2 + len(x)]), nodes["id"])
