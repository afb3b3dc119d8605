"""Tables that are scored after training: read as training read them, and compared with it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdcm_dask as sdcm
from tests.helpers import scores_of, sdcm_here, small_tables

pytestmark = pytest.mark.filterwarnings("error::sdcm_dask.InputWarning")

BARE, LINKS = small_tables(600, 1500)


def accounts(seed=0):
    rng, rows = np.random.default_rng(seed), len(BARE)
    return BARE.assign(
        spend=rng.lognormal(4, 1.5, rows).round(2),
        refunds=np.where(rng.random(rows) < 0.85, 0, rng.lognormal(3, 0.5, rows)),
        visits=np.where(rng.random(rows) < 0.05, np.nan, rng.poisson(2, rows)),
        opened=pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(700, size=rows), "D"),
        verified=rng.random(rows) < 0.2,
        member=rng.choice(["no", "yes"], rows),
        mobile=rng.integers(2, size=rows),
        channel=rng.choice(["app", "shop", "web"], rows, p=[0.1, 0.2, 0.7]),
        town=np.char.add(
            "t",
            np.where(rng.random(rows) < 0.6, rng.integers(5, size=rows), rng.integers(5, 99, rows)).astype(
                str
            ),
        ),
    )


NODES = accounts()


def fitted(nodes=NODES, edges=LINKS, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sdcm.InputWarning)
        return sdcm.LLGR().fit(sdcm.prepare(nodes, edges, id="id", label="y", **options))


@pytest.fixture(scope="module")
def model():
    return fitted()


def assert_scores_as_fitted(model, *tables, **options):
    today = model.predict_proba(*tables, **options).compute().sort_values("id")
    np.testing.assert_allclose(today["probability"], scores_of(model)["probability"], atol=1e-6)


def written(folder, table, name="nodes.csv", **options):
    table.to_csv(folder / name, index=False, **options)
    return folder / name


@settings(max_examples=8)
@given(seed=st.integers(1, 10**6))
def test_another_sample_of_the_same_population_raises_no_warning(model, seed):
    assert len(scores_of(model, accounts(seed), LINKS)) == len(NODES)


@pytest.mark.parametrize(
    ("column", "change", "saying"),
    [
        ("spend", lambda x: 100 * x, "another scale"),
        ("a", lambda x: x / 2.54, "another scale"),
        ("refunds", lambda x: 100 * x, "another scale.*without zeros"),
        ("spend", lambda x: 0 * x, "another scale"),
        ("b", lambda x: x.mask(x.index % 30 == 0, -99), "20 values far outside.*-99"),
        ("spend", lambda x: x.mask(x.index == 5, 1e12), "1 value far outside"),
        ("opened", lambda x: x - pd.DateOffset(years=4), "shifted.*2019-.* against 2023-"),
        ("spend", lambda x: x * np.nan, "blank in 600 of 600 rows"),
        ("a", lambda x: x.mask(x.index < 3), "blank in 3 of 600 rows, and never was"),
        ("visits", lambda x: x.mask(x.index < 200), r"blank in 2\d\d of 600 rows"),
        ("verified", lambda x: ~x, "is '(true|false)' in .*in training"),
        ("channel", lambda x: x.replace({"app": "web", "web": "app"}), "is '(app|web)' in"),
        ("channel", lambda x: x.replace("web", "WEB"), "never saw .'WEB'"),
        ("town", lambda x: x.str.upper(), "rare or unseen.*100% of its rows"),
    ],
)
def test_a_changed_column_is_named(model, column, change, saying):
    with pytest.warns(sdcm.InputWarning, match=f"column '{column}',.*{saying}") as caught:
        model.predict_proba(NODES.assign(**{column: change(NODES[column])}), LINKS)
    assert len(caught) == 1


def test_a_model_of_the_first_release_notices_another_scale(model, tmp_path):
    model.save(tmp_path / "model")
    manifest = json.loads((tmp_path / "model" / "fit.json").read_text())
    del manifest["encoding"]["baseline"]
    (tmp_path / "model" / "fit.json").write_text(json.dumps(manifest))
    old = sdcm.load_model(tmp_path / "model")
    assert_scores_as_fitted(old, NODES, LINKS)
    with pytest.warns(sdcm.InputWarning, match="'opened', is on another scale"):
        old.predict_proba(NODES.assign(opened=45_000), LINKS)


@pytest.mark.parametrize(
    "no_yes", [("f", "t"), ("N", "Y"), ("FALSE", "TRUE"), (0, 1), (False, True), ("No", "Yes")]
)
def test_yes_and_no_may_be_spelled_in_another_way(model, no_yes):
    truths = {
        "verified": NODES["verified"],
        "member": NODES["member"] == "yes",
        "mobile": NODES["mobile"] == 1,
    }
    respelled = {name: np.array(no_yes)[values.astype(int)] for name, values in truths.items()}
    assert_scores_as_fitted(model, NODES.assign(**respelled), LINKS)


@pytest.mark.parametrize(
    "numbers",
    [
        lambda days: (days - pd.Timestamp("1899-12-30")).dt.days,
        lambda days: (days - pd.Timestamp("1960-01-01")).dt.days.astype(float),
    ],
    ids=["spreadsheet", "stata"],
)
def test_dates_that_became_numbers_are_refused(model, numbers):
    with pytest.raises(sdcm.InputError, match="'opened', held dates in training"):
        model.predict_proba(NODES.assign(opened=numbers(NODES["opened"])), LINKS)


@pytest.mark.parametrize(
    "numbers",
    [lambda days: days.dt.strftime("%Y%m%d"), lambda days: (days - pd.Timestamp(0)).dt.total_seconds()],
    ids=["yyyymmdd", "unix"],
)
def test_numbers_that_can_only_be_dates_are_read_as_such(model, numbers):
    assert_scores_as_fitted(model, NODES.assign(opened=numbers(NODES["opened"])), LINKS)


def test_numbers_that_became_dates_are_refused(model):
    with pytest.raises(sdcm.InputError, match="'spend', held numbers in training"):
        model.predict_proba(NODES.assign(spend="2024-03-01"), LINKS)


def test_a_graph_s_own_features_score_as_its_table_does(model):
    assert_scores_as_fitted(model, model._result.graph.features(), LINKS)


@pytest.mark.parametrize("order", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_decimal_mark_and_the_date_order_are_those_of_training(tmp_path, order):
    rng = np.random.default_rng(0)
    amounts, weights = rng.integers(1000, 9000, len(BARE)), rng.integers(1000, 9000, len(LINKS))
    days = pd.to_datetime({"year": 2024, "month": 1 + BARE["id"] % 12, "day": 1 + BARE["id"] // 12 % 12})

    def tables(cents, first_day):
        def spelled(values):
            return [f"{value:,}".replace(",", ".") + cents for value in values]

        nodes = BARE[["id", "y"]].assign(
            spend=spelled(amounts), opened=days.mask(days.index == 0, first_day).dt.strftime(order)
        )
        edges = LINKS.assign(w=spelled(weights))
        return written(tmp_path, nodes, sep=";"), written(tmp_path, edges, "edges.csv", sep=";")

    model = fitted(*tables(",00", pd.Timestamp("2024-01-31")), weight="w")
    today = scores_of(model, *tables("", days[0]))
    np.testing.assert_allclose(today["probability"][1:], scores_of(model)["probability"][1:], atol=1e-6)


def test_a_table_that_shows_another_decimal_mark_is_read_by_it(tmp_path):
    nodes = BARE.assign(a=BARE["a"].abs().clip(lower=1).round(3))
    model = fitted(written(tmp_path, nodes, sep=";", decimal=","))
    assert_scores_as_fitted(model, written(tmp_path, nodes.assign(a=nodes["a"].map("{:.3f}".format))), LINKS)


def test_another_currency_is_named():
    model = fitted(BARE.assign(a=BARE["a"].map("${:.2f}".format)))
    with pytest.warns(sdcm.InputWarning, match=r"'a', is in '€', and was in '\$'"):
        model.predict_proba(BARE.assign(a=BARE["a"].map("€{:.2f}".format)), LINKS)


@pytest.mark.parametrize(("trained", "today"), [("{:05}", "{}"), ("{}", "{:05}"), ("A{:05}", "A{}")])
def test_ids_that_match_only_without_their_padding_are_named(trained, today):
    def tables(form):
        return BARE.assign(id=BARE["id"].map(form.format)), LINKS[["src", "dst"]].map(form.format)

    with pytest.warns(
        sdcm.InputWarning, match="'id' has 600 ids that the model knows only with other leading zeros"
    ):
        fitted(*tables(trained)).predict_proba(*tables(today))


def test_ids_that_are_mostly_others_are_named(model):
    def moved(ids):
        return ids.where(ids < 100, ids + 1000)

    with pytest.warns(sdcm.InputWarning, match="only 100 of the 600 values of 'id'"):
        model.predict_proba(NODES.assign(id=moved(NODES["id"])), LINKS[["src", "dst"]].apply(moved))


def test_scoring_takes_the_reading_options(model, tmp_path):
    nodes = NODES.rename(columns={"id": "account"}).assign(visits=NODES["visits"].fillna(-1))
    edges = LINKS.set_axis(["payer", "payee", "w"], axis=1)[["w", "payer", "payee"]]
    options = {"id": "account", "src": "payer", "dst": "payee", "na_values": ["-1"], "blocks": 2}
    assert_scores_as_fitted(model, nodes, edges, **options)
    assert len(model.predict(nodes, edges, **options)) == len(NODES)
    with pytest.raises(sdcm.InputError, match="not a node|not in the node table|no node"):
        model.predict_proba(NODES[1:], LINKS, unknown="error")
    with pytest.raises(sdcm.InputError, match="Give both"):
        model.predict_proba(decimal=",")

    model.save(tmp_path / "model")
    tables = written(tmp_path, nodes, sep=";", decimal=","), written(tmp_path, edges, "edges.csv")
    flags = ["--id", "account", "--src", "payer", "--dst", "payee", "--na-values", "-1", "--decimal", ","]
    assert sdcm_here("score", tmp_path / "model", *tables, *flags, "--out", tmp_path / "today").exit_code == 0
    today = pd.read_parquet(tmp_path / "today" / "scores.parquet").sort_values("id")
    np.testing.assert_allclose(today["probability"], scores_of(model)["probability"], atol=1e-6)


def test_added_columns_keep_their_own_words_for_missing_values():
    extra = BARE[["id"]].assign(code=np.resize(["-9", "refused", "1.5", "2", "-3"], len(BARE)))
    nodes = BARE.assign(a=BARE["a"].mask(BARE["id"] < 50, -9))
    graph = sdcm.prepare(nodes, LINKS, id="id", label="y").with_features(extra, na_values=["-9", "refused"])
    assert graph.terms == ["a", "b", "code", "code:missing"]
    assert_scores_as_fitted(sdcm.LLGR().fit(graph), nodes.merge(extra), LINKS)
