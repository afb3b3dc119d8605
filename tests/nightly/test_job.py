"""Good nights, from the config to the published run."""

import json
import logging
import runpy
import shutil
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sdcm_dask as sdcm
from sdcm_dask.cli import main
from sdcm_dask.graph.links.accounts import link_accounts
from sdcm_dask.nightly import inputs
from sdcm_dask.nightly.job import run_nightly
from sdcm_dask.nightly.runs import latest_run
from sdcm_dask.runtime import files, scratch
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import current_client
from tests.nightly.nights import ID, KINDS, LABEL, ROOT, config_of, record_of, scores_of, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.errors.InputWarning")


def cold_scores(tables):
    links = link_accounts({kind: tables[kind] for kind in KINDS}, id=ID)
    graph = sdcm.prepare(tables["accounts"], links, id=ID, label=LABEL, weight="weight")
    return sdcm.LLGR().fit(graph).predict_proba().compute().set_index(ID).sort_index()


@pytest.mark.parametrize("blocks", [3, pytest.param(1, marks=pytest.mark.validate)])
@pytest.mark.validate
def test_three_nights_of_a_changing_graph_each_equal_a_cold_fit(tmp_path, blocks):
    names = [None]
    for night in range(3):
        tables = tables_of(night)
        config = config_of(tmp_path, tables, keep=2)
        config["accounts"]["blocks"] = blocks
        result = run_nightly(config)
        assert result.passed, result
        record, warm, cold = record_of(result.path), scores_of(result.path), cold_scores(tables)
        assert list(warm.index) == list(cold.index)
        np.testing.assert_allclose(warm["probability"], cold["probability"], atol=1e-4)
        assert (record["previous"], record["fit"]["warm_start"]) == (names[-1], night > 0)
        method = json.loads(Path(result.path, "model", "graph", "graph.json").read_text())["method"]
        assert method["communities_carried"] == (night > 0)
        assert (tmp_path / "out" / "latest").resolve() == Path(result.path).resolve()
        names.append(record["run"])
    assert files.names(f"{tmp_path}/out/runs") == names[-2:]


def test_an_unchanged_night_needs_fewer_rounds_and_logs_plain_lines(out, tmp_path, caplog):
    cold = record_of(out / "latest")["fit"]["rounds"]
    with caplog.at_level(logging.INFO, "sdcm_dask"):
        record = record_of(run_nightly(config_of(tmp_path, tables_of(0))).path)
    assert record["fit"]["rounds"] < cold
    assert all(
        f"Stage {stage} took" in caplog.text for stage in ("link", "prepare", "fit", "hold_out", "review")
    )
    assert "\r" not in caplog.text and caplog.messages[-1] == f"Run {record['run']} passed."


def test_the_record_holds_counts_metrics_and_times(first_night):
    record, tables = record_of(first_night / "latest"), tables_of(0)
    assert record["counts"] == {
        "accounts": len(tables["accounts"]),
        "labeled": tables["accounts"][LABEL].count(),
        "positive": tables["accounts"][LABEL].sum(),
        "edges": len(pd.read_parquet(first_night / "latest" / "edges")),
        **{f"links.{kind}": len(tables[kind]) for kind in KINDS},
    }
    assert set(record["links"]["device"]["most_shared"]) == {"unknown", "office"}
    assert set(record["seconds"]) == {"link", "prepare", "fit", "hold_out", "review", "total"}
    assert 0.7 < record["held_out"]["roc_auc"] < 1 and record["fit"]["converged"]


def test_a_kinds_weight_changes_the_scores(first_night, tmp_path):
    config = config_of(tmp_path, tables_of(0))
    config["links"]["device"]["weight"] = 10
    change = (
        scores_of(run_nightly(config).path)["probability"] - scores_of(first_night / "latest")["probability"]
    )
    assert change.abs().max() > 0.01


def test_a_runs_edges_serve_as_a_ready_table_and_for_scoring(first_night, tmp_path):
    latest, tables = first_night / "latest", tables_of(0)
    config = config_of(tmp_path, tables, links=None, edges={"table": latest / "edges", "weight": "weight"})
    expected = scores_of(latest)["probability"]
    np.testing.assert_allclose(scores_of(run_nightly(config).path)["probability"], expected, atol=1e-6)
    scores = sdcm.load_model(latest / "model").predict_proba(tmp_path / "accounts.csv", latest / "edges")
    np.testing.assert_allclose(
        scores.compute().set_index(ID).sort_index()["probability"], expected, atol=1e-6
    )


def test_a_damaged_last_model_means_a_cold_start(out, tmp_path):
    (out / "latest" / "model" / "scores.parquet" / "part-00000.parquet").write_bytes(b"PAR1")
    record = record_of(run_nightly(config_of(tmp_path, tables_of(1))).path)
    assert (record["status"], record["fit"]["warm_start"]) == ("passed", False)
    assert "starts cold" in record["notices"][0]


