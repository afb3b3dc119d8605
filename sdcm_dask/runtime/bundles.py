"""Run several calls of one function as one Dask task, which returns the list of their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.utils import funcname

from sdcm_dask.runtime.host import enclosing_worker
from sdcm_dask.runtime.spilling import TaskArrays

Key = str | tuple[str, int]


@dataclass(frozen=True, slots=True, eq=False)
class Part:
    """A reference to the result of one call: element `item` of the list that a task returns.

    `source` is that task's future or, in a detached bundle, the future's position in the list of futures.
    """

    source: Any
    item: int


def _map_parts(value: Any, change: Callable[[Part], Any]) -> Any:
    """Apply `change` to a value that is a `Part`, or to each `Part` in a list. Return other values as is."""
    if isinstance(value, Part):
        return change(value)
    if isinstance(value, list) and any(isinstance(item, Part) for item in value):
        return [_map_parts(item, change) for item in value]
    return value


class Bundle:
    """The calls of one task: `function(*row, **shared)` for each of `rows`.

    Dask sees only the futures that the calls need, so it neither searches nor hashes their arguments.
    """

    def __init__(self, key: Key, function: Callable[..., Any], rows: Sequence[tuple], shared: dict) -> None:
        self.key, self.function, self.rows, self.shared = key, function, rows, shared

    def _replacing(self, change: Callable[[Part], Any]) -> "Bundle":
        rows = [tuple(_map_parts(value, change) for value in row) for row in self.rows]
        shared = {name: _map_parts(value, change) for name, value in self.shared.items()}
        return Bundle(self.key, self.function, rows, shared)

    def detached(self) -> tuple["Bundle", list[Any]]:
        """Return the arguments of `run_bundle`: a copy with its futures replaced by numbers, and the futures."""
        numbers: dict[Any, int] = {}
        bundle = self._replacing(lambda part: Part(numbers.setdefault(part.source, len(numbers)), part.item))
        return bundle, list(numbers)

    def __dask_tokenize__(self) -> Key:
        return self.key


def run_bundle(bundle: Bundle, sources: list[list[Any]]) -> list[Any]:
    """Fill in the results that a detached bundle refers to from `sources`, and make its calls."""
    return [_call(bundle, row, sources) for row in bundle.rows]


def _call(bundle: Bundle, row: tuple, sources: list[list[Any]]) -> Any:
    arrays, worker = TaskArrays(), enclosing_worker()
    call = Bundle(bundle.key, bundle.function, [row], bundle.shared)._replacing(
        lambda part: arrays.opened(sources[part.source][part.item])
    )
    if not worker or not worker.memory_manager.memory_limit:
        return call.function(*call.rows[0], **call.shared)
    with arrays.room_made(worker, funcname(call.function)):
        return arrays.kept(call.function(*call.rows[0], **call.shared))
