import json
import os
from pathlib import Path

import numpy as np
import pytest

import sdcm_dask as sdcm
from tests.helpers import scores_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
DATA = ["glasgow_1997", "us_counties", "twitch_de", "tolokers"]


@pytest.fixture(scope="module")
def oracle(public):
    """The rows of one data set, and its graph in 1 block and in 8."""
    prepared = {}

    def rows_and_graphs(name):
        tables = public(name)
        path = Path(os.environ.get("SDCM_DATA", "../shared/data")).resolve().parent / "oracle.json"
        if not path.exists():
            pytest.skip(f"{path} is absent")
        rows = [row for row in json.loads(path.read_text()) if row["data"] == name]
        assert rows
        if name not in prepared:
            options = {key: rows[0][key] for key in ("id", "label", "positive", "features")}
            prepared[name] = [sdcm.prepare(*tables, **options, blocks=blocks) for blocks in (1, 8)]
        return rows, prepared[name]

    return rows_and_graphs


def check_rows(rows, graphs):
    for row in rows:
        settings = {key: row[key] for key in ("lam", "gamma", "kappa", "alpha", "normalize")}
        models = [sdcm.LLGR(**settings).fit(graph) for graph in graphs]
        for graph, model in zip(graphs, models, strict=True):
            assert (graph.n_nodes, graph.n_edges) == (row["nodes"], row["edges"])
            assert graph.terms == list(row["coefficients"])
            assert model.converged_
            assert model.objective_ == pytest.approx(row["objective"], rel=1e-6)
            scale = graph._store.recipe.encoding.scale
            expected = np.array(list(row["coefficients"].values())) * scale
            assert model.coefficients_["estimate"][1:].to_numpy() * scale == pytest.approx(
                expected, 0.01, 1e-3
            )
        one, eight = (scores_of(model)["probability"] for model in models)
        assert (one - eight).abs().max() < 1e-3


@pytest.mark.parametrize("name", [*DATA[:3], pytest.param(DATA[3], marks=pytest.mark.validate)])
def test_oracle_in_process(oracle, name):
    rows, graphs = oracle(name)
    assert [graph.n_blocks for graph in graphs] == [1, 8]
    check_rows(rows, graphs)


@pytest.mark.validate
@pytest.mark.parametrize("name", DATA)
def test_oracle_on_two_workers(oracle, name, client):
    check_rows(*oracle(name))


@pytest.mark.validate
@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("lam", [1e-3, 1e-2, 0.1, 1, 10, 100])
def test_no_lam_needs_many_rounds(oracle, name, lam):
    one, eight = (sdcm.LLGR(lam).fit(graph) for graph in oracle(name)[1])
    assert eight.converged_
    assert eight.rounds_ <= 150
    assert eight.objective_ == pytest.approx(one.objective_, rel=1e-6)
