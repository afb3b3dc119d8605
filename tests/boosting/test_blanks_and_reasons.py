import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from sdcm_dask.boosting.trees import Forest, Labels, blank_as_zero, grow
from tests.nightly.nights import record_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")


def test_a_blank_counts_as_the_mean_in_each_fold_that_saw_none():
    rng = np.random.default_rng(0)
    columns = rng.normal(50, 5, (900, 1)).astype(np.float32)
    labels = Labels(
        (rng.logistic(size=900) < 45 - columns[:, 0]).astype(np.int8), np.ones(900), np.arange(900) % 3
    )
    columns[0] = np.nan  # So only the first fold's model sees none.
    texts = grow(lambda _, rows: columns[rows], labels, 3, [], 0, 1).texts
    mean = columns[labels.fold != 0].mean()
    blank, usual, zero = Forest(texts).each(np.array([[np.nan], [mean], [0]]))[0]
    assert blank == usual < zero - 2 and not any(map(blank_as_zero, texts))


def test_no_reason_speaks_of_others_where_there_are_none(tmp_path):
    rng, n = np.random.default_rng(0), 900
    card = np.where(np.arange(n) < 300, np.arange(n), 300 + rng.integers(90, size=n)) + 1
    fraud = pd.Series(rng.random(n) < np.where(card <= 300, 0.6, 0.03), dtype=float).mask(
        np.arange(n) % 5 == 0
    )
    accounts = {
        "table": pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "y": fraud}),
        "id": "id",
        "label": "y",
    }
    links = {"card": {"table": pd.DataFrame({"id": range(n), "card": card})}}
    config = {
        "out": str(tmp_path),
        "linking": "values",
        "accounts": accounts,
        "links": links,
        "gate": {"folds": 2},
    }
    run = sdcm.run_nightly(config | {"model": {"name": "boosted"}, "review": {"size": 10}})
    assert record_of(run.path)["status"] == "passed"
    new = sdcm.open_scorer(f"{run.path}/model").score({"id": -1, "x": 0, "card": 5000})
    for reasons in [*pd.read_parquet(f"{run.path}/review.parquet")["reasons"], *new["reasons"]]:
        assert reasons[0].startswith("no other account has the same card") and "others" not in " ".join(
            reasons
        )
