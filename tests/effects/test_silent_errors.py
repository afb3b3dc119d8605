"""Fixed effects within clusters, & and | in formulas, natural splines, the offsets' spread, and LaTeX."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sdcm_dask as sdcm
from tests.helpers import scores_of

rng = np.random.default_rng(7)
PEOPLE = pd.DataFrame({"id": range(1200), "a": rng.integers(5, size=1200), "b c": rng.normal(size=1200)})
PEOPLE = PEOPLE.assign(x=rng.normal(size=1200), village=PEOPLE["id"] // 40, district=PEOPLE["id"] // 120)
PEOPLE["y"] = (rng.logistic(size=1200) < np.sin(PEOPLE["x"])).astype(int)


def graph_of(formula, table=PEOPLE, **options):
    return sdcm.prepare(table, id="id", label="y", formula=formula, **options)


@pytest.mark.parametrize("cluster", ["village", "district"])
def test_effects_within_one_cluster_have_blank_errors_and_the_others_keep_theirs(cluster):
    model = sdcm.Logit(alpha=0, intervals=True).fit(graph_of("x + C(village)", cluster=cluster))
    right = smf.logit("y ~ x + C(village)", PEOPLE).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": PEOPLE[cluster]}
    )
    for table in (model.effects_, model.coefficients_):
        assert table.dropna(subset="p_value")["term"].tolist() == ["x"]
    assert model.coefficients_.set_index("term").loc["x", "std_error"] == pytest.approx(
        right.bse["x"], rel=1e-3
    )
    assert model.effects_["effect"].notna().all() and "only one cluster" in str(model.summary())
    assert str(sdcm.regression_table(model)).count("*") <= 3 + 6


def test_groups_of_many_clusters_keep_their_errors_and_a_dummy_of_one_does_not():
    table = PEOPLE.assign(pilot=(PEOPLE["village"] == 3) * 2.5)
    effects = (
        sdcm.Logit(intervals=True).fit(graph_of("pilot + C(district)", table, cluster="village")).effects_
    )
    assert effects[effects["std_error"].isna()]["term"].tolist() == ["pilot"]


def test_classical_errors_are_an_option_for_effects_too():
    model = sdcm.Logit(alpha=0, intervals=True, errors="classical").fit(graph_of("x", cluster="village"))
    right = smf.logit("y ~ x", PEOPLE).fit(disp=0)
    np.testing.assert_allclose(model.coefficients_["std_error"], right.bse, rtol=1e-3)
    np.testing.assert_allclose(model.effects_["std_error"], right.get_margeff().margeff_se, rtol=1e-3)


@pytest.mark.parametrize(
    "condition",
    [
        "a > 1 & `b c` > 0",
        "a == 0 | a > 2 & x < 0",
        "a > 1 & (x > 0)",
        "~(a > 3 | x > 1)",
        "((a > 1) | (x > 0)) == 0",
    ],
)
def test_comparisons_bind_before_and_and_or(condition):
    table = PEOPLE.assign(holds=PEOPLE.eval(condition))
    found, right = (sdcm.Logit().fit(graph_of(f"x + ({one})", table)) for one in (f"I({condition})", "holds"))
    assert found.objective_ == pytest.approx(right.objective_)


@pytest.mark.filterwarnings("error::sdcm_dask.InputWarning")
@pytest.mark.parametrize(("spline", "terms"), [("cr(x, df=4)", 3), ("cr(x, df=4, constraints='center')", 4)])
def test_natural_splines_have_full_rank_and_score_later_tables(spline, terms, tmp_path):
    sdcm.Logit(alpha=0, intervals=True).fit(graph_of(spline)).save(tmp_path / "model")
    model = sdcm.load_model(tmp_path / "model")
    right = smf.logit(f"y ~ cr(x, df={terms}, constraints='center')", PEOPLE).fit(disp=0)
    assert len(model.coefficients_) == 1 + terms and model.coefficients_["std_error"].max() < 5
    np.testing.assert_allclose(scores_of(model, PEOPLE)["probability"], right.predict(), atol=1e-4)


def test_the_spread_of_the_offsets_is_that_of_left_out_labels():
    src = rng.integers(1200, size=2400)
    edges = pd.DataFrame({"src": src, "dst": src // 40 * 40 + rng.integers(40, size=2400)})
    table = PEOPLE.assign(y=rng.logistic(size=1200) < rng.normal(size=30)[PEOPLE["village"]])
    model = sdcm.LLGR(calibrate=True).fit(graph_of("x", table, edges=edges))
    scores, fit = scores_of(model), model._result.manifest
    held_out = np.log(scores["held_out_probability"] / (1 - scores["held_out_probability"])).std()
    assert (
        fit.offset_spread == pytest.approx(held_out, rel=0.1)
        and fit.offset_spread < 0.7 * scores["offset"].std()
    )
    assert f"{fit.offset_spread:.2f} from the network" in model.summary().facts["Spread"]
    assert "network" not in sdcm.LLGR().fit(graph_of("x", table, edges=edges)).summary().facts["Spread"]


@pytest.fixture(scope="module")
def long_latex():
    names = {"x": "β ≥ 2 × Δ²", "a": "Łódź ą «é» 北京 Привет 😀 ½ ≤ €5 #1_a"}
    model = sdcm.Logit(intervals=True).fit(
        graph_of("x + a + C(group)", PEOPLE.assign(group=PEOPLE["id"] % 70))
    )
    return sdcm.regression_table({"α": model}, names=names, beneath=["std_error", "interval"]).to_latex()


def test_a_long_latex_table_goes_on_over_pages(long_latex):
    pages = long_latex.split(r"\clearpage")
    assert len(pages) > 5 and max(page.count(r"\\") for page in pages) <= 38
    assert r"$\beta$ $\geq$ 2" in pages[0] and all(f"group={k} " in long_latex for k in range(1, 70))


@pytest.mark.validate
def test_latex_compiles_without_packages(long_latex, tmp_path):
    assert shutil.which("pdflatex"), "Install a TeX, such as Debian's texlive-latex-recommended."
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{long_latex}\end{{document}}"
    )
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "t.tex"], cwd=tmp_path, capture_output=True)
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0 and "Float too large" not in log, log
