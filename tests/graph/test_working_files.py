"""Arrays and edge ends on disk give what NumPy gives in memory."""

import tempfile
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sdcm_dask.graph.disk_arrays import save_in_turn, scatter
from sdcm_dask.networks.edge_ends import read_ends, write_edges
from sdcm_dask.runtime.tasks import Tasks

SEEDS = st.integers(0, 10_000)


def small_windows(width):
    return patch("sdcm_dask.graph.disk_arrays.WINDOW", width)


@settings(max_examples=30)
@given(SEEDS, st.integers(7, 150))
def test_an_array_on_disk_is_read_across_its_pieces_and_windows(seed, width):
    rng = np.random.default_rng(seed)
    values, places = rng.random(100), rng.integers(100, size=rng.integers(300))
    cuts, span = np.unique(rng.integers(1, 100, 5)), slice(*np.sort(rng.integers(101, size=2)))
    with tempfile.TemporaryDirectory() as folder, small_windows(width):
        array = save_in_turn(np.split(values, cuts), folder)
        assert list(array.at(places)) == list(values[places])
        assert list(array.read(span)) == list(values[span])


@settings(max_examples=20)
@given(SEEDS, st.integers(7, 150), st.sampled_from([np.add, np.minimum]))
def test_scattered_values_reach_their_places(seed, width, how):
    places, values = np.random.default_rng(seed).integers(100, size=(2, 3, 40))
    how.at(expected := np.full(100, 50), places, values)
    tasks = Tasks(here=True)
    with tempfile.TemporaryDirectory() as folder, small_windows(width):
        pairs = scatter(tasks, "pairs", lambda *both: both, 100, folder, list(places), list(values))
        assert list(pairs.combined(tasks, "combine", how, 50, folder).read()) == list(expected)
    assert pairs.count == places.size


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([5, 3000, 70_000, 10**8, 2**31 - 1]), st.booleans())
def test_a_range_of_nodes_gets_all_its_ends_and_no_others(seed, nodes, weighted):
    rng = np.random.default_rng(seed)
    (src, dst), weights = rng.integers(nodes, size=(2, 2, 50), dtype=np.int32), rng.random((2, 50))
    start, stop = sorted(rng.choice(nodes + 1, 2, replace=False).tolist())
    with tempfile.TemporaryDirectory() as folder:
        given_weights = weights if weighted else [None, None]
        sources = [write_edges(src[k], dst[k], given_weights[k], nodes, f"{folder}/{k}") for k in range(2)]
        keys, found = read_ends(sources, start, stop)
    rows, far, signed = np.append(src, dst).astype(int), np.append(dst, src), np.append(weights, -weights)
    kept = (start <= rows) & (rows < stop) & (rows != far)
    expected = (rows << 32 | far)[kept]
    assert sorted(keys) == sorted(expected)
    if weighted:
        assert sorted(zip(keys, found, strict=True)) == sorted(zip(expected, signed[kept], strict=True))
