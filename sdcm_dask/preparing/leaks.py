"""What each feature says about the label by itself, and whether it can have been known at its row's time."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.files.column_names import ID, LABEL, WEIGHT
from sdcm_dask.findings import Findings
from sdcm_dask.graph.loading.terms import feature_batches
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.outcomes.yes_no import yes_or_no
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import option

_SAMPLE_CELLS, _SAMPLE_ROWS = 1_000_000, 5000  # For each group.
_FEWEST_LABELS = 10
_MOST_NUMBERS = 3
GIVES_AWAY = 0.98  # A ROC-AUC.
_GRADED = 0.65  # A ROC-AUC. Chance hardly reaches it, even with 20 positives.
_PURE, _MANY_POSITIVES, _RARE = 0.9, 0.4, 0.4
"""A leak marks rows that are this pure, and hold this share of the positives, of a label that is this rare."""
_NEWEST_ROWS, _NEWEST_SHARE = 2000, 0.02
_FEWEST_FILLED = 20  # That the newest rows would have, if they were filled in as the others are.


def sample_features(tasks: Tasks, store: Store) -> pd.DataFrame:
    """A random sample of each of the `GROUPS`, with its `LABEL`, and the `WEIGHT` that undoes the sampling."""
    labels, columns = yes_or_no(store.recipe), store.recipe.given.columns
    sizes = np.array([store.nodes - labels.positives - labels.negatives, labels.positives, labels.negatives])
    rates = np.minimum(min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(len(columns), 1)) / np.maximum(sizes, 1), 1)
    tables = tasks.run("sample-features", _sample, store.numbers, store=store, rates=rates)
    return pa.concat_tables(tables).to_pandas()


def _sample(block: int, store: Store, rates: np.ndarray) -> pa.Table:
    label = np.nan_to_num(2 * store.outcomes(block) - 1).astype(np.int8)
    rows = np.flatnonzero(random_by_id(block, store, np.uint64(1)) / 2.0**64 <= rates[label])
    table = pa.concat_tables(
        batch for _, batch in feature_batches(store, block, rows, store.recipe.given.columns or [ID])
    )
    return table.append_column(LABEL, [label[rows]]).append_column(WEIGHT, [1 / rates[label[rows]]])


def roc_auc_alone(sample: pd.DataFrame, name: str, kind: str) -> float | None:
    """How well one column ranks the labels, either way up. Being blank counts as a value, and a level by its rate."""
    labeled = sample[sample[LABEL] != 0]
    positive, values = labeled[LABEL] > 0, labeled[name]
    if min(positive.sum(), (~positive).sum()) < _FEWEST_LABELS:
        return None
    if kind in ("number", "date"):
        rankings = [values.fillna(-np.inf), values.fillna(np.inf)]
    else:
        levels = values.astype(object).fillna("").astype(str)
        common = levels.where(levels.groupby(levels).transform("size") >= _FEWEST_LABELS, "\0")
        rankings = [positive.groupby(common).transform("mean")]
    count = positive.sum()
    areas = [
        (ranking.rank()[positive].mean() - (count + 1) / 2) / (len(positive) - count) for ranking in rankings
    ]
    return float(0.5 + np.abs(np.array(areas) - 0.5).max())


def share_given_away(sample: pd.DataFrame, name: str, kind: str, odds: float | None = None) -> float:
    """The largest share of the positives that one level, blank or end of a column marks, with hardly any negative.

    With `odds`, it is enough that a positive row is so many times as likely to have the mark as a negative one.
    """
    labeled = sample[sample[LABEL] != 0]
    weights = pd.DataFrame({"all": labeled[WEIGHT], "positive": labeled[WEIGHT] * (labeled[LABEL] > 0)})
    weights["rows"] = labeled[LABEL] > 0
    totals = weights.sum()
    if totals["rows"] < 2 * _FEWEST_LABELS or totals["positive"] > _RARE * totals["all"]:
        return 0.0
    by_value = weights.groupby(labeled[name]).sum()
    marks = [by_value, pd.DataFrame([weights[labeled[name].isna()].sum(), by_value.sum()])]
    rate = totals["positive"] / totals["all"]
    purity = _PURE if odds is None else min(odds * rate / (odds * rate + 1 - rate), _PURE)

    def pure(found: pd.DataFrame) -> pd.Series:
        return found["positive"][
            (found["positive"] >= purity * found["all"]) & (found["rows"] >= _FEWEST_LABELS)
        ]

    marked = [0.0, *pure(pd.concat(marks))]
    for ordered in (by_value, by_value[::-1]) if kind in ("number", "date") else ():
        if len(end := pure(ordered.reset_index(drop=True).cumsum())):
            is_graded = odds is None and _ranks_well(ordered.iloc[end.index[-1] + 1 :])
            marked += [] if is_graded else [end.max()]
    return float(max(marked) / totals["positive"])


def _ranks_well(by_value: pd.DataFrame) -> bool:
    """Whether the positives still come first beyond a column's pure end. An honest feature's do; a leak's do not."""
    positive, negative = by_value["positive"], by_value["all"] - by_value["positive"]
    ahead = (negative * (positive.cumsum() - positive / 2)).sum()
    return bool(ahead > _GRADED * positive.sum() * negative.sum())


