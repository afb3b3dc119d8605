"""The job of nightly.toml on a running Dask cluster, whose workers must see the tables and the output.

python pipelines/nightly_on_cluster.py SCHEDULER_ADDRESS [OUT]
"""

import logging
import sys
from pathlib import Path

from distributed import Client

import sdcm_dask as sdcm

ROOT = Path(__file__).absolute().parent.parent
RETAIL = ROOT / "data_samples" / "retail"


def main(scheduler: str, out: str | Path = ROOT / "out" / "nightly") -> int:
    config = {
        "out": out,
        # Any table may also be a Dask DataFrame, such as the result of a query.
        "accounts": {"table": RETAIL / "accounts.csv", "id": "account_id", "label": "is_fraud"},
        "links": {
            "device": {"table": RETAIL / "devices.csv", "ignore": ["unknown"]},
            "card": {"table": RETAIL / "cards.csv", "weight": 2.0, "ignore": ["unknown"]},
            "address": {"table": RETAIL / "addresses.csv", "weight": 0.5},
        },
        "review": {"size": 100},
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
