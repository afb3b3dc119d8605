"""The graph's columns, against loops over every node's neighbours."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdcm_dask as sdcm
from sdcm_dask.columns.batch import ColumnMaker, Known
from sdcm_dask.columns.layout import ColumnLayout, plan_columns
from sdcm_dask.runtime.tasks import Tasks

SIZE = 12


def groups_of(node, kind, pairs):
    """A node's neighbours with their weights: a group for each shared value, or one for all its edges."""
    if kind == "device":
        members = (
            {a for a, v in pairs if v == value} - {node} for value in {v for a, v in pairs if a == node}
        )
        return [dict.fromkeys(group, 1.0) for group in members if group]
    near = {a + b - node: 1.0 + a + b for a, b in pairs if node in (a, b) and a != b}
    return [near] if near else []


def mean(groups, values):
    means = [np.average(values[list(group)], weights=list(group.values())) for group in groups]
    return np.mean(means) if means else np.nan


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning", "ignore:Mean of empty slice")
@settings(max_examples=12)
@given(
    *[st.sets(st.tuples(st.integers(0, SIZE - 1), st.integers(0, 5)), min_size=3, max_size=25)] * 2,
    st.integers(1, 3),
)
def test_columns_are_those_of_the_neighbours(ties, devices, blocks):
    x, y, fold = np.arange(SIZE) % 5 * 1.0, np.arange(SIZE) % 2, np.arange(SIZE) % 3
    ties, nodes = ties | {(0, 1)}, pd.DataFrame({"id": range(SIZE), "x": x, "y": y})
    edges = pd.DataFrame(sorted(ties), columns=["src", "dst"]).eval("w = 1.0 + src + dst")
    links = {"device": pd.DataFrame(sorted(devices), columns=["id", "value"])}
    graph = sdcm.prepare(nodes, edges, links=links, id="id", label="y", weight="w", blocks=blocks)
    store = graph._store
    layout = ColumnLayout(store.recipe, plan_columns(store, np.zeros(2), 0.5))
    maker, ids = (
        ColumnMaker(Tasks(), store, layout),
        [store.read("nodes", k)["id"].to_numpy() for k in store.numbers],
    )
    known = [Known(fold[own], (y[own] == 1).astype(np.int8)) for own in ids]
    batches = [*maker.from_features(), [lanes[0] for lanes in maker.from_labels(known, np.zeros(2), (0,))]]
    names = [column.name for column in layout.graph_columns[:-1]]
    found = pd.DataFrame(
        np.vstack([np.hstack(batch) for batch in batches]).T, np.concatenate(ids), names
    ).sort_index()

    x, seen = (x - x.mean()) / x.std(), fold != 0
    around = {
        kind: [groups_of(k, kind, pairs) for k in range(SIZE)]
        for kind, pairs in [("edges", ties), ("device", devices)]
    }
    means = {kind: np.array([mean(groups, x) for groups in around[kind]]) for kind in around}
    passed_on = np.nanmean(list(means.values()), axis=0)
    far = passed_on
    for _ in range(2):
        far = np.nanmean([[mean(groups, far) for groups in nearby] for nearby in around.values()], axis=0)
    for kind, nearby in around.items():
        others = [[j for group in groups for j in group] for groups in nearby]
        expected = {
            "log degree": np.log1p(list(map(len, others))),
            "x: mean": means[kind],
            "x: own less mean": x - means[kind],
            "x: largest": [max(x[js], default=np.nan) for js in others],
            "x: smallest": [min(x[js], default=np.nan) for js in others],
            "x: mean two steps away": [mean(groups, passed_on) for groups in nearby],
            "x: mean four steps away": [mean(groups, far) for groups in nearby],
        }
        for name, values in expected.items():
            np.testing.assert_allclose(found[f"{kind}: {name}"], values, atol=1e-5, err_msg=name)
        unit = 1 if kind == "device" else layout.plan.kinds[kind]
        for node in np.flatnonzero(~seen):
            weights = [
                np.bincount(list(group), list(group.values()), SIZE) * seen / unit for group in nearby[node]
            ]
            step = max((w @ (y - 0.5) / (w.sum() / 4 + 1) for w in weights), default=np.nan)
            assert found[f"{kind}: y: Newton step"][node] == pytest.approx(step, abs=1e-5, nan_ok=True)


def test_a_wide_table_averages_the_terms_that_weigh_most():
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame(rng.normal(size=(40, 130))).add_prefix("x").assign(id=range(40), y=np.arange(40) % 2)
    store = sdcm.prepare(nodes, pd.DataFrame({"src": [0], "dst": [1]}), id="id", label="y")._store
    assert plan_columns(store, np.arange(131.0), 0.5).averaged == [f"x{k}" for k in range(11, 130)]
