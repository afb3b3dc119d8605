"""Carry a result over to another graph: nodes by id, terms by name."""

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.join import align
from sdcm_dask.graph.store import BlockInfo, Store
from sdcm_dask.results.result import Result
from sdcm_dask.results.scores import block_fits
from sdcm_dask.results.units import to_user_units
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.scratch import require_visible
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.solvers.new_nodes import extend


def aligned_scores(
    tasks: Tasks, store: Store, result: Result, columns: list[str], scratch: str
) -> tuple[list[Handle], int]:
    """Columns of a result's scores in the order of each block of `store`, and how many nodes have a row."""
    parts = result.score_parts()
    require_visible(tasks, parts[0])
    if store.fingerprint == result.manifest.graph.fingerprint:
        return tasks.map("read-scores", read_parquet, parts, columns=columns), store.nodes
    return align(tasks, store, parts, result.id, columns, f"{scratch}/align")


def starting_fit(tasks: Tasks, store: Store, earlier: Result, spec: Spec, scratch: str) -> Fitted:
    """An earlier result as the start of a fit. New nodes and new terms start from zero."""
    if (classes := spec.class_count) != len(earlier.shares):
        raise InputError(
            f"The warm start has {len(earlier.shares)} classes, and this model has {classes}. Start from a "
            "model of the same kind, or leave out --warm-start (warm_start=)."
        )
    tables, _ = aligned_scores(tasks, store, earlier, earlier.fit_columns, scratch)
    blocks = block_fits(tasks, store, tables, earlier.shares)
    fitted = Fitted(_carried_coefficients(earlier, store), blocks, earlier.shares)
    if spec.prior is None:
        return fitted._replace(blocks=tasks.map("warm-start", _without_offsets, blocks))
    if slope := earlier.manifest.offset_factor:
        fitted = fitted._replace(blocks=tasks.map("warm-start", _uncalibrated, blocks, slope=slope))
    if store.size > store.nodes:  # Shared values have no scores, and their offsets follow from their nodes'.
        values = tasks.map("mark-values", _values_of, store.blocks)
        fitted = extend(tasks, store, fitted, values, spec.prior, spec.penalty.lam, spec.stop)
    return fitted


def _values_of(block: BlockInfo) -> np.ndarray:
    return np.arange(block.size) >= block.nodes


def _without_offsets(fit: BlockFit) -> BlockFit:
    return fit._replace(offsets=np.zeros_like(fit.offsets))


def _uncalibrated(fit: BlockFit, slope: float) -> BlockFit:
    return fit._replace(offsets=fit.offsets / slope)


def _carried_coefficients(earlier: Result, store: Store) -> np.ndarray:
    old, new = earlier.recipe.encoding, store.recipe.encoding
    place = {term: index for index, term in enumerate(new.terms, 1)}
    kept = np.array([True, *(term in place for term in old.terms)])
    # A term that is gone counts as being at its old centre.
    in_units = (earlier.standardized * kept) @ to_user_units(old).T
    carried = np.zeros((len(in_units), 1 + len(new.terms)))
    carried[:, [0, *(place[term] for term in old.terms if term in place)]] = in_units[:, kept]
    carried[:, 0] += carried[:, 1:] @ new.center
    carried[:, 1:] *= new.scale
    return carried
