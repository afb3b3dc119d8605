"""What the review list needs beside the scores: each row's amount, and the rows that were reviewed before."""

import warnings
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.files.column_names import ID, match
from sdcm_dask.files.parse.ids import column_text
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import open_source
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import check_tables
from sdcm_dask.graph.join import align
from sdcm_dask.graph.links.event_values import keys_of
from sdcm_dask.graph.store import Store
from sdcm_dask.nightly.config import Config
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.formats.parquet import parquet_schema
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.wording import counted


def read_amounts(tasks: Tasks, config: Config, store: Store, folder: str) -> list[Handle] | None:
    """Each block's amounts, from a feature or any other column of the table. A blank counts as the mean."""
    if (name := config.review.amount) is None:
        return None
    if feature := match(name, store.recipe.given.columns):
        kind = store.recipe.baseline.columns[feature].spelling.kind
        amounts = (
            tasks.map("read-amounts", _stored, store.numbers, store=store, name=feature)
            if kind == "number"
            else []
        )
    else:
        amounts = _from_table(tasks, config, store, name, folder)
    if not amounts:
        raise InputError(
            f"The column {name!r}, which is `amount` in [review], holds no numbers. Name a column of money."
        )
    total, known, negative = np.sum(tasks.run("sum-amounts", _sums, amounts), axis=0)
    if blanks := store.nodes - int(known):
        warn(
            f"The column {name!r} is blank in {counted(blanks, 'row')}. Their expected loss is that "
            "of the mean amount, "
            f"{total / known:,.2f}.",
            InputWarning,
        )
    if negative:
        warn(
            f"The column {name!r} is negative in {counted(int(negative), 'row')}, whose expected loss counts as 0.",
            InputWarning,
        )
    return tasks.map("amounts-at-stake", _at_stake, amounts, usual=total / known)


def _stored(block: int, store: Store, name: str) -> np.ndarray:
    return np.asarray(store.read("features", block, [name])[0].to_numpy())


def _from_table(tasks: Tasks, config: Config, store: Store, name: str, folder: str) -> list[Handle]:
    given = store.recipe.options
    source = open_source(config.accounts, "node table", tasks, expected=[str(given.id)])
    name = source.require(name, "`amount` in [review]")
    options = TableOptions(id=given.id, features=[name], decimal=given.decimal, na_values=given.na_values)
    with warnings.catch_warnings(
        action="ignore", category=InputWarning
    ):  # Those about the table were given before.
        checked = check_tables(
            replace(source, columns=[source.require(str(given.id), "`id`"), name]),
            None,
            options,
            folder,
            tasks,
        )
    parts = [part.path for part in checked.node_parts]
    column = checked.baseline.columns.get(name)  # A constant has none.
    if parquet_schema(parts[0]).field(name).type != pa.float64() or (
        column and column.spelling.kind != "number"
    ):
        return []
    tables = align(tasks, store, parts, ID, [name], folder)[0]
    return tasks.map("read-amounts", _first_column, tables)


def _first_column(table: pa.Table) -> np.ndarray:
    return np.asarray(table[0].to_numpy())


def _sums(amounts: np.ndarray) -> tuple[float, int, int]:
    return float(np.nansum(amounts.clip(0))), int((~np.isnan(amounts)).sum()), int((amounts < 0).sum())


def _at_stake(amounts: np.ndarray, usual: float) -> np.ndarray:
    """The amounts as they are, and as the expected loss takes them."""
    return np.array([amounts, np.nan_to_num(amounts, nan=usual).clip(0)])


def read_reviewed(tasks: Tasks, config: Config, folder: str) -> np.ndarray | None:
    """The keys of the ids in the table `reviewed`."""
    if config.review.reviewed is None:
        return None
    id, findings = str(config.options["id"]), Findings()
    source = open_source(config.review.reviewed, "table of reviewed rows", tasks, expected=[id])
    if not source.columns:
        return None
    header = source.require(id, "`id` in [accounts]")
    found = tasks.run_reading(
        "read-reviewed", _id_keys, source.partitions(folder, tasks, findings), id=header, title=source.title
    )
    findings.warn()
    return np.unique(np.concatenate([np.empty(0, np.uint64), *(keys for part in found for keys in part)]))


def _id_keys(partition: Partition, id: str, title: str) -> list[np.ndarray]:
    """An id from one of our CSV files may have the apostrophe that keeps a spreadsheet from running it."""
    texts = [column_text(table, id, title) for table in partition.read([id])]
    return [
        keys_of(one)
        for text in texts
        for one in (text, pc.replace_substring_regex(text, r"^'([=+@-])", r"\1"))
    ]
