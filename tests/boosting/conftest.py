from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm


@pytest.fixture(scope="package")
def shop():
    """Synthetic accounts whose risk bends with their age, and with what the others on their device spend."""
    rng, size = np.random.default_rng(0), 1500
    device = rng.integers(size // 4, size=size)
    nodes = pd.DataFrame({"id": [f"a{k}" for k in range(size)], "spend": rng.normal(size=size)})
    nodes["age"], nodes["plan"] = rng.normal(size=size), rng.choice(["<b>free</b>", "paid", "=trial"], size)
    others = nodes.groupby(device)["spend"].transform("sum") - nodes["spend"]
    risk = 3 * (nodes["age"].abs() > 1) + 1.5 * (nodes["plan"] == "paid") + 2 * np.abs(others) - 4.5
    nodes["fraud"] = (rng.logistic(size=size) < risk).astype(float).where(np.arange(size) >= 200)
    nodes.loc[::9, "age"] = np.nan
    links = {"device": pd.DataFrame({"id": nodes["id"], "value": [f"d{k}" for k in device]})}
    edges = pd.DataFrame(rng.choice(nodes["id"], (1000, 2)), columns=["src", "dst"]).assign(
        w=rng.uniform(1, 3, 1000)
    )

    def prepare(nodes=nodes, **options):
        return sdcm.prepare(nodes, edges, links=links, id="id", label="fraud", weight="w", **options)

    graph, hidden = prepare(blocks=2), nodes["id"][200:500]
    model = sdcm.Boosted().fit(graph, hide=hidden)
    return SimpleNamespace(
        nodes=nodes, edges=edges, links=links, prepare=prepare, graph=graph, hidden=hidden, model=model
    )