def telling_numbers(store: Store, sample: pd.DataFrame) -> list[str]:
    """The few numeric features that say most about the label, in the table's order."""
    numbers = [
        name
        for name in store.recipe.given.columns
        if _kind(store, name) == "number" and sample[name].nunique() > 2
    ]
    ranked = sorted(numbers, key=lambda name: -(roc_auc_alone(sample, name, "number") or 0))
    return [name for name in numbers if name in ranked[:_MOST_NUMBERS]]


def with_leaks_reported(tasks: Tasks, store: Store) -> Store:
    findings = Findings()
    report_leaks(tasks, store, sample_features(tasks, store), findings)
    findings.warn()
    return replace(store, audit=store.audit + findings.audit)


def report_leaks(tasks: Tasks, store: Store, sample: pd.DataFrame, findings: Findings) -> None:
    """Name each feature that gives the label away and, among events, each that is filled in only afterwards."""
    remedy = (
        "If it was not known at the time of scoring, every figure is too good: list the other columns in "
        f"{option('features')}."
    )
    late = tasks.run_one("find-late-columns", _filled_in_later, store) if store.recipe.options.time else {}
    for name in store.recipe.given.columns:
        kind = _kind(store, name)
        if (area := roc_auc_alone(sample, name, kind) or 0) > GIVES_AWAY:
            finding = f"gives the label away: alone it has a ROC-AUC of {area:.3f}"
        elif (share := share_given_away(sample, name, kind)) >= _MANY_POSITIVES:
            finding = f"gives the label away: it marks {share:.0%} of the positives, and hardly any negative"
        elif name in late:
            finding = f"seems to be filled in only after its event: {late[name]}"
        else:
            continue
        findings.notice(f"The feature {name!r} {finding}. {remedy}")


def _kind(store: Store, name: str) -> str:
    return store.recipe.baseline.columns[name].spelling.kind


def _filled_in_later(store: Store) -> dict[str, str]:
    """The evidence against each such column. The last block of events is compared with the one in the middle."""
    timing, columns = store.recipe.timing, store.recipe.given.columns
    assert timing is not None
    middle = (len(store.blocks) - 1) // 2
    newest = min(_NEWEST_ROWS, math.ceil(_NEWEST_SHARE * store.nodes))
    recent = store.read("features", len(store.blocks) - 1, columns).to_pandas().tail(newest)
    usual, found = store.read("features", middle, columns).to_pandas(), {}
    for name in columns:
        spelling, filled = store.recipe.baseline.columns[name].spelling, usual[name].notna()
        if spelling.kind == "date" and not spelling.elapsed and timing.clock.dated:
            ahead = (usual[name] > store.times(middle) + 1)[filled].mean()
            if ahead > 0.5:
                found[name] = f"{ahead:.0%} of its dates are later than the event"
        now, before = recent[name].notna().mean(), filled.mean()
        if before * len(recent) >= _FEWEST_FILLED and now < before / 3:
            found[name] = f"it has a value in {before:.0%} of the older rows, and in {now:.0%} of the newest"
    return found
