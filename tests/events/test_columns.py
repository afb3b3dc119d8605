"""An event's columns follow their definition, and depend on nothing but what was known before it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import sdcm_dask as sdcm
from sdcm_dask.history import scan
from sdcm_dask.kernels.value_offsets import value_offsets
from tests.events.streams import STREAM, by_definition, columns_of, stream, two_steps_by_definition
from tests.helpers import scores_of

pytestmark = pytest.mark.filterwarnings("ignore::sdcm_dask.InputWarning")
SEEDS = st.integers(0, 10_000)


def assert_equal(found, expected):
    pd.testing.assert_frame_equal(
        found, expected.reindex_like(found), check_dtype=False, rtol=2e-5, atol=2e-5, check_names=False
    )


@settings(max_examples=3)
@given(SEEDS, st.sampled_from([1, 4]))
def test_the_columns_equal_their_definition(seed, blocks):
    table = stream(36, seed, instants=25)
    graph = sdcm.prepare(table, **STREAM, blocks=blocks)
    plan, found = graph._store.recipe.history, columns_of(graph)
    in_order = pd.concat(map(pd.read_parquet, graph._store.parts("history"))).iloc[:, 0]
    expected = by_definition(table, plan).join(two_steps_by_definition(table, plan, in_order))
    assert plan.numbers == ("amount",) and set(expected) <= set(found)
    assert_equal(found, expected)


def test_an_unreported_event_is_presumed_negative_until_a_late_label_overturns_that():
    table = stream(40, 1, instants=30)
    graph = sdcm.prepare(table, **STREAM, good_after=2)
    expected = by_definition(table, graph._store.recipe.history, good_after=2)
    # The time of the last negative, and so the run of positives, remember a presumption that was overturned.
    counted = [name for name in expected if not name.endswith(("last negative", "in a row"))]
    assert ((table["y"] == 1) & (table["known"] > table["t"] + 2)).sum() > 3
    assert_equal(columns_of(graph)[counted], expected)


@pytest.fixture(scope="module")
def table():
    return stream(600, instants=300, values=25)


@pytest.fixture(scope="module")
def columns(table):
    return columns_of(sdcm.prepare(table, **STREAM))


def test_row_order_partitions_blocks_and_workers_change_no_column(table, columns, client):
    shuffled = dd.from_pandas(table.sample(frac=1, random_state=0), npartitions=5, sort=False)
    pd.testing.assert_frame_equal(columns_of(sdcm.prepare(shuffled, **STREAM, blocks=7)), columns)


def test_waves_and_shards_change_no_column(table, columns, monkeypatch):
    monkeypatch.setattr(scan, "_WAVE_CELLS", 20_000)
    monkeypatch.setattr(scan, "SHARD_BYTES", 10_000)
    pd.testing.assert_frame_equal(columns_of(sdcm.prepare(table, **STREAM, blocks=6)), columns)


@pytest.mark.parametrize("unit", ["thousandths", "seconds", "days as text"])
def test_the_unit_of_time_changes_no_column(table, columns, unit):
    def convert(times):
        if unit == "thousandths":
            return 1000 * times + 7
        dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(times, unit.split()[0])
        return dates.dt.strftime("%Y-%m-%d") if "text" in unit else dates

    graph = sdcm.prepare(table.assign(t=convert(table["t"]), known=convert(table["known"])), **STREAM)
    assert_equal(columns, columns_of(graph))


@pytest.fixture(scope="module")
def early_models(table):
    graph = sdcm.prepare(table, **STREAM, as_of=200)
    models = [sdcm.Boosted().fit(graph), sdcm.LLGR().fit(graph)]
    return [(model, scores_of(model, table)["probability"]) for model in models]


@settings(max_examples=5)
@given(SEEDS, st.integers(120, 290), st.integers(0, 1))
def test_later_rows_and_labels_that_have_not_arrived_change_no_earlier_score(
    table, early_models, seed, now, which
):
    model, expected = early_models[which]
    rng, changed, others = np.random.default_rng(seed), table.copy(), stream(600, seed + 1, 300, 25)
    later, pending = table["t"] > now, table["known"] >= now
    changed.loc[later, ["payer", "payee", "card", "amount"]] = others[later]
    changed.loc[pending, "y"] = rng.integers(2, size=pending.sum())
    changed.loc[pending, "known"] += rng.integers(20, size=pending.sum())
    found = scores_of(model, changed[~later | (rng.random(600) < 0.5)])["probability"]
    np.testing.assert_array_equal(found[table["id"][~later]], expected[table["id"][~later]])
    assert not np.allclose(found, expected[found.index])


def test_a_graph_as_of_a_moment_is_that_of_the_table_as_it_was_then(table):
    then = table[table["t"] <= 200].copy()
    then.loc[then["known"] > 200, ["y", "known"]] = np.nan
    graphs = [sdcm.prepare(one, **STREAM, as_of=200) for one in (table, then)]
    pd.testing.assert_frame_equal(*map(columns_of, graphs))
    pd.testing.assert_frame_equal(*(sdcm.Logit().fit(graph).coefficients_ for graph in graphs))


@settings(max_examples=20)
@given(st.integers(0, 40), st.integers(1, 40), st.floats(-5, 1), st.floats(0.01, 10))
def test_a_value_s_offset_is_the_optimum_on_its_star(positives, negatives, intercept, lam):
    count = positives + negatives
    tie, ridge = lam / np.sqrt(count), 0.001 + 0.5 / (count + 1)

    def objective(offsets):
        sizes, events, value = np.array([positives, negatives]), offsets[:2], offsets[2]
        losses = np.logaddexp(0, np.array([-1, 1]) * (intercept + events))
        return sizes @ (losses + tie * (events - value) ** 2 + ridge * events**2) + ridge * value**2

    counts = np.array([[positives], [negatives]], float)
    [found] = value_offsets(*counts, intercept, lam, 0.001, 0.5, True)
    assert found == pytest.approx(minimize(objective, np.zeros(3), tol=1e-10).x[2], abs=1e-4)
