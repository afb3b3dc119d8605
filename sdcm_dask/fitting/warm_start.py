"""Carry a result over to another graph: nodes by id, terms by name."""

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.graph.join import align
from sdcm_dask.graph.store import BlockInfo, Store
from sdcm_dask.kernels.choices.problem import AnyProblem
from sdcm_dask.results.result import Result
from sdcm_dask.results.scores import block_fits
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.scratch import require_visible
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.new_nodes import extend
from sdcm_dask.wording import option


def aligned_scores(
    tasks: Tasks, store: Store, result: Result, columns: list[str], scratch: str
) -> tuple[list[Handle], int]:
    """Columns of a result's scores in the order of each block of `store`, and how many nodes have a row."""
    parts = result.score_parts()
    require_visible(tasks, parts[0])
    if store.fingerprint == result.manifest.graph.fingerprint:
        return tasks.map("read-scores", read_parquet, parts, columns=columns), store.nodes
    return align(tasks, store, parts, result.id, columns, f"{scratch}/align")


def starting_fit(training: Training, earlier: Result, spec: Spec, scratch: str) -> Fitted:
    """An earlier result as the start of a fit. New nodes and new terms start from zero."""
    tasks, store = training.tasks, training.store
    if type(earlier.outcome) is not type(training.outcome):
        raise InputError(
            f"The warm start is a model of {earlier.outcome.event}, and this graph has another kind of outcome. "
            f"Leave out {option('warm_start')}."
        )
    if (classes := spec.class_count) != len(earlier.shares):
        raise InputError(
            f"The warm start has {len(earlier.shares)} classes, and this model has {classes}. Start from a "
            f"model of the same kind, or leave out {option('warm_start')}."
        )
    coefficients = training.outcome.carried(earlier.manifest, store.recipe)
    tables, _ = aligned_scores(tasks, store, earlier, earlier.fit_columns, scratch)
    blocks = block_fits(tasks, store, tables, earlier.manifest)
    blocks = tasks.map("warm-start", _suited, blocks, training.problems(spec)[0])
    fitted = Fitted(coefficients, blocks, earlier.shares)
    if spec.prior is None:
        return fitted
    if slope := earlier.manifest.offset_factor:
        fitted = fitted._replace(blocks=tasks.map("warm-start", _uncalibrated, blocks, slope=slope))
    if store.size > store.nodes:  # Shared values have no scores, and their offsets follow from their nodes'.
        values = tasks.map("mark-values", _values_of, store.blocks)
        fitted = extend(tasks, store, fitted, values, spec.prior, spec.penalty.lam, spec.stop)
    return fitted


def _values_of(block: BlockInfo) -> np.ndarray:
    return np.arange(block.size) >= block.nodes


def _suited(fit: BlockFit, problem: AnyProblem) -> BlockFit:
    """With offsets of 0, unless both the earlier model and this one have any."""
    zeros = np.zeros((len(fit.offsets), *problem.zero_offsets().shape))
    return fit if problem.has_offsets and fit.offsets.shape == zeros.shape else fit._replace(offsets=zeros)


def _uncalibrated(fit: BlockFit, slope: float) -> BlockFit:
    return fit._replace(offsets=fit.offsets / slope)
