"""From standardised coefficients to the user's units, and from an estimate and its error to a test."""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from sdcm_dask.terms.encoding import Encoding

Z95 = NormalDist().inv_cdf(0.975)


def std_errors(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard error of each row's product with estimates that have this covariance."""
    return np.sqrt(np.abs(np.einsum("ij,ij->i", rows @ covariance, rows)))


def with_tests(table: pd.DataFrame, estimate: str) -> pd.DataFrame:
    """Add the 95% interval, z and the two-sided p-value that follow from a column and its `std_error`."""
    values, errors = table[estimate], table["std_error"]
    z = values / errors.where(errors > 0)
    p_value = z.abs().map(lambda size: math.erfc(size / math.sqrt(2))).astype(float)
    return table.assign(lower=values - Z95 * errors, upper=values + Z95 * errors, z=z, p_value=p_value)


def to_user_units(encoding: Encoding) -> np.ndarray:
    """The matrix that takes standardised coefficients, intercept first, to the user's units."""
    matrix = np.diag(np.append(1, 1 / encoding.scale))
    matrix[0, 1:] = -encoding.center / encoding.scale
    return matrix


def carried_terms(coefficients: np.ndarray, old: Encoding, new: Encoding) -> np.ndarray:
    """Rows of standardised coefficients, intercept first, for another encoding. Terms match by name."""
    place = {term: index for index, term in enumerate(new.terms, 1)}
    kept = np.array([True, *(term in place for term in old.terms)])
    # A term that is gone counts as being at its old centre.
    in_units = (coefficients * kept) @ to_user_units(old).T
    carried = np.zeros((len(in_units), 1 + len(new.terms)))
    carried[:, [0, *(place[term] for term in old.terms if term in place)]] = in_units[:, kept]
    carried[:, 0] += carried[:, 1:] @ new.center
    carried[:, 1:] *= new.scale
    return carried
