"""What kind each column is, what is said about it, and the terms that it makes."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.preprocessing import SplineTransformer

from sdcm_dask.findings import Findings
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.terms.encoding import fit_encoding, fit_splines
from tests.tables.helpers import check, nodes_with, refused, through_json

NOISE = np.random.default_rng(0).normal(size=(3, 40))
MIXED = nodes_with(
    age=[10, 20, None, 30], sex=["girl", "boy", "girl", None], member=[True, False, False, True]
)


def matrix(result):
    return result.checked.encoding.transform(result.table.sort_by("__id__"))


def encode(tmp_path, table, parts=1, splines=False):
    paths = [f"{tmp_path}/{parts}-{i}.parquet" for i in range(parts)]
    for path, rows in zip(paths, np.array_split(np.arange(len(table)), parts), strict=True):
        pq.write_table(table.take(rows), path)
    given = Tasks(), paths, table.column_names
    return fit_splines(*given, [], 1000, Findings()) if splines else fit_encoding(*given)


def test_terms_and_their_values():
    result = check(MIXED)
    encoding, deviation = result.checked.encoding, np.std([10, 20, 20, 30])
    assert result.terms == ["age", "age:missing", "sex=girl", "sex:missing", "member"]
    z = 10 / deviation
    expected = [[-z, 0, 1, 0, 1], [0, 0, 0, 0, 0], [0, 1, 1, 0, 0], [z, 0, 0, 1, 1]]
    np.testing.assert_allclose(matrix(result), expected, rtol=1e-6)
    np.testing.assert_allclose([encoding.center, encoding.scale], [[20, 0, 0, 0, 0], [deviation, 1, 1, 1, 1]])
    assert result.counts["missing_feature_values"] == 2
    assert through_json(encoding) == encoding


def test_features_can_be_listed():
    assert check(MIXED, features=["Member", "age"]).terms == ["member", "age", "age:missing"]
    assert check(MIXED, features="").terms == []
    assert check(nodes_with(zone=[1.0, 2.0, 3.0]), categorical=["zone"]).terms == ["zone=2", "zone=3"]
    refused(MIXED, features=["age"], categorical=["sex"], saying=["--categorical", "'sex'"])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,200.50", "($3.00)", "-$4", "5-"], [1200.5, -3, -4, -5]),
        (["1.200,50 €", "−3,5 €"], [1200.5, -3.5]),
        (["USD 12.50", "3.25 USD"], [12.5, 3.25]),
        (["12.5%", "7 %"], [12.5, 7]),
        (["12,34,567", "+.5", "1e3"], [1234567, 0.5, 1000]),
        (["1", "NA", "n/a", "NULL", "#N/A", "None", "-nan", "2"], [1, *[None] * 6, 2]),
        (["TRUE", "false", ""], [True, False, None]),
        (["1970-01-02", "1970-01-03T12:00:00Z", "1970-01-03 02:00:00+02:00"], [1, 2.5, 2]),
        (["13/01/1970", "01/02/1970"], [12, 31]),
        (["1/13/1970", "1/2/1970 6:00 PM"], [12, 1.75]),
        (["02.01.1970", "01.02.1970"], [1, 31]),
        (["2 Jan 1970", "February 1, 1970", "03-JAN-70"], [1, 31, 2]),
        (["1.2.10", "1.2.11"], ["1.2.10", "1.2.11"]),
        (["1", "2", "3+", "1", "2", "3+"], None),
    ],
)
def test_cells_as_people_write_them(cells, values):
    if values is None:
        refused(nodes_with(x=cells), saying=["'3+'", "--categorical"])
    else:
        assert check(nodes_with(x=cells)).values("x") == values


def test_two_currencies_in_a_column_are_reported():
    assert check(nodes_with(x=["$5", "€7", "$6"])).says("'x'", "different units", "'$'", "'€'")
    assert check(nodes_with(x=["5%", "0.07", "6%"])).says("'x'", "percent sign")


@pytest.mark.parametrize("cells", [["01/02/2024", "03/04/2024"], ["13/02/2024", "02/13/2024"]])
def test_dates_in_no_clear_order(cells):
    refused(nodes_with(x=cells), saying=["'x'", cells[0], "day or the month", "2024-01-31"])


def test_stray_words_among_numbers():
    nodes = nodes_with(x=["1.5", "2", "unknown", "-999.0", "3"])
    refused(nodes, saying=["'x'", "1 other value", "'unknown'", "--na-values", "--categorical"])
    assert check(nodes, na_values=["unknown", "-999"]).values("x") == [1.5, 2, None, None, 3]
    assert "x=unknown" in check(nodes, categorical=["x"]).terms
    refused(nodes_with(x=["?", "?", "?", "1.5"]), saying=["'?'", "--na-values"])
    refused(nodes_with(x=["2024-01-01", "2024-01-02", "soon"]), saying=["dates", "'soon'"])


def test_names_of_which_some_are_digits_are_no_numbers():
    codes = [f"{i * 7919:05}" if i % 3 else f"{i * 7919:04}X" for i in range(60)]
    refused(nodes_with(code=codes), saying=["'code'", "--categorical", "--features"])


@pytest.mark.parametrize("cells", [[1.0, float("inf")], ["1", "-inf"], ["1", "Infinity"], ["1", "1e999"]])
def test_infinite_features(cells):
    refused(nodes_with(x=cells), saying=["'x'", "1 infinite value", "--na-values"])
    assert check(nodes_with(x=cells), na_values=["inf", "-inf"]).values("x") == [1, None]


def test_values_that_overflow():
    refused(nodes_with(x=[1e200, -1e200]), saying=["'x'", "Rescale"])


@pytest.mark.parametrize(
    ("cells", "words", "terms"),
    [
        ([0.1] * 40, "is constant", []),
        (["a"] * 40, "is constant", []),
        ([True] * 40, "is constant", []),
        ([7, 7, None, None] * 10, "only whether it is missing", ["odd:missing"]),
        (pa.nulls(40), "missing in every row", []),
        ([""] * 40, "missing in every row", []),
        (5e9 + 1e9 * NOISE[1], "as large as", ["odd"]),
        (2 * NOISE[0] + 1, "collinear", ["odd"]),
        (np.arange(40) % 2 + NOISE[1] / 100, "separates the labels", ["odd"]),
        (["a", "b", "c", "b"] * 10, "separates the labels", ["odd=b", "odd=c"]),
        ([None, 1.5, None, 2.5] * 10, "separates the labels", ["odd", "odd:missing"]),
        ([[1]] * 40, "cannot be features", []),
        ([f"County {i // 2}" for i in range(40)], "was skipped", []),
        (np.arange(40)[::-1] + 1000, "looks like another id", ["odd"]),
        (["01", "02", "02", "01"] * 10, "leading zeros", ["odd"]),
        (["web", "Web", "app", "app"] * 10, "differ only in case", ["odd=app", "odd=web"]),
    ],
)
def test_awkward_features_are_named(cells, words, terms):
    result = check(nodes_with(x=NOISE[0], odd=cells))
    assert result.says("'odd'", words), result.notices
    assert result.terms == ["x", *terms]
    assert np.abs(matrix(result)).max() < 5


def test_ordinary_features_get_no_notice():
    nodes = nodes_with(x=NOISE[0], y=NOISE[1], n=np.arange(40) // 3, kind=list("aabbccdd") * 5)
    assert check(nodes).notices == []


def test_listed_features_are_neither_skipped_nor_doubted():
    nodes = nodes_with(name=[f"n{i // 2}" for i in range(40)], key=range(40))
    assert len(check(nodes, features=["name"]).terms) == 19
    assert check(nodes, features=["key"]).notices == []
    refused(nodes_with(x=[[1], [2]]), features=["x"], saying=["'x'", "cannot be features"])


def test_rare_levels_are_pooled():
    result = check(nodes_with(city=["a"] * 300 + ["b"] * 10 + [f"c{i // 9}" for i in range(450)]))
    assert result.terms == ["city=b", "city=(other)"]
    assert matrix(result).sum(axis=0).tolist() == [10, 450]
    assert result.says("'city'", "450 rows", "pooled")


def test_the_encoding_does_not_depend_on_how_rows_are_split(tmp_path):
    rng = np.random.default_rng(1)
    table = pa.table({"city": np.sort(rng.zipf(1.3, 40_000)).astype(str), "x": rng.lognormal(size=40_000)})
    (city, x), (city_split, x_split) = (encode(tmp_path, table, n, splines=True).codings for n in (1, 3))
    assert city == city_split and city.pooled
    assert x.knots == x_split.knots
    np.testing.assert_allclose(x.knots, np.quantile(table["x"], [0, 0.25, 0.5, 0.75, 1]), rtol=2e-3)


def test_splines_are_those_of_scikit_learn(tmp_path):
    table = pa.table({"x": np.exp(NOISE[0]), "few": np.arange(40.0) % 3})
    encoding = encode(tmp_path, table, splines=True)
    assert encoding.terms == [*(f"x:spline{i}" for i in range(1, 8)), "few"]
    peer = SplineTransformer(n_knots=5, knots="quantile").fit(np.exp(NOISE[:1].T))
    new = np.array([-5, 0.3, 1, 2, 99])
    ours = encoding.transform(pa.table({"x": new, "few": np.zeros(5)}))
    np.testing.assert_allclose(ours[:, :7], peer.transform(new[:, None]), atol=1e-6)
    assert through_json(encoding) == encoding


def test_limits_on_columns_and_terms(file):
    wide = file("id,label," + ",".join(f"x{i}" for i in range(1001)) + "\nnever read")
    refused(wide, saying=["1,001 feature columns", "limit is 1,000", "--features"])
    levels = {f"c{j}": [f"v{i % 50}" for i in range(250)] for j in range(21)}
    refused(nodes_with(**levels), saying=["1,029 terms", "limit is 1,000", "'c0' (49)"])


def test_names_that_would_clash():
    refused(nodes_with(intercept=[1, 2]), saying=["'intercept'", "Rename"])
    refused(nodes_with(__label__=[1, 2]), saying=["'__label__'", "reserved"])


@pytest.fixture(scope="module")
def saved():
    nodes = nodes_with(x=[1, 3, 1, 3], kind=["a", "b", "b", "b"], ok=[True, False, False, False])
    return check(nodes).checked.encoding


def test_scoring_uses_the_saved_scale_and_gives_unseen_values_the_average(saved, file):
    nodes = file("id,OK,extra,kind,x\n0,1,?,b,12\n1,0,?,new,2\n2,,?,,\n3,1,?,a,1\n")
    result = check(nodes, label=None, like=saved)
    assert result.checked.encoding == saved
    assert matrix(result).tolist() == [[10, 1, 1], [0, 0.75, 0], [0, 0.75, 0.25], [-1, 0, 1]]
    assert result.counts["unseen_levels"] == 1
    assert result.says("'kind'", "'new'", "1 row")
    assert (result.checked.label, set(result.labels.values())) == (None, {0})


def test_scoring_needs_the_saved_columns(saved):
    refused(nodes_with(x=[1, 2], ok=[True, True]), like=saved, saying=["'kind'", "the saved model"])
    refused(
        nodes_with(x=["a", "b"], kind=["a", "a"], ok=[1, 2]), like=saved, saying=["2 problems", "'x'", "'ok'"]
    )
