"""Every option that a message advises exists on the command that printed it.

`sdcm_here` checks that on every run. These tests make each command print the advice that it has for tables.
"""

import re

import numpy as np
import pytest

import sdcm_dask as sdcm
from sdcm_dask.nightly.config import KEY_LOCATIONS
from tests.helpers import sdcm_here, small_tables

NODES, LINKS = small_tables(60, 150)
NODES = NODES.assign(day=np.resize(["2024-01-02", "2024-03-04"], 60), count=np.resize([1, 5, 9], 60))
FAULTS = {
    "word": (NODES.assign(a=NODES["a"].astype(str).mask(NODES["id"] == 3, "unknown")), LINKS),
    "infinite": (NODES.assign(a=NODES["a"].mask(NODES["id"] == 3, np.inf)), LINKS),
    "decimal": (NODES[["id", "y", "day", "count"]].assign(a="1,234", b="2,345"), LINKS),
    "date-order": (NODES.assign(day="01/02/2024"), LINKS),
    "no-id": (NODES.rename(columns={"id": "who"}), LINKS),
    "no-feature": (NODES.drop(columns="a"), LINKS),
    "repeated-id": (NODES.assign(id=NODES["id"].clip(lower=1)), LINKS),
    "unknown-end": (NODES[2:], LINKS),
    "other-ends": (NODES, LINKS.set_axis(["p", "q", "w"], axis=1) + 1000),
    "unused-weight": (NODES, LINKS.rename(columns={"w": "weight"})),
}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice") / "model"
    sdcm.LLGR().fit(sdcm.prepare(NODES, LINKS, id="id", label="y")).save(folder)
    return folder


@pytest.fixture(params=FAULTS)
def tables(request, tmp_path):
    paths = tmp_path / "nodes.csv", tmp_path / "edges.csv"
    for table, path in zip(FAULTS[request.param], paths, strict=True):
        table.to_csv(path, index=False, sep=";")
    return paths


def test_the_commands_advise_their_own_flags(model, tables, tmp_path):
    columns = "--id", "id", "--label", "y", "--features", "a,b,day,count"
    assert sdcm_here("prepare", *tables, *columns, "--out", tmp_path / "graph").stderr.count("table")
    assert sdcm_here("score", model, *tables, "--out", tmp_path / "today").stderr.count("table")


def test_the_nightly_job_advises_config_keys(tables, tmp_path):
    accounts = '[accounts]\ntable = "nodes.csv"\nid = "id"\nlabel = "y"\nfeatures = ["a", "b", "day"]'
    (tmp_path / "job.toml").write_text(
        f'out = "out"\n{accounts}\n[edges]\ntable = "edges.csv"\n[gate]\nfolds = 2'
    )
    said = sdcm_here("nightly", tmp_path / "job.toml").output
    assert "table" in said and not re.search(r"\s--[a-z]", said)
    assert all(KEY_LOCATIONS[key] == place for key, place in re.findall(r"`(\w+)` (in \[\w+\])", said))


def test_the_advised_remedy_works_at_scoring(model, tmp_path):
    nodes, edges = tmp_path / "nodes.csv", tmp_path / "edges.csv"
    FAULTS["word"][0].to_csv(nodes, index=False)
    LINKS.to_csv(edges, index=False)
    refused = sdcm_here("score", model, nodes, edges, "--out", tmp_path / "today")
    assert refused.exit_code == 2 and "--na-values" in refused.stderr
    assert (
        sdcm_here(
            "score", model, nodes, edges, "--na-values", "unknown", "--out", tmp_path / "today"
        ).exit_code
        == 0
    )
