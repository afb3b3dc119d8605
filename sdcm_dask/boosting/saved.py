"""Write the trees and the graph's columns into a model's folder, and read them back."""

import hashlib

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.ensemble import Blend, Ensemble
from sdcm_dask.boosting.predicting import Columns
from sdcm_dask.boosting.trees import blank_as_zero
from sdcm_dask.columns.batch import Known
from sdcm_dask.columns.layout import ColumnLayout
from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.column_names import ID
from sdcm_dask.graph.store import Store
from sdcm_dask.results.result import Result
from sdcm_dask.results.trees import TREE_FORMAT, TREES, column_parts, tree_name
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.wording import listed

KNOWN_COLUMNS = ["fold", "positive", "offset"]
"""Between the id and the kinds' pulls, which the graph's columns follow. This offset is LLGR's optimum."""


def write_trees(
    tasks: Tasks,
    store: Store,
    ensemble: Ensemble,
    columns: Columns,
    offsets: list[Handle],
    pulls: list[Handle],
    folder: str,
) -> dict[str, str]:
    """Returns the digest of each file of trees, by its name."""
    names = [column.name for column in ensemble.layout.graph_columns]
    batches = [[own, *others] for own, others in zip(pulls, columns.by_block(), strict=True)]
    given = store.numbers, batches, columns.known, offsets, column_parts(folder, len(store.blocks))
    pulled = [f"{kind}: pull on the offset" for kind in ensemble.layout.plan.kinds]
    tasks.run("write-columns", _write_columns, *given, store=store, names=[*pulled, *names])
    return write_texts(ensemble.texts, [*ensemble.layout.own.columns, *names], len(store.blocks), folder)


def write_texts(
    members: dict[str, list[str]], columns: list[str], blocks: int, folder: str
) -> dict[str, str]:
    """Write each member's trees, which read these `columns`. Returns the digest of each file, by its name."""
    digests = {}
    for member, texts in members.items():
        for fold, text in enumerate(texts):
            files.write_text(text, f"{folder}/{TREES}/{tree_name(member, fold)}")
            digests[tree_name(member, fold)] = hashlib.sha256(text.encode()).hexdigest()
    TREE_FORMAT.write(f"{folder}/{TREES}", {"blocks": blocks, "columns": columns})
    return digests


def _write_columns(
    block: int,
    batches: list[np.ndarray],
    known: Known,
    offsets: np.ndarray,
    path: str,
    store: Store,
    names: list[str],
) -> None:
    ids = store.read("nodes", block, ["id"])["id"]
    columns = [
        ids,
        *known,
        offsets[: len(ids)],
        *(np.ascontiguousarray(row) for batch in batches for row in batch),
    ]
    table = pa.table(columns, names=[ID, *KNOWN_COLUMNS, *names])
    write_parquet(table, path, compression="zstd", write_statistics=False, row_group_size=1 << 16)


def columns_and_pulls(table: pa.Table, layout: ColumnLayout) -> tuple[np.ndarray, np.ndarray]:
    """Those of some rows of a saved part, each as columns by nodes."""
    numbers = np.array([column.to_numpy() for column in table.columns[1 + len(KNOWN_COLUMNS) :]], np.float32)
    return numbers[len(layout.plan.kinds) :], numbers[: len(layout.plan.kinds)]


def read_ensemble(result: Result) -> Ensemble:
    fit = result.manifest
    assert fit.boosting and fit.cross_fit
    with result.witness.watching():
        texts = {
            member: [
                read_trees(result, tree_name(member, fold), fit.boosting.digests)
                for fold in range(fit.cross_fit.folds)
            ]
            for member in fit.boosting.trees
        }
    layout = ColumnLayout(fit.recipe, fit.boosting.plan)
    blend = Blend(fit.boosting.intercept, fit.boosting.weights)
    misread = {column for member in texts.values() for text in member for column in blank_as_zero(text)}
    if names := [one.column for k, one in enumerate(layout.own.codings) if k in misread and one.missing]:
        warn(
            f"This model's trees saw no blank in {listed(names)}, and read one as 0. Fit it again, so that a blank "
            "gets the column's average effect.",
            InputWarning,
        )
    return Ensemble(layout, blend, result.standardized[0], fit.cross_fit.slope, texts)


def read_trees(result: Result, name: str, digests: dict[str, str]) -> str:
    """LightGBM ends the process on some damaged files, so none reaches it."""
    path, content = f"{result.folder}/{TREES}/{name}", b""
    if files.is_file(path):
        with files.reading(path) as file:
            content = file.read().replace(b"\r\n", b"\n")
    if hashlib.sha256(content).hexdigest() != digests[name]:
        raise InputError(
            f"{path} is missing, or is not the file that was saved. Restore it, or fit the model again."
        )
    return content.decode()
