"""What some rows of a store are linked to, whether they are accounts or events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.graph.links.event_values import keys_of
from sdcm_dask.graph.lookup import by_block, edges_of, is_value, take, value_names
from sdcm_dask.graph.store import Store
from sdcm_dask.history.blocks import read_keys, text_column
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.time.records import Role


def links_at(tasks: Tasks, store: Store, positions: np.ndarray) -> pd.DataFrame:
    """For each link: the place of its `row` in `positions`, its `kind`, and the `name` of its value or neighbour.

    `neighbor` is a neighbour's position, and -1 for a value.
    """
    if store.recipe.history:
        return _of_events(tasks, store, positions, store.recipe.history.roles)
    blocks, rows, order = by_block(store, positions)
    found = tasks.run("take-edges", edges_of, blocks, rows, store=store)
    firsts, places = np.cumsum([0, *map(len, rows)]), np.argsort(order)
    row = places[np.concatenate([first + edges.which for first, edges in zip(firsts, found, strict=False)])]
    targets, kinds = (
        np.concatenate([getattr(edges, name) for edges in found]) for name in ("neighbor", "kind")
    )
    shared, names = is_value(store, targets), np.empty(len(targets), object)
    if shared.any():
        names[shared] = value_names(tasks, store, targets[shared]).to_pylist()
    if not shared.all():
        ids = take(tasks, store, store.parts("nodes"), targets[~shared], ["id"])[0]
        names[~shared] = ids.cast(pa.string()).to_pylist()
    kind = np.array(store.kind_names, object)[kinds]
    return pd.DataFrame({"row": row, "kind": kind, "name": names, "neighbor": np.where(shared, -1, targets)})


def _of_events(tasks: Tasks, store: Store, positions: np.ndarray, roles: Sequence[Role]) -> pd.DataFrame:
    table = take(tasks, store, store.parts("events"), positions)
    links = [
        (row, role.kind, name, -1)
        for number, role in enumerate(roles)
        for row, name in enumerate(table[text_column(number)].to_pylist())
        if name is not None
    ]
    return pd.DataFrame(links, columns=["row", "kind", "name", "neighbor"]).astype(
        {"row": int, "neighbor": int}
    )


def value_activity(tasks: Tasks, store: Store, values: pd.DataFrame) -> pd.DataFrame:
    """For each `kind` and `name` of a store of events: its numbers of `rows` and `positive` ones, and its `last`
    time.
    """
    assert store.recipe.history is not None
    values = values[["kind", "name"]].drop_duplicates(ignore_index=True)
    wanted = {kind: keys_of(pa.array(own["name"], pa.string())) for kind, own in values.groupby("kind")}
    found = pd.concat(tasks.run("value-activity", _activity, store.numbers, store=store, wanted=wanted))
    totals = found.groupby(["kind", "key"], as_index=False).agg(
        {"rows": "sum", "positive": "sum", "last": "max"}
    )
    return values.assign(key=keys_of(pa.array(values["name"], pa.string()))).merge(totals).drop(columns="key")


def _activity(block: int, store: Store, wanted: dict[str, np.ndarray]) -> pd.DataFrame:
    assert store.recipe.history is not None
    roles = store.recipe.history.roles
    keys, times, positive = (
        read_keys(store, block, len(roles))[1],
        store.times(block),
        store.outcomes(block) == 1,
    )
    found = []
    for own, role in zip(keys.T, roles, strict=True):
        rows = np.isin(own, wanted.get(role.kind, own[:0]))
        found.append(
            pd.DataFrame(
                {
                    "kind": role.kind,
                    "key": own[rows],
                    "rows": 1,
                    "positive": positive[rows],
                    "last": times[rows],
                }
            )
        )
    return (
        pd.concat(found)
        .groupby(["kind", "key"], as_index=False)
        .agg({"rows": "sum", "positive": "sum", "last": "max"})
    )
