"""The types that public signatures name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import dask.dataframe as dd
import pandas as pd

from sdcm_dask.runtime.files import PathLike


class ArrowStream(Protocol):
    """A table that exports Arrow data, such as a `pyarrow.Table` or a Polars frame."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


class Network(Protocol):
    """A networkx or igraph graph."""

    def is_directed(self) -> bool: ...


Table: TypeAlias = PathLike | Sequence[PathLike] | pd.DataFrame | dd.DataFrame | ArrowStream
LinkTables = Mapping[str, Table | Mapping[str, object]]
Id = int | str
Ids = Id | Iterable[Id]
