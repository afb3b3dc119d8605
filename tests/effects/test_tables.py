"""The effects in the summary, the report, the plot and the saved folder, and the table for journals."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sdcm_dask as sdcm
from tests.helpers import scores_of, sdcm_here

ODD = "<b>5% & $x_1$|#"


@pytest.fixture(scope="module")
def models(survey):
    table = survey[0].replace({"track": {"mid": ODD}})
    graph = sdcm.prepare(table, survey[1], id="id", label="y", formula="age + C(track, Treatment('low'))")
    return {"Plain": sdcm.Logit(intervals=True).fit(graph), ODD: sdcm.LLGR(intervals=True).fit(graph)}


def test_the_summary_leads_with_effects_and_each_interval_holds_its_estimate(models):
    for model in models.values():
        text = str(model.summary())
        assert text.index("Average marginal effects") < text.index("Log-odds")
        rows = [list(map(float, line.split()[1:5])) for line in text.splitlines() if line.startswith("age")]
        assert len(rows) == 2
        for estimate, error, lower, upper in rows:
            assert (lower, upper) == pytest.approx(
                (estimate - 1.96 * error, estimate + 1.96 * error), abs=3e-4
            )
    assert "depend on lam" in text
    assert ODD not in model.summary()._repr_html_()


def test_the_plot_draws_the_effects(models):
    effects = models[ODD].effects_.set_index("term")
    ax = sdcm.plots.coefficients(models[ODD], standardized=False, ax=Figure().add_subplot())
    assert ax.get_yticklabels()[0].get_text() == "age"
    np.testing.assert_allclose(
        ax.collections[0].get_segments()[0][:, 0], 100 * effects.loc["age", ["lower", "upper"]]
    )
    assert (
        "log-odds"
        in sdcm.plots.coefficients(models[ODD], log_odds=True, ax=Figure().add_subplot()).get_xlabel()
    )


def test_likelihoods(survey, models):
    statistics, labels = sdcm.regression_table(models).statistics, survey[0].set_index("id")["y"].dropna()
    held_out = scores_of(models[ODD])["held_out_probability"][labels.index]
    expected = np.log(held_out.where(labels == 1, 1 - held_out)).sum()
    assert statistics.loc[ODD, "held_out_log_likelihood"] == pytest.approx(expected, abs=0.01)
    assert statistics.loc[ODD, ["log_likelihood", "aic", "bic"]].isna().all()
    logit = models[ODD]._result.manifest.cross_fit.logit["log_loss"] * len(labels)
    assert statistics.loc["Plain", "held_out_log_likelihood"] == pytest.approx(-logit, abs=0.05)


def test_every_format_has_the_numbers_and_keeps_text_as_text(models):
    table = sdcm.regression_table(models, beneath=["z", "p_value"], names={"age": "Age, years"}, digits=2)
    first = table.estimates.iloc[0]
    rows = [
        ["".join(cell.itertext()) for cell in row]
        for row in ElementTree.fromstring(table.to_html()).iter("tr")
    ]
    assert rows[0] == ["", "Plain", ODD]
    assert [row[:2] for row in rows[1:4]] == [
        ["Age, years", f"{first.estimate:.2f}***"],
        ["", f"z = {first.z:.2f}"],
        ["", "p < 0.001"],
    ]
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {4}
    assert "<b>" not in table.to_markdown()
    lines = [line for line in table.to_latex().splitlines() if line.endswith(r"\\")]
    assert len(lines) == len(rows) - 1
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines} == {2}
    assert r"\textless{}b\textgreater{}5\% \& \$x\_1\$\textbar{}\#" in lines[0]


def test_other_scales_and_latent_classes(survey, models):
    plain = models["Plain"]
    ratios = sdcm.regression_table(plain, scale="odds_ratios", robust=True).estimates
    coefficients = plain.coefficients_
    np.testing.assert_allclose(ratios["estimate"], np.exp(coefficients["estimate"]))
    np.testing.assert_allclose(ratios["z"], coefficients["estimate"] / coefficients["robust_std_error"])
    mixture = sdcm.LatentClassLogit(restarts=0).fit(plain._result.graph)
    table = sdcm.regression_table({"a": plain, "b": mixture})
    assert list(table.estimates["model"].unique()) == ["a", "b, class 0", "b, class 1"]
    statistics = table.statistics.iloc[1]
    assert statistics["aic"] + 2 * statistics["log_likelihood"] == pytest.approx(2 * 9)
    with pytest.raises(sdcm.InputError, match="intervals=True"):
        sdcm.regression_table(mixture, scale="effects")
    with pytest.raises(sdcm.InputError, match="`names` has 'agee'"):
        sdcm.regression_table(plain, names={"agee": "Age"})


def test_from_the_command_line(survey, tmp_path):
    paths = [tmp_path / "nodes.csv", tmp_path / "edges.csv"]
    for table, path in zip(survey, paths, strict=True):
        table.to_csv(path, index=False)
    fit = [
        "fit",
        *paths,
        "--id=id",
        "--label=y",
        "--formula=y ~ age * sex",
        "--missing=drop",
        "--cluster=school",
    ]
    assert "--cluster is for" in sdcm_here(*fit, "--out", tmp_path / "m").stderr
    assert "effects.csv" in sdcm_here(*fit, "--intervals", "--out", tmp_path / "m").stdout
    effects = pd.read_csv(tmp_path / "m/effects.csv")
    pd.testing.assert_frame_equal(effects, sdcm.load_model(tmp_path / "m").effects_)
    page = (tmp_path / "m/report.html").read_text()
    assert (
        page.index("clearest effects on the probability")
        < page.index("Average marginal")
        < page.index("Log-odds.")
    )
    printed = sdcm_here("table", tmp_path / "m", "--format=markdown").stdout
    assert f"| age | {effects['effect'][0]:.3f}" in printed
    assert "clustered by school (30 clusters)" in printed
