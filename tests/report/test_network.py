import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.spatial.distance import pdist

import sdcm_dask as sdcm
from sdcm_dask import plots
from sdcm_dask.report import subgraph


def values(ax):
    return ax.collections[1].get_array().filled(np.nan)


def drawn_edges(ax, names):
    """The pairs of `names` that lines join, where disc k is `names[k]`."""
    lines, discs = ax.collections
    name_at = dict(zip(map(tuple, discs.get_offsets()), names, strict=True))
    return {frozenset(name_at[tuple(end)] for end in line) for line in lines.get_segments()}


def drawn_ids(ax, table):
    return table.set_index("probability")["id"].loc[values(ax)].tolist()


def edges_among(edges, ids):
    return set(map(frozenset, edges[edges.isin(list(ids)).all(axis=1)].to_numpy().tolist()))


@pytest.mark.parametrize(
    ("color", "column"), [("probability", "probability"), ("offset", "offset"), ("label", "seen")]
)
def test_discs_show_nodes_or_the_means_of_communities(town, color, column):
    np.testing.assert_array_equal(values(plots.network(town.model, color)), town.table[column])
    means = town.table.groupby("community")[column].mean()
    np.testing.assert_allclose(values(plots.network(town.model, color, max_nodes=100)), means)


def test_lines_are_the_edges_and_discs_do_not_overlap(town):
    ax = plots.network(town.model)
    assert drawn_edges(ax, town.table["id"]) == edges_among(town.edges, town.table["id"])
    assert pdist(ax.collections[1].get_offsets()).min() >= 0.99 * ax.collections[1].get_widths()[0]
    assert ax.get_title() == "240 nodes, 900 edges"


@pytest.mark.parametrize("most", [4, 100])
def test_communities_are_sized_by_nodes_and_joined_where_they_have_edges(town, most):
    ax = plots.network(town.model, max_nodes=most)
    sizes = town.table.groupby("community").size()[:most]
    np.testing.assert_allclose(ax.collections[1].get_widths() ** 2 / 4, sizes / sizes.max())
    assert (f"{sizes.sum()} of 240 nodes" in ax.get_title()) == (most == 4)
    community = town.table.set_index("id")["community"]
    pairs = town.edges.map(community.get).query("src != dst and src < @most and dst < @most")
    counts = pairs.apply(frozenset, axis=1).value_counts()
    drawn = drawn_edges(ax, sizes.index)
    assert set(counts.index[counts == counts.max()][:3]) <= drawn <= set(counts.index)


def test_a_sample_of_the_edges_joins_only_linked_communities(town, monkeypatch):
    monkeypatch.setattr(subgraph, "_SAMPLED_ENDS", 200)
    ax = plots.network(town.model, max_nodes=100)
    pairs = town.edges.map(town.table.set_index("id")["community"].get)
    drawn = drawn_edges(ax, range(len(values(ax))))
    assert drawn and drawn <= set(pairs.apply(frozenset, axis=1))


def test_the_sample_keeps_its_step_across_batches(tmp_path):
    pd.DataFrame({"neighbor": range(50_000)}).to_parquet(tmp_path / "ends")
    np.testing.assert_array_equal(
        subgraph._sample_neighbors(str(tmp_path / "ends"), 7, 6000), np.arange(6000) * 7
    )


def test_a_neighborhood_has_the_node_first_and_two_steps_if_they_fit(town):
    def step(ids):
        return set(town.edges[town.edges.isin(list(ids)).any(axis=1)].to_numpy().ravel())

    node = town.table["id"][7]
    near = step([node])
    for most, expected in [(2000, step(near)), (len(near) + 1, near)]:
        ax = plots.network(town.model, around=node, max_nodes=most)
        ids = drawn_ids(ax, town.table)
        assert ids[0] == node and set(ids) == expected
        assert drawn_edges(ax, ids) == edges_among(town.edges, expected)
    ax = plots.network(town.model, around=node, max_nodes=3)
    assert set(drawn_ids(ax, town.table)) < near
    assert f"2 of its {len(near) - 1} neighbours" in ax.get_title()


def test_classes(latent):
    scores = latent.predict_proba().compute()
    np.testing.assert_array_equal(
        values(plots.network(latent, "class")), scores["class_1"] > scores["class_0"]
    )
    for color in ["class_1", "offset_0"]:
        np.testing.assert_array_equal(values(plots.network(latent, color)), scores[color])


def test_a_path_has_one_layout_and_one_scale(town):
    path = sdcm.lam_path(sdcm.LLGR(tol=1e-2), town.graph, [3, 0.1], folds=2)
    given = pyplot.subplots(2, 1)[1]
    first, second = plots.network_by_lam(path, ax=given)
    assert [first, second] == list(given) and second.get_title() == "lam = 0.1"
    np.testing.assert_array_equal(first.collections[1].get_offsets(), second.collections[1].get_offsets())
    assert first.collections[1].get_clim() == second.collections[1].get_clim()
    for ax, model in zip(plots.network_by_lam(path), path.models, strict=True):
        np.testing.assert_array_equal(values(ax), model.predict_proba().compute()["offset"])
    with pytest.raises(sdcm.InputError, match="needs as many axes"):
        plots.network_by_lam(path, ax=first)
    curve = plots.cross_validation(path, "roc_auc").lines[0].get_xydata()
    np.testing.assert_array_equal(curve, path.table[["lam", "roc_auc"]][::-1])


def test_a_dense_graph_is_thinned_and_says_so():
    nodes = pd.DataFrame({"id": range(31), "y": [0, 1] * 15 + [0]})
    edges = pd.DataFrame(np.column_stack(np.triu_indices(30, 1)), columns=["src", "dst"])
    model = sdcm.LLGR().fit(sdcm.prepare(nodes, edges, id="id", label="y"))
    ax = plots.network(model, max_nodes=31)
    assert len(ax.collections[0].get_segments()) == 310 and "310 of 435 edges" in ax.get_title()
    assert len(values(plots.network(model, around=30))) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"color": "class"}, "this model has 'label', 'probability', 'offset'"),
        ({"around": -5}, "that the graph lacks"),
        ({"around": [1, 2]}, "takes one id"),
        ({"max_nodes": 0}, "at least 2"),
    ],
)
def test_refusals_leave_no_figure(town, options, message):
    with pytest.raises(sdcm.InputError, match=message):
        plots.network(town.model, **options)
    assert not pyplot.get_fignums()
