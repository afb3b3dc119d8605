"""Carry a result over to another graph: nodes by id, terms by name."""

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.graph.join import align
from sdcm_dask.graph.store import Store
from sdcm_dask.results.result import Result, to_user_units
from sdcm_dask.results.scores import block_fit
from sdcm_dask.runtime import files
from sdcm_dask.runtime.scratch import require_visible
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted


def aligned_scores(
    tasks: Tasks, store: Store, result: Result, columns: list[str], scratch: str
) -> tuple[list[Handle], int]:
    """Columns of a result's scores in the order of each block of `store`, and how many nodes have a row."""
    parts = result.score_parts()
    require_visible(tasks, parts[0])
    if store.fingerprint == result.manifest.graph.fingerprint:
        return tasks.map("read-scores", files.read_parquet, parts, columns=columns), store.nodes
    return align(tasks, store, parts, result.id, columns, f"{scratch}/align")


def starting_fit(tasks: Tasks, store: Store, earlier: Result, spec: Spec, scratch: str) -> Fitted:
    """An earlier result as the start of a fit. New nodes and new terms start from zero."""
    if (classes := spec.classes or 1) != len(earlier.shares):
        raise InputError(
            f"The warm start has {len(earlier.shares)} classes, and this model has {classes}. Start from a "
            "model of the same kind, or leave out --warm-start (warm_start=)."
        )
    tables, _ = aligned_scores(tasks, store, earlier, earlier.fit_columns, scratch)
    blocks = tasks.map("warm-start", block_fit, tables, shares=earlier.shares)
    if spec.prior is None:
        blocks = tasks.map("warm-start", _without_offsets, blocks)
    return Fitted(_carried_coefficients(earlier, store), blocks, earlier.shares)


def _without_offsets(fit: BlockFit) -> BlockFit:
    return fit._replace(offsets=np.zeros_like(fit.offsets))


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
