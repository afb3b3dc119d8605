import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, log_expit

from sdcm_dask.kernels import dense
from sdcm_dask.kernels.exponential import exponentiate, log_one_plus
from sdcm_dask.kernels.logistic import LOGISTIC


@given(st.integers(0, 14), st.integers(0, 700), st.integers(0, 50), st.integers(0, 2**32))
def test_products_with_a_run_of_rows_are_numpys(terms, rows, first, seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((terms, first + rows + 3), np.float32)
    run, weights, w = columns[:, first : first + rows].astype(float), rng.random(rows), rng.random(terms)
    np.testing.assert_allclose(dense.gram(columns, first, weights), run * weights @ run.T, atol=1e-11)
    np.testing.assert_allclose(dense.transposed_product(columns, first, weights), run @ weights, atol=1e-11)
    out = weights.copy()
    dense.add_product(columns, first, w, out)
    np.testing.assert_allclose(out, weights + w @ run, atol=1e-12)


def test_the_loss_is_exact_far_into_both_tails():
    eta = np.tile([-800, -40, -1, 0, 0.5, 40, 800], 2)
    signs, weights = np.repeat(np.int8([1, -1]), 7), np.linspace(1, 2, 14)
    value, slope, curvature = LOGISTIC.derivatives((signs + 1) // 2, weights, eta)
    np.testing.assert_allclose(value, -weights @ log_expit(signs * eta), rtol=1e-14)
    np.testing.assert_allclose(slope, -weights * signs * expit(-signs * eta), rtol=1e-14)
    np.testing.assert_allclose(curvature, weights * expit(eta) * expit(-eta), rtol=1e-14)


@given(st.lists(st.floats(-700, 700), min_size=1, max_size=40))
def test_the_vectorised_exponential_and_logarithm_are_numpy_s(values):
    exponentiate(found := np.array(values))
    np.testing.assert_allclose(found, np.exp(values), rtol=2e-13)
    small = np.exp(-np.abs(values))
    np.testing.assert_allclose(log_one_plus(small), np.log1p(small), rtol=1e-14)
