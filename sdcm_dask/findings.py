"""What the check of the tables found: counts, notices, and the problems that stop it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from sdcm_dask.errors import InputError, InputWarning, warn


@dataclass
class Audit:
    """Named counts and warning texts from checking the input."""

    counts: dict[str, int] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(self.counts | other.counts, self.notices + other.notices)


class Findings:
    """Collects counts, warnings and errors during a check, so that all errors are reported at once."""

    def __init__(self) -> None:
        self.audit = Audit()
        self.problems: list[str] = []

    def count(self, name: str, number: int) -> None:
        self.audit.counts[name] = self.audit.counts.get(name, 0) + int(number)

    def notice(self, text: str) -> None:
        """Record a warning, which `warn` issues later."""
        if text not in self.audit.notices:
            self.audit.notices.append(text)

    def refuse(self, text: str) -> None:
        """Record an error, which `stop_if_refused` raises later."""
        if text not in self.problems:
            self.problems.append(text)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Catch an `InputError` from the block and record it, so that other checks can go on."""
        try:
            yield
        except InputError as error:
            self.refuse(str(error))

    def stop_if_refused(self) -> None:
        """Raise one `InputError` that lists every recorded error, if there is any."""
        if len(self.problems) == 1:
            raise InputError(self.problems[0])
        if self.problems:
            lines = "\n".join(f"  {i}. {text}" for i, text in enumerate(self.problems, 1))
            raise InputError(f"The input has {len(self.problems)} problems:\n{lines}")

    def warn(self) -> None:
        for text in self.audit.notices:
            warn(text, InputWarning)
