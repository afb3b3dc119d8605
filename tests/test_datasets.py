"""The synthetic generators have the structure that they promise."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from benchmarks import shapes
from sdcm_dask import datasets
from sdcm_dask.datasets import chunks
from sdcm_dask.datasets.sampling import scramble
from sdcm_dask.errors import InputError

SAMPLES = Path(__file__).parents[1] / "data_samples"


class Loaded:
    """A dataset in memory, checked for what every generator promises."""

    def __init__(self, data):
        tables = data.nodes, data.edges, data.truth
        self.nodes, self.edges, self.truth = (pd.read_parquet(t) if isinstance(t, str) else t for t in tables)
        self.coefficients = data.coefficients
        self.src, self.dst = (
            pd.Index(self.nodes[data.id]).get_indexer(self.edges[end]) for end in ("src", "dst")
        )
        self.label, self.community = self.truth[data.label].to_numpy(), self.truth["community"].to_numpy()
        self.labeled = self.nodes[data.label].notna().to_numpy()
        self.degree = np.bincount(np.append(self.src, self.dst), minlength=len(self.nodes))
        self.cut = (self.community[self.src] != self.community[self.dst]).mean()
        matrix = sparse.csr_array((np.ones(len(self.src)), (self.src, self.dst)), shape=[len(self.nodes)] * 2)
        self.component_sizes = np.bincount(connected_components(matrix, directed=False)[1])

        assert (matrix + matrix.T).nnz == 2 * len(self.edges), "repeated edges or self-loops"
        assert self.truth[data.id].equals(self.nodes[data.id])
        assert (self.nodes[data.label][self.labeled] == self.label[self.labeled]).all()
        planted = data.coefficients.assign(**{"class": data.coefficients.get("class", 0)})
        slopes = planted.pivot(index="class", columns="term", values="value")
        features = self.nodes.drop(columns=[data.id, data.label]).assign(intercept=1.0)
        by_node = slopes[features.columns].to_numpy()[self.truth.get("class", 0)]
        log_odds = (features.to_numpy() * by_node).sum(axis=1) + self.truth["offset"]
        np.testing.assert_allclose(expit(log_odds), self.truth["probability"], rtol=1e-9)

    def equals(self, other):
        return all(getattr(self, name).equals(getattr(other, name)) for name in ("nodes", "edges", "truth"))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_EDGES", 20_000)


@pytest.mark.parametrize("size", [1, 2, 3, 64, 65, 1000])
def test_scramble_is_a_permutation(size):
    assert sorted(scramble(np.arange(size), size, seed=3)) == list(range(size))


def test_account_graph_looks_like_a_retailers(tmp_path, small_chunks):
    data = datasets.account_graph(tmp_path, nodes=20_000, edges=150_000)
    graph = Loaded(data)
    assert len(list(Path(data.edges).iterdir())) == 8
    assert (graph.nodes.shape, len(graph.edges)) == ((20_000, 12), 150_000)
    assert graph.nodes["account_id"].dtype == np.int64
    assert graph.cut == pytest.approx(0.1, abs=0.01)
    assert graph.labeled.mean() == pytest.approx(0.2, abs=0.01)
    assert graph.component_sizes.max() == 18_800
    assert {1, 2, 3, 5} <= set(graph.component_sizes)
    assert graph.degree.max() > 30 * graph.degree.mean()
    sizes = np.bincount(graph.community)
    assert sizes.max() > 10 * np.median(sizes[sizes > 5])
    assert 0.03 < graph.label.mean() < 0.05
    assert graph.label[graph.dst][graph.label[graph.src] == 1].mean() > 3 * graph.label.mean()


def test_ids_and_row_order_hide_the_communities(tmp_path, small_chunks):
    graph = Loaded(datasets.account_graph(tmp_path, nodes=20_000, edges=100_000))
    by_id = graph.community[np.argsort(graph.nodes["account_id"])]
    for sequence in (graph.community, by_id, graph.community[graph.src]):
        by_chance = ((np.bincount(sequence) / len(sequence)) ** 2).sum()
        assert (np.diff(sequence) == 0).mean() < by_chance + 0.01
        assert abs(np.corrcoef(sequence, np.arange(len(sequence)))[0, 1]) < 0.05


@pytest.mark.parametrize(
    ("nodes", "edges"), [(20, 20), (20, 40), (100, 1_000), (1_000, 1_000), (700, 49_000)]
)
def test_account_graph_at_the_limits_of_density(tmp_path, small_chunks, nodes, edges):
    graph = Loaded(datasets.account_graph(tmp_path, nodes, edges, features=0))
    assert (graph.nodes.shape, len(graph.edges)) == ((nodes, 2), edges)


def test_a_new_graph_replaces_an_old_one_and_nothing_else(tmp_path, small_chunks):
    datasets.account_graph(tmp_path, 5_000, 50_000)
    data = datasets.account_graph(tmp_path, 100, 300)
    (tmp_path / "truth" / "mine.parquet").write_text("mine")
    with pytest.raises(InputError, match="mine.parquet"):
        datasets.account_graph(tmp_path, 200, 600)
    assert len(pd.read_parquet(data.edges)) == 300


def test_the_seed_fixes_every_graph(tmp_path):
    for generate in (
        partial(datasets.account_graph, tmp_path, 500, 2_000),
        partial(datasets.planted_classes, nodes=600, groups=6, edges=2_000),
        partial(datasets.paper_connectivity, 0.01),
        partial(datasets.paper_preferences, 3),
    ):
        first, again, other = (Loaded(generate(seed=seed)) for seed in (1, 1, 2))
        assert first.equals(again)
        assert not first.equals(other)


@pytest.mark.parametrize("classes", [2, 3, 5])
def test_planted_classes(classes):
    graph = Loaded(datasets.planted_classes(classes))
    assert np.bincount(graph.community).tolist() == [100] * 60
    assert len(graph.edges) == 30_000
    assert graph.cut == pytest.approx(0.1, abs=0.005)
    assert graph.labeled.mean() == pytest.approx(0.7, abs=0.02)
    assert graph.truth["class"].nunique() == classes
    assert (graph.truth.groupby("community")["class"].nunique() == 1).all()
    assert ((graph.truth["probability"] > 0.5) == graph.label).mean() == pytest.approx(0.835, abs=0.015)
    slopes = graph.coefficients["value"].to_numpy().reshape(classes, 4)[:, 1:]
    assert slopes[:3].tolist() == [[3, 0, 1], [-3, 0, 1], [0, 3, -1]][:classes]
    products = slopes @ slopes.T
    np.testing.assert_allclose(np.diag(products), 10)
    assert np.triu(products, 1).max() < 5


def test_paper_connectivity():
    graph = Loaded(datasets.paper_connectivity(0.1))
    assert graph.labeled.all()
    assert (graph.label == graph.truth["class"]).all()
    assert np.bincount(graph.label).tolist() == [200, 100]
    across = (graph.label[graph.src] != graph.label[graph.dst]).sum()
    inside = (1 - graph.cut) * len(graph.edges)
    assert across == pytest.approx(0.1 * 200 * 100, rel=0.1)
    assert inside == pytest.approx(0.2 * 3 * 4_950, rel=0.1)
    assert len(graph.edges) - inside - across == pytest.approx(0.01 * 100 * 100, rel=0.3)
    assert Loaded(datasets.paper_connectivity(1e-4)).nodes.equals(graph.nodes)


@pytest.mark.parametrize(
    ("norm", "zero_mean", "by_class", "best"),
    [(10, False, (0.97, 1), 0.97), (0, False, (0.4, 0.6), 0.55), (10, True, (0.4, 0.6), 0.9)],
)
def test_paper_preferences(norm, zero_mean, by_class, best):
    graph = Loaded(datasets.paper_preferences(norm, zero_mean))
    assert graph.labeled.all()
    assert np.bincount(graph.truth["class"]).tolist() == [100, 100]
    assert graph.cut < 0.005
    assert by_class[0] <= (graph.label != graph.truth["class"]).mean() <= by_class[1]
    assert ((graph.truth["probability"] > 0.5) == graph.label).mean() >= best


@pytest.fixture(scope="module")
def retail():
    return datasets.retail_tables(20_000)


def test_retail_features_predict_only_moderately(retail):
    fraud = retail.truth[retail.label]
    assert retail.accounts[retail.id].is_unique
    assert 0.04 < fraud.mean() < 0.06
    assert retail.accounts[retail.label].isna().mean() == pytest.approx(0.7, abs=0.02)
    features = retail.accounts.drop(columns=[retail.id, retail.label])
    assert {"int64", "float64", "bool", "category"} == {str(dtype) for dtype in features.dtypes}
    assert features.isna().any().sum() == 2
    X = pd.get_dummies(features).astype(float)
    X = ((X - X.mean()) / X.std()).fillna(0)
    assert 0.65 < roc_auc_score(fraud, LogisticRegression().fit(X, fraud).decision_function(X)) < 0.8
    assert roc_auc_score(fraud, retail.truth["probability"]) > 0.9


@pytest.mark.parametrize(
    ("kind", "junk", "rings_share"),
    [("devices", {"unknown", "office"}, True), ("cards", {"unknown"}, True), ("addresses", {""}, False)],
)
def test_only_junk_is_shared_beyond_a_household_or_ring(retail, kind, junk, rings_share):
    table = getattr(retail, kind)
    assert list(table) == [retail.id, "value"]
    assert not table.duplicated().any()
    assert set(table[retail.id]) == set(retail.accounts[retail.id])
    uses = table.merge(retail.truth).groupby("value")
    values = uses.agg(
        users=("community", "size"), communities=("community", "nunique"), ring=("in_ring", "all")
    )
    assert set(values.index[values["communities"] > 1]) == junk
    assert values.loc[list(junk), "users"].min() > 800
    values = values.drop(list(junk))
    assert values["users"][~values["ring"]].max() == 4
    assert (values["users"][values["ring"]].mean() > 2) == rings_share


@pytest.mark.parametrize("accounts", [1, 30, 500])
def test_the_seed_fixes_the_retail_tables(accounts):
    first, again, other = (datasets.retail_tables(accounts, seed) for seed in (1, 1, 2))
    for name in ("accounts", "devices", "cards", "addresses", "truth"):
        assert getattr(first, name).equals(getattr(again, name))
    assert not first.accounts.equals(other.accounts)


def test_benchmark_shapes(tmp_path, small_chunks):
    binomial = Loaded(shapes.binomial(tmp_path, 10_000, 50_000))
    assert (binomial.nodes.shape, len(binomial.edges)) == ((10_000, 12), 50_000)
    assert binomial.labeled.all()
    assert binomial.degree.var() == pytest.approx(10, rel=0.1)
    assert sorted(Loaded(shapes.star(tmp_path, 30_000)).degree) == [1] * 30_000 + [30_000]
    assert Loaded(shapes.pairs(tmp_path, 30_000)).component_sizes.tolist() == [2] * 30_000


def test_bad_arguments_are_named(tmp_path):
    for name, call in [
        ("nodes", partial(datasets.account_graph, tmp_path, nodes=1e6)),
        ("edges", partial(datasets.account_graph, tmp_path, nodes=100, edges=5_000)),
        ("labeled", partial(datasets.account_graph, tmp_path, labeled=20)),
        ("classes", partial(datasets.planted_classes, 0)),
        ("edges", partial(datasets.planted_classes, nodes=120)),
        ("beta", partial(datasets.paper_connectivity, -1)),
        ("norm", partial(datasets.paper_preferences, float("nan"))),
        ("seed", partial(datasets.retail_tables, seed=-1)),
    ]:
        with pytest.raises(InputError, match=f"^{name} must be"):
            call()
    assert not list(tmp_path.iterdir())


def test_samples_are_small_and_have_enough_fraud():
    for sample in ("accounts", "retail", "history", "orders"):
        assert sum(file.stat().st_size for file in (SAMPLES / sample).iterdir()) < 600_000
    for nodes in (
        pd.read_parquet(SAMPLES / "accounts/nodes.parquet"),
        pd.read_csv(SAMPLES / "retail/accounts.csv"),
    ):
        assert len(nodes) == 3_000
        assert nodes["is_fraud"].sum() >= 45
        assert nodes["is_fraud"].isna().mean() > 0.5
