"""The generators give the same tables, to which they may add columns."""

import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.release.describe import table

CALLS = {
    "planted_classes": lambda f, _: f(3, 1, nodes=120, groups=6, edges=400, labeled=0.5),
    "paper_connectivity": lambda f, _: f(0.01, 1),
    "paper_preferences": lambda f, _: f(3, True, 1),
    "account_graph": lambda f, folder: f(folder / "data", 300, 900, features=2, labeled=0.5, seed=1),
}


@pytest.mark.parametrize("name", CALLS)
def test_graphs(answers, tmp_path, name):
    data = CALLS[name](getattr(sdcm.datasets, name), tmp_path)
    read = pd.read_parquet if name == "account_graph" else pd.DataFrame.copy
    orders = {"nodes": data.id, "truth": data.id, "edges": ["src", "dst"]}
    found = {part: table(read(getattr(data, part)), by, unpinned=()) for part, by in orders.items()}
    answers.match(name, found | {"names": [data.id, data.label], "coefficients": table(data.coefficients)})


def test_retail_tables(answers):
    data = sdcm.datasets.retail_tables(300, 1, labeled=0.5)
    found = {part: table(getattr(data, part), data.id, unpinned=()) for part in ("accounts", "truth")}
    found |= {
        part: table(getattr(data, part), [data.id, "value"]) for part in ("devices", "cards", "addresses")
    }
    answers.match("retail_tables", found | {"names": [data.id, data.label]})
