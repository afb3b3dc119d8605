"""Errors that allow for fixed effects. The terms' means in each group join the regression, with coefficients of 0.

What is then left of a term is its variation within the groups, as if each group had a term of its own.
"""

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import GROUP
from sdcm_dask.files.parse import cells
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.data import FitData
from sdcm_dask.kernels.group_sums import sums_by_group
from sdcm_dask.kernels.problem import Problem
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.terms.codings import GroupCoding, level_codes

Array = np.ndarray


def group_names(block: int, problem: Problem, store: Store) -> pa.Array:
    """Of the problem's rows."""
    return cells.flat(store.read("features", block, [GROUP])[GROUP]).take(problem.rows)


def with_group_means(data: FitData, fitted: Fitted) -> tuple[FitData, Fitted]:
    """Both are returned as they are if the model has no fixed effects."""
    tasks, store, encoding = data.tasks, data.store, data.store.recipe.encoding
    if (coding := encoding.groups) is None:
        return data, fitted
    codes = tasks.map("read-groups", _codes, store.numbers, data.problems, store=store, coding=coding)
    shared = {"coefficients": fitted.coefficients[0], "groups": len(coding.levels)}
    sums = np.sum(tasks.run("group-means", _sums, data.problems, fitted.blocks, codes, **shared), axis=0)
    varying = [1 + k for k, term in enumerate(encoding.reported.terms) if term not in coding.absorbed]
    means = (sums[:, varying] / np.maximum(sums[:, :1], 1e-300)).T
    problems = tasks.map("add-controls", _with_means, data.problems, codes, means=means)
    coefficients = np.pad(fitted.coefficients, [(0, 0), (0, len(varying))])
    return data._replace(problems=problems), fitted._replace(coefficients=coefficients)


def _codes(block: int, problem: Problem, store: Store, coding: GroupCoding) -> Array:
    return level_codes(group_names(block, problem, store), coding.levels)


def _sums(problem: Problem, fit: BlockFit, codes: Array, coefficients: Array, groups: int) -> Array:
    curvature = problem.labels.derivatives(problem.log_odds(coefficients, fit.offsets[0]))[2]
    return sums_by_group(codes, groups, curvature, problem.columns)


def _with_means(problem: Problem, codes: Array, means: Array) -> Problem:
    return problem.with_terms(means[:, codes])
