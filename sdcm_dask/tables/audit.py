"""What the check of the tables found: counts, notices, and the problems that stop it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sdcm_dask.errors import InputError, InputWarning, warn
from sdcm_dask.runtime.tasks import Tasks


@dataclass
class Audit:
    counts: dict[str, int] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)


class Findings:
    """Collects an audit, and problems, so that all of them are reported at once."""

    def __init__(self) -> None:
        self.audit = Audit()
        self.problems: list[str] = []

    def count(self, name: str, number: int) -> None:
        self.audit.counts[name] = self.audit.counts.get(name, 0) + int(number)

    def notice(self, text: str) -> None:
        if text not in self.audit.notices:
            self.audit.notices.append(text)

    def refuse(self, text: str) -> None:
        if text not in self.problems:
            self.problems.append(text)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Leave the block at an `InputError`, and keep it for the report."""
        try:
            yield
        except InputError as error:
            self.refuse(str(error))

    def stop_if_refused(self) -> None:
        if len(self.problems) == 1:
            raise InputError(self.problems[0])
        if self.problems:
            lines = "\n".join(f"  {i}. {text}" for i, text in enumerate(self.problems, 1))
            raise InputError(f"The input has {len(self.problems)} problems:\n{lines}")

    def warn(self) -> None:
        for text in self.audit.notices:
            warn(text, InputWarning)


def run_reading(
    tasks: Tasks, name: str, function: Callable[..., Any], /, *columns: Iterable[Any], **shared: Any
) -> list[Any]:
    """`Tasks.run` for tasks that read user input: an `InputError` is raised here, not logged by a worker."""
    results = tasks.run(name, partial(_caught, function), *columns, **shared)
    errors = list(dict.fromkeys(str(result) for result in results if isinstance(result, InputError)))
    if errors:
        more = [f"{len(errors) - 3} more files could not be read."] if len(errors) > 3 else []
        raise InputError("\n".join(errors[:3] + more))
    return results


def _caught(function: Callable[..., Any], /, *args: Any, **shared: Any) -> Any:
    try:
        return function(*args, **shared)
    except InputError as error:
        return InputError(str(error))
