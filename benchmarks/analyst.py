"""The analyst's baseline on a table of events: window functions in DuckDB, and LightGBM.

For each link column and for 1, 7 and 30 days it has the count of events, their mean amount, and the rate of positives
among the labels that arrived. On sffsd, whose times are steps, a day is 1,000 steps.
"""

import duckdb
import lightgbm
import numpy as np
import pandas as pd

from benchmarks.public_data import EventSet

_DAYS = (1, 7, 30)
_STEPS_IN_A_DAY = 1000


def in_days(value: object) -> object:
    """Times, a column of them or a duration."""
    if isinstance(value, str):
        return pd.Timedelta(value.replace("d", "D")) / pd.Timedelta(days=1)
    if pd.api.types.is_numeric_dtype(pd.Series(value)):
        return value / _STEPS_IN_A_DAY
    return (value - pd.Timestamp("2000-01-01")) / pd.Timedelta(days=1)


def link_columns(data: EventSet) -> list[str]:
    return [name for kind in data.link_columns for name in ([kind] if isinstance(kind, str) else kind)]


def window_columns(table: pd.DataFrame, data: EventSet) -> pd.DataFrame:
    """For labels that come a fixed time later, where one window over the events gives each column."""
    events, delay, columns = table.assign(day=in_days(table["time"])), in_days(data.label_delay), []
    for name in link_columns(data):
        for days in _DAYS:
            over = f"OVER (PARTITION BY {name} ORDER BY day RANGE BETWEEN"
            before = f"{over} {days} PRECEDING AND 1e-9 PRECEDING)"
            columns += [f"count(*) {before}"]
            columns += [f"avg(amount) {before}"] if "amount" in data.features else []
            columns += [f"avg(label) {over} {delay + days} PRECEDING AND {delay + 1e-9} PRECEDING)"]
    named = ", ".join(f"{column} AS c{k}" for k, column in enumerate(columns))
    with duckdb.connect() as database:
        database.register("events", events)
        return database.sql(f"SELECT id, {named} FROM events").df().set_index("id")


def columns_by_arrival(table: pd.DataFrame, data: EventSet) -> pd.DataFrame:
    """For labels with times of their own, which join the windows as rows."""
    day = in_days(table["time"])
    arrived = in_days(table[data.label_time]).fillna(day + in_days(data.label_delay))
    events = table[["id", *link_columns(data)]].assign(day=day, label=np.nan)
    labels = table[[*link_columns(data), "label"]].assign(day=arrived).dropna(subset="label")
    columns = [
        f"{statistic} OVER (PARTITION BY {name} ORDER BY day RANGE BETWEEN {days} PRECEDING AND 1e-9 PRECEDING)"
        for name in link_columns(data)
        for days in _DAYS
        for statistic in ("count(id)", "avg(label)")
    ]
    named = ", ".join(f"{column} AS c{k}" for k, column in enumerate(columns))
    with duckdb.connect() as database:
        database.register("events", events)
        database.register("labels", labels)
        rows = "(SELECT * FROM events UNION ALL BY NAME SELECT * FROM labels)"
        return database.sql(f"SELECT id, {named} FROM {rows} QUALIFY id IS NOT NULL").df().set_index("id")


def probabilities(table: pd.DataFrame, data: EventSet, trains: pd.Series) -> np.ndarray:
    """Of every row. The trees stop on the last fifth of the rows that train, and then grow that long on all of them."""
    columns = (columns_by_arrival if data.label_time else window_columns)(table, data)
    own = pd.get_dummies(table[data.features].assign(hour=in_days(table["time"]) % 1), dtype=float)
    matrix = np.hstack([own.astype(float), columns.loc[table["id"]].astype(float)])
    rows = np.flatnonzero(trains & table["label"].notna())
    rows = rows[np.argsort(table["time"].to_numpy()[rows], kind="stable")]
    earlier, later, whole = (
        lightgbm.Dataset(matrix[part], table["label"].to_numpy(float)[part])
        for part in (*np.split(rows, [4 * len(rows) // 5]), rows)
    )
    settings = {"objective": "binary", "learning_rate": 0.06, "num_leaves": 24, "feature_fraction": 0.4}
    settings |= {"lambda_l2": 10, "max_delta_step": 2, "verbose": -1}
    stop = lightgbm.early_stopping(50, verbose=False)
    length = lightgbm.train(settings, earlier, 2000, [later], callbacks=[stop]).best_iteration
    return lightgbm.train(settings, whole, length).predict(matrix)
