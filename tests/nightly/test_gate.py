"""Bad nights: each is recorded and explained, and the last good run stays current."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sdcm_dask.nightly import holdout, job
from sdcm_dask.nightly.config import SECTION_KEYS
from sdcm_dask.nightly.gate import Gate
from tests.nightly.nights import LABEL, config_of, contents, record_of, tables_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.errors.InputWarning")

GATE = Gate(**{key: rule.default for key, rule in SECTION_KEYS["gate"].items()})


def refused(config, out):
    """What a run says that must fail and publish nothing."""
    before = contents((out / "latest").resolve())
    result = job.run_nightly(config)
    record = record_of(result.path)
    assert not result.passed
    assert (record["status"], record["reasons"]) == ("failed", list(result.reasons))
    assert contents((out / "latest").resolve()) == before
    assert not (Path(result.path) / "review.csv").exists()
    return str(result)


@pytest.mark.parametrize(("name", "what"), [("accounts", "accounts"), ("card", "rows in the card table")])
def test_a_table_cut_between_rows_fails(out, tmp_path, name, what):
    tables = tables_of(1)
    tables[name] = tables[name].iloc[: int(0.85 * len(tables[name]))]
    assert f"The number of {what} fell by" in refused(config_of(tmp_path, tables), out)


@pytest.mark.parametrize(
    ("change", "what"),
    [
        (lambda values: None, "rows with an account and a value"),
        (lambda values: values.mask(values.index % 3 == 0), "rows with an account and a value"),
        (lambda values: values + values.index.astype(str), "values that link accounts"),
        (lambda values: "default", "values that link accounts"),
    ],
    ids=["blank", "partly-blank", "all-different", "all-the-same"],
)
def test_a_link_table_that_keeps_its_rows_and_loses_its_values_fails(out, tmp_path, change, what):
    tables = tables_of(1)
    tables["device"] = tables["device"].assign(value=change(tables["device"]["value"]))
    assert f"In the device table, the number of {what} fell" in refused(config_of(tmp_path, tables), out)


@pytest.mark.parametrize("name", ["accounts", "device"])
@pytest.mark.parametrize("damage", ["mid-row", "parquet", "empty", "header", "absent"])
def test_a_table_that_the_reader_refuses_fails(out, tmp_path, name, damage):
    tables = tables_of(1)
    config, path = config_of(tmp_path, tables), tmp_path / f"{name}.csv"
    text = path.read_bytes()
    if damage == "absent":
        path.unlink()
    else:
        ends = {"mid-row": text.rindex(b"\nA") + 4, "empty": 0, "header": text.index(b"\n") + 1}
        path.write_bytes(tables[name].to_parquet()[:-100] if damage == "parquet" else text[: ends[damage]])
    expected = "rows in the device table fell" if (name, damage) == ("device", "header") else path.name
    assert expected in refused(config, out)


def shuffled_labels(seed):
    tables = tables_of(1)
    labels = tables["accounts"][LABEL].array
    tables["accounts"][LABEL] = labels[np.random.default_rng(seed).permutation(len(labels))]
    return tables


def test_shuffled_labels_fail_and_the_next_night_starts_from_the_last_good_run(out, tmp_path):
    good = (out / "latest").resolve().name
    assert "Held-out ROC-AUC" in refused(config_of(tmp_path, shuffled_labels(0)), out)
    assert record_of(job.run_nightly(config_of(tmp_path, tables_of(2))).path)["previous"] == good
    assert record_of(out / "latest")["previous"] == good


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.validate) for k in range(1, 10))])
def test_shuffled_labels_fail_on_the_first_night(tmp_path, seed):
    result = job.run_nightly(config_of(tmp_path, shuffled_labels(seed), gate={}))
    assert "min_roc_auc is 0.65" in str(result)
    assert not (tmp_path / "out" / "latest").exists()


def unlabelled(change, column):
    return lambda rows: rows.assign(**{column: rows[column].where(rows[LABEL].notna(), change(rows[column]))})


def riskier(rows):
    for column, value in {"payment": "prepaid", "email_verified": False, "channel": "web"}.items():
        rows = unlabelled(lambda _, value=value: value, column)(rows)
    return unlabelled(lambda days: days // 5 + 1, "age_days")(rows)


BROKEN = {
    "cents": (
        unlabelled(lambda x: 100 * x, "mean_order"),
        "'mean_order' is on another scale among the unlabelled",
        {"max_scale_change": 1000},
    ),
    "leak": (
        lambda rows: rows.assign(refunded=rows[LABEL].fillna(0) * rows["age_days"]),
        "'refunded' gives the label away",
        {"max_feature_roc_auc": 1},
    ),
    "zeros": (lambda rows: rows.fillna({LABEL: 0}), "review list would be empty", {"min_review": 0}),
    "gone": (lambda rows: rows.drop(columns="returns"), "'returns' is gone", {"max_lost_columns": 1}),
    "blank": (
        unlabelled(lambda _: np.nan, "orders"),
        "'orders' is blank for 100% of the unlabelled",
        {"max_lost_columns": 1},
    ),
    "shift": (riskier, "shifted by", {"max_score_shift": 1}),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_night_fails_by_name_until_its_threshold_is_raised(out, tmp_path, name):
    (change, cause, threshold), tables = BROKEN[name], tables_of(1)
    config = config_of(tmp_path, tables | {"accounts": change(tables["accounts"])})
    config["gate"] |= {"max_growth": 1, "max_roc_auc_drop": 1}
    assert cause in (said := refused(config, out)) and min(threshold) in said
    config["gate"] |= threshold | {"max_score_shift": 1}
    assert job.run_nightly(config).passed


@pytest.mark.parametrize("linking", ["pairs", "values"])
def test_a_first_night_notices_what_needs_no_earlier_one(tmp_path, linking):
    tables = tables_of(0)
    tables["accounts"] = BROKEN["cents"][0](BROKEN["leak"][0](tables["accounts"]))
    tables["card"] = tables["card"].assign(value=None)
    said = str(job.run_nightly(config_of(tmp_path, tables, linking=linking)))
    assert all(
        cause in said
        for cause in (BROKEN["cents"][1], BROKEN["leak"][1], "card table, 100% of the rows are blank")
    )


def test_a_change_of_linking_or_of_features_is_no_fault(out, tmp_path):
    config = config_of(tmp_path, tables_of(1), linking="values")
    config["accounts"]["features"] = [
        "age_days",
        "mean_order",
        "orders",
        "email_verified",
        "channel",
        "payment",
    ]
    assert job.run_nightly(config).passed


def test_lost_labels_fail(out, tmp_path):
    tables = tables_of(1)
    tables["accounts"].loc[::3, LABEL] = pd.NA
    assert "labelled accounts fell" in refused(config_of(tmp_path, tables), out)


@pytest.mark.filterwarnings("ignore::sdcm_dask.errors.ConvergenceWarning")
def test_a_fit_that_did_not_converge_fails_unless_allowed(out, tmp_path):
    config = config_of(tmp_path, tables_of(1), model={"max_rounds": 1, "tol": 1e-12})
    config["accounts"]["blocks"] = 2
    assert "had not converged" in refused(config, out)
    config["gate"] |= {"require_convergence": False, "max_roc_auc_drop": 1}
    assert job.run_nightly(config).passed


@pytest.mark.validate
def test_with_many_labels_one_fold_is_held_out(out, tmp_path, monkeypatch):
    monkeypatch.setattr(holdout, "_ENOUGH_HELD_OUT", 5)
    assert record_of(out / "latest")["held_out"]["fits"] == 2
    held_out = record_of(job.run_nightly(config_of(tmp_path, tables_of(1))).path)["held_out"]
    assert held_out["fits"] == 1 and held_out["roc_auc"] > 0.7


@pytest.mark.parametrize(
    ("count", "word"), [(89, "fell by 11.0%"), (90, ""), (150, ""), (151, "rose by 51.0%")]
)
def test_count_thresholds(count, word):
    reasons = GATE.judge_counts(
        {"accounts": count, "edges": 5, "links.new": 5}, {"accounts": 100, "edges": 0}
    )
    assert [word in reason for reason in reasons] == [True] * bool(word)


def test_quality_thresholds():
    assert GATE.judge_quality(0.7, None) == GATE.judge_quality(0.8, 0.89) == []
    assert "fell from 0.910 to 0.800" in GATE.judge_quality(0.8, 0.91)[0]
    assert "is nan" in GATE.judge_quality(float("nan"), None)[0]
