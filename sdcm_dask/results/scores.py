"""The scores table: a Parquet file for each block of a store, with rows in the block's order."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.graph.links import column
from sdcm_dask.graph.store import Store, part_name
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted, mixture
from sdcm_dask.solvers.problems import labeled, load_terms

SCORES = "scores.parquet"


class Marks(NamedTuple):
    """The columns that describe a node, and do not come from the fit."""

    community: np.ndarray
    labeled: np.ndarray


def score_parts(folder: str, blocks: int) -> list[str]:
    return [f"{folder}/{SCORES}/{part_name(block)}" for block in range(blocks)]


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
    nodes = store.read("nodes", block, ["community", "label"])
    return Marks(column(nodes, "community"), labeled(column(nodes, "label"), hidden))


def write_scores(
    tasks: Tasks, store: Store, fitted: Fitted, marks: list[Handle], latent: bool, folder: str
) -> dict[str, Any]:
    """Write the table, and return the mean probability and the spread of the log-odds' sources and the terms."""
    paths = score_parts(folder, len(store.blocks))
    shared = {"store": store, "coefficients": fitted.coefficients, "latent": latent}
    sums = tasks.run("write-scores", _write_part, store.numbers, fitted.blocks, marks, paths, **shared)
    means = np.sum(sums, axis=0) / store.nodes
    labeled_share, probability, features, features_2, offset, offset_2 = means[:6]
    term, term_2 = means[6:].reshape(2, -1) / max(labeled_share, 1 / store.nodes)
    return {
        "labeled": round(labeled_share * store.nodes),
        "mean_probability": float(probability),
        "feature_spread": float(np.sqrt(max(features_2 - features**2, 0))),
        "offset_spread": float(np.sqrt(max(offset_2 - offset**2, 0))),
        "term_spread": np.sqrt(np.maximum(term_2 - term**2, 0)).tolist(),  # Among the labelled nodes.
    }


def _write_part(
    block: int, fit: BlockFit, marks: Marks, path: str, store: Store, coefficients: np.ndarray, latent: bool
) -> list[float]:
    terms = load_terms(store, block)
    linear, seen = np.einsum("ij,tj->ti", terms, coefficients), terms[marks.labeled, 1:]
    membership = fit.membership / fit.membership.sum(0, dtype=np.float64)
    probability = mixture(membership, linear + fit.offsets)
    features, offset = (membership * linear).sum(0), (membership * fit.offsets).sum(0)
    ids = store.read("nodes", block, ["id"])["id"]
    table = {str(store.recipe.options.id): ids, "probability": probability, "offset": offset, **marks._asdict()}
    if latent:
        table |= dict(zip(fit_columns(len(linear)), [*membership, *fit.offsets], strict=True))
    files.write_parquet(pa.table(table), path, compression="none")
    return [
        marks.labeled.sum(),
        probability.sum(),
        features.sum(),
        features @ features,
        offset.sum(),
        offset @ offset,
        *seen.sum(0, dtype=np.float64),
        *np.einsum("ij,ij->j", seen, seen, dtype=np.float64),
    ]
