"""Whether a table's decimal mark is a point or a comma, decided from the whole file."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sdcm_dask.errors import InputError
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.columns import counted, listed
from sdcm_dask.tables.infer.profiles import Profile, profile_columns
from sdcm_dask.tables.options import TableOptions, option
from sdcm_dask.tables.read.partitions import Partition
from sdcm_dask.tables.read.sources import Source


@dataclass
class ProfiledTable:
    """Reads numeric columns of one table. `ids` are its id columns, which say nothing about numbers."""

    source: Source
    partitions: Sequence[Partition]
    profiles: dict[str, Profile]
    ids: Sequence[str]
    options: TableOptions
    tasks: Tasks
    findings: Findings

    def where(self, name: str) -> str:
        return f"{self.source.title}, column {name!r},"

    def decimal(self, name: str) -> str:
        """The mark with which to read a column."""
        profile = self.profiles[name]
        shown = [mark for mark in ".," if profile.counts[mark]]
        if given := self.options.decimal:
            if wrong := [mark for mark in shown if mark != given]:
                raise InputError(
                    f"{self.where(name)} has {listed(profile.examples[wrong[0]], 3)}, which is no number "
                    f"with the decimal mark {given!r}. Change {option('decimal')} or mend those cells."
                )
            return given
        if len(shown) == 2:
            raise InputError(
                f"{self.where(name)} mixes decimal points ({listed(profile.examples['.'], 2)}) and decimal "
                f"commas ({listed(profile.examples[','], 2)}). Write its numbers one way."
            )
        if shown or not profile.counts["either"]:
            return shown[0] if shown else "."
        if len(self._marks) == 1:
            return self._marks[0]
        return self._by_delimiter(name)

    def weight_decimal(self, name: str, rows: int) -> str:
        """`decimal`, for a column in which every row must have a finite number that is not negative."""
        profile = self.profiles[name]
        counts = profile.counts
        words = counts["present"] - profile.numbers - counts["boolean"]
        examples = [
            value for kind in ("word", "none", "truth", "text_date") for value in profile.examples[kind]
        ]
        faults = [
            counted(number, f"{what} weight") + example
            for number, what, example in (
                (counts["negative"], "negative", f" (down to {profile.least:g})"),
                (counts["infinite"], "infinite", ""),
                (rows - counts["present"], "missing", ""),
                (words, "non-numeric", f" ({listed(examples, 3)})" if examples else ""),
            )
            if number
        ]
        if faults:
            raise InputError(
                f"{self.where(name)} has {' and '.join(faults)}. A weight is a finite number, 0 or more: "
                "mend or remove those rows."
            )
        return self.decimal(name)

    @cached_property
    def _marks(self) -> list[str]:
        """The decimal marks that any column of numbers shows, whether it is used or not."""
        profiles = [profile for name, profile in self.profiles.items() if name not in self.ids]
        if rest := [name for name in self.source.visible_columns if name not in (*self.profiles, *self.ids)]:
            profiles += profile_columns(self.tasks, self.partitions, rest, self.options.na_values).values()
        numeric = [profile for profile in profiles if 2 * profile.numbers > profile.counts["present"]]
        return [mark for mark in ".," if any(profile.counts[mark] for profile in numeric)]

    def _by_delimiter(self, name: str) -> str:
        example = self.profiles[name].examples["either"][0]
        delimiter = self.source.delimiter
        if not self._marks:
            if "." in example and delimiter in (",", " ", None):
                return "."
            if delimiter == "," or ("." in example and delimiter != ";"):
                self.findings.notice(
                    f"{self.where(name)} has {example!r}, which was read as {example.replace(',', '')}. If "
                    f"the decimal mark is a comma, pass {option('decimal')} ','."
                )
                return "."
        raise InputError(
            f"{self.where(name)} has numbers such as {example!r}, and the file is ambiguous about whether "
            f"that mark groups thousands or starts decimals. Pass {option('decimal')} '.' or ','."
        )
