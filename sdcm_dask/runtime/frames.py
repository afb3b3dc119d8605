"""Our Parquet parts as a lazy Dask DataFrame, whose temporary folder lasts while a cluster may read it.

`persist` gives a frame of futures, which no longer refers to the frame that it was made from. Its tasks run later,
and run again if a worker dies.
"""

import sys
import threading
import time
import uuid
import weakref
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd
import pyarrow as pa

from sdcm_dask.runtime.formats.parquet import parquet_schema, read_parquet
from sdcm_dask.runtime.scratch import Scratch
from sdcm_dask.runtime.storage.witness import Witness

_POLL_SECONDS = 0.25

_running: dict["Loan", weakref.WeakSet] = {}
_lock = threading.Lock()


class _PartReader:
    def __init__(
        self, rename: dict[str, str], nullable: bool, witness: Witness, owner: Scratch | None
    ) -> None:
        self.rename, self.nullable, self.witness = rename, nullable, witness
        self.loan = Loan(owner, self) if owner else None  # Keeps a temporary folder while the frame lives.
        self.key = uuid.uuid4().hex  # The files may be written again, so no two frames share results.

    def __call__(self, *paths: str) -> pd.DataFrame:
        with self.witness.watching():
            return self.convert(*map(read_parquet, paths))

    def __dask_tokenize__(self) -> str:
        return self.key

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """The copy owns nothing, so this process keeps the folder for it."""
        if self.loan:
            self.loan.begin()
        return vars(self) | {"loan": None}

    def convert(self, table: pa.Table, *beside: pa.Table) -> pd.DataFrame:
        for other in beside:
            for name in other.column_names[1:]:
                table = table.append_column(name, other[name])
        types = {pa.bool_(): pd.BooleanDtype()}.get if self.nullable else None
        return table.to_pandas(types_mapper=types).rename(columns=self.rename)


def parts_frame(
    paths: Sequence[str],
    witness: Witness,
    owner: Scratch | None,
    *,
    rename: dict[str, str] | None = None,
    nullable: bool = False,
    beside: Sequence[str] = (),
) -> Any:
    """A partition for each file, which is read only while `witness` holds.

    `nullable` gives boolean columns a type that can hold missing values. The files `beside` have further columns
    of the same rows, after the id.
    """
    import dask.dataframe as dd

    tables = [list(one) for one in (paths, beside) if one]
    reader = _PartReader(rename or {}, nullable, witness, owner)
    with witness.watching():
        meta = reader.convert(*(parquet_schema(one[0]).empty_table() for one in tables))
    return dd.from_map(reader, *tables, meta=meta, label="read-part", enforce_metadata=False)


class Loan:
    """A frame's hold on a temporary folder, which outlasts its `reader` once that has been sent somewhere."""

    def __init__(self, owner: Scratch, reader: object) -> None:
        self._owner, self._reader = owner, weakref.ref(reader)
        self._earlier_keys = frozenset(getattr(_client(), "futures", ()))

    def begin(self) -> None:
        """Keep the folder while the current client may need it or, if there is none, until the process ends."""
        if (client := _client()) is None:
            self._owner.keep_until_exit()
            return
        with _lock:
            if not _running:
                threading.Thread(target=_end_loans, name="sdcm-loans", daemon=True).start()
            _running.setdefault(self, weakref.WeakSet()).add(client)

    def is_needed_by(self, client: Any) -> bool:
        """Whether the reader lives, or any future that is younger than it and so may depend on it."""
        if client.status == "closed":
            return False
        if self._reader() is not None or not hasattr(client, "futures"):
            return True
        return not frozenset(client.futures) <= self._earlier_keys


def _client() -> Any:
    """Not `current_client`, which refuses in an event loop: Dask pickles its tasks in the client's own."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _end_loans() -> None:
    remaining = True
    while remaining:
        time.sleep(_POLL_SECONDS)
        with _lock:
            ended = {
                loan: _running.pop(loan)
                for loan in list(_running)
                if not any(map(loan.is_needed_by, _running[loan]))
            }
            remaining = bool(_running)
        ended.clear()  # Deletes the folders, outside the lock.
