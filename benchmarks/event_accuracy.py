"""Boosted with default settings on the later rows of the public event sets, beside the analyst's baseline.

`python -m benchmarks.event_accuracy [SET ...]`, where `book` is the handbook's own split.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score

import sdcm_dask as sdcm
from benchmarks import analyst
from benchmarks.cases import FOLDER
from benchmarks.public_data import EVENT_SETS, EventSet, find

_BOOK_TRAINS_FROM, _BOOK_TESTS_FROM = pd.Timestamp("2018-07-25"), pd.Timestamp("2018-08-08")


def judged(labels: pd.Series, probability: pd.Series, prefix: str = "") -> dict[str, float]:
    return {
        f"{prefix}AP": 100 * average_precision_score(labels, probability),
        f"{prefix}ROC-AUC": 100 * roc_auc_score(labels, probability),
    }


def promised(forward: dict) -> dict[str, object]:
    return {
        "forward AP": 100 * forward["average_precision"],
        "its interval": "{:.1%} to {:.1%}".format(*forward["intervals"]["average_precision"]),
        "forward AP without the graph": 100 * forward["without_graph"]["average_precision"],
        "forward base rate": 100 * forward["base_rate"],
    }


def compare(path: Path, data: EventSet, tested: pd.Series, trains_from: object = None) -> dict[str, object]:
    """Labels from before `trains_from` are only history."""
    table, began = pd.read_parquet(path), time.perf_counter()
    too_early = table["time"] < (table["time"].min() if trains_from is None else trains_from)
    graph = sdcm.prepare(path, **data.options, as_of=data.cut)
    model = sdcm.Boosted().fit(graph, hide=table["id"][too_early] if too_early.any() else None)
    ours = table["id"].map(model.predict_proba(path).compute().set_index("id")["probability"])
    seconds = time.perf_counter() - began
    model.save(FOLDER / "event-model")
    forward = json.loads((FOLDER / "event-model" / "fit.json").read_text())["forward"]
    mature = analyst.in_days(table["time"]) + analyst.in_days(data.label_delay) <= analyst.in_days(data.cut)
    if data.label_time:
        mature &= ~(table[data.label_time] > data.cut)
    theirs = analyst.probabilities(table, data, mature & ~too_early)
    labels = table["label"][tested]
    return {
        "rows": len(labels),
        "positives": int(labels.sum()),
        **judged(labels, ours[tested]),
        **judged(labels, theirs[tested], "analyst's "),
        **(promised(forward) if forward else {}),
        "later base rate": 100 * labels.mean(),
        "later mean probability": 100 * ours[tested].mean(),
        "seconds": seconds,
    }


def later_rows(path: Path, data: EventSet) -> dict[str, object]:
    table = pd.read_parquet(path)
    return compare(path, data, table["time"].between(data.cut, data.end, "right") & table["label"].notna())


def books_split(path: Path) -> dict[str, dict[str, object]]:
    """A week of test days, each without the customers whose fraud was known by then."""
    table, data = pd.read_parquet(path), EVENT_SETS["handbook"]._replace(cut=_BOOK_TESTS_FROM)
    day = table["time"].dt.floor("D")
    frauds = (table["label"] == 1) & (day >= _BOOK_TRAINS_FROM)
    first_fraud = table["customer"].map(day[frauds].groupby(table["customer"]).min())
    tested = day.between(_BOOK_TESTS_FROM, _BOOK_TESTS_FROM + pd.Timedelta(days=6))
    tested &= ~(first_fraud <= day - pd.Timedelta(days=8))
    return {
        "book, its week": compare(path, data, tested, _BOOK_TRAINS_FROM),
        "book, all earlier days": compare(path, data, tested),
    }


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", sdcm.InputWarning)
    found = {}
    for name in names:
        if folder := find("handbook" if name == "book" else name):
            path = folder / "events.parquet"
            found |= books_split(path) if name == "book" else {name: later_rows(path, EVENT_SETS[name])}
            print(found, file=sys.stderr, flush=True)
    print(pd.DataFrame.from_dict(found, orient="index").round(1).T.to_string())


if __name__ == "__main__":
    main(sys.argv[1:] or [*EVENT_SETS, "book"])
