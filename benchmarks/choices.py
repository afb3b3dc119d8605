"""The speed of fits to choices, as ratios within one run, and a large one under a memory limit.

python -m benchmarks.choices [xlogit] [mixed] [alternatives] [limited] [mixed-limited]

All the data are synthetic. The first two need `pip install xlogit`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import sdcm_dask as sdcm
from benchmarks import scale
from benchmarks.cases import FOLDER, synthetic
from benchmarks.timing import seconds, timed

LONG = {"id": "account_id", "situation": "situation", "alternative": "alternative", "chosen": "chosen"}
SLOPES = np.array([-1.0, -0.5, 0.5, 0.25])


def long_table(
    ids: np.ndarray, tastes: np.ndarray, situations: int, rng: np.random.Generator, spread: float = 0
) -> pd.DataFrame:
    """Each id's choices by four attributes and its `tastes` for the alternatives. Its slopes vary by `spread`."""
    shape = len(ids), situations, tastes.shape[1]
    (row, situation, alternative), attributes = (
        np.indices(shape, np.int32),
        rng.standard_normal((4, *shape), np.float32),
    )
    utility = np.tensordot(SLOPES, attributes, 1) + tastes[:, None] + rng.gumbel(size=shape)
    if spread:
        utility += np.einsum("ki,kisj->isj", rng.normal(0, spread, (4, len(ids))), attributes)
    columns = {"account_id": ids[row], "situation": situation, "alternative": alternative}
    columns |= {"chosen": (utility.argmax(2)[..., None] == alternative).astype(np.int8)}
    return pd.DataFrame(
        {name: one.ravel() for name, one in (columns | dict(zip("abcd", attributes, strict=True))).items()}
    )


def community_tastes(nodes: Path, alternatives: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The node table, and normal tastes that each planted community shares."""
    table, truth = (
        pd.read_parquet(nodes),
        pd.read_parquet(nodes.with_name("truth"), columns=["account_id", "community"]),
    )
    community = table[["account_id"]].merge(truth, how="left")["community"].to_numpy()
    return table, np.random.default_rng(0).standard_normal((community.max() + 1, alternatives))[community]


def _for_xlogit(table: pd.DataFrame, situations: int) -> dict:
    """From the frame, as a user of xlogit would start."""
    ids = table["account_id"].to_numpy() * situations + table["situation"].to_numpy()
    columns = {
        "X": table[list("abcd")].to_numpy(float),
        "y": table["chosen"].to_numpy(),
        "varnames": list("abcd"),
    }
    return columns | {
        "alts": table["alternative"].to_numpy(),
        "ids": ids,
        "fit_intercept": True,
        "verbose": 0,
    }


def against_xlogit() -> None:
    from xlogit import MultinomialLogit

    table = long_table(np.arange(1_000_000), np.linspace(0, 1, 5)[None], 1, np.random.default_rng(0))
    graph, ours, peer = (
        sdcm.prepare(choices=table, **LONG),
        sdcm.Logit(alpha=0, intervals=True),
        MultinomialLogit(),
    )
    fit, theirs, prepare = seconds(
        lambda: ours.fit(graph),
        lambda: peer.fit(**_for_xlogit(table, 1)),
        lambda: sdcm.prepare(choices=table, **LONG),
        runs=3,
    )
    print(f"1M situations of 5: prepare {prepare:.1f} s and Logit {fit:.1f} s; xlogit {theirs:.1f} s")
    print(
        f"{theirs / (prepare + fit):.1f} times as long; "
        f"log-likelihoods {-ours.objective_:.2f} and {peer.loglikelihood:.2f}"
    )


def panel(choosers: int) -> pd.DataFrame:
    """Ten choices each among four alternatives, with normal slopes."""
    return long_table(
        np.arange(choosers), np.linspace(0, 1, 4)[None], 10, np.random.default_rng(0), spread=0.5
    )


def mixed_against_xlogit() -> None:
    from xlogit import MixedLogit

    table, ours, peer = (
        panel(10_000),
        sdcm.MixedLogit(dict.fromkeys("abcd", "normal"), draws=500),
        MixedLogit(),
    )
    [mine] = seconds(lambda: ours.fit(sdcm.prepare(choices=table, **LONG)), runs=1)
    more = {"panels": table["account_id"].to_numpy(), "randvars": dict.fromkeys("abcd", "n"), "n_draws": 500}
    theirs = timed(lambda: peer.fit(**_for_xlogit(table, 10), **more, batch_size=100))()
    print(
        f"100,000 choices: prepare and MixedLogit {mine:.1f} s, xlogit {theirs:.1f} s, "
        f"{theirs / mine:.1f} times as long"
    )
    print(f"log-likelihoods {-ours.objective_:.2f} and {peer.loglikelihood:.2f}")


def mixed_limited() -> None:
    if not (path := FOLDER / "1M-panel.parquet").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        panel(100_000).to_parquet(path, row_group_size=500_000)
    flags = [
        f"--{name}={value}"
        for name, value in (LONG | {"choices": path, "model": "mixed", "draws": 500}).items()
    ]
    flags.append("--random=" + ",".join(f"{name}=normal" for name in "abcd"))
    print(pd.Series(scale.measure([*flags, *scale.LIMITED.split()])).to_string())


def against_yes_or_no() -> None:
    case, rng = synthetic("1M/10M"), np.random.default_rng(0)
    table, tastes = community_tastes(case.nodes, 8)
    features = table.drop(columns=[case.id, case.label]).to_numpy()
    utility = features @ rng.normal(0, 0.3, (features.shape[1], 8)) + tastes + rng.gumbel(size=tastes.shape)
    table[case.label] = pd.Series(utility.argmax(1)).where(table[case.label].notna())
    plain, several = (
        case.prepare(1),
        sdcm.prepare(table, case.edges, id=case.id, label=case.label, alternatives="all", blocks=1),
    )
    model = sdcm.LLGR()
    binary, eight = seconds(lambda: sdcm.LLGR().fit(plain), lambda: model.fit(several), runs=3)
    print(f"1M/10M: yes/no {binary:.2f} s, 8 alternatives {eight:.2f} s, {eight / binary:.1f} fits")


def limited() -> None:
    case, folder, rng = synthetic("3M/30M"), FOLDER / "3M-choices", np.random.default_rng(0)
    if not folder.exists():
        (table, tastes), _ = community_tastes(case.nodes, 4), folder.mkdir()
        for first in range(0, len(table), 100_000):
            run = slice(first, first + 100_000)
            long_table(table[case.id].to_numpy()[run], tastes[run], 3, rng).to_parquet(
                folder / f"{first}.parquet"
            )
        del table, tastes
    features = [
        name for name in pq.ParquetDataset(case.nodes).schema.names if name not in (case.id, case.label)
    ]
    flags = [
        f"--{name}={value}"
        for name, value in (LONG | {"choices": folder, "features": ",".join(features)}).items()
    ]
    print(pd.Series(scale.measure([case.nodes, case.edges, *flags, *scale.LIMITED.split()])).to_string())


RUNS = {
    "xlogit": against_xlogit,
    "alternatives": against_yes_or_no,
    "limited": limited,
    "mixed": mixed_against_xlogit,
    "mixed-limited": mixed_limited,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RUNS:
        RUNS[name]()
