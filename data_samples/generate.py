"""Remake the synthetic samples beside this file: python data_samples/generate.py"""

import tempfile
from pathlib import Path

import pyarrow.parquet as pq

from sdcm_dask.datasets import account_graph, retail_history, retail_orders, retail_tables


def write_accounts(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        graph = account_graph(scratch, nodes=3_000, edges=15_000, features=6, labeled=0.45)
        pq.write_table(pq.read_table(graph.nodes), folder / "nodes.parquet", use_dictionary=False)
        pq.write_table(pq.read_table(graph.edges), folder / "edges.parquet")


def write_retail(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    tables = retail_tables(3_000, labeled=0.4)
    for name in ("accounts", "devices", "cards", "addresses"):
        getattr(tables, name).to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


def write_history(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    tables = retail_history(6_000)
    for name in ("accounts", "devices", "cards", "addresses", "coupons"):
        getattr(tables, name).to_parquet(folder / f"{name}.parquet", index=False, compression="zstd")


def write_orders(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    shop = retail_orders(5_000)
    returns = shop.orders.dropna(subset="returned_at")[[shop.id, "returned_at", "amount"]]
    tables = {
        "orders": shop.orders.drop(columns="returned_at"),
        "accounts": shop.accounts,
        "returns": returns,
    }
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False, compression="zstd")


if __name__ == "__main__":
    write_accounts(Path(__file__).parent / "accounts")
    write_retail(Path(__file__).parent / "retail")
    write_history(Path(__file__).parent / "history")
    write_orders(Path(__file__).parent / "orders")
