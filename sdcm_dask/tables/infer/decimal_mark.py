"""Decide whether a column's decimal mark is a point or a comma, using the whole table if needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sdcm_dask.errors import InputError
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.profiles import Profile, profile_columns
from sdcm_dask.wording import counted, listed, option


@dataclass
class ProfiledTable:
    """A table with the profiles of its columns, from which the rules for parsing them are chosen.

    `ids` names the id columns, which are no evidence about the decimal mark.
    """

    source: Source
    partitions: Sequence[Partition]
    profiles: dict[str, Profile]
    ids: Sequence[str]
    options: TableOptions
    tasks: Tasks
    findings: Findings
    respelled: bool = False
    """Whether some feature now shows another decimal mark than in training, so that training's marks do not hold."""
    computed: frozenset[str] = frozenset()
    """The columns that a formula computes with."""

    @cached_property
    def declared_categories(self) -> set[str]:
        """The columns whose type says that they are categories. A formula that computes with one needs its numbers."""
        return set(self.source.categories) - self.computed

    def where(self, name: str) -> str:
        """Name the table and a column, as the start of a message."""
        return f"{self.source.title}, column {name!r},"

    def decimal(self, name: str, earlier: str | None = None) -> str | None:
        """Return a column's decimal mark, or None if no cell has one. `earlier` is its mark in training.

        Raises `InputError` if it is mixed, ambiguous or not the given one.
        """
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
            return shown[0] if shown else None
        if earlier and not self.respelled:
            return earlier
        if len(self._facts) == 1:
            return self._facts[0]
        return self._by_delimiter(name)

    def weight_decimal(self, name: str, rows: int, earlier: str | None = None) -> str | None:
        """Check that every row holds a finite weight of at least 0, and return the decimal mark."""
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
        return self.decimal(name, earlier)

    @cached_property
    def _facts(self) -> list[str]:
        """The decimal marks found in any numeric column, including columns that the model does not use."""
        profiles = [profile for name, profile in self.profiles.items() if name not in self.ids]
        if rest := [name for name in self.source.visible_columns if name not in (*self.profiles, *self.ids)]:
            profiles += profile_columns(
                self.tasks, self.partitions, rest, self.options.missing_words
            ).values()
        numeric = [profile for profile in profiles if 2 * profile.numbers > profile.counts["present"]]
        return [mark for mark in ".," if any(profile.counts[mark] for profile in numeric)]

    def _by_delimiter(self, name: str) -> str:
        """Decide on numbers such as 1,234 from the file's delimiter, when other columns do not settle it."""
        example = self.profiles[name].examples["either"][0]
        delimiter = self.source.delimiter
        if not self._facts:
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
