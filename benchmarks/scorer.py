"""How soon the scorer opens and answers, on the synthetic retailer: `python -m benchmarks.scorer [ACCOUNTS]`.

It is measured in a new process, whose kernels an earlier one has compiled.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import sdcm_dask as sdcm
from benchmarks.cases import FOLDER

CALLS = 2000


def fit_models(folder: Path, accounts: int) -> None:
    """The last accounts are kept out, to be scored as new ones."""
    shop = sdcm.datasets.retail_tables(accounts + CALLS)
    known, new = shop.accounts[:accounts], shop.accounts[accounts:].drop(columns=shop.label)
    tables = {"device": shop.devices, "card": shop.cards, "address": shop.addresses}
    links = {
        kind: {"table": table[table[shop.id].isin(known[shop.id])], "ignore": ["unknown"]}
        for kind, table in tables.items()
    }
    graph = sdcm.prepare(known, links=links, id=shop.id, label=shop.label, path=folder / "graph")
    for model in (sdcm.LLGR(), sdcm.Boosted()):
        model.fit(graph).save(folder / type(model).__name__)
    for kind, table in tables.items():
        values = table[table[shop.id].isin(new[shop.id])].groupby(shop.id)["value"].agg(list)
        new[f"links {kind}"] = new[shop.id].map(values)
    new.to_parquet(folder / "new.parquet")


def measure(folder: Path, name: str) -> dict[str, float]:
    rows, began = pd.read_parquet(folder / "new.parquet").to_dict("records"), time.perf_counter()
    open_scorer = sdcm.open_scorer
    if name == "Boosted":
        import lightgbm  # noqa: F401
    imported, before = time.perf_counter(), psutil.Process().memory_info().rss
    scorer = open_scorer(folder / name)
    opened, calls = time.perf_counter(), []
    for row in rows:
        links = {key.split()[1]: values for key, values in row.items() if key.startswith("links ")}
        start = time.perf_counter()
        scorer.score(row, links=links)
        calls.append(1e3 * (time.perf_counter() - start))
    found = {
        "imports s": imported - began,
        "open s": opened - imported,
        "MB": (psutil.Process().memory_info().rss - before) / 1e6,
    }
    return found | dict(zip(("median ms", "99% ms"), np.quantile(calls, [0.5, 0.99]), strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sdcm.InputWarning)
    accounts = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    if not ((folder := FOLDER / f"scorer-{accounts}") / "new.parquet").exists():
        fit_models(folder, accounts)
    table = {}
    for name in ("Boosted", "LLGR", "Boosted"):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            table[name] = process.submit(measure, folder, name).result()
    print(pd.DataFrame(table).T.round(2))
