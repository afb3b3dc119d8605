"""Score the current tables: the graph's columns are made afresh, from the labels that the fit saw."""

from operator import attrgetter

import numpy as np
import pyarrow as pa

from sdcm_dask.boosting.columns import NO_FOLD, ColumnMaker, Known
from sdcm_dask.boosting.offsets import offsets_as_fit
from sdcm_dask.boosting.predicting import make_columns, predict
from sdcm_dask.boosting.saved import KNOWN_COLUMNS, read_ensemble
from sdcm_dask.graph.join import align
from sdcm_dask.graph.store import Store
from sdcm_dask.results.result import Result
from sdcm_dask.results.trees import column_parts
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.solvers.fitted import BlockFit, Fitted
from sdcm_dask.tables.columns import ID


class TreeScorer:
    """`tables` has what the fit knew of each block's nodes. Their offsets are extended to new nodes like LLGR's."""

    def __init__(self, tasks: Tasks, store: Store, result: Result, scratch: str) -> None:
        self.tasks, self.store, self.result, self.ensemble = tasks, store, result, read_ensemble(result)
        columns = [*KNOWN_COLUMNS, self.ensemble.layout.graph_columns[-1].name]
        parts = column_parts(result.folder, result.manifest.blocks)
        self.tables, _ = align(tasks, store, parts, ID, columns, f"{scratch}/columns")

    def score(self, extended: Fitted) -> tuple[Fitted, list[Handle]]:
        """The fit with the offsets that the scores show, and each block's probabilities."""
        tasks, store, ensemble, boosting = (
            self.tasks,
            self.store,
            self.ensemble,
            self.result.manifest.boosting,
        )
        assert boosting is not None
        known = tasks.map("known-labels", _known, self.tables)
        offsets = tasks.map("left-out-offsets", _offsets, self.tables, extended.blocks)
        columns = make_columns(
            ColumnMaker(tasks, store, ensemble.layout), known, np.array(boosting.logits), offsets
        )
        blocks = tasks.map("take-offsets", offsets_as_fit, columns.batches[-1], slope=ensemble.slope)
        predicted = predict(tasks, store, ensemble, columns)
        return extended._replace(blocks=blocks), tasks.extract(
            "take-scores", attrgetter("probability"), predicted
        )


def _known(table: pa.Table) -> Known:
    return Known(table["fold"].fill_null(NO_FOLD).to_numpy(), table["positive"].fill_null(False).to_numpy())


def _offsets(table: pa.Table, extended: BlockFit) -> np.ndarray:
    saved = table[len(KNOWN_COLUMNS)].to_numpy()
    return np.where(np.isnan(saved), extended.offsets[0, : len(saved)], saved)
