"""Every shape gives the scores of the plain list, in a fit and at scoring."""

import networkx as nx
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.helpers import sdcm_here
from tests.tables.edges.network import DST, SRC, graph, matrix, nodes, wide

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")

PLAIN = pd.DataFrame({"a": SRC, "b": DST})
WRITERS = {
    "row key": lambda path: PLAIN.to_csv(path, index_label="tran_id"),
    "nominations": lambda path: wide().to_csv(path, index=False),
    "matrix": lambda path: matrix().to_csv(path, index=False, header=False),
    "adjacency list": lambda path: nx.write_adjlist(graph(), path),
    "Pajek": lambda path: nx.write_pajek(graph(), path),
}


def probabilities(scores):
    return pytest.approx(scores.sort_values("id")["probability"].tolist(), abs=1e-4)


def fit(edges):
    return sdcm.LLGR().fit(sdcm.prepare(nodes().iloc[:-4], edges, id="id", label="label"))


@pytest.mark.parametrize("shape", WRITERS)
def test_the_command_fits_and_scores_each_shape(shape, tmp_path):
    table, edges, plain = (tmp_path / name for name in ("nodes.csv", "edges", "plain.csv"))
    nodes().to_csv(table, index=False)
    PLAIN.to_csv(plain, index=False)
    WRITERS[shape](edges)
    for name, path in {"plain": plain, "model": edges}.items():
        sdcm_here("fit", table, path, "--id", "id", "--label", "label", "--out", tmp_path / name)
    sdcm_here("score", tmp_path / "model", table, edges, "--out", tmp_path / "today")
    right, fitted, scored = (
        pd.read_parquet(tmp_path / name / "scores.parquet") for name in ("plain", "model", "today")
    )
    assert fitted.sort_values("id")["probability"].tolist() == probabilities(right)
    assert scored.sort_values("id")["probability"].tolist() == probabilities(right)


def test_new_nodes_are_scored_from_another_shape_than_that_of_training():
    plain, nominated = fit(PLAIN), fit(wide())
    right = probabilities(plain.predict_proba(nodes(), PLAIN).compute())
    for scores in (
        plain.predict_proba(nodes(), matrix()),
        nominated.predict_proba(nodes(), wide()),
        nominated.predict_proba(nodes(), PLAIN, src="a", dst="b"),
    ):
        assert scores.compute().sort_values("id")["probability"].tolist() == right
    with pytest.warns(sdcm.InputWarning, match="'friend5' too, which were not read"):
        nominated.predict_proba(nodes(), wide().assign(friend5=3))
