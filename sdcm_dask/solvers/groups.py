"""A regression in which each group has its own intercept. Newton's method absorbs those, so none is a term."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import logit

from sdcm_dask.errors import InputError
from sdcm_dask.kernels.family import Family
from sdcm_dask.kernels.group_sums import sums_by_group
from sdcm_dask.kernels.logistic import LOGISTIC
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.admm.stop import Stop
from sdcm_dask.solvers.block_sums import sum_over_blocks
from sdcm_dask.terms.codings import level_codes
from sdcm_dask.wording import counted, listed, option

Array = np.ndarray

SURE = 15.0
"""The effect of a group in which all chose alike. Its true optimum is infinite."""
LARGEST_MOVE = 2.0
"""Of a group's effect in one Newton step."""
_COLLINEAR = 1e-9
_SMALL_GROUP = 20  # In groups of n, a logit's coefficients are too large by about 1 / n.
_PIECE = 1 << 15


class GroupedRows(NamedTuple):
    """A block's rows. `terms` are by rows, with the intercept first. A row without a label has the weight 0."""

    terms: Array
    outcome: Array
    weight: Array
    group: Array


class Groups(NamedTuple):
    """The groups that have labels. Arrays have one more place, for all other rows, and so for all if there are none."""

    levels: tuple[str, ...] = ()
    labels: Array = np.zeros(1)
    share: Array = np.full(1, 0.5)
    """Of yes; for any family, the mean of its `heights`."""
    family: Family = LOGISTIC

    @classmethod
    def found_in(
        cls,
        tasks: Tasks,
        rows: Sequence[Handle],
        names: Sequence[Handle],
        column: str,
        family: Family = LOGISTIC,
    ) -> "Groups":
        """`names` has each row's group as text."""
        sums = (
            pd.concat(tasks.run("count-groups", _group_counts, rows, names, family=family))
            .groupby(level=0)
            .sum()
        )
        share = (sums["yes"] / sums["weight"]).to_numpy()
        groups = cls(tuple(sums.index), np.append(sums["labels"], 0), np.append(share, 0.5), family)
        if not groups.free.any():
            raise InputError(
                f"Within each {column!r}, all labels are alike, so fixed effects leave nothing to explain. Name larger "
                f"groups in {option('fixed_effects')}."
            )
        return groups

    @property
    def free(self) -> Array:
        """Which effects are estimated: not those of groups whose outcomes are all the lowest, or all the highest."""
        return (self.labels > 0) & (self.share > 0) & (self.share < 1)

    def assigned(self, rows: GroupedRows, names: pa.Array) -> GroupedRows:
        """The rows of a group in which all chose alike say nothing about any coefficient."""
        group = level_codes(names, self.levels)
        return rows._replace(group=group, weight=rows.weight * self.free[group])

    def centred(self, coefficients: Array, effects: Array) -> tuple[Array, Array]:
        """With the mean effect moved into the intercept, so that any other group has the effect 0."""
        mean = np.average(effects, weights=self.labels * self.free) if self.levels else 0.0
        return np.append(coefficients[0] + mean, coefficients[1:]), np.append(
            (effects - mean * self.free)[:-1], 0
        )

    def notices(self, column: str | None) -> list[str]:
        notices = []
        if alike := [level for level, free in zip(self.levels, self.free, strict=False) if not free]:
            notices.append(
                f"All labels are alike in {counted(len(alike), 'group')} of {column!r}: {listed(alike, 10)}. Those "
                f"{self.labels[~self.free].sum():,.0f} labels say nothing about the coefficients, and the nodes there "
                "are predicted to be almost surely the same."
            )
        if (
            self.levels
            and self.family.flattened_by_noise
            and (size := self.labels[self.free].mean()) < _SMALL_GROUP
        ):
            notices.append(
                f"The groups of {column!r} have only {size:.1f} labels on average. Fixed effects then make a logit's "
                f"coefficients too large, by roughly {1 / max(size - 1, 1):.0%}. Use larger groups if you can."
            )
        return notices


class GroupedFit(NamedTuple):
    """`information` is the curvature in the coefficients once the groups' `effects` adjust. They do so by `means`,
    which has the terms' means in each group. Terms that are not `estimable` keep their first coefficients.
    """

    coefficients: Array
    effects: Array
    estimable: Array
    information: Array
    means: Array
    converged: bool
    history: list[dict[str, float]]
    curvatures: Array
    """Of the loss in each group's effect."""


