"""Open a link table: find its two columns, see whether its cells hold lists, and say what was taken for what."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.linking.link_tables import LinkReading, LinkTable
from sdcm_dask.linking.link_values import column_text, find_separator, shared_values
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings, run_reading
from sdcm_dask.tables.columns import is_unnamed, match
from sdcm_dask.tables.node_columns import find_column
from sdcm_dask.tables.read.partitions import Partition
from sdcm_dask.tables.read.sources import Source, open_source
from sdcm_dask.wording import counted, listed, listed_headers

_SAMPLE_ROWS = 50_000


class Uses(NamedTuple):
    """A batch of a link table: each row's account, and each value with its row. A row may have several, or none."""

    accounts: pa.Array
    rows: np.ndarray
    values: pa.Array

    @property
    def has_value(self) -> np.ndarray:
        return np.bincount(self.rows, minlength=len(self.accounts)) > 0


class LinkColumns(NamedTuple):
    """The headers of a link table's two columns, and how its values are read."""

    title: str
    id: str
    value: str
    reading: LinkReading

    @property
    def where(self) -> str:
        return f"{self.title}, column {self.value!r},"

    def read(self, partition: Partition) -> Iterator[Uses]:
        for table in partition.read([self.id, self.value]):
            accounts = column_text(table, self.id, self.title)
            yield Uses(accounts, *shared_values(table[self.value], self.reading, self.where))


def open_link_table(
    tasks: Tasks, kind: str, link: LinkTable, id: str, staging: str, findings: Findings
) -> tuple[LinkColumns, list[Partition]] | None:
    """Returns None, with the error in `findings`, if a named column is absent. `id` is the usual one of accounts."""
    reading, id = link.reading, link.reading.id or id
    source = open_source(link.table, f"{kind} table", tasks, expected=[id, *filter(None, [reading.value])])
    if (found := link_columns(source, kind, id, reading.value, findings)) is None:
        return None
    columns = LinkColumns(source.title, *found, replace(reading, header=found[1]))
    partitions = source.partitions(staging, tasks, findings)
    if reading.separator or not partitions:
        return columns, partitions
    if lists := run_reading(tasks, "find-lists", _separator_in, partitions[:1], column=columns.value)[0]:
        mark, example, certain = lists
        said = f"{columns.where} has cells such as {listed([example])}"
        if certain:
            findings.notice(f"{said}, which were read as lists of values with {mark!r} between them.")
            return columns._replace(reading=replace(columns.reading, separator=mark)), partitions
        findings.notice(
            f"{said}, each of which was read as one value. If they are lists, set 'separator' to {mark!r} for "
            f"{kind!r}, or give each value a row."
        )
    return columns, partitions


def link_columns(
    source: Source, kind: str, id: str, value: str | None, findings: Findings
) -> tuple[str, str] | None:
    """The columns of the account and the value. Of several others, the one named as the kind is the value."""
    if not source.columns:
        raise InputError(f"{source.title} is empty. It needs a header, and a row for each account and value.")
    id_header = find_column(source, id, "the key 'id'", findings)
    value_header = find_column(source, value, "the key 'value'", findings)
    if id_header is None or (value and value_header is None):
        return None
    if id_header == value_header:
        raise InputError(
            f"{source.title} has {id_header!r} as both 'id' and 'value'. Name two different columns."
        )
    others = [name for name in source.visible_columns if name != id_header and not is_unnamed(name)]
    value_header = value_header or match(kind, others)
    if value_header is None and len(others) != 1:
        raise InputError(
            f"{source.title} has the columns {listed_headers(source.visible_columns)}. Name the one that "
            "accounts share with the key 'value', or name the kind after it."
        )
    return id_header, value_header or others[0]


class Placeholders(NamedTuple):
    """Values with their numbers of accounts: those that were taken for placeholders, and those that may be."""

    skipped: dict[str, int]
    kept: dict[str, int]

    @classmethod
    def of(
        cls, values: pa.Array, accounts: np.ndarray, certain: np.ndarray, doubtful: np.ndarray
    ) -> "Placeholders":
        return cls(
            *(
                dict(zip(values.filter(rows).to_pylist(), accounts[rows].tolist(), strict=True))
                for rows in (certain, doubtful)
            )
        )


def report_placeholders(
    found: list[Placeholders], kind: str, columns: LinkColumns, findings: Findings
) -> None:
    for one in found:
        for value, accounts in one.skipped.items():
            findings.notice(
                f"{columns.where} has {listed([value])} for {counted(accounts, 'account')}. That was taken for a "
                f"placeholder, and links nobody. If it is a real value, list it in 'keep' for {kind!r}."
            )
        for value, accounts in one.kept.items():
            findings.notice(
                f"{columns.where} has {listed([value])} for {counted(accounts, 'account')}, which it links. If it is "
                f"a placeholder, list it in --ignore-values (in Python, 'ignore' for {kind!r})."
            )


def _separator_in(partition: Partition, column: str) -> tuple[str, str, bool] | None:
    first = next(partition.read([column]), None)
    return None if first is None else find_separator(first[column].slice(0, _SAMPLE_ROWS))
