"""Masked values in messages, damaged last runs, backfills, and a formula that drops a column."""

from pathlib import Path

import pytest

import sdcm_dask as sdcm
from tests.nightly.nights import config_of, record_of, tables_of
from tests.nightly.test_late_labels import config_for, shop

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")

CARD = "4111222233334444"


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ("card", f"A1,{CARD},extra"),
        ("card", f'A1,"{CARD}'),
        pytest.param("card", f"{CARD},x", marks=pytest.mark.validate),
        ("accounts", f"A1,{CARD}"),
    ],
)
def test_no_message_quotes_a_masked_value(tmp_path, table, line, client):
    config = config_of(tmp_path, tables_of(0, accounts=300), review={"mask": ["card"]}, linking="values")
    with open(tmp_path / f"{table}.csv", "a") as file:
        file.write(line + "\n")
    with pytest.warns() as caught:
        run = sdcm.run_nightly(config)
        sdcm.errors.warn("done", UserWarning)
    said = [str(run), *(str(one.message) for one in caught)]
    said += [Path(run.path, name).read_text() for name in ("run.json", "report.html")]
    assert "…" in "".join(said[:-1]) and not any(CARD[:12] in text for text in said)


@pytest.mark.parametrize(
    "name", ["graph/features/part-00000.parquet", "graph/nodes/part-00000.parquet", "graph/graph.json"]
)
def test_a_damaged_last_graph_is_named_and_lost_columns_are_still_noticed(tmp_path, out, name):
    path = out / "latest/model" / name
    path.write_bytes(path.read_bytes()[:200])
    tables = tables_of(1)
    lost = sdcm.run_nightly(
        config_of(tmp_path, tables | {"accounts": tables["accounts"].drop(columns="orders")})
    )
    assert "'orders' is gone" in str(lost)
    run = sdcm.run_nightly(config_of(tmp_path, tables))
    assert run.passed and any("not checked for drift" in notice for notice in record_of(run.path)["notices"])


def test_a_backfill_leaves_latest_alone_and_is_judged_by_the_run_before_it(tmp_path):
    config = config_for(tmp_path, *shop(400)) | {"keep": 2}
    first, last, between = (sdcm.run_nightly(config, as_of=f"2025-06-{day}") for day in (10, 28, 12))
    assert between.passed and between.backfill and "stays at a later date" in str(between)
    assert (tmp_path / "latest").samefile(last.path)
    assert record_of(between.path)["previous"] == Path(first.path).name


@pytest.mark.validate
def test_a_column_may_go_if_the_formula_uses_only_one_with_a_longer_name(tmp_path):
    tables = tables_of(0, accounts=600)
    tables["accounts"]["age"] = tables["accounts"]["age_days"] // 30 % 12
    for formula in ("age + age_days + orders", "log1p(age_days) + orders"):
        config = config_of(tmp_path, tables, gate={"folds": 2, "min_roc_auc": 0, "max_score_shift": 1})
        config["accounts"]["formula"] = formula
        run = sdcm.run_nightly(config)
        assert run.passed, run
