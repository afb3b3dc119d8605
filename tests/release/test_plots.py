"""Each plot draws, on the axes that it is given or on new ones. Their looks are free to change."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes

import sdcm_dask as sdcm


@pytest.fixture(autouse=True)
def figures():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def picture(ax):
    assert isinstance(ax, Axes) and ax.has_data()
    ax.figure.savefig(buffer := io.BytesIO(), format="raw", dpi=30)
    return buffer.getvalue()


def drawn(name, model, **options):
    ax = pyplot.subplots()[1]
    assert getattr(sdcm.plots, name)(model, ax=ax, **options) is ax
    return picture(ax)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("network", [{"color": "label"}, {"color": "offset"}, {"around": 7}, {"max_nodes": 50}]),
        ("coefficients", [{"top": 2}, {"standardized": False}]),
        ("calibration", [{"bins": 3}]),
        ("convergence", []),
        ("precision_recall", []),
    ],
)
def test_each_option_changes_the_picture(held_out, name, options):
    pictures = [drawn(name, held_out, **one) for one in [{}, *options]]
    assert len(set(pictures)) == len(pictures)
    assert getattr(sdcm.plots, name)(held_out).has_data()


def test_a_saved_folder(runs):
    picture(sdcm.plots.coefficients(runs["fit"].out))


@pytest.mark.parametrize("color", ["class", "class_1", "offset_0"])
def test_classes(runs, color):
    drawn("network", runs["fit-lcgr"].out, color=color)


def test_a_path(path):
    assert drawn("cross_validation", path) != drawn("cross_validation", path, metric="roc_auc")
    assert [ax.has_data() for ax in sdcm.plots.network_by_lam(path, max_nodes=50)] == [True] * 3
    given = pyplot.subplots(1, 3)[1]
    assert list(np.ravel(sdcm.plots.network_by_lam(path, "probability", around=7, ax=given))) == list(given)


def test_lam_auto(graph):
    model = sdcm.LLGR("auto").fit(graph)
    assert all(isinstance(value, float) and value > 0 for value in (model.lam_, model.gamma_))
    picture(sdcm.plots.cross_validation(model))
