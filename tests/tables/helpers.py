"""Run `check_tables`, and give its files back as plain Python values."""

import csv
import io
import json
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import Any
from unittest import mock

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from sdcm_dask.errors import InputError, InputWarning
from sdcm_dask.files.column_names import ID, LABEL, WEIGHT
from sdcm_dask.graph.check import CheckedTables, check_tables
from sdcm_dask.networks.edge_ends import read_ends
from sdcm_dask.networks.matching import EdgeRules
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import Baseline, Trained
from sdcm_dask.terms.encoding import Encoding


@dataclass
class Result:
    checked: CheckedTables
    table: pa.Table
    """The checked nodes, in the order of their numbers. A label is 1 for yes, -1 for no, or 0."""
    edges: list[tuple]
    """Sorted, as the ids of both ends and the weight if there is one."""

    def column(self, name: str) -> dict:
        return dict(zip(self.table[ID].to_pylist(), self.table[name].to_pylist(), strict=True))

    @property
    def ids(self) -> list:
        return sorted(self.table[ID].to_pylist())

    @property
    def labels(self) -> dict:
        return self.column(LABEL)

    @property
    def weights(self) -> dict:
        return self.column(WEIGHT)

    @property
    def rows(self) -> dict:
        """The label's sign and the features of each id."""
        rows = self.table.drop_columns([ID, WEIGHT]).to_pylist()
        return {id: tuple(row.values()) for id, row in zip(self.table[ID].to_pylist(), rows, strict=True)}

    @property
    def terms(self) -> list[str]:
        return self.checked.encoding.terms

    @property
    def counts(self) -> dict[str, int]:
        return self.checked.audit.counts

    @property
    def notices(self) -> list[str]:
        return self.checked.audit.notices

    def values(self, name: str) -> list:
        """A column in the order of the ids."""
        return [value for _, value in sorted(self.column(name).items())]

    def says(self, *words: str) -> bool:
        """Whether one notice has all the words."""
        return any(all(word in notice for word in words) for notice in self.notices)


def with_directions(*rules: Any) -> EdgeRules:
    """Keeps the edges as they were read, beside their ends."""
    return replace(EdgeRules(*rules), directed=True)


def check(nodes: Any, edges: Any = None, *, like: Encoding | None = None, **options: Any) -> Result:
    """The id and the label are `id` and `label` unless named."""
    settings = TableOptions(**{"id": "id", "label": "label", **options})
    with (
        tempfile.TemporaryDirectory() as scratch,
        warnings.catch_warnings(record=True) as caught,
        mock.patch("sdcm_dask.networks.columns.EdgeRules", with_directions),
    ):
        warnings.simplefilter("always")
        checked = check_tables(
            nodes, edges, settings, scratch, Tasks(), like=like and Trained(like, Baseline())
        )
        table = pa.concat_tables(pq.ParquetFile(part.path).read() for part in checked.node_parts)
        links = [row for path in checked.tie_files for row in pq.ParquetFile(path).read().to_pylist()]
        keys = read_ends([part.ends for part in checked.edge_parts], 0, checked.n_nodes)[0]
        both_ways = [link[a] << 32 | link[b] for link in links for a, b in permutations(["src", "dst"])]
        assert sorted(keys) == sorted(both_ways)
        assert checked.index.lookup(table[ID]).tolist() == list(range(checked.n_nodes))
    assert [str(one.message) for one in caught if one.category is InputWarning] == checked.audit.notices
    assert not [str(one.message) for one in caught if one.category is RuntimeWarning]
    signs = pc.fill_null(pc.subtract(pc.multiply(table[LABEL], 2), 1), 0)
    table = table.set_column(table.schema.get_field_index(LABEL), LABEL, signs)
    ids = table[ID].to_pylist()
    pairs = [(ids[link.pop("src")], ids[link.pop("dst")], *link.values()) for link in links]
    return Result(checked, table, sorted(pairs))


def refused(nodes: Any, edges: Any = None, *, saying: Sequence[str], **options: Any) -> str:
    """Assert that the tables are refused with all these words, and return the message."""
    with pytest.raises(InputError) as error:
        check(nodes, edges, **options)
    message = str(error.value)
    assert not [word for word in saying if word not in message], message
    return message


def delimited(rows: Iterable[Sequence], delimiter: str = ",", **dialect: Any) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def write(path: Path, content: str | bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def nodes_with(rows: int | None = None, **columns: Any) -> pa.Table:
    """Nodes 0, 1, ... with alternating labels, and the given columns."""
    rows = rows or len(next(iter(columns.values())))
    return pa.table({"id": range(rows), "label": [i % 2 for i in range(rows)], **columns})


def links(*pairs: tuple) -> pa.Table:
    """An edge table of `(src, dst)` or `(src, dst, w)`."""
    return pa.table(dict(zip(("src", "dst", "w"), map(list, zip(*pairs, strict=True)), strict=False)))


def through_json(record):
    """The record as it comes back from a manifest."""
    return msgspec.convert(json.loads(json.dumps(msgspec.to_builtins(record), allow_nan=False)), type(record))
