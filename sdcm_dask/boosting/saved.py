"""Write the trees and the graph's columns into a model's folder, and read them back."""

import hashlib

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.ensemble import Blend, Ensemble
from sdcm_dask.boosting.predicting import Columns
from sdcm_dask.boosting.trees import blank_as_zero
from sdcm_dask.columns.batch import NO_FOLD, Known
from sdcm_dask.columns.layout import ColumnLayout
from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.column_names import ID
from sdcm_dask.graph.store import Store
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.results.result import Result
from sdcm_dask.results.trees import TREE_FORMAT, TREES, column_parts, tree_name
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.wording import listed

_FOLD, _POSITIVE = "fold", "positive"
_OUTCOME = "outcome "


def known_columns(saved: list[str], layout: ColumnLayout) -> list[str]:
    """Out of the `saved` ones: those of `Known` and then LLGR's optimal offsets. The id comes before them."""
    return saved[1 : len(saved) - len(layout.stored_columns) - layout.lanes * len(layout.plan.kinds)]


def known_in(table: pa.Table) -> Known:
    """From such columns, in which a new node has nulls."""
    fold = table[_FOLD].fill_null(NO_FOLD).to_numpy()
    if _POSITIVE in table.column_names:
        return Known(fold, table[_POSITIVE].fill_null(False).to_numpy().astype(np.int8))
    parts = [table[name].fill_null(0).to_numpy() for name in table.column_names if name.startswith(_OUTCOME)]
    return Known(fold, parts[0] if len(parts) == 1 else np.column_stack(parts))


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
    layout = ensemble.layout
    batches = [[own, *others] for own, others in zip(pulls, columns.by_block(), strict=True)]
    given = store.numbers, batches, columns.known, offsets, column_parts(folder, len(store.blocks))
    lanes = [f"class {lane}: " for lane in range(layout.lanes)] if layout.leading else [""]
    pulled = [f"{lane}{kind}: pull on the offset" for lane in lanes for kind in layout.plan.kinds]
    tasks.run("write-columns", _write_columns, *given, store=store, names=[*pulled, *layout.stored_columns])
    names = [*layout.own_columns, *(column.name for column in layout.graph_columns)]
    return write_texts(ensemble.texts, names, len(store.blocks), folder)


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
    outcome, own = outcome_of(store.recipe), {ID: ids, _FOLD: known.fold}
    if outcome.has_positive:
        own[_POSITIVE] = known.outcome == 1
    else:
        own |= {f"{_OUTCOME}{k}": part for k, part in enumerate(known.outcome.reshape(len(ids), -1).T)}
    lanes = outcome.unit * offsets[: len(ids)].reshape(len(ids), -1).T
    own |= dict(zip(outcome.offset_columns(None, True), lanes, strict=True))
    rest = [np.ascontiguousarray(row) for batch in batches for row in batch]
    table = pa.table([*own.values(), *rest], names=[*own, *names])
    write_parquet(table, path, compression="zstd", write_statistics=False, row_group_size=1 << 16)


def columns_and_pulls(table: pa.Table, layout: ColumnLayout) -> tuple[np.ndarray, np.ndarray]:
    """Those of some rows of a saved part, each as columns by nodes."""
    first, pulls = 1 + len(known_columns(table.column_names, layout)), layout.lanes * len(layout.plan.kinds)
    numbers = np.array([column.to_numpy() for column in table.columns[first:]], np.float32)
    return numbers[pulls:], numbers[:pulls]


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
    if names := [
        one.column
        for k, one in enumerate(layout.own.codings, len(layout.leading))
        if k in misread and one.missing
    ]:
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
