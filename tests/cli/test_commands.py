import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import (
    SAMPLE,
    SAMPLE_COLUMNS,
    folder_bytes,
    scores_of,
    sdcm_here,
    sdcm_process,
    small_tables,
)

NODES, LINKS = small_tables()
COLUMNS = ["--id", "id", "--label", "y"]


@pytest.fixture
def tables(tmp_path):
    NODES.to_csv(tmp_path / "nodes.csv", index=False)
    LINKS.to_csv(tmp_path / "edges.csv", index=False)
    return [tmp_path / "nodes.csv", tmp_path / "edges.csv", *COLUMNS]


def manifest(folder):
    return json.loads((folder / "fit.json").read_text())


def test_fit_writes_the_output_folder(tables, tmp_path):
    out = tmp_path / "out"
    flags = [
        "--weight",
        "w",
        "--features",
        "a",
        "--lam",
        "0.5",
        "--no-normalize",
        "--intervals",
        "--blocks",
        2,
    ]
    run = sdcm_here("fit", *tables, *flags, "--out", out)
    graph = sdcm.prepare(NODES, LINKS, id="id", label="y", weight="w", features=["a"])
    assert run.exit_code == 0
    assert run.stdout.startswith("LLGR") and "odds_ratio" in run.stdout and "Preparing" in run.stderr
    assert sorted(os.listdir(out)) == [
        "coefficients.csv",
        "effects.csv",
        "fit.json",
        "graph",
        "report.html",
        "scores.parquet",
    ]
    assert list(pd.read_parquet(out / "scores.parquet")) == [
        "id",
        "probability",
        "offset",
        "community",
        "labeled",
        "held_out_probability",
    ]
    assert list(pd.read_csv(out / "coefficients.csv")) == [
        "term",
        "estimate",
        "corrected",
        "std_error",
        "lower",
        "upper",
        "z",
        "p_value",
    ]
    fit = manifest(out)
    assert fit["objective"] == pytest.approx(sdcm.LLGR(0.5, normalize=False).fit(graph).objective_)
    assert (fit["nodes"], fit["edges"], fit["blocks"], fit["lam"]) == (len(NODES), len(LINKS), 2, 0.5)
    assert fit["audit"]["counts"]["unlabeled_nodes"] == NODES["y"].isna().sum()
    assert not (tmp_path / "out.partial").exists()


def test_prepare_then_fit_then_refit_in_place(tables, tmp_path):
    graph, out = tmp_path / "graph", tmp_path / "out"
    assert sdcm_here("prepare", *tables, "--out", graph).exit_code == 0
    assert sdcm_here("fit", graph, "--model", "lcgr", "--classes", 3, "--out", out).exit_code == 0
    assert {"class_2", "offset_2"} < set(pd.read_parquet(out / "scores.parquet"))
    assert list(pd.read_csv(out / "coefficients.csv")["class"].unique()) == [0, 1, 2]
    assert not (out / "graph").exists()
    assert sdcm_here("fit", *tables, "--out", out).exit_code == 0
    assert sdcm_here("fit", out / "graph", "--warm-start", out, "--out", out).exit_code == 0
    assert manifest(out)["rounds"] == 0
    assert len(sdcm.load_model(out).explain([1]).scores) == 1


def test_score_needs_no_labels(tables, tmp_path):
    sdcm_here("fit", *tables, "--out", tmp_path / "model")
    pd.concat([NODES, NODES[:1].assign(id=500)]).drop(columns="y").to_csv(tables[0], index=False)
    run = sdcm_here("score", tmp_path / "model", *tables[:2], "--out", tmp_path / "today")
    assert (run.exit_code, "1 of them new" in run.stdout) == (0, True)
    scores = pd.read_parquet(tmp_path / "today" / "scores.parquet").set_index("id").sort_index()
    pd.testing.assert_frame_equal(scores[:-1], scores_of(sdcm.load_model(tmp_path / "model")), atol=1e-9)
    assert sdcm_here("score", tmp_path / "model", *tables[:2], "--out", tmp_path / "model").exit_code == 2


def test_compare_prints_the_table(tables):
    run = sdcm_here("compare", *tables, "--folds", 2, "--lam", 1)
    expected = sdcm.cross_validate(sdcm.LLGR(1), sdcm.prepare(NODES, LINKS, id="id", label="y"), folds=2)
    assert run.exit_code == 0
    assert f"{expected['log_loss'].mean():.3f}" in next(
        line for line in run.stdout.split("\n") if "LLGR" in line
    )


@pytest.mark.parametrize("flags", ["--max-rounds 1", "--gamma 0 --kappa 0 --alpha 0 --no-normalize"])
def test_no_convergence_exits_with_3(tables, tmp_path, flags):
    run = sdcm_here("fit", *tables, *flags.split(), "--out", tmp_path / "out")
    assert (run.exit_code, manifest(tmp_path / "out")["converged"]) == (3, False)
    assert "Warning: LLGR did not converge" in run.stderr


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    sdcm.Logit().fit(sdcm.prepare(NODES, LINKS, id="id", label="y")).save(folder / "out")
    return folder


@pytest.mark.parametrize(
    ("nodes", "flags", "words"),
    [
        (NODES, "--label why", "no column 'why'"),
        (NODES[:0], "", "no rows"),
        (NODES.assign(y=1), "", "one class"),
        (NODES.assign(id=NODES["id"] + 1000), "", "not in the node table"),
        (NODES, "--model logit --lam 1", "--model logit has no --lam"),
        (NODES, "--model lcgr --intervals", "LCGR has no intervals"),
        (NODES, "--lam 0", "--lam"),
        (NODES, "--blocks 0", "blocks"),
        (NODES, "--warm-start nowhere", "nowhere"),
        (NODES, "--memory-limit 100MB", "needs at least"),
        (NODES, "--memory-limit lots", "not a size"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_the_earlier_output(tables, earlier, nodes, flags, words):
    before = folder_bytes(earlier)
    nodes.to_csv(tables[0], index=False)
    run = sdcm_here("fit", *tables, *flags.split(), "--out", earlier / "out")
    assert run.exit_code == 2
    assert run.stderr.count("Error:") == 1 and words in run.stderr
    assert folder_bytes(earlier) == before and os.listdir(earlier) == ["out"]


def test_a_graph_takes_no_table_options(earlier, tmp_path):
    run = sdcm_here("fit", earlier / "out" / "graph", "--blocks", 2, "--out", tmp_path / "out")
    assert (run.exit_code, "--blocks is for tables" in run.stderr) == (2, True)


@pytest.mark.parametrize(
    ("name", "flags", "term"),
    [
        ("us_counties", "--id fips --label winner_2016 --positive dem", "median_income"),
        ("twitch_de", "--id new_id --label mature", "views"),
        ("glasgow_1995", "--id pupil --label smokes", "sex=girl"),
    ],
)
def test_public_tables_fit_as_they_are(public, tmp_path, name, flags, term):
    assert sdcm_here("fit", *public(name), *flags.split(), "--out", tmp_path / "out").exit_code == 0
    assert term in list(pd.read_csv(tmp_path / "out" / "coefficients.csv")["term"])


def test_help_imports_no_heavy_library():
    code = "import sys, sdcm_dask.cli; print({'numpy', 'dask', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.validate
def test_a_second_fit_compiles_nothing(tmp_path):
    arguments = "fit", *SAMPLE, *SAMPLE_COLUMNS, "--out", tmp_path / "out"
    sdcm_here(*arguments)
    log = sdcm_process(*arguments, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"}).communicate()[0]
    assert "data loaded" in log and "data saved" not in log
