"""Too many blocks or terms are refused before the edges are read: here the edge file does not even exist."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sdcm_dask as sdcm
from sdcm_dask.graph import limits
from tests.helpers import small_tables

NODES, LINKS = small_tables(200, 600)
COLUMNS = {"id": "id", "label": "y"}


def numbers(columns):
    values = pd.DataFrame(np.random.default_rng(0).normal(size=(200, columns))).add_prefix("x")
    return pd.concat([NODES[["id", "y"]], values], axis=1)


def categories(columns):
    rng = np.random.default_rng(0)
    levels = {f"c{k}": [f"v{level}" for level in rng.permutation(200) % 20] for k in range(columns)}
    return NODES[["id", "y"]].assign(**levels)


def test_absurd_blocks_are_refused_before_any_work(tmp_path):
    with pytest.raises(sdcm.InputError, match="--blocks.*1,000,000,000.*limit is 4,096"):
        sdcm.prepare(
            tmp_path / "absent", tmp_path / "absent", **COLUMNS, blocks=10**9, path=tmp_path / "graph"
        )
    assert not list(tmp_path.iterdir())


def test_too_many_blocks_are_refused_once_the_nodes_are_counted(tmp_path):
    with pytest.raises(sdcm.InputError, match="--blocks.*5,000.*limit is 4,096"):
        sdcm.prepare(small_tables(5000)[0], tmp_path / "absent", **COLUMNS, blocks=5000)


def test_blocks_beyond_a_small_graphs_nodes_are_cut():
    assert 1 < sdcm.prepare(*small_tables(12, 30), **COLUMNS, blocks=50_000).n_blocks <= 12


@pytest.mark.parametrize(
    ("nodes", "options", "count"),
    [
        (numbers(49), {"neighbor_hops": 20}, "1,050"),
        (numbers(340), {"neighbor_hops": 2, "splines": True}, "1,023"),
        (categories(6), {"neighbor_hops": 9}, "1,150"),
    ],
)
def test_too_many_terms_are_refused_from_the_node_table(tmp_path, nodes, options, count):
    with pytest.raises(sdcm.InputError, match=f"{count} terms, and the limit is 1,000.*--features"):
        sdcm.prepare(nodes, tmp_path / "absent", **COLUMNS, **options)


@pytest.mark.parametrize("kind", ["csv", "parquet", "dask", "stream"])
def test_levels_are_counted_in_every_kind_of_table(tmp_path, kind):
    nodes = categories(6)
    if kind == "dask":
        given = dd.from_pandas(nodes, npartitions=2)
    elif kind == "stream":
        given = pa.table(nodes).to_reader()
    else:
        getattr(nodes, f"to_{kind}")(given := tmp_path / f"nodes.{kind}", index=False)
    with pytest.raises(sdcm.InputError, match="114 terms.*fewer hops"):
        sdcm.prepare(given, tmp_path / "absent", **COLUMNS, neighbor_hops=9)


@pytest.mark.parametrize(("columns", "hops", "straight"), [(100, 2, 202), (150, 0, 9)])
@pytest.mark.validate
def test_a_wide_table_gets_as_many_splines_as_fit(columns, hops, straight):
    with pytest.warns(sdcm.InputWarning, match=f"limit is 1,000. So {straight} columns got none"):
        graph = sdcm.prepare(numbers(columns), LINKS, **COLUMNS, neighbor_hops=hops, splines=True)
    assert 900 < len(graph.terms) <= 1000 and graph.terms[0].endswith(":spline1")
    assert not any(":hop" in term and ":spline" in term for term in graph.terms)
    assert sdcm.LLGR(alpha=1).fit(graph).converged_


def test_columns_that_make_no_terms_do_not_count():
    nodes = NODES.assign(**{f"constant{k}": 1.0 for k in range(60)})
    with pytest.warns(sdcm.InputWarning, match="is constant"):
        assert len(sdcm.prepare(nodes, LINKS, **COLUMNS, neighbor_hops=20).terms) == 63


def test_an_ordinary_node_table_is_not_checked_twice(monkeypatch):
    monkeypatch.setattr(limits, "read_nodes", lambda *_: pytest.fail("The nodes were read by themselves."))
    assert len(sdcm.prepare(numbers(12), LINKS, **COLUMNS, neighbor_hops=1, splines=True).terms) > 150
