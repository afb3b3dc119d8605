"""Copy the cells of a text file or a sheet to Parquet, so that tasks read them like any other table."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from sdcm_dask.files.partitions import Fragment, batched, write_fragment
from sdcm_dask.wording import listed_text

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)


@dataclass
class StagedFile:
    """The Parquet copy of a text file or a sheet, with the warnings from reading it."""

    path: str
    fragments: list[Fragment] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    skipped_lines: int = 0

    def write(self, tables: Iterable[pa.Table], prefix: str) -> None:
        """Write tables of text to Parquet files whose paths start with `prefix`."""
        for number, table in enumerate(batched(self._without_totals(tables))):
            self.fragments.append(write_fragment(table, f"{prefix}-{number}.parquet"))

    def _without_totals(self, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
        last = None
        for table in filter(len, tables):
            if last is not None:
                yield last
            last = table
        if last is None:
            return
        row = [column[-1].as_py() for column in last.columns]
        filled = [cell for cell in row if cell]
        if (
            len(filled) < len(row)
            and _TOTAL.fullmatch(filled[0])
            and all(re.search(r"\d", cell) for cell in filled[1:])
        ):
            self.notices.append(
                f"{self.path} ends with a row of totals, which was skipped: {listed_text(filled)}."
            )
            last = last.slice(0, last.num_rows - 1)
        yield last