def fit_grouped(
    tasks: Tasks, rows: Sequence[Handle], groups: Groups, start: Array, ridge: Array, stop: Stop
) -> GroupedFit:
    """`ridge` is the curvature of a penalty on each coefficient."""
    began, free, history = time.perf_counter(), groups.free, list[dict[str, float]]()
    log_odds = logit(np.where(free, groups.share, 0.5))
    usual = logit(np.average(groups.share, weights=groups.labels)) if groups.levels else start[0]
    effects = np.where(free, log_odds - usual, SURE * np.sign(groups.share - 0.5))
    coefficients, step, moves, estimable = start, np.zeros(len(start)), np.zeros(len(free)), None
    while True:
        point = {"coefficients": coefficients + step, "effects": effects + moves}
        loss, gradient, curvature, slopes, by_group = sum_over_blocks(
            tasks, "grouped-newton", _derivatives, len(start), rows, family=groups.family, **point
        )
        loss += ridge @ point["coefficients"] ** 2 / 2
        if history and loss > history[-1]["objective"] * (1 + 1e-9):
            step, moves = step / 2, moves / 2
            continue
        coefficients, effects = point.values()
        inverse = np.divide(1, by_group[:, 0], out=np.zeros(len(free)), where=free & (by_group[:, 0] > 0))
        means = by_group * inverse[:, None]
        information = curvature - by_group.T @ means
        if estimable is None:
            estimable = (
                _varying(information, curvature) if ridge.any() else independent(information, curvature)
            )
        reduced = gradient - means.T @ slopes + ridge * coefficients
        step = -solve_among(information + np.diag(ridge), reduced, estimable)
        moves = np.clip(-slopes * inverse - means @ step, -LARGEST_MOVE, LARGEST_MOVE)
        distance = float(np.sqrt((abs(reduced @ step) + slopes**2 @ inverse) / curvature[0, 0]))
        row = {"round": len(history), "objective": float(loss), "coefficient_residual": distance}
        history.append(row | {"seconds": time.perf_counter() - began})
        if distance <= stop.tol or len(history) > stop.max_rounds:
            optimum = groups.centred(coefficients + step, effects + moves)
            return GroupedFit(
                *optimum, estimable, information, means, distance <= stop.tol, history, by_group[:, 0]
            )


def solve_among(matrix: Array, right_side: Array, kept: Array) -> Array:
    """The solution in the `kept` unknowns, with 0 for the others."""
    solution = np.zeros(right_side.shape)
    solution[kept] = np.linalg.lstsq(matrix[np.ix_(kept, kept)], right_side[kept], rcond=1e-14)[0]
    return solution


def independent(information: Array, raw: Array) -> Array:
    """Which terms do not follow from the groups and the terms before them. `raw` is the curvature without groups."""
    rest, kept = information.copy(), np.zeros(len(information), bool)
    for k in range(len(rest)):
        if rest[k, k] > _COLLINEAR * raw[k, k] > 0:
            kept[k] = True
            rest -= np.outer(rest[:, k], rest[k]) / rest[k, k]
    return kept


def _varying(information: Array, raw: Array) -> Array:
    """Which terms vary within the groups. A ridge settles any other collinearity."""
    return np.diag(information) > _COLLINEAR * np.diag(raw)


def weighted_products(left: Array, weights: Array, right: Array) -> Array:
    """`left` diag(weights) `right`', in double precision and a piece at a time."""
    total = np.zeros((len(left), len(right)))
    for run in (slice(first, first + _PIECE) for first in range(0, len(weights), _PIECE)):
        total += (left[:, run] * weights[run]) @ right[:, run].T.astype(np.float64)
    return total


def linear_part(coefficients: Array, terms: Array) -> Array:
    return np.einsum("k,kn->n", coefficients, terms, dtype=np.float64)


def _group_counts(rows: GroupedRows, names: pa.Array, family: Family) -> pd.DataFrame:
    coded = names.dictionary_encode()
    codes, size = coded.indices.fill_null(0).to_numpy(), max(len(coded.dictionary), 1)
    counted_by = {
        "labels": rows.weight > 0,
        "weight": rows.weight,
        "yes": rows.weight * family.heights(rows.outcome),
    }
    sums = {
        name: np.bincount(codes, values, size)[: len(coded.dictionary)] for name, values in counted_by.items()
    }
    table = pd.DataFrame(sums, coded.dictionary.to_pandas())
    return table[table["labels"] > 0]


def _derivatives(rows: GroupedRows, coefficients: Array, effects: Array, family: Family) -> tuple:
    """The loss, its gradient and curvature in the coefficients, and by group its slope and its mixed curvature."""
    log_odds = linear_part(coefficients, rows.terms) + effects[rows.group]
    loss, slope, curvature = family.derivatives(rows.outcome, rows.weight, log_odds)
    return (
        loss,
        np.einsum("kn,n->k", rows.terms, slope, dtype=np.float64),
        weighted_products(rows.terms, curvature, rows.terms),
        np.bincount(rows.group, slope, len(effects)),
        sums_by_group(rows.group, len(effects), curvature, rows.terms),
    )
