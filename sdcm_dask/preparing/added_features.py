"""Add feature columns to a store from a user's table."""

from collections import Counter
from dataclasses import replace
from typing import Any

import pyarrow as pa
from msgspec import structs

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import ID, LABEL, MAX_TERMS, match
from sdcm_dask.findings import Findings
from sdcm_dask.graph.check import CheckedTables, check_tables
from sdcm_dask.graph.join import align, append_columns, count_padded
from sdcm_dask.graph.store import FOLDERS, Store
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.outcome import outcome_of
from sdcm_dask.runtime.formats.parquet import parquet_schema, part_name, write_parquet
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.incomplete import count_blanks
from sdcm_dask.tables.infer.baseline import Baseline
from sdcm_dask.terms.diagnostics import find_collinear, find_separating
from sdcm_dask.terms.encoding import encoding_of, fit_splines
from sdcm_dask.terms.statistics import summarise
from sdcm_dask.wording import counted


def add_table(tasks: Tasks, store: Store, frame: Any, given: dict[str, Any], folder: str) -> Store:
    """Write to `folder` a store like this one, with the columns of `frame` joined on by id.

    `given` are the options for reading `frame`.
    """
    recipe = store.recipe
    scratch = f"{folder}/scratch"
    findings = Findings()
    outcome_of(recipe).require_one_label("`with_features`")
    options = replace(TableOptions(id=recipe.options.id), **given)
    checked = check_tables(frame, None, options, scratch, tasks)
    columns = _new_columns(store, checked, findings)
    parts = [part.path for part in checked.node_parts]
    tables, found = align(tasks, store, parts, ID, columns, scratch)
    if found < max(checked.n_nodes, store.nodes):
        padded = count_padded(tasks, store, parts, ID, found, scratch) if found < checked.n_nodes else 0
        hint = (
            f" {counted(padded, 'id')} would match without leading zeros: write ids as the graph has them."
            if padded
            else ""
        )
        if not found:
            raise InputError(
                f"No value of {options.id!r} in the new table is a node's id. Check the column.{hint}"
            )
        findings.notice(
            f"Of the added columns, {store.nodes - found:,} nodes have no row, and get missing values; "
            f"{checked.n_nodes - found:,} rows match no node, and were dropped.{hint}"
        )
    grown = append_columns(tasks, store, tables, folder)
    store.copy_to(folder, tuple(name for name in FOLDERS if name != "features"))
    summaries = summarise(tasks, grown.parts("features"), columns)
    added = encoding_of(summaries)
    room = MAX_TERMS - len(recipe.encoding.terms)
    fitted = (
        fit_splines(tasks, grown.parts("features"), columns, [], room, findings) if recipe.splines else added
    )
    if recipe.options.missing == "drop":
        added, fitted = added.unmarked(), fitted.unmarked()
    encoding = recipe.encoding + fitted

    labeled = [f"{scratch}/labeled/{part_name(block)}" for block in store.numbers]
    tasks.run("label-added-columns", _write_with_labels, store.numbers, tables, labeled, store=store)
    if recipe.options.missing == "drop":
        _require_complete(tasks, labeled, added.columns)
    if outcome_of(recipe).has_positive:
        find_separating(tasks, labeled, added, findings)
    earlier = recipe.trained.encoding
    find_collinear(tasks, grown.parts("features")[0], earlier + added, findings, old=earlier.terms)
    findings.warn()
    baseline = {
        name: structs.replace(
            column,
            rows=store.nodes,
            missing=1 - summaries[name].known / store.nodes,
            own_words=options.missing_words,
        )
        for name, column in checked.baseline.columns.items()
        if name in added.columns
    }
    return replace(
        grown,
        recipe=replace(
            recipe,
            added=recipe.added + added,
            encoding=encoding,
            baseline=recipe.baseline + Baseline(baseline),
        ),
        audit=replace(
            store.audit, notices=[*store.audit.notices, *checked.audit.notices, *findings.audit.notices]
        ),
    )


def _new_columns(store: Store, checked: CheckedTables, findings: Findings) -> list[str]:
    """The checked table's features, without a column that is named as the graph's label."""
    columns = list(checked.encoding.columns)
    label = match(store.recipe.outcome.name, checked.encoding.columns)
    if label:
        columns.remove(label)
        problem = f"The new table has the label, {label!r}, which cannot be a feature too"
        if checked.options.features is not None or not columns:
            raise InputError(f"{problem}. Leave it out or, if it is something else, rename it.")
        findings.notice(f"{problem}, so it was left out. If it is something else, rename it.")
    if taken := set(columns) & set(parquet_schema(store.parts("features")[0]).names):
        raise InputError(f"The graph already has a feature {min(taken)!r}. Rename the new column.")
    return columns


def _require_complete(tasks: Tasks, labeled: list[str], columns: list[str]) -> None:
    blanks = sum(
        (part[0] for part in tasks.run("count-blanks", count_blanks, labeled, names=columns)), Counter[str]()
    )
    for name, count in blanks.most_common(1):
        raise InputError(
            f"The new column {name!r} is blank for {counted(count, 'labelled node')}, and the graph was prepared with "
            "missing='drop'. Join the column to the node table and prepare that, so that their labels are dropped."
        )


def _write_with_labels(block: int, table: pa.Table, path: str, store: Store) -> None:
    write_parquet(table.append_column(LABEL, pa.array(store.outcomes(block), from_pandas=True)), path)
