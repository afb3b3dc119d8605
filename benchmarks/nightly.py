"""The nightly job on synthetic data. Each result is a ratio between two measurements of the same run.

python -m benchmarks.nightly [warm] [crowded] [precision] [backtest] [--accounts N]
"""

import argparse
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pandas as pd
import psutil

import sdcm_dask as sdcm
from sdcm_dask.datasets import account_graph, retail_history, retail_tables

ID, LABEL = "account_id", "is_fraud"


def two_nights(folder: Path, accounts: int, change: float) -> None:
    """Between the nights, that share of the accounts, of the edges and of the labels is new or gone."""
    data = account_graph(folder / "all", accounts, 8 * accounts)
    nodes, edges = pd.read_parquet(data.nodes), pd.read_parquet(data.edges)
    for night in (0, 1):
        rng = np.random.default_rng(night)
        kept = nodes[rng.random(len(nodes)) >= change / 2]
        kept = kept.assign(**{LABEL: kept[LABEL].mask(rng.random(len(kept)) < change / 2)})
        known = edges["src"].isin(kept[ID]) & edges["dst"].isin(kept[ID])
        kept.to_parquet(folder / f"nodes-{night}.parquet", index=False)
        links = edges[known & (rng.random(len(edges)) >= change / 2)]
        links.to_parquet(folder / f"edges-{night}.parquet", index=False)


def warm_against_cold(folder: Path, accounts: int, blocks: int, change: float, repeats: int) -> None:
    def fit(night: int, start: Path | None) -> tuple[sdcm.LLGR, dict[str, float]]:
        tables = (folder / f"{name}-{night}.parquet" for name in ("nodes", "edges"))
        began = time.perf_counter()
        graph = sdcm.prepare(*tables, id=ID, label=LABEL, blocks=blocks, warm_start=start)
        prepared = time.perf_counter()
        model = sdcm.LLGR().fit(graph, warm_start=start)
        ended = time.perf_counter()
        seconds = {"prepare s": prepared - began, "fit s": ended - prepared, "both s": ended - began}
        return model, {"rounds": model.rounds_, **seconds}

    two_nights(folder, accounts, change)
    fit(0, None)[0].save(folder / "last")
    rows, scores = [], {}
    for _ in range(repeats):
        for name, start in (("cold", None), ("warm", folder / "last")):
            model, row = fit(1, start)
            rows.append({"start": name, **row})
            scores[name] = model.predict_proba().compute().set_index(ID)["probability"]
    table = pd.DataFrame(rows).groupby("start").min().astype(float).rename_axis(None)
    table.loc["warm / cold"] = table.loc["warm"] / table.loc["cold"]
    print(
        f"LLGR on {accounts:,} synthetic accounts, {change:.0%} changed, {blocks} blocks, best of {repeats}"
    )
    print(table.to_string(float_format="{:.2f}".format))
    print(f"Largest difference in probability: {(scores['warm'] - scores['cold']).abs().max():.1e}\n")


def linking_cost(table: Path, tiny: Path) -> dict[str, float]:
    """Seconds and added resident memory, after a tiny table has loaded the code. Run it in a new process."""
    warnings.simplefilter("ignore", sdcm.InputWarning)
    sdcm.link_accounts({"device": tiny}, id=ID)
    process, done = psutil.Process(), Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    edges = sdcm.link_accounts({"device": table}, id=ID).n_edges
    done.set()
    return {"edges": edges, "seconds": time.perf_counter() - began, "added MB": (max(sizes) - sizes[0]) / 1e6}