@pytest.mark.parametrize(
    ("name", "warm"),
    [
        ("logit", True),
        pytest.param("lcgr", False, marks=pytest.mark.validate),
        pytest.param("latent-class", False, marks=pytest.mark.validate),
    ],
)
def test_the_model_can_change_between_nights(out, tmp_path, name, warm):
    gate = {"folds": 2, "min_roc_auc": 0.5, "max_roc_auc_drop": 1}
    for night, expected in ((1, warm), (2, True)):
        result = run_nightly(config_of(tmp_path, tables_of(night), model={"name": name}, gate=gate))
        assert result.passed, result
        assert record_of(result.path)["fit"]["warm_start"] == expected
        assert pd.read_csv(out / "latest" / "review.csv")["reasons"].head().notna().all()


@pytest.mark.validate
def test_frames_in_and_an_object_store_out(tmp_path):
    out, tables = f"memory://{uuid.uuid4().hex}", tables_of(0)
    config = {
        "out": out,
        "accounts": {"table": tables["accounts"], "id": ID, "label": LABEL},
        "links": {kind: tables[kind] for kind in KINDS},
        "gate": {"folds": 2},
    }
    first, second = run_nightly(config), run_nightly(config)
    latest = latest_run(out)
    assert first.passed and latest.path == second.path and latest.record["fit"]["warm_start"]
    assert latest.record["config"]["links"]["card"] == "<DataFrame>"
    assert len(read_parquet(f"{latest.path}/review.parquet")) == 200
    files.remove(out)


def test_the_command_runs_the_shipped_config_and_exits_with_4_on_a_truncated_table(tmp_path):
    for folder in ("pipelines", "data_samples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    config = tmp_path / "pipelines" / "nightly.toml"
    # LLGR is quicker than the shipped model, and ranks the last months' accounts less well.
    config.write_text(config.read_text().replace('"boosted"', '"llgr"').replace("= 0.65", "= 0.55"))
    command = ["nightly", str(config)]
    good = CliRunner().invoke(main, command)
    assert good.exit_code == 0 and "review.csv" in good.stdout
    assert "so the list is not of today's rows" in (tmp_path / "out/nightly/latest/run.json").read_text()
    accounts = tmp_path / "data_samples" / "history" / "accounts.parquet"
    accounts.write_bytes(accounts.read_bytes()[:-20])
    bad = CliRunner().invoke(main, command)
    assert bad.exit_code == 4 and "truncated" in bad.stdout
    assert len(pd.read_csv(tmp_path / "out" / "nightly" / "latest" / "review.csv")) == 100


@pytest.mark.validate
def test_the_shipped_config_and_cluster_script_agree(tmp_path, client):
    for folder in ("pipelines", "data_samples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    result = run_nightly(tmp_path / "pipelines" / "nightly.toml")
    assert result.passed and result.path.startswith(f"{tmp_path}/out/nightly/runs/")
    script = runpy.run_path(str(ROOT / "pipelines" / "nightly_on_cluster.py"))
    assert script["main"](client.scheduler.address, tmp_path / "other") == 0
    one, other = (
        pd.read_csv(Path(run, "review.csv")) for run in (result.path, tmp_path / "other" / "latest")
    )
    pd.testing.assert_frame_equal(one[[ID, "probability"]], other[[ID, "probability"]], atol=1e-4)


@pytest.mark.validate
def test_the_config_can_start_workers(first_night, tmp_path, monkeypatch, capfd):
    threads, prepare = [], inputs.prepare_planned

    def watched(*given):
        threads.extend(current_client().nthreads().values())
        return prepare(*given)

    monkeypatch.setattr(inputs, "prepare_planned", watched)
    config = config_of(tmp_path, tables_of(0), cluster={"workers": 2, "memory_limit": "1.5GB"})
    config["accounts"]["blocks"] = 3
    result = run_nightly(config)
    assert threads == [1, 1] and current_client() is None
    assert "aligned" not in capfd.readouterr().err
    expected = scores_of(first_night / "latest")["probability"]
    np.testing.assert_allclose(scores_of(result.path)["probability"], expected, atol=1e-4)


def test_workers_need_not_see_the_temporary_folder(out, tmp_path, monkeypatch):
    def blind_outside_the_output(_, path):
        return [] if path.startswith(str(out)) else ["a remote worker"]

    monkeypatch.setattr(scratch, "_blind_workers", blind_outside_the_output)
    result = run_nightly(config_of(tmp_path, tables_of(1)))
    assert result.passed, result
    assert not list(out.rglob("*.sdcm-*"))
