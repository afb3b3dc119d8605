"""The scores table: a Parquet file for each block of a store, with rows in the block's order."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.store import Store
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted, mixture
from sdcm_dask.solvers.problems import feature_batches, labeled

SCORES = "scores.parquet"


class Marks(NamedTuple):
    """The columns that describe a node, and do not come from the fit."""

    community: np.ndarray
    labeled: np.ndarray


def score_parts(folder: str, blocks: int) -> list[str]:
    return [f"{folder}/{SCORES}/{files.part_name(block)}" for block in range(blocks)]


def fit_columns(classes: int | None) -> list[str]:
    """The columns from which `block_fit` rebuilds a fit; `classes` is None for a model without any."""
    if classes is None:
        return ["offset"]
    return [f"{kind}_{t}" for kind in ("class", "offset") for t in range(classes)]


def block_fit(table: pa.Table, shares: np.ndarray) -> BlockFit:
    """A fit from its columns. A node with nulls gets no offsets, and the shares as its membership."""

    def filled(name: str, value: float) -> np.ndarray:
        return np.array(table[name].fill_null(value).to_numpy(), np.float64)

    if "class_0" not in table.column_names:
        return BlockFit(filled("offset", 0.0)[None], np.ones((1, len(table)), np.float32))
    return BlockFit(
        np.array([filled(f"offset_{t}", 0.0) for t in range(len(shares))]),
        np.array([filled(f"class_{t}", share) for t, share in enumerate(shares)]),
    )


def training_marks(block: int, hidden: np.ndarray | None, store: Store) -> Marks:
    nodes = store.arrays("nodes", block, community=np.int32, label=np.int8)
    return Marks(nodes["community"], labeled(nodes["label"], hidden))


def write_scores(
    tasks: Tasks, store: Store, fitted: Fitted, marks: list[Handle], latent: bool, folder: str
) -> dict[str, Any]:
    """Write the table, and return its `labeled`, `mean_probability` and `spread` for the manifest."""
    paths = score_parts(folder, len(store.blocks))
    shared = {"store": store, "coefficients": fitted.coefficients, "latent": latent}
    sums = tasks.run("write-scores", _write_part, store.numbers, fitted.blocks, marks, paths, **shared)
    nodes, labeled_nodes = (np.sum(moments, axis=0) for moments in zip(*sums, strict=True))
    features, offsets, _ = _deviations(nodes).tolist()
    return {
        "labeled": int(labeled_nodes[0, 0]),
        "mean_probability": float(nodes[1, 2] / store.nodes),
        "spread": {
            "features": features,
            "offsets": offsets,
            "terms": _deviations(labeled_nodes)[1:].tolist(),
        },
    }


def _write_part(
    block: int,
    fit: BlockFit,
    marks: Marks,
    path: str,
    store: Store,
    coefficients: np.ndarray,
    latent: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the moments of three columns over all nodes, and of ones and the terms over labelled nodes."""
    membership = fit.membership / fit.membership.sum(0, dtype=np.float64) if latent else fit.membership
    probability, offset = np.empty((2, len(marks.labeled)))
    nodes, labeled_nodes = np.zeros((3, 3)), np.zeros((3, coefficients.shape[1]))
    labeled_nodes[0, 0] = marks.labeled.sum()
    for run, features in feature_batches(store, block):
        terms = store.recipe.encoding.transform(features)
        linear = coefficients[:, :1] + coefficients[:, 1:] @ terms.T
        probability[run] = mixture(membership[:, run], linear + fit.offsets[:, run])
        offset[run] = (membership[:, run] * fit.offsets[:, run]).sum(0)
        nodes += _moments(np.array([(membership[:, run] * linear).sum(0), offset[run], probability[run]]))
        labeled_nodes[:, 1:] += _moments(np.compress(marks.labeled[run], terms.T, axis=1))
    table = {str(store.recipe.options.id): store.read("nodes", block, ["id"])["id"]}
    table |= {"probability": probability, "offset": offset, **marks._asdict()}
    if latent:
        table |= dict(zip(fit_columns(len(coefficients)), [*membership, *fit.offsets], strict=True))
    files.write_parquet(pa.table(table), path, compression="none", write_statistics=False)
    return nodes, labeled_nodes


def _moments(rows: np.ndarray) -> np.ndarray:
    """Each row's length, sum and sum of squares."""
    rows = np.ascontiguousarray(rows, np.float64)
    return np.array([np.full(len(rows), rows.shape[1]), rows.sum(1), np.einsum("ij,ij->i", rows, rows)])


def _deviations(moments: np.ndarray) -> np.ndarray:
    mean, square = moments[1:] / np.maximum(moments[0], 1)
    return np.sqrt(np.maximum(square - mean**2, 0))