def crowded_device(folder: Path, accounts: int) -> None:
    def write(name: str, devices: np.ndarray) -> Path:
        table = pd.DataFrame({ID: np.arange(len(devices)), "device": devices}).astype(str)
        ("x" + table).to_parquet(folder / name, index=False)
        return folder / name

    cases = {
        "one device, a quarter of the rows": np.zeros(accounts // 4, int),
        "one device": np.zeros(accounts, int),
        "a device for each two accounts": np.arange(accounts) // 2,
    }
    costs, tiny = {}, write("tiny.parquet", np.arange(100) // 2)
    for name, devices in cases.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            cost = pool.submit(linking_cost, write("devices.parquet", devices), tiny).result()
        costs[name] = {"rows": len(devices), **cost}
    table = pd.DataFrame.from_dict(costs, orient="index")
    quarter, whole, ordinary = (table.loc[name, ["rows", "seconds", "added MB"]] for name in cases)
    print(f"Linking a synthetic table in which {accounts:,} accounts share one device")
    print(table.to_string(float_format="{:.2f}".format))
    ratios = {"one device / a quarter": whole / quarter, "one device / pairs": whole / ordinary}
    print(pd.DataFrame(ratios).T.to_string(float_format="{:.2f}".format), "\n")


def precisions(folder: Path, accounts: int, size: int, seed: int) -> dict[str, float]:
    """The share of fraud in each model's review list, and among all unlabelled accounts."""
    data = retail_tables(accounts, seed)
    truth = data.truth.set_index(ID)[LABEL]
    found = {"unlabelled": truth[data.accounts[LABEL].isna().to_numpy()].mean()}
    for name in ("logit", "llgr"):
        config = {
            "out": folder / f"{name}-{seed}",
            "accounts": {"table": data.accounts, "id": ID, "label": LABEL},
            "links": {"device": data.devices, "card": data.cards, "address": data.addresses},
            "model": {"name": name},
            "review": {"size": size},
            "gate": {"min_roc_auc": 0, "folds": 2},
        }
        listed = pd.read_parquet(f"{sdcm.run_nightly(config).path}/review.parquet")[ID]
        found[name] = truth[listed].mean()
    return found


def precision_against_logit(folder: Path, accounts: int, seeds: int = 5) -> None:
    size = max(accounts // 100, 1)
    table = pd.DataFrame([precisions(folder, accounts, size, seed) for seed in range(seeds)])
    table["llgr / logit"] = table["llgr"] / table["logit"]
    print(
        f"Precision of the first {size:,} of {accounts:,} synthetic accounts with fraud rings, {seeds} seeds"
    )
    print(table.agg(["mean", "min", "max"]).to_string(float_format="{:.3f}".format), "\n")


def backtest_with_chargebacks(folder: Path, accounts: int) -> None:
    """Also the share of each list that is truly fraud, which no real shop knows."""
    shop = retail_history(accounts)
    times = {"created": "signup_date", "label_time": "chargeback_date", "good_after": "60d"}
    tables = {"device": shop.devices, "card": shop.cards, "address": shop.addresses, "coupon": shop.coupons}
    config = {
        "out": folder / "nights",
        "linking": "values",
        "accounts": {"table": shop.accounts, "id": ID, "label": LABEL, **times},
        "links": {
            kind: {"table": table, "time": "seen_at", "ignore": ["unknown"]} for kind, table in tables.items()
        },
        "model": {"name": "boosted"},
        "review": {"size": max(accounts // 100, 1)},
    }
    table = sdcm.backtest(config, start="2025-07-01", end="2025-10-01", out=folder / "backtest").set_index(
        "as_of"
    )
    lists = pd.read_parquet(folder / "backtest" / "lists.parquet")
    lists["truth"] = lists[ID].map(shop.truth.set_index(ID)[LABEL])
    print(f"Backtest of Boosted on {accounts:,} synthetic accounts, as means over {len(table)} dates")
    print(
        table.mean(numeric_only=True).round(3),
        lists.groupby("with_graph")[["truth", "presumed_good"]].mean(),
        sep="\n",
    )


def main() -> None:
    known = ["warm", "crowded", "precision", "backtest"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=known, help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument(
        "--accounts", type=int, default=1_000_000, help="precision and backtest use at most 20,000"
    )
    parser.add_argument("--blocks", type=int, default=8, help="of the warm and cold fits")
    parser.add_argument("--change", type=float, default=0.01, help="the share that changes overnight")
    parser.add_argument("--repeats", type=int, default=2, help="of the warm and cold fits")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(known):
        parser.error(f"there is no part {min(unknown)!r}")
    warnings.simplefilter("ignore", sdcm.InputWarning)
    with tempfile.TemporaryDirectory() as folder:
        if "warm" in options.parts:
            warm_against_cold(Path(folder), options.accounts, options.blocks, options.change, options.repeats)
        if "crowded" in options.parts:
            crowded_device(Path(folder), options.accounts)
        if "precision" in options.parts:
            precision_against_logit(Path(folder), min(options.accounts, 20_000))
        if "backtest" in options.parts:
            backtest_with_chargebacks(Path(folder), min(options.accounts, 20_000))


if __name__ == "__main__":
    main()
