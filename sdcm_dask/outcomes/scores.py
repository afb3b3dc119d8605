"""The tables of scores: a Parquet file for each block of a store, with rows in the block's order."""

import math
from typing import Any, NamedTuple

import numpy as np

from sdcm_dask.runtime.formats.parquet import part_name
from sdcm_dask.solvers.fitted import BlockFit

SCORES = "scores.parquet"
HELD_OUT = "held_out_probability"
MOST_JUDGED = 4_000_000


class NodeFacts(NamedTuple):
    """The columns that describe a node, and do not come from the fit."""

    community: np.ndarray
    labeled: np.ndarray


class LeftOut(NamedTuple):
    """The predictions for a block's observations, which are of the nodes `rows`, from fits that did not see them."""

    rows: np.ndarray
    probability: np.ndarray


class BlockScoring(NamedTuple):
    """What a block is scored from. `probability` takes the place of what follows from the `fit`.

    `evidence` is about how many labelled neighbours each node has.
    """

    fit: BlockFit
    facts: NodeFacts
    left_out: LeftOut | None
    probability: np.ndarray | None
    evidence: np.ndarray | None
    coefficients: np.ndarray
    classes: int | None
    threads: int


class BlockScores(NamedTuple):
    """The columns of each table, and `moments`: of the terms over the observations that trained the model, and over
    the nodes of X W, the offset and the prediction, where each is one number.
    """

    tables: dict[str, dict[str, Any]]
    of_terms: np.ndarray
    of_nodes: np.ndarray = np.zeros((3, 3))


def table_parts(folder: str, name: str, blocks: int) -> list[str]:
    return [f"{folder}/{name}/{part_name(block)}" for block in range(blocks)]


def class_columns(classes: int | None) -> list[str]:
    return [f"class_{t}" for t in range(classes or 0)]


def moments(rows: np.ndarray) -> np.ndarray:
    """Each row's length, sum and sum of squares."""
    rows = np.ascontiguousarray(rows, np.float64)
    return np.array([np.full(len(rows), rows.shape[1]), rows.sum(1), np.einsum("ij,ij->i", rows, rows)])


def judging_step(labels: int) -> int:
    """Metrics and curves are made in one process, so of very many labels they take one in this many."""
    return max(math.ceil(labels / MOST_JUDGED), 1)
