import base64
import re
import shutil
import subprocess
import sys
from html import escape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask import plots
from sdcm_dask.report.communities import survey_offsets
from sdcm_dask.runtime.tasks import Tasks


def report(model, folder):
    model.save(folder)
    return (folder / "report.html").read_text("utf-8")


def figure_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [set(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]


@pytest.fixture(scope="module")
def saved(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "model"
    return folder, report(town.model, folder)


def test_the_page_leads_with_the_answers(town, saved):
    lead = saved[1].split("<h2")[0]
    assert f"Yes, in {town.model.rounds_} rounds." in lead
    size = town.model.effects_.set_index("term")["effect"]["size"] * town.table["size"].std(ddof=0)
    points = re.search(r"size: (\S+) points \(.*?\) per standard deviation", lead)[1]
    assert float(points) == pytest.approx(100 * size, rel=0.05)
    offsets = town.table.groupby("community")["offset"].agg(["mean", "size"]).query("mean > 0")
    assert f"raises the odds in community {(offsets['mean'] ** 2 * offsets['size']).idxmax()} " in lead
    assert f"{escape('<u>same</u>')}&#39; is constant" in lead
    assert "ROC-AUC" in lead


def test_the_page_is_self_contained_and_users_text_stays_text(saved):
    page = saved[1]
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert not re.search(r"<(b|i|u|script|link)\b", page)
    assert escape("<b>x</b>") in page
    texts = figure_texts(page)
    assert len(texts) == 6 and {"<b>x</b>", "$a^{$"} <= texts[0]


def test_offsets_are_totalled_over_blocks(town):
    result = town.model._result
    counts, bounds, table = survey_offsets(Tasks(), result, result.find_store(), 3)
    np.testing.assert_array_equal(counts, np.histogram(town.table["offset"], bounds)[0])
    expected = town.table.groupby("community").agg(
        nodes=("id", "size"), labeled=("labeled", "sum"), label=("seen", "mean"), offset=("offset", "mean")
    )
    expected = expected.loc[(expected["nodes"] * expected["offset"] ** 2).nlargest(3).index]
    np.testing.assert_allclose(table[expected.columns], expected)


def test_without_the_graph(saved, tmp_path):
    shutil.copytree(saved[0], tmp_path / "bare", ignore=shutil.ignore_patterns("graph"))
    page = report(sdcm.load_model(tmp_path / "bare"), tmp_path / "again")
    assert "The graph was gone" in page and "raises the odds in community" in page
    assert len(figure_texts(page)) == 3
    assert len(plots.coefficients(tmp_path / "bare").get_yticklabels()) == 3
    with pytest.raises(sdcm.InputError, match="needs the model's graph"):
        plots.network(tmp_path / "bare")


def test_a_fit_that_stopped_early_says_so_first(town, tmp_path):
    with pytest.warns(sdcm.ConvergenceWarning):
        model = sdcm.Logit(max_rounds=1).fit(town.graph)
    first = report(model, tmp_path / "model").split('class="answer')[1]
    assert first.startswith(" alarming") and "No." in first and "--max-rounds" in first


def test_latent_classes_are_drawn(latent, tmp_path):
    texts = set().union(*figure_texts(report(latent, tmp_path / "model")))
    assert {"Likeliest class", "EM iteration", f"class 1 ({latent.shares_[1]:.0%})"} <= texts


@pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning", "ignore::sdcm_dask.ConvergenceWarning")
@pytest.mark.parametrize("model", [sdcm.LLGR, sdcm.LCGR, sdcm.Logit, sdcm.LatentClassLogit])
def test_no_edges_and_no_features(model, tmp_path):
    nodes = pd.DataFrame({"id": range(12), "y": [0, 0, 1] * 4})
    graph = sdcm.prepare(nodes, pd.DataFrame({"src": [], "dst": []}, dtype=int), id="id", label="y")
    fitted = model().fit(graph, hide=[0, 1])
    page = report(fitted, tmp_path / "model")
    assert "The model has no features." in page and "The graph has no edges." in page
    assert plots.coefficients(fitted).get_yticklabels()[0].get_text() == "intercept"
    assert plots.network(fitted).get_title() == "12 nodes, 0 edges"
    assert "5 largest of 12 communities" in plots.network(fitted, max_nodes=5).get_title()
    with pytest.raises(sdcm.InputError, match="both classes"):
        plots.precision_recall(fitted)


@pytest.mark.validate
def test_workers_read_the_same_page(town, saved, client, tmp_path, monkeypatch):
    monkeypatch.setattr("sdcm_dask.report.page._FEW", 0)
    assert report(town.model, tmp_path / "model") == saved[1]
    assert any(client.run(lambda: "sdcm_dask.report.subgraph" in sys.modules).values())


@pytest.mark.validate
def test_tasks_need_no_matplotlib_and_the_users_settings_are_left_alone(saved, tmp_path):
    script = """if True:
        import sys, sdcm_dask as sdcm
        from sdcm_dask.report import held_out
        from sdcm_dask.report import subgraph
        from sdcm_dask.report import communities as totals
        assert not {"matplotlib", "sklearn"} & set(sys.modules)
        import matplotlib
        matplotlib.rcParams.update({"backend": "module://absent", "text.usetex": True, "font.size": 30})
        before = dict(matplotlib.rcParams.copy())
        sdcm.load_model(sys.argv[1]).save(sys.argv[2])
        assert "matplotlib.pyplot" not in sys.modules and dict(matplotlib.rcParams.copy()) == before
    """
    subprocess.run([sys.executable, "-c", script, saved[0], tmp_path / "copy"], check=True)
    assert (tmp_path / "copy/report.html").read_text("utf-8") == saved[1]


def test_notebook_views_escape_users_text(town):
    views = [town.graph, town.model, town.model.summary(), town.model.explain(town.table["id"][0])]
    views.append(sdcm.compare(town.graph, {"<b>x</b>": sdcm.Logit(tol=1e-2)}, folds=2))
    for view in views:
        assert escape("<b>x</b>") in view._repr_html_() and "<b>x" not in view._repr_html_()
