"""The memory that blocks and the solver need, and the numbers of blocks and lanes that follow from it."""

import math

import numpy as np

from sdcm_dask.graph.store import Store
from sdcm_dask.kernels.vectors import LANES
from sdcm_dask.runtime.memory import Demand, block_budget, results_room
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import flag

_STEP_MATRICES = 10  # Of terms by terms, in a Newton or a consensus step: sums, inverses and their copies.
_CHUNK_CELLS, _MOST_CHUNKS = 1_250_000, 32  # As `kernels.threads` splits a block. Each has such a matrix.
_HISTORY_BYTES = 120  # For each block and term: its dual, its report, and Anderson's history of them.
_LANE_BYTES = (40, 65)  # A lane's state for each node: in a lone block, and with Anderson's history.
_STEP_BYTES = 120  # What a lane adds to that while it takes a step.


def task_bytes(nodes: int, ends: int, terms: int, weighted: bool, observed: float = 0) -> float:
    """The most memory that a block's nodes and edges take in a task, in writing it or in fitting.

    With a table of observations, `terms` counts the coefficients, and a node takes `observed` bytes instead.
    """
    return ends * (48 if weighted else 28) + nodes * (380 + (observed or 20 * terms))


def matrix_bytes(terms: int) -> int:
    """The size of one curvature matrix, which has a row and a column for the intercept and for each term."""
    return 8 * (terms + 1) ** 2


def consensus_bytes(blocks: int, terms: int, classes: int = 0, *, on_worker: bool) -> float:
    """The memory of the step that agrees on W, which sees every block's curvature matrix at once.

    A worker may hold each twice, as it receives them or reads back those that spilled. EM solves one class at
    a time, and keeps a few matrices for each of the others.
    """
    matrices = blocks * (2 if on_worker and blocks > 1 else 1) + _STEP_MATRICES + 4 * classes
    return matrices * matrix_bytes(terms) + _HISTORY_BYTES * blocks * terms


def block_demand(
    nodes: int, ends: int, terms: int, weighted: bool, blocks: int, *, fitting: bool, observed: float = 0
) -> Demand:
    """The memory of a task on a block of this size, which is one of `blocks`. Scoring has no curvature in W."""
    rows = task_bytes(nodes, ends, terms, weighted, observed)
    chunks = min((ends + nodes * terms) // _CHUNK_CELLS, _MOST_CHUNKS)
    curvature = (_STEP_MATRICES + chunks) * matrix_bytes(terms) if fitting else 0
    if curvature > rows:
        remedy = f"The curvature of {terms:,} terms takes most of it, so {_fewer_terms()} would need less."
    else:
        remedy = (
            f"A block's nodes and edges take most of it, so a graph in more {flag('blocks')} would need less."
        )
    return Demand(rows + curvature, blocks, remedy)


def consensus_demand(blocks: int, terms: int, classes: int = 0, *, on_worker: bool) -> Demand:
    """`consensus_bytes`, with its remedy."""
    fewer = f"a graph with fewer {flag('blocks')}, or {_fewer_terms()}," if blocks > 1 else _fewer_terms()
    remedy = f"The curvature takes blocks x terms^2 numbers, here {blocks:,} x {terms:,}^2, so {fewer} would need less."
    return Demand(consensus_bytes(blocks, terms, classes, on_worker=on_worker), 1, remedy)


def plan_blocks(tasks: Tasks, nodes: int, ends: int, terms: int, weighted: bool, observed: float = 0) -> int:
    """One block if it fits a task, since that solves fastest; else the same number for every thread.

    Blocks beyond the fewest that fit are added only while their curvature matrices fit too.
    """
    size = task_bytes(nodes, ends, terms, weighted, observed)
    alone = block_budget(tasks, alone=True)
    if (fewest := math.ceil(size / alone)) == 1:
        return 1
    even = math.ceil(size / block_budget(tasks) / tasks.slots) * tasks.slots
    return max(fewest, min(even, int(alone // matrix_bytes(terms))))


def held_bytes(store: Store) -> float:
    """Roughly the memory that the blocks and the solver's state take together, apart from curvature matrices."""
    rows = sum(block.labeled for block in store.blocks)
    terms = len(store.recipe.encoding.terms)
    return (
        store.edges * (18 if store.weighted or store.kinds else 10)
        + store.size * (130 + store.observation_bytes / 2)
        + rows * (20 + 4 * terms)
    )


def state_bytes(store: Store) -> float:
    """Roughly the size of the solver's state for one problem."""
    return store.size * _LANE_BYTES[len(store.blocks) > 1]


def lanes_that_fit(tasks: Tasks, store: Store, held: float) -> int:
    """How many lanes can run at once, if the first takes `held` bytes. On a cluster, what never changes can spill."""
    if store.recipe.outcome.width > 1:  # A node's offsets fill the lanes.
        return 1
    blocks = len(store.blocks)
    terms = len(store.recipe.encoding.terms)
    budget = block_budget(tasks)
    on_node, matrices = _LANE_BYTES[blocks > 1], consensus_bytes(blocks, terms, on_worker=True)
    room = budget * tasks.slots if tasks.client is None and blocks == 1 else budget
    largest = max(block.size for block in store.blocks)
    in_task = (room - held * largest / store.size) / (largest * (on_node + _STEP_BYTES) + matrices)
    each = store.size * on_node + matrices
    in_all = (
        (2 * budget * tasks.slots - held) / each + 1 if tasks.client is None else results_room(tasks) / each
    )
    return int(np.clip(min(1 + in_task, in_all), 1, LANES))


def _fewer_terms() -> str:
    return f"fewer terms ({flag('features')}, {flag('neighbor_hops')}, {flag('splines')})"
