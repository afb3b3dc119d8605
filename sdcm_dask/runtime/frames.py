"""Our Parquet parts as a lazy Dask DataFrame."""

import uuid
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd
import pyarrow as pa

from sdcm_dask.runtime.formats.parquet import parquet_schema, read_parquet
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.storage.loans import Loan
from sdcm_dask.runtime.storage.witness import Witness


class _PartReader:
    def __init__(
        self, rename: dict[str, str], nullable: bool, witness: Witness, owner: Scratch | None
    ) -> None:
        self.rename, self.nullable, self.witness = rename, nullable, witness
        self.loan = Loan(owner, self) if owner else None  # Keeps a temporary folder while the frame lives.
        self.key = uuid.uuid4().hex  # The files may be written again, so no two frames share results.

    def __call__(self, path: str) -> pd.DataFrame:
        with self.witness.watching():
            return self.convert(read_parquet(path))

    def __dask_tokenize__(self) -> str:
        return self.key

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """The copy owns nothing, so this process keeps the folder for it."""
        if self.loan:
            self.loan.begin()
        return vars(self) | {"loan": None}

    def convert(self, table: pa.Table) -> pd.DataFrame:
        types = {pa.bool_(): pd.BooleanDtype()}.get if self.nullable else None
        return table.to_pandas(types_mapper=types).rename(columns=self.rename)


def parts_frame(
    paths: Sequence[str],
    witness: Witness,
    owner: Scratch | None,
    *,
    rename: dict[str, str] | None = None,
    nullable: bool = False,
) -> Any:
    """A partition for each file, which is read only while `witness` holds.

    `nullable` gives boolean columns a type that can hold missing values.
    """
    import dask.dataframe as dd

    reader = _PartReader(rename or {}, nullable, witness, owner)
    with witness.watching():
        meta = reader.convert(parquet_schema(paths[0]).empty_table())
    return dd.from_map(reader, list(paths), meta=meta, label="read-part", enforce_metadata=False)
