"""Our Parquet parts as a lazy Dask DataFrame."""

import uuid
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from sdcm_dask.runtime import files


class _PartReader:
    def __init__(self, rename: dict[str, str], nullable: bool, owner: object) -> None:
        self.rename, self.nullable = rename, nullable
        self.owner = owner  # Keeps a temporary folder for as long as the frame lives.
        self.key = uuid.uuid4().hex  # The files may be written again, so no two frames share results.

    def __call__(self, path: str) -> pd.DataFrame:
        return self.convert(files.read_parquet(path))

    def convert(self, table: pa.Table) -> pd.DataFrame:
        types = {pa.bool_(): pd.BooleanDtype()}.get if self.nullable else None
        return table.to_pandas(types_mapper=types).rename(columns=self.rename)


def parts_frame(
    paths: Sequence[str], owner: object, *, rename: dict[str, str] | None = None, nullable: bool = False
) -> Any:
    """A partition for each file. `nullable` gives boolean columns a type that can hold missing values."""
    import dask.dataframe as dd

    reader = _PartReader(rename or {}, nullable, owner)
    meta = reader.convert(files.parquet_schema(paths[0]).empty_table())
    return dd.from_map(reader, list(paths), meta=meta, label="read-part", enforce_metadata=False)
