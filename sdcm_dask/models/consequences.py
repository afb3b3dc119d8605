"""From a question to a model of peer effects, to the frame that answers it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse.ids import column_text
from sdcm_dask.files.sources import open_source
from sdcm_dask.findings import Findings
from sdcm_dask.fitting.training_data import Training, hide_positions, open_training
from sdcm_dask.graph.lookup import locate
from sdcm_dask.graph.store import Store
from sdcm_dask.inference.units import Z95
from sdcm_dask.methods import spec_of
from sdcm_dask.peers.changes import Intervention
from sdcm_dask.peers.method import placebos
from sdcm_dask.peers.result import PeerResult
from sdcm_dask.peers.simulation import simulate
from sdcm_dask.peers.what_if import Consequences, best_targets, settle_again
from sdcm_dask.preparing.graph import Graph
from sdcm_dask.runtime.formats.parquet import part_name, write_plain
from sdcm_dask.runtime.frames import parts_frame
from sdcm_dask.runtime.scratch import PROBE, Scratch
from sdcm_dask.runtime.storage.witness import Witness
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.time.period_order import period_text
from sdcm_dask.wording import listed, option

EFFECTS = ("own", "spillover", "total")


def what_if(
    result: PeerResult,
    ids: Any,
    features: Mapping[str, Any] | None,
    choice: Any,
    start: Any,
    by: str | None,
    intervals: bool,
) -> Any:
    change = Intervention.checked(result.recipe, features, choice, result.manifest.not_estimable)
    periods, intervals = result.peers.periods, intervals and by != "node"
    if not periods and (start is not None or by == "period"):
        raise InputError(
            f"This model has no periods. Leave out {option('start' if start is not None else 'by')}."
        )
    first = 0 if start is None else _place_of(start, periods)
    with _opened(result, "A what-if") as training:
        tasks, store = training.tasks, training.store
        if not len(positions := np.unique(locate(tasks, store, ids, "ids"))):
            raise InputError("`ids` is empty. Name the nodes that change.")
        chosen = hide_positions(tasks, store, positions)
        if periods:
            found = simulate(tasks, store, result, chosen, change, first, intervals)
        else:
            found = settle_again(tasks, store, result, chosen, change, intervals)
        if by == "node":
            return _by_node(training, chosen, found)
    table = pd.DataFrame({"effect": np.tile(EFFECTS, len(found.changes)), "change": found.changes.ravel()})
    reach = np.nan if found.errors is None else Z95 * found.errors.ravel()
    table = table.assign(lower=table["change"] - reach, upper=table["change"] + reach)
    if by is None:
        return table.tail(len(EFFECTS)).reset_index(drop=True)
    shown = pd.Series(periods[-len(found.changes) :]).repeat(len(EFFECTS)).reset_index(drop=True)
    table.insert(0, "period", shown.astype(int) if shown.str.isdigit().all() else shown)
    return table


def targets(result: PeerResult, features: Mapping[str, Any] | None, choice: Any, count: int) -> pd.DataFrame:
    change = Intervention.checked(result.recipe, features, choice, result.manifest.not_estimable)
    if result.peers.periods:
        raise InputError(
            "Targets are ranked at an equilibrium, which a panel has not. Compare sets with `what_if`."
        )
    with _opened(result, "A ranking of targets") as training:
        return best_targets(training.tasks, training.store, result, change, count)


def placebo(result: PeerResult) -> pd.DataFrame:
    with _opened(result, "A placebo") as training:
        return placebos(spec_of(result.manifest), result, training)


def read_ids(table: str, id: str) -> list[str]:
    """The ids in a user's table, as text."""
    tasks, findings = Tasks(here=True), Findings()
    source = open_source(table, "table of ids", tasks, expected=[id])
    header = source.require(id, "the model's id")
    with Scratch(tasks, table) as folder:
        batches = (one for part in source.partitions(folder, tasks, findings) for one in part.read([header]))
        ids = [one for batch in batches for one in column_text(batch, header, source.title).to_pylist()]
    findings.warn()
    return ids


@contextmanager
def _opened(result: PeerResult, purpose: str) -> Iterator[Training]:
    with (
        result.reading(purpose) as store,
        open_training(Graph(store), None, spec_of(result.manifest).copies) as training,
    ):
        yield training


def _place_of(start: Any, periods: list[str]) -> int:
    if (text := period_text(pa.array([str(start)]))[0].as_py()) not in periods:
        raise InputError(f"{option('start')} is {start!r}. Give one of the periods {listed(periods, 20)}.")
    return periods.index(text)


def _by_node(training: Training, chosen: list[Handle], found: Consequences) -> Any:
    tasks, store = training.tasks, training.store
    owner = Scratch(tasks, store.path)
    paths = [f"{owner.path}/{part_name(block)}" for block in store.numbers]
    tasks.run(
        "write-changes", _write_changes, store.numbers, paths, chosen, found.before, found.after, store=store
    )
    complaint = (
        f"These changes were temporary, and are gone from {owner.path}. Keep such a frame with `to_parquet`."
    )
    return parts_frame(paths, Witness(f"{owner.path}/{PROBE}", complaint), owner)


def _write_changes(
    block: int, path: str, chosen: np.ndarray, before: np.ndarray, after: np.ndarray, store: Store
) -> None:
    table = {str(store.recipe.options.id): store.read("nodes", block, ["id"])[0], "changed": chosen}
    write_plain(
        pa.table(table | {"before": before[0], "after": after[0], "change": (after - before)[0]}), path
    )
