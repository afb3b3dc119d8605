"""From standardised coefficients to the user's units, and from an estimate and its error to a test."""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from sdcm_dask.graph.store import Recipe
from sdcm_dask.tables.terms.encoding import Encoding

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


def choice_rows(recipe: Recipe) -> pd.DataFrame:
    """The `term` and `alternative` of each coefficient: the attributes, then each term against the reference."""
    coding = recipe.choice_coding
    others = [name for k, name in enumerate(coding.names) if k != coding.reference]
    rows = [(term, None) for term in coding.attributes.terms]
    terms = ["intercept"] * coding.constants + recipe.encoding.terms
    return pd.DataFrame(
        [*rows, *((term, name) for term in terms for name in others)], columns=["term", "alternative"]
    )


def choice_units(recipe: Recipe) -> np.ndarray:
    """The matrix that takes one class's coefficients to those of `choice_rows`."""
    coding, units = recipe.choice_coding, to_user_units(recipe.encoding)
    against = np.delete(np.eye(len(coding.alternatives)), coding.reference, axis=0)
    against[:, coding.reference] = -1
    on_terms = np.kron(units if coding.constants else units[1:, 1:], against)
    (rows, columns), attributes = on_terms.shape, np.diag(1 / coding.attributes.scale)
    return np.block(
        [[np.zeros((len(attributes), columns)), attributes], [on_terms, np.zeros((rows, len(attributes)))]]
    )
