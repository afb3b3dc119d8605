"""How many of the last good run's links are still there. Values that were shuffled among rows keep every count."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.graph.links.event_values import keys_of
from sdcm_dask.graph.lookup import random_by_id
from sdcm_dask.graph.store import Store
from sdcm_dask.nightly.row_links import links_at
from sdcm_dask.runtime.formats.parquet import find_parts, read_parquet
from sdcm_dask.runtime.tasks import Tasks

_ROWS_SAMPLED = 1000
_FEWEST_LINKS = 30
_HUB = 1000  # An account with more edges is left out of the sample.
_SALT = np.uint64(4)


def lost_links(tasks: Tasks, before: Store, now: Store, pairs: tuple[str, str] | None) -> dict[str, float]:
    """By kind: the share of the links of a sample of the rows in both graphs that are gone.

    `pairs` are both nights' folders of edges, if accounts are linked in pairs.
    """
    rate = _ROWS_SAMPLED / before.nodes
    rows = [
        pa.concat_tables(tasks.run("sample-rows", _sampled_rows, store.numbers, store=store, rate=rate))
        for store in (before, now)
    ]
    ids = [keys_of(table["id"]) for table in rows]
    if pairs:
        links = [
            pd.concat(tasks.run("sample-pairs", _pairs_of, find_parts(path), wanted=ids[0])) for path in pairs
        ]
    else:
        links = [_links_of(tasks, *one) for one in zip((before, now), rows, strict=True)]
    earlier = links[0][links[0]["row"].isin(ids[1])]
    joined = earlier.merge(
        links[1].drop_duplicates(), how="left", on=["row", "kind", "other"], indicator=True
    )
    by_kind = (joined["_merge"] == "left_only").groupby(joined["kind"]).agg(["mean", "size"])
    kinds = {*now.kind_names, *links[1]["kind"]}  # A kind that the config has dropped is not lost.
    return {
        str(kind): float(share)
        for kind, share, size in by_kind.itertuples()
        if size >= _FEWEST_LINKS and kind in kinds
    }


def _sampled_rows(block: int, store: Store, rate: float) -> pa.Table:
    degrees = sum(store.arrays("nodes", block, inner_ends=np.int64, cut_ends=np.int64).values())
    rows = np.flatnonzero((random_by_id(block, store, _SALT) / 2.0**64 <= rate) & (degrees <= _HUB))
    return pa.table(
        {"id": store.read("nodes", block, ["id"])[0].take(rows), "position": rows + store.blocks[block].start}
    )


def _links_of(tasks: Tasks, store: Store, rows: pa.Table) -> pd.DataFrame:
    links = links_at(tasks, store, rows["position"].to_numpy())
    others = keys_of(pa.array(links["name"], pa.string()))
    return pd.DataFrame({"row": keys_of(rows["id"])[links["row"]], "kind": links["kind"], "other": others})


def _pairs_of(path: str, wanted: np.ndarray) -> pd.DataFrame:
    edges = read_parquet(path, ["src", "dst", "kinds"])
    edges = edges.filter(np.isin(keys_of(edges["src"]), wanted))
    kinds = pc.split_pattern(edges["kinds"], "+").to_pylist()
    return pd.DataFrame(
        {"row": keys_of(edges["src"]), "kind": pd.Series(kinds, dtype=object), "other": keys_of(edges["dst"])}
    ).explode("kind")
