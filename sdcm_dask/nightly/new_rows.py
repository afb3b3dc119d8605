"""Compare the rows that came since the last good run with those just before them.

One night's rows are a small part of the table, so a fault in them alone hardly moves any figure of the whole.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.files.column_names import ID, TIME
from sdcm_dask.fitting.warm_start import aligned_scores
from sdcm_dask.graph.links.event_values import NO_KEY
from sdcm_dask.graph.store import Store
from sdcm_dask.history.blocks import read_keys
from sdcm_dask.results.result import Result
from sdcm_dask.runtime.tasks import Tasks

_MOST_ROWS = 2000
_FEWEST_NEW, _FEWEST_ALIKE = 5, 30
_CLEAR_Z = 3.3  # Of the rank test.
_BLANK_RISE = 0.5
_FEWEST_FOR_MIX, _MIX_CHANGE = 100, 0.2


class NewRows(NamedTuple):
    """Features of the `new` rows and of `earlier` ones. If they are `alike` in age, a feature may not fall either."""

    new: pd.DataFrame
    earlier: pd.DataFrame
    alike: bool


def find_new_rows(tasks: Tasks, store: Store, last: Result | None, folder: str) -> NewRows | None:
    """Without times, the new rows are those that the `last` model lacks. Without that too, they cannot be told."""
    timing, before = store.recipe.timing, last.find_store() if last else None
    if timing is None:
        if last is None:
            return None
        known = aligned_scores(tasks, store, last, ["labeled"], folder)[0]
        found = tasks.run("new-rows", _by_novelty, store.numbers, known, store=store)
        new, earlier = (pd.concat(frames).head(_MOST_ROWS) for frames in zip(*found, strict=True))
        return NewRows(new, earlier, alike=False)
    then = before.recipe.timing if before else None
    newest = _newest(tasks, store, np.inf)
    if not len(newest):
        return None
    night = 1.0 if timing.clock.dated else abs(timing.as_of) / 100
    since = then.as_of if then and then.as_of < timing.as_of else newest[TIME].max() - night
    new = newest[newest[TIME] > since]
    as_they_were = before is not None and then is not None and since == then.as_of
    earlier = _newest(tasks, before if before and as_they_were else store, since)
    if store.recipe.history:  # An event's features do not grow with its age.
        return NewRows(new, earlier, alike=True)
    return NewRows(
        new, earlier.head(max(len(new), _FEWEST_ALIKE)), as_they_were and len(new) >= _FEWEST_ALIKE
    )


def _newest(tasks: Tasks, store: Store, until: float) -> pd.DataFrame:
    found = pd.concat(tasks.run("newest-rows", _newest_of_block, store.numbers, store=store, until=until))
    return found.sort_values(TIME, ascending=False, kind="stable").head(_MOST_ROWS)


def _newest_of_block(block: int, store: Store, until: float) -> pd.DataFrame:
    """Of events, with whether each link column has a value."""
    times = store.times(block)
    rows = np.flatnonzero(times <= until)
    rows = rows[np.argsort(times[rows], kind="stable")[-_MOST_ROWS:]]
    found = store.read("features", block).take(rows).to_pandas().assign(**{TIME: times[rows]})
    roles = store.recipe.history.roles if store.recipe.history else ()
    for role, keys in zip(roles, read_keys(store, block, len(roles))[1].T if roles else (), strict=True):
        found[role.column] = pd.Series(True, found.index).where(keys[rows] != NO_KEY)
    return found


def _by_novelty(block: int, known: pa.Table, store: Store) -> tuple[pd.DataFrame, pd.DataFrame]:
    features, is_new = store.read("features", block), known["labeled"].is_null().to_numpy()
    new, old = (features.filter(rows).slice(0, _MOST_ROWS).to_pandas() for rows in (is_new, ~is_new))
    return new, old


def with_new_rows(records: list[dict[str, Any]], rows: NewRows | None, store: Store) -> list[dict[str, Any]]:
    """The columns' records, with any `new_scale`. Among events, a column that is blank in the new ones is lost."""
    if rows is None:
        return records
    found = {record["column"]: dict(record) for record in records}
    for name in rows.new.columns.intersection(rows.earlier.columns).difference([ID, TIME], sort=False):
        new, earlier = rows.new[name], rows.earlier[name]
        column = store.recipe.baseline.columns.get(name)
        is_number = (
            column is not None
            and column.spelling.kind == "number"
            and new.dtype.kind == earlier.dtype.kind == "f"
        )
        if is_number and name in found and (scale := _new_scale(new, earlier, rows.alike)):
            found[name]["new_scale"] = scale
        blank, was = new.isna().mean(), earlier.isna().mean()
        if store.recipe.history and len(new) >= _FEWEST_ALIKE and blank > was + _BLANK_RISE:
            lost = f"is blank for {blank:.0%} of the {len(new):,} new events, and was for {was:.0%} of those before"
            found.setdefault(name, {"column": name, "blank": float(blank)})["lost"] = lost
    return list(found.values())


def _new_scale(new: pd.Series, earlier: pd.Series, alike: bool) -> dict[str, Any] | None:
    """How the typical size of the values that are not 0 has changed, if a rank test leaves no doubt that it has."""
    now, then = (one[one.fillna(0) != 0].abs() for one in (new, earlier))
    if len(now) < _FEWEST_NEW or len(then) < 2 * _FEWEST_NEW:
        return None
    ranks, count = pd.concat([now, then]).rank().to_numpy(), len(now) + len(then)
    z = (ranks[: len(now)].mean() - (count + 1) / 2) / np.sqrt(len(then) * (count + 1) / (12 * len(now)))
    if (abs(z) if alike else z) < _CLEAR_Z:
        return None
    size, was = float(now.median()), float(then.median())
    return {"factor": max(size / was, was / size), "size": size, "was": was, "rows": len(new)}


def mix_notices(rows: NewRows | None, store: Store) -> list[str]:
    """About each category or boolean whose mix among the new rows is not that among the earlier ones."""
    if rows is None or not rows.alike or min(len(rows.new), len(rows.earlier)) < _FEWEST_FOR_MIX:
        return []
    notices = []
    for name, column in store.recipe.baseline.columns.items():
        if column.spelling.kind in ("number", "date") or name not in rows.new or name not in rows.earlier:
            continue
        then, now = (one[name].astype(str).value_counts(normalize=True) for one in (rows.earlier, rows.new))
        if (
            len(then) <= _FEWEST_ALIKE
            and (moved := now.sub(then, fill_value=0).abs().sum() / 2) > _MIX_CHANGE
        ):
            notices.append(
                f"The mix of {name!r} has changed for {moved:.0%} of the new rows, as it does in a sale. "
                "If that change is not real, check the export."
            )
    return notices
