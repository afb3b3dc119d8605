"""Small synthetic streams of events, and their columns by the definition, which looks at every pair of events."""

import math

import numpy as np
import pandas as pd

from sdcm_dask.history.layout import SPANS

STREAM = {"id": "id", "label": "y", "time": "t", "label_time": "known"}
STREAM |= {"link_columns": [("payer", "payee"), "card"], "features": ["amount"]}
ORDERS = {"id": "order_id", "label": "is_fraud", "time": "placed_at", "label_time": "chargeback_at"}
ORDERS |= {"good_after": "30d", "link_columns": ["account_id", "device", "card"]}
ORDERS |= {"features": ["amount", "channel", "coupon"]}
CUT = "2025-11-01"


def stream(count=60, seed=0, instants=40, values=6):
    """Many events share an instant, some cells are blank, and labels come late or never."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(count), "t": rng.integers(instants, size=count).astype(float)})
    for name, prefix in (("payer", "p"), ("payee", "p"), ("card", "c")):
        table[name] = pd.Series([f"{prefix}{k + 1}" for k in rng.integers(values, size=count)])
        table[name] = table[name].where(rng.random(count) < 0.9)
    table["amount"] = pd.Series(rng.lognormal(3, 1, count)).where(rng.random(count) < 0.9)
    risky = table["card"].isin(["c1", "c2"])
    table["y"] = (rng.random(count) < np.where(risky, 0.7, 0.2)).astype(float)
    table["y"] = table["y"].where(rng.random(count) < 0.8)
    table["known"] = (table["t"] + rng.integers(instants // 5, size=count)).where(table["y"].notna())
    table.loc[:1, ["t", "y", "known"]] = [[0, 0, 0], [0, 1, 0]]
    return table


def columns_of(graph):
    parts = graph._store.parts("history")
    table = pd.concat(map(pd.read_parquet, parts), ignore_index=True)
    return table.set_index(table.columns[0]).sort_index()


def by_definition(table, plan, good_after=None):
    """For each event, the columns that are not about two steps."""
    roles, found = {role.column: role for role in plan.roles}, []
    for event in table.itertuples():
        past, row = _known_before(table, event.t, good_after), {}
        for column, own in roles.items():
            for name, role in roles.items():
                if role.kind == own.kind and pd.notna(value := getattr(event, column)):
                    subject = column if name == column else f"{column} as {name}"
                    statistics = _of_value(past[past[name] == value], event, role, plan)
                    row |= {f"{subject}: {key}": number for key, number in statistics.items()}
        for first, second in (("payer", "payee"), ("payer", "card"), ("payee", "card")):
            row |= _of_pair(past, event, f"{first} with {second}", {first: first, second: second}, plan)
        row |= _of_pair(past, event, "payer and payee swapped", {"payer": "payee", "payee": "payer"}, plan)
        found.append(row)
    return pd.DataFrame(found, index=table["id"])


def two_steps_by_definition(table, plan, ids_in_order):
    """`ids_in_order` says which of an instant's events counts as the last."""
    table, found = table.set_index("id").loc[ids_in_order].reset_index(), []
    for event in table.itertuples():
        past, row = _known_before(table, event.t, None), {}
        for own in plan.roles:
            for other in plan.roles:
                partners = past.loc[past[own.column] == getattr(event, own.column), other.column].dropna()
                last = partners[::-1].drop_duplicates().head(4)
                if own is other or not len(others := last[last != getattr(event, other.column)]):
                    continue
                values = [_of_value(past[past[other.column] == one], event, other, plan) for one in others]
                rates = [value["rate over the long run"] for value in values]
                subject = f"{own.column}'s other {other.column} values"
                row[f"{subject}: worst rate"], row[f"{subject}: mean rate"] = max(rates), np.mean(rates)
                row[f"{subject}: mean log size"] = np.log1p(
                    [value["events in all"] for value in values]
                ).mean()
        found.append(row)
    return pd.DataFrame(found, index=table["id"])


def _known_before(table, now, good_after):
    past = table[table["t"] < now].copy()
    arrived = past["known"] < now
    if good_after is not None:
        due = past["t"] + good_after
        presumed = (due < now) & ~(arrived & ((past["y"] == 1) | (past["known"] <= due)))
        past.loc[presumed, "y"], past.loc[presumed, "known"], arrived = 0.0, due[presumed], arrived | presumed
    past.loc[~arrived, ["y", "known"]] = np.nan
    return past


def _of_value(rows, event, role, plan):
    def faded(times, life):
        return np.exp(-(event.t - times.to_numpy()) / life)

    def since(time):
        return (event.t - time) / plan.long_life

    yes, no = (rows.loc[rows["y"] == label, "known"] for label in (1, 0))
    found = {"time since the first event": since(rows["t"].min())}
    found["time since the last event"] = since(rows["t"].max())
    for span, life in zip(SPANS, (math.inf, *role.lives), strict=True):
        positives, negatives = faded(yes, life).sum(), faded(no, life).sum()
        found[f"events {span}"], found[f"positives {span}"] = faded(rows["t"], life).sum(), positives
        found[f"rate {span}"] = (positives + plan.base_rate) / (positives + negatives + 1)
    found["negatives in all"], found["time since the last negative"] = len(no), since(no.max())
    found["time since the first positive"] = since(yes.min())
    found["time since the last positive"] = since(yes.max())
    found["positives in a row"] = (~(yes < no.max())).sum()
    for name in plan.numbers:
        known = rows.dropna(subset=name)
        numbers, weights = np.arcsinh(known[name]), faded(known["t"], role.lives[2])
        mean, own = numbers.mean(), np.arcsinh(getattr(event, name))
        found[f"mean {name}"], found[f"{name} less its mean"] = mean, own - mean
        recent = (weights * (numbers - mean)).sum() / (weights.sum() + 1)
        found[f"recent {name} less its mean"] = recent if len(known) else np.nan
        spread = math.sqrt(numbers.var(ddof=0) + 0.01) if len(known) > 1 else np.nan
        found[f"z-score of {name}"] = (own - mean) / spread
    for other in {one.column for one in plan.roles} - {role.column}:
        firsts = rows.groupby(other)["t"].min()
        found[f"distinct {other} values"] = len(firsts)
        found[f"new {other} values recently"] = faded(firsts, role.lives[2]).sum()
    return found


def _of_pair(past, event, subject, cells, plan):
    if any(pd.isna(getattr(event, column)) for column in cells):
        return {}
    rows = past[np.all([past[name] == getattr(event, column) for name, column in cells.items()], axis=0)]
    since = (event.t - rows["t"].max()) / plan.long_life
    found = {"events": len(rows), "time since the last event": since, "positives": (rows["y"] == 1).sum()}
    return {f"{subject}: {key}": number for key, number in found.items()}
