import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.metrics import precision_recall_curve
from statsmodels.stats.proportion import proportion_confint

import sdcm_dask as sdcm
from sdcm_dask import plots
from sdcm_dask.report.held_out import HeldOut


def terms(ax):
    return [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]


def held_out(town):
    return town.table.query("positive.notna() and not labeled and w > 0")


@pytest.mark.parametrize("standardized", [True, False])
def test_coefficients_and_intervals_are_the_models(town, standardized):
    ax = plots.coefficients(town.model, standardized=standardized, log_odds=True)
    table = town.model.coefficients_.set_index("term").loc[terms(ax)]
    if standardized:
        table = table.mul(town.table[table.index].std(ddof=0), axis=0)
    assert len(table) == 3
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["corrected"], rtol=1e-5)
    intervals = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(intervals, table[["lower", "upper"]], rtol=1e-5)


def test_a_rare_level_with_a_large_coefficient_does_not_lead():
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=400), np.arange(400) < 4
    nodes = pd.DataFrame(
        {"id": range(400), "rare": rare, "x": x, "y": rare | (rng.logistic(size=400) < x - 1)}
    )
    model = sdcm.Logit().fit(sdcm.prepare(nodes, pd.DataFrame({"a": [0], "b": [1]}), id="id", label="y"))
    ax = plots.coefficients(model)
    assert terms(ax) == ["x", "rare"] and np.diff(ax.lines[0].get_xdata()) > 1
    assert terms(plots.coefficients(model, top=1)) == ["x"]


def test_each_class_has_its_coefficients(latent):
    ax = plots.coefficients(latent, standardized=False)
    for t, rows in latent.coefficients_.set_index("term").groupby("class"):
        np.testing.assert_array_equal(ax.lines[t].get_xdata(), rows["estimate"][terms(ax)])


def test_convergence_is_the_history(town, latent):
    for model, name in [(town.model, "offset_residual"), (latent, "membership_change")]:
        np.testing.assert_array_equal(
            plots.convergence(model).lines[1].get_xydata(), model.history_[["round", name]]
        )


def test_cross_validation_rings_the_chosen_lam(town):
    graph = sdcm.prepare(town.table[["id", "positive", "size"]], town.edges, id="id", label="positive")
    model = sdcm.LLGR(lam="auto").fit(graph)
    curve, searched, ring = plots.cross_validation(model).lines
    np.testing.assert_allclose(curve.get_xdata(), [0.02, 0.1, 0.5, 3])
    [[lam, loss]] = ring.get_xydata()
    assert lam == model.lam_ and loss == pytest.approx(
        min(*curve.get_ydata(), *searched.get_ydata()), abs=0.01
    )


def test_precision_recall_is_scikit_learns_on_the_held_out_labels(town):
    held = held_out(town)
    precision, recall, _ = precision_recall_curve(
        held["positive"], held["probability"], sample_weight=held["w"]
    )
    chance, curve = plots.precision_recall(town.model).lines
    np.testing.assert_allclose(curve.get_xydata()[1:], np.column_stack([recall, precision])[-2::-1])
    assert chance.get_ydata()[0] == pytest.approx(np.average(held["positive"], weights=held["w"]))


def test_calibration_is_of_the_held_out_labels(town):
    held = held_out(town).sort_values("probability", ascending=False)
    halves = held[len(held) // 2 :], held[: len(held) // 2]
    expected = [np.average(half[["probability", "positive"]], axis=0, weights=half["w"]) for half in halves]
    ax = plots.calibration(town.model, bins=2)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), expected)
    assert plots.calibration(town.model, ax=ax) is ax
    assert len({line.get_color() for line in ax.lines}) == len(ax.lines) == 3


def test_ties_stay_in_one_bin_with_wilsons_interval():
    held = HeldOut(np.repeat([0.8, 0.1], [7, 13]), np.arange(20) < 5, np.ones(20))
    table = held.calibration(10)
    np.testing.assert_allclose(table[["predicted", "observed"]], [[0.1, 0], [0.8, 5 / 7]])
    wilson = proportion_confint([0, 5], [13, 7], method="wilson")
    np.testing.assert_allclose(table[["lower", "upper"]].T, wilson, atol=1e-4)


def test_a_long_curve_is_thinned_to_its_own_points():
    rng = np.random.default_rng(0)
    probability = np.sort(rng.random(20_000))[::-1]
    held = HeldOut(probability, rng.random(20_000) < probability, np.ones(20_000))
    thinned = set(zip(*held.precision_recall(), strict=True))
    assert 900 < len(thinned) <= 1000
    assert thinned <= set(zip(*precision_recall_curve(held.positive, probability)[:2], strict=True))


def test_users_text_is_drawn_as_text(town):
    figure, (left, middle, right) = pyplot.subplots(1, 3)
    plots.coefficients(town.model, ax=left)
    plots.network(town.model, "label", ax=middle)
    plots.calibration(town.model, ax=right)
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    texts = set(ElementTree.fromstring(svg.getvalue()).itertext())
    assert {"<b>x</b>", "$a^{$", "_no", "<i>$yes$", "Probability of label = <i>$yes$"} <= texts


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (plots.precision_recall, "no held-out labels"),
        (plots.calibration, "hide="),
        (plots.cross_validation, 'lam="auto"'),
        (plots.network_by_lam, "what `lam_path` returns"),
        (lambda model: plots.cross_validation(model, "f1"), "must be one of"),
        (lambda model: plots.convergence(model.history_), "Expected a fitted model"),
    ],
)
def test_refusals(latent, plot, message):
    with pytest.raises(sdcm.InputError, match=message):
        plot(latent)
