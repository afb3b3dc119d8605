"""The job of nightly.toml on a running Dask cluster, whose workers must see the tables and the output.

python pipelines/nightly_on_cluster.py SCHEDULER_ADDRESS [OUT]
"""

import logging
import sys
from pathlib import Path

from distributed import Client

import sdcm_dask as sdcm

ROOT = Path(__file__).absolute().parent.parent
SHOP = ROOT / "data_samples" / "history"


def main(scheduler: str, out: str | Path = ROOT / "out" / "nightly") -> int:
    times = {"created": "signup_date", "label_time": "chargeback_date", "good_after": "60d"}
    kinds = {"device": "devices", "card": "cards", "address": "addresses", "coupon": "coupons"}
    config = {
        "out": out,
        "linking": "values",
        # Any table may also be a Dask DataFrame, such as the result of a query.
        "accounts": {"table": SHOP / "accounts.parquet", "id": "account_id", "label": "is_fraud", **times},
        "links": {
            kind: {"table": SHOP / f"{name}.parquet", "time": "seen_at", "ignore": ["unknown"]}
            for kind, name in kinds.items()
        },
        "model": {"name": "boosted"},
        "review": {"size": 100, "mask": ["card"]},
    }
    with Client(scheduler):
        result = sdcm.run_nightly(config)
    print(result)
    return 0 if result.passed else 4


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    sys.exit(main(*sys.argv[1:]))
