from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest

import sdcm_dask as sdcm

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")


@pytest.fixture(scope="package")
def town():
    """A synthetic graph in three blocks, with awkward names, sample weights and held-out labels."""
    data = sdcm.datasets.planted_classes(nodes=240, groups=8, edges=900)
    rng = np.random.default_rng(0)
    nodes = data.nodes.set_axis(["id", "label", "<b>x</b>", "$a^{$", "size"], axis=1)
    nodes["size"] *= 50
    nodes.loc[data.truth["community"] < 3, "label"] = 1  # So that the network matters.
    nodes["label"] = nodes["label"].map({0: "_no", 1: "<i>$yes$"})
    nodes["w"] = rng.integers(0, 4, len(nodes)).astype(float)
    nodes["<u>same</u>"] = 1
    with pytest.warns(sdcm.InputWarning, match="constant"):
        graph = sdcm.prepare(
            nodes, data.edges, id="id", label="label", positive="<i>$yes$", sample_weight="w", blocks=3
        )
    hidden = nodes["id"][::3]
    model = sdcm.LLGR(intervals=True).fit(graph, hide=hidden)
    table = model.predict_proba().compute().merge(nodes, on="id")
    table["positive"] = (table["label"] == "<i>$yes$").where(table["label"].notna()).astype(float)
    table["seen"] = table["positive"].where(table["labeled"])
    return SimpleNamespace(graph=graph, hidden=hidden, model=model, table=table, edges=data.edges)


@pytest.fixture(scope="package")
def latent(town):
    return sdcm.LCGR(restarts=0).fit(town.graph)
