"""What an analyst gets: the rows of the review list, and the night's page."""

import re
from html import escape
from pathlib import Path

import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.nightly.history import AS_OF, ID, history_config, history_tables
from tests.nightly.nights import record_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def awkward_tables():
    tables = {name: table.assign(**{ID: "=<i>" + table[ID]}) for name, table in history_tables().items()}
    tables["device"]["value"] = tables["device"]["value"].replace(r"^D", "<script>D", regex=True)
    tables["card"]["value"] = (
        tables["card"]["value"]
        .replace(r"^C", "4111222233", regex=True)
        .mask(lambda v: v.index % 3 == 0, "4111999999999")
    )
    tables["accounts"]["last_order"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        tables["accounts"].pop("returns"), "D"
    )
    return tables


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    sections = {
        "model": {"lam": "auto"},
        "review": {"size": 40, "reasons": 5, "mask": ["card"]},
        "gate": {"min_roc_auc": 0},
    }
    return history_config(tmp_path_factory.mktemp("page"), awkward_tables(), **sections)


@pytest.fixture(scope="module")
def run(config):
    return Path(sdcm.run_nightly(config, as_of=AS_OF).path)


def test_rows_name_the_shared_values_that_carry_weight(run):
    review, tables = pd.read_parquet(run / "review.parquet").set_index(ID), awkward_tables()
    assert {kind["kind"] for kind in record_of(run)["kinds"] if kind["idle"]} >= {"coupon"}
    assert "coupon" not in (run / "review.csv").read_text()
    devices, fraud = (
        tables["device"].query("seen_at <= @AS_OF"),
        tables["accounts"].query("chargeback_date <= @AS_OF")[ID],
    )
    named = (
        review["shared_values"].explode().str.extract(r"device (.*): (\d+) known fraud among (\d+)").dropna()
    )
    assert len(named) > 30
    for id, value, known, others in named.itertuples():
        users = devices.loc[devices["value"] == value, ID]
        assert id in set(users) and (int(known), int(others)) == (users.isin(fraud).sum(), len(users) - 1)
    assert re.search(r"last_order = 2024-01-0\d \(\+", (run / "review.csv").read_text())
    assert pd.read_csv(run / "review.csv")[ID].str.startswith("'=<i>").all()


def test_a_masked_kind_is_in_no_text(run):
    assert (
        "…99" in (run / "run.json").read_text(encoding="utf-8")
        or r"\u202699" in (run / "run.json").read_text()
    )
    for name in ("review.csv", "report.html", "run.json", "model/report.html"):
        assert not re.search("4111(222233|9999)", (run / name).read_text()), name


def test_the_page_is_about_the_night(run):
    page, record = (run / "report.html").read_text(), record_of(run)
    assert re.findall('<h2 id="(.*?)"', page) == [
        "cases",
        "held-out",
        "drift",
        "kinds",
        "trend",
        "rings",
        "review",
        "input",
    ]
    assert "<h1>The gate passed" in page and f"{record['budgets'][2]['precision']:.1%}" in page
    assert all(notice.split("'")[0] in page for notice in record["notices"])
    rings = page[page.index('id="rings"') : page.index('id="review"')]
    assert escape(pd.read_parquet(run / "communities.parquet")["riskiest_accounts"][0][0]) in rings
    assert escape("<script>D") in rings and not re.search(r"<(script|i)\b", page)
    assert not re.search("No labels were held out|Nothing was found", (run / "model/report.html").read_text())


@pytest.mark.validate
def test_a_failed_run_has_a_page_with_the_cause_and_the_trend(run, config):
    failed = sdcm.run_nightly(config | {"gate": {"min_roc_auc": 0.999}}, as_of="2025-10-02")
    page = (Path(failed.path) / "report.html").read_text()
    assert "<h1>The gate failed" in page and failed.reasons[0] in page and "Rings to review" not in page
    assert (
        re.search(r"2025-10-02</td>.*failed(?s:.*)2025-10-01</td><td>passed", page)
        and "data:image/svg" in page
    )
    unread = sdcm.run_nightly(config | {"accounts": config["accounts"] | {"table": "absent.csv"}})
    assert "absent.csv does not exist" in (Path(unread.path) / "report.html").read_text()
