"""Read Parquet files in batches of bounded size.

A *fragment* is a run of row groups in one file. A *partition* is the fragments that one task reads.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.runtime import files
from sdcm_dask.runtime.formats.parquet import write_parquet
from sdcm_dask.wording import current_audience

BATCH_ROWS = 1_000_000
BATCH_BYTES = 32 << 20
_STEP_CELLS = 200_000
_OPEN_COLUMNS = 40
_STEP_BYTES = 8 << 20
_PARTITION_CELLS = 4_000_000


@dataclass(frozen=True)
class Fragment:
    """Consecutive row groups of one Parquet file."""

    path: str
    rows: int
    stored: dict[str, str]
    """The name in the file of each column of the table."""
    row_groups: tuple[int, ...] | None = None
    constants: dict[str, str | None] = field(default_factory=dict)
    """Columns with one value for the whole file, from `name=value` folders in its path."""
    ranges: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The first value and the step of a pandas range index, which is not stored."""

    def renamed(self, names: dict[str, str]) -> "Fragment":
        return replace(
            self,
            stored={names[name]: value for name, value in self.stored.items()},
            constants={names[name]: value for name, value in self.constants.items()},
            ranges={names[name]: value for name, value in self.ranges.items()},
        )

    def with_column_as(self, column: str, name: str) -> "Fragment":
        """With one column under another name."""
        own = (*self.stored, *self.constants, *self.ranges)
        return self.renamed({one: name if one == column else one for one in own})

    def steps(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Yield the given columns in small tables, which `batched` then joins."""
        wanted = [self.stored[name] for name in columns if name in self.stored]
        done = 0
        with open_parquet(self.path) as file:
            size = max(_STEP_CELLS // max(len(wanted), 1), 2000)
            size = min(size, max(int(_STEP_BYTES / _row_bytes(file.metadata, self.row_groups, wanted)), 1))
            read = partial(file.iter_batches, size, self.row_groups, use_threads=False)
            wide = len(wanted) > _OPEN_COLUMNS and self.rows > partition_rows(len(wanted))
            for batch in _by_column_groups(read, wanted) if wide else read(wanted):
                yield pa.table([self._column(batch, name, done) for name in columns], names=list(columns))
                done += batch.num_rows

    def _column(self, batch: pa.RecordBatch, name: str, done: int) -> pa.Array:
        if name in self.stored:
            return cells.flat(batch.column(self.stored[name]))
        if name in self.ranges:
            first, step = self.ranges[name]
            return pa.array(
                range(first + done * step, first + (done + batch.num_rows) * step, step), pa.int64()
            )
        if name in self.constants:
            return pa.repeat(pa.scalar(self.constants[name], pa.string()), batch.num_rows)
        return pa.nulls(batch.num_rows)


@dataclass(frozen=True)
class Partition:
    """The fragments of a table that one task reads."""

    fragments: tuple[Fragment, ...]

    @property
    def rows(self) -> int:
        return sum(fragment.rows for fragment in self.fragments)

    def read(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Yield the columns in tables of at most about `BATCH_ROWS` rows and `BATCH_BYTES` bytes.

        Types are the files' own (text for a CSV file), and may differ from one table to the next.
        """
        columns = list(dict.fromkeys(columns))
        return batched(step for fragment in self.fragments for step in fragment.steps(columns))


def _by_column_groups(
    read: Callable[[Sequence[str]], Iterator[pa.RecordBatch]], columns: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """Read a large, wide row group a few columns at a time, and join them through temporary files.

    This bounds memory, because a Parquet reader holds megabytes for each open column.
    """
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        streams = []
        for first in range(0, len(columns), _OPEN_COLUMNS):
            batches = read(columns[first : first + _OPEN_COLUMNS])
            batch = next(batches)
            with pa.ipc.new_stream(f"{folder}/{first}", batch.schema) as writer:
                for part in chain([batch], batches):
                    writer.write_batch(part)
            streams.append(pa.ipc.open_stream(stack.enter_context(pa.OSFile(f"{folder}/{first}"))))
        for parts in zip(*streams, strict=True):
            names = [name for part in parts for name in part.schema.names]
            yield pa.record_batch([column for part in parts for column in part.columns], names)


def _row_bytes(metadata: pq.FileMetaData, groups: Sequence[int] | None, columns: Sequence[str]) -> float:
    """Estimate the bytes in a row from the first row group, so that long text is read in short steps."""
    group = metadata.row_group(groups[0] if groups else 0)
    wanted = set(columns)
    chunks = map(group.column, range(group.num_columns))
    size = sum(
        one.total_uncompressed_size for one in chunks if one.path_in_schema.partition(".")[0] in wanted
    )
    return max(size / max(group.num_rows, 1), 1)


def batched(steps: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join small tables of one schema up to the size of a batch."""
    held: list[pa.Table] = []
    rows = size = 0

    def release() -> pa.Table:
        table = pa.concat_tables(held).combine_chunks()
        held.clear()
        return table

    for step in steps:
        if not step.num_rows:
            continue
        if held and (
            rows + step.num_rows > BATCH_ROWS or size >= BATCH_BYTES or step.schema != held[0].schema
        ):
            yield release()
            rows = size = 0
        held.append(step)
        rows, size = rows + step.num_rows, size + step.nbytes
    if held:
        yield release()


def partition_rows(columns: int) -> int:
    """Return how many rows one task should read from a table with this many columns."""
    return min(BATCH_ROWS, _PARTITION_CELLS // max(columns, 1))


def group_fragments(fragments: Iterable[Fragment], columns: int) -> list[Partition]:
    """Pack consecutive fragments into partitions of about `partition_rows(columns)` rows."""
    groups: list[list[Fragment]] = []
    rows = 0
    for fragment in fragments:
        if not groups or rows + fragment.rows > partition_rows(columns):
            groups.append([])
            rows = 0
        groups[-1].append(fragment)
        rows += fragment.rows
    return [Partition(tuple(group)) for group in groups]


def without_dictionaries(table: pa.Table) -> pa.Table:
    """The table with each category as its plain values. Parquet cannot hold those that Polars gives."""
    columns = [
        pa.chunked_array([cells.flat(chunk) for chunk in column.chunks])
        if pa.types.is_dictionary(column.type) and column.num_chunks
        else column
        for column in table.columns
    ]
    return pa.table(columns, names=table.column_names)


def write_fragment(table: pa.Table, path: str) -> Fragment:
    """Write a table to a scratch Parquet file, and return the fragment that reads it back."""
    write_parquet(table, path, use_dictionary=False, write_statistics=False, compression="lz4")
    return Fragment(path, table.num_rows, {name: name for name in table.column_names})


@contextmanager
def open_parquet(path: str) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file so that it is read a page at a time, however large its row groups are."""
    with explain_open_errors(path), pa.OSFile(path) if files.is_local(path) else files.reading(path) as file:
        try:
            yield pq.ParquetFile(
                file,
                buffer_size=1 << 16,
                pre_buffer=False,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit="us",  # Nanoseconds wrap around outside the years 1677 to 2262.
            )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError, UnicodeDecodeError) as error:
            raise corrupt_file(path, error) from None


@contextmanager
def explain_open_errors(path: str) -> Iterator[None]:
    """Turn a missing file or a denied permission inside a task into an `InputError` that explains it."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"A worker cannot see {path}. Put the input and the output where every worker can reach them "
            "under the same path, such as a shared disk or an object store."
        ) from None
    except PermissionError:
        raise InputError(f"There is no permission to read {path}.") from None


def corrupt_file(path: str, cause: object) -> InputError:
    """Build the error for a file that is truncated or corrupt."""
    reason = " ".join(str(cause).split()).rstrip(".")[:200]
    if isinstance(cause, Exception) and current_audience().masked_kinds:  # A library may quote what it read.
        reason = type(cause).__name__
    return InputError(f"{path} is truncated or corrupt ({reason}). Export or copy it again.")
