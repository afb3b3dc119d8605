"""The rows of a link or edge table that counted at a moment."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.files.column_names import ID
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.ids import column_text, id_keys
from sdcm_dask.files.partitions import Fragment, Partition, group_fragments, write_fragment
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.formats.parquet import read_parquet
from sdcm_dask.runtime.tasks import Handle, Tasks
from sdcm_dask.tables.time.clock import Clock
from sdcm_dask.tables.time.times import TimeColumn, time_columns
from sdcm_dask.wording import counted, listed


class AccountKeys(NamedTuple):
    """The sorted hashes of the ids of the accounts that exist, and of those that came later."""

    existing: np.ndarray
    later: np.ndarray


def account_keys(facts: list[str]) -> AccountKeys:
    tables = (read_parquet(path, [ID, "exists"]) for path in facts)
    pieces = [(id_keys(cells.flat(table[ID])).high, table["exists"].to_numpy()) for table in tables]
    keys, exists = map(np.concatenate, zip(*pieces, strict=True))
    return AccountKeys(np.sort(keys[exists]), np.sort(keys[~exists]))


class Window(NamedTuple):
    """A table's `time` column if it has one, and the first and last time that count."""

    time: str | None
    first: float
    last: float
    clock: Clock


def rows_as_of(
    tasks: Tasks,
    source: Source,
    ids: Sequence[str],
    window: Window,
    options: TableOptions,
    accounts: Handle,
    folder: str,
    findings: Findings,
) -> tuple[Source, Counter[str]]:
    """The table without its times, and counts of the rows that were left out.

    `ids` are its columns of accounts. With `AccountKeys`, only rows of accounts that exist are kept, so that a later
    account has the same effect as none.
    """
    partitions = source.partitions(f"{folder}/staging", tasks, findings)
    timed = [window.time] if window.time else []
    rules = time_columns(tasks, source, partitions, timed, options, findings, window.clock)
    kept = [name for name in source.columns if name != window.time]
    shared = {"title": source.title, "kept": kept, "ids": ids, "window": window, "accounts": accounts}
    prefixes = [f"{folder}/{k}" for k in range(len(partitions))]
    parts = tasks.run_reading(
        "links-as-of", _filter, partitions, prefixes, rule=rules.get(window.time or ""), **shared
    )
    counts = sum((counts for _, counts, _ in parts), Counter[str]())
    if counts["undated"]:
        findings.notice(
            f"{source.title}, column {window.time!r}, is blank in {counted(counts['undated'], 'row')}. They count at "
            "every date."
        )
    if counts["unknown"]:
        examples = listed([id for _, _, strangers in parts for id in strangers], 3)
        rows = counted(counts["unknown"], "row")
        said = f"{source.title} has {rows} of accounts that are not in the node table ({examples})"
        if counts["unknown"] > counts["kept"] and (window.time or not counts["kept"]):
            findings.refuse(
                f"{said}. Write the ids as the node table does, and give each of them a row there."
            )
        findings.notice(f"{said}, which were skipped.")
    staged = group_fragments((fragment for fragments, _, _ in parts for fragment in fragments), len(kept))
    return replace(source, columns=kept, staged=staged), counts


def _filter(
    partition: Partition,
    prefix: str,
    title: str,
    kept: list[str],
    ids: Sequence[str],
    window: Window,
    rule: TimeColumn | None,
    accounts: AccountKeys | None,
) -> tuple[list[Fragment], Counter[str], list[str]]:
    fragments = list[Fragment]()
    counts = Counter[str]()
    strangers = list[str]()
    for table in partition.read([*kept, *([rule.column] if rule else [])]):
        keep = np.ones(len(table), bool)
        if rule:
            days = rule.days(table)
            later, expired = days > window.last, days < window.first
            counts.update(
                later=int(later.sum()), expired=int(expired.sum()), undated=int(np.isnan(days).sum())
            )
            keep = ~later & ~expired
        for column in ids if accounts else ():
            assert accounts is not None
            names: pa.Array = column_text(table, column, title)
            keys = id_keys(names).high
            absent = keep & cells.mask(names.is_valid()) & ~_among(keys, accounts.existing)
            unknown = absent & ~_among(keys, accounts.later)
            counts.update(later_accounts=int(absent.sum() - unknown.sum()), unknown=int(unknown.sum()))
            strangers = strangers or cells.examples(names.filter(unknown))
            keep = keep & ~absent
        counts["kept"] += int(keep.sum())
        if keep.any():
            fragments.append(
                write_fragment(table.select(kept).filter(keep), f"{prefix}-{len(fragments)}.parquet")
            )
    return fragments, counts, strangers


def _among(keys: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered, keys, "right") > np.searchsorted(ordered, keys)
