"""What the check of a table of choices refuses, warns about, and reads in any spelling."""

import numpy as np
import pandas as pd
import pytest

import sdcm_dask as sdcm
from tests.choices.helpers import probabilities


def edited(table, rows, **cells):
    """With cells changed in the second trip of person 7."""
    table = table.astype(dict.fromkeys(cells, object))
    table.loc[table.query(f"person == 7 and trip == 1 and {rows}").index, list(cells)] = list(cells.values())
    return table


AT = "in 1 situation, such as that of person 7, trip 1"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda t: edited(t, "chosen == 1", chosen=0),
            {},
            f"column 'chosen', has no choice {AT}.*leave every row blank",
        ),
        (lambda t: edited(t, "chosen == 0", chosen=1), {}, f"two choices or more {AT}"),
        (lambda t: edited(t, "chosen == 0", chosen=None), {}, f"blanks beside numbers {AT}"),
        (lambda t: edited(t, "chosen == 0", chosen="maybe"), {}, "column 'chosen', has 'maybe'. Write 0, 1"),
        (lambda t: edited(t, "chosen == 0", chosen=-1), {}, "has -1.0. Write"),
        (
            lambda t: edited(t.assign(on=1), "chosen == 1", on=0),
            {"available": "on"},
            f"a choice that is not available {AT}",
        ),
        (
            lambda t: edited(t.assign(on=1), "chosen == 0", on=2),
            {"available": "on"},
            "column 'on', has 2.0. Write 0 or 1",
        ),
        (lambda t: edited(t, "mode == 'bus'", mode="car"), {}, f"an alternative twice {AT}"),
        (lambda t: edited(t, "mode == 'bus'", mode=None), {}, f"column 'mode', has a blank {AT}"),
        (
            lambda t: edited(t, "mode == 'bus'", cost=None),
            {},
            f"column 'cost', has a blank for an available alternative {AT}",
        ),
        (lambda t: edited(t, "mode == 'bus'", trip=None), {}, "column 'trip', is blank in 1 row"),
        (
            lambda t: edited(t, "trip == 1", person=999),
            {},
            "1 chooser that the node table lacks, such as 999",
        ),
        (
            lambda t: t.assign(km=t["trip"]),
            {"attributes": ["cost", "km"]},
            "'km', which never varies within a situation",
        ),
        (lambda t: t.assign(mode=np.arange(len(t)) % 70), {}, "more than 64 alternatives"),
        (lambda t: t.assign(chosen=None), {}, "blank in every row"),
        (lambda t: t, {"situation": None}, "an alternative twice.*--situation"),
        (lambda t: t, {"reference": "tram"}, "Name one of the alternatives: 'bike', 'bus'"),
        (lambda t: t, {"alternatives": ["bike", "bus", "car"]}, "has 'train', and the alternatives are"),
        (lambda t: t, {"chosen": None}, "needs --chosen"),
        (lambda t: t, {"label": "income"}, "leave out --label"),
    ],
)
def test_refusals(travel, change, options, message):
    with pytest.raises(sdcm.InputError, match=message):
        sdcm.prepare(travel.nodes, choices=change(travel.choices), **travel.options | options)


def test_a_column_that_never_varies_is_left_out_unless_it_is_a_feature(travel):
    table = travel.choices.merge(travel.nodes)
    with pytest.warns(sdcm.InputWarning, match="'income', which never varies.*--features"):
        assert sdcm.prepare(choices=table, **travel.options).terms == []
    with pytest.raises(sdcm.InputError, match="'cost', has values that differ between alternatives"):
        sdcm.prepare(choices=table, features=["cost"], **travel.options)
    joined, apart = (
        sdcm.prepare(choices=table, features=["income"], **travel.options),
        sdcm.prepare(travel.nodes, choices=travel.choices, **travel.options),
    )
    pd.testing.assert_frame_equal(
        *(sdcm.Logit(alpha=0).fit(graph).coefficients_ for graph in (joined, apart)), atol=1e-4
    )


def test_an_unavailable_row_is_a_missing_row_in_any_spelling(travel, llgr, tmp_path, monkeypatch):
    monkeypatch.setattr("sdcm_dask.tables.node_numbering.PART_ROWS", 400)
    whole = (
        travel.choices.set_index(["person", "trip", "mode"]).unstack().stack(future_stack=True).reset_index()
    )
    whole = whole.assign(
        on=np.where(whole["cost"].isna(), "no", "Yes"), chosen=whole["chosen"].map({1: "TRUE", 0: "false"})
    )
    whole.rename(columns={"cost": "Cost"}).to_csv(tmp_path / "choices.csv", sep=";", decimal=",", index=False)
    graph = sdcm.prepare(
        travel.nodes, travel.edges, choices=tmp_path / "choices.csv", available="on", **travel.options
    )
    pd.testing.assert_series_equal(probabilities(sdcm.LLGR().fit(graph)), probabilities(llgr), atol=1e-6)


def test_rows_by_period(travel):
    waves = travel.choices.query("chosen == 1").drop(columns="chosen")
    options = {"id": "person", "label": "mode", "period": "trip", "alternatives": "all"}
    with pytest.raises(sdcm.InputError, match="rows that differ in 1 situation.*person 0, trip 0"):
        sdcm.prepare(pd.concat([waves, waves[:1].assign(cost=9.0)]), **options)
    with pytest.warns(sdcm.InputWarning, match="punctuation, and were kept apart: 'car', 'car.'"):
        sdcm.prepare(waves.replace({"mode": {"bus": "car."}}), **options)
    with pytest.warns(sdcm.InputWarning, match="blank. Those are scored, and not fitted"):
        graph = sdcm.prepare(
            waves.assign(cost=waves["cost"].mask(waves["person"] == 3)), missing="drop", **options
        )
    scores = sdcm.Logit().fit(graph).predict_proba().compute()
    assert len(scores) == 360
    assert set(scores["person"][~scores["labeled"]]) == {3}
    dated = waves.assign(trip=pd.to_datetime(waves["trip"], unit="D"))
    model = sdcm.Logit().fit(sdcm.prepare(dated, formula="C(trip)", **options))
    assert model.coefficients_["term"].nunique() == 3
    assert len(model.predict_proba().compute().merge(dated)) == 360
