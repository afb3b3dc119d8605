"""classes="auto", the notice about classes that are nearly the same, and groups with few labels."""

import numpy as np
import pytest

import sdcm_dask as sdcm
from tests.latent.helpers import default_recovery, prepared, scores, small_planted


def test_auto_finds_two_classes_and_saves_its_table(tmp_path):
    data = small_planted()
    model = sdcm.LCGR("auto", restarts=0).fit(prepared(data))
    table = model.class_selection_
    assert (model.n_classes_, table["classes"].tolist(), table["chosen"].tolist()) == (
        2,
        [1, 2, 3],
        [False, True, False],
    )
    assert table["gain"][1] == pytest.approx(table["log_loss"][0] - table["log_loss"][1])
    assert "2, chosen by the held-out log loss" in str(model.summary())
    model.save(tmp_path / "model")
    loaded = sdcm.load_model(tmp_path / "model")
    assert (loaded.classes, loaded.class_selection_.equals(table)) == ("auto", True)
    later = loaded.predict_proba(data.nodes, data.edges).compute().set_index("id").sort_index()
    np.testing.assert_allclose(later["class_1"], scores(model)["class_1"], atol=1e-6)


def test_one_class_is_chosen_and_two_are_nearly_the_same():
    graph = prepared(small_planted(1))
    assert sdcm.LatentClassLogit("auto", restarts=0).fit(graph).n_classes_ == 1
    with pytest.warns(sdcm.ConvergenceWarning, match="Classes 0 and 1 are nearly the same"):
        model = sdcm.LCGR(2, restarts=0).fit(graph)
    assert not hasattr(model, "class_selection_")


@pytest.mark.parametrize("blocks", [1, 2])
def test_groups_with_five_labels_keep_their_classes(blocks):
    data = sdcm.datasets.planted_classes(2, 1, nodes=2_000, groups=40, edges=10_000, labeled=0.1)
    lost, rand_index = default_recovery(data, prepared(data, blocks), 2)
    assert lost < 8
    assert rand_index > 0.5


@pytest.mark.validate
@pytest.mark.parametrize("classes", [1, 2, 3])
def test_auto_on_ten_seeds(classes):
    graphs = (prepared(sdcm.datasets.planted_classes(classes, seed)) for seed in range(10))
    found = [sdcm.LCGR("auto").fit(graph).n_classes_ for graph in graphs]
    print(f"\nK={classes}: auto chose {found}")
    assert found.count(classes) >= 9


@pytest.mark.validate
@pytest.mark.parametrize("groups", [60, 120])
def test_a_tenth_labelled_on_ten_seeds(groups):
    sets = (sdcm.datasets.planted_classes(2, seed, groups=groups, labeled=0.1) for seed in range(10))
    lost = np.array([default_recovery(data, prepared(data), 2)[0] for data in sets])
    print(f"\n{groups} groups: points lost {lost.mean():.1f}, at most {lost.max():.1f}")
    assert (lost <= 5).sum() >= 9
