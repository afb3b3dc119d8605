"""Measure how tonight's features and scores differ from the last good run's, and what each feature gives away."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.files.column_names import ID, LABEL, WEIGHT
from sdcm_dask.fitting.warm_start import aligned_scores
from sdcm_dask.graph.store import Recipe, Store, column
from sdcm_dask.preparing.leaks import roc_auc_alone, sample_features, share_given_away
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import level_shift, number_shift
from sdcm_dask.terms.codings import NumberCoding

_GROUPS = {0: "unlabelled", -1: "negative", 1: "positive"}
_FEWEST = {0.5: 30, 0.9: 200}  # The values that each quantile of the sizes needs.
_SUDDEN_ODDS, _MARKED_BEFORE = 25, 0.15
"""A column that marks fraud at these odds is suspect too, unless it marked this share in the last good run."""
_MOVED = 0.1  # A share of the rows.
_NEARLY_CONSTANT = 0.99


def describe_columns(
    tasks: Tasks, store: Store, before: pd.DataFrame | None, recorded: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """A record for each feature of either night. `docs/reference/nightly.md` describes its fields.

    `before` is a sample of the last good run's features. Without one, its `recorded` columns tell which are lost.
    """
    now, columns = sample_features(tasks, store), store.recipe.given.columns
    if before is None:
        before = pd.DataFrame()
        earlier = [record["column"] for record in recorded if "blank" in record]
    else:
        earlier = [
            name
            for name in before.columns.difference([ID, LABEL, WEIGHT], sort=False)
            if before[name].value_counts(normalize=True, dropna=False).max() < _NEARLY_CONSTANT
        ]
    rows = "events" if store.recipe.history else "accounts"
    records = [
        _describe(name, store.recipe.baseline.columns[name].spelling.kind, now, before, rows)
        for name in columns
    ]
    return records + [
        {"column": name, "lost": "is gone, or has one value in every row"}
        for name in earlier
        if name not in columns
    ]


def _describe(name: str, kind: str, now: pd.DataFrame, before: pd.DataFrame, noun: str) -> dict[str, Any]:
    record: dict[str, Any] = {
        "column": name,
        "roc_auc": roc_auc_alone(now, name, kind),
        "blank": _blank(now, name),
        "given_away": share_given_away(now, name, kind),
    }
    comparable = name in before and (kind in ("number", "date")) == (before[name].dtype.kind == "f")
    if comparable:
        record |= {"blank_before": _blank(before, name), "shift": _shift(now, before, name)}
    if len(before) and not (
        comparable and share_given_away(before, name, kind, _SUDDEN_ODDS) > _MARKED_BEFORE
    ):
        record["given_away"] = share_given_away(now, name, kind, _SUDDEN_ODDS)
    changes = []
    for label, group in _GROUPS.items():
        rows = now[now[LABEL] == label]
        earlier = before[before[LABEL] == label] if comparable else now[:0]
        if min(len(rows), len(earlier)) >= _FEWEST[0.5] and _blank(rows, name) > _blank(earlier, name) + 0.5:
            shares = (
                f"{_blank(rows, name):.0%} of the {group} {noun}, and was for {_blank(earlier, name):.0%}"
            )
            record["lost"] = f"is blank for {shares}"
        if kind != "number":
            continue
        against = _sizes_changed(rows[name], earlier[name], both_ways=True)
        changes += [change | {"among": group, "against": "in the last good run"} for change in against]
        if not label and not against:  # Young accounts may well have less of anything, but hardly far more.
            against = _sizes_changed(rows[name], now.loc[now[LABEL] != 0, name], both_ways=False)
            changes += [change | {"among": group, "against": "among the labelled ones"} for change in against]
    return record | ({"scale": max(changes, key=lambda change: change["factor"])} if changes else {})


def _blank(rows: pd.DataFrame, name: str) -> float:
    return float(np.average(rows[name].isna(), weights=rows[WEIGHT]))


def _sizes_changed(values: pd.Series, others: pd.Series, both_ways: bool) -> list[dict[str, Any]]:
    """The typical and the high sizes of the values that are not 0, where both sides have enough."""
    now, then = (np.abs(one[one.fillna(0) != 0].to_numpy(float)) for one in (values, others))
    found = []
    for share in [share for share, fewest in _FEWEST.items() if min(len(now), len(then)) >= fewest]:
        size, was = float(np.quantile(now, share)), float(np.quantile(then, share))
        found.append(
            {"factor": max(size / was, was / size * both_ways), "size": size, "was": was, "quantile": share}
        )
    return found


def _shift(now: pd.DataFrame, before: pd.DataFrame, name: str) -> float:
    """The share of the accounts that has moved: past some number, or between levels."""
    today, then = (
        rows.groupby(name)[WEIGHT].sum().pipe(lambda sums: sums / sums.sum()) for rows in (now, before)
    )
    if now[name].dtype.kind != "f":
        return level_shift(*then.rename(str).align(today.rename(str), fill_value=0))
    steps = np.column_stack([then.cumsum() - then, then.cumsum()]).ravel()
    return number_shift(then.index.to_numpy().repeat(2), steps, today.index.to_numpy(), today.to_numpy())


def changed_mix(columns: list[dict[str, Any]], store: Store, before: Recipe) -> dict[str, Any] | None:
    """The record of the one feature that has moved, if it is a category or a boolean that has kept its levels."""
    moved = [column for column in columns if column.get("shift", 0) > _MOVED]
    if len(moved) != 1:
        return None
    now, then = (
        next((one for one in recipe.given.codings if one.column == moved[0]["column"]), None)
        for recipe in (store.recipe, before)
    )
    if now is None or then is None or now.kind != then.kind or isinstance(now, NumberCoding):
        return None
    return moved[0] if set(getattr(then, "levels", ())) <= set(getattr(now, "levels", ())) else None


def score_shift(tasks: Tasks, store: Store, result: Result, last: Result, scratch: str) -> dict[str, Any]:
    """Among the accounts that are unlabelled in both runs: sum |p - p'| / sum (p + p'), and the means of p and p'."""
    earlier, _ = aligned_scores(tasks, store, last, ["probability", "labeled"], scratch)
    accounts, moved, now, before = np.sum(
        tasks.run("score-shift", _moves, result.score_parts(), earlier), axis=0
    ).tolist()
    if accounts < _FEWEST[0.5]:
        return {}
    return {
        "accounts": int(accounts),
        "shift": moved / (now + before),
        "mean": now / accounts,
        "mean_before": before / accounts,
    }


def _moves(path: str, earlier: pa.Table) -> list[float]:
    scores = read_parquet(path, ["probability", "labeled"])
    both = ~column(scores, "labeled") & ~earlier["labeled"].fill_null(True).to_numpy()
    now, before = (table["probability"].to_numpy()[both] for table in (scores, earlier))
    return [both.sum(), np.abs(now - before).sum(), now.sum(), before.sum()]
