"""A synthetic shop whose only labels are late chargebacks, and the config of a job on it."""

from functools import cache

from sdcm_dask.datasets import retail_history

ID, LABEL, AS_OF = "account_id", "is_fraud", "2025-10-01"
TIMES = {"created": "signup_date", "label_time": "chargeback_date", "good_after": "60d"}
shop_of = cache(retail_history)


def history_tables(accounts=4000, seed=0):
    shop = shop_of(accounts, seed)
    tables = {"accounts": shop.accounts, "device": shop.devices, "card": shop.cards, "coupon": shop.coupons}
    return {name: table.copy() for name, table in tables.items()}


def history_config(out, tables, **sections):
    links = {
        kind: {"table": tables[kind], "time": "seen_at", "ignore": ["unknown"]}
        for kind in tables
        if kind != "accounts"
    }
    accounts = {"table": tables["accounts"], "id": ID, "label": LABEL, **TIMES}
    return {
        "out": str(out),
        "linking": "values",
        "accounts": accounts,
        "links": links,
        "review": {"size": 40},
    } | sections
