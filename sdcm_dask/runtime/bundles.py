"""Several calls of one function as one task, whose result is the list of theirs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True, eq=False)
class Part:
    """One call's result. `source` is its task's future or, inside a bundle, that future's number."""

    source: Any
    item: int


def _map_parts(value: Any, change: Callable[[Part], Any]) -> Any:
    if isinstance(value, Part):
        return change(value)
    if isinstance(value, list) and any(isinstance(item, Part) for item in value):
        return [_map_parts(item, change) for item in value]
    return value


class Bundle:
    """Dask sees only the futures that the calls need, so it neither searches nor hashes their arguments."""

    def __init__(self, key: str, function: Callable[..., Any], rows: Sequence[tuple], shared: dict) -> None:
        self.key, self.function, self.rows, self.shared = key, function, rows, shared

    def _replacing(self, change: Callable[[Part], Any]) -> "Bundle":
        rows = [tuple(_map_parts(value, change) for value in row) for row in self.rows]
        shared = {name: _map_parts(value, change) for name, value in self.shared.items()}
        return Bundle(self.key, self.function, rows, shared)

    def detached(self) -> tuple["Bundle", list[Any]]:
        """The arguments of `run_bundle`: this bundle without its futures, and those."""
        numbers: dict[Any, int] = {}
        bundle = self._replacing(lambda part: Part(numbers.setdefault(part.source, len(numbers)), part.item))
        return bundle, list(numbers)

    def __dask_tokenize__(self) -> str:
        return self.key


def run_bundle(bundle: Bundle, sources: list[list[Any]]) -> list[Any]:
    bundle = bundle._replacing(lambda part: sources[part.source][part.item])
    return [bundle.function(*row, **bundle.shared) for row in bundle.rows]
