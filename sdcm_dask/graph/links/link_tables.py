"""The link tables that a user names, and how their values are read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sdcm_dask.errors import InputError
from sdcm_dask.findings import Findings
from sdcm_dask.rules import FLAG, LIST, SPAN, TEXT
from sdcm_dask.tables.settings import TABLE, read_settings
from sdcm_dask.wording import option

READING_KEYS = {"id": TEXT, "value": TEXT, "ignore": LIST, "keep": LIST, "separator": TEXT}
_KEYS = {"table": TABLE.as_required(), **READING_KEYS, "fold": FLAG, "time": TEXT, "max_age": SPAN}


@dataclass(frozen=True)
class LinkReading:
    """How a link table is read: its columns, the values that link nobody, and whether case and spaces are folded."""

    id: str | None = None
    value: str | None = None
    ignore: tuple[str, ...] = ()
    fold: bool = False
    keep: tuple[str, ...] = ()
    """Values that link although they look like placeholders."""
    separator: str | None = None
    """What parts several values in one cell."""
    header: str | None = None
    """That of the column of values, as it was found in training."""
    time: str | None = None
    max_age: str | float | None = None
    """The age at which a row stops counting, by the column of its `time`."""

    def ignoring(self, words: Iterable[Any]) -> "LinkReading":
        return replace(self, ignore=tuple(dict.fromkeys([*self.ignore, *map(str, words)])))

    def with_settings(self, settings: Mapping[str, Any]) -> "LinkReading":
        """With those of a user's settings that are given. Lists of values add up."""
        given = {
            key: settings[key]
            for key in ("id", "value", "fold", "separator", "time", "max_age")
            if settings.get(key) is not None
        }
        keep = tuple(dict.fromkeys([*self.keep, *map(str, settings.get("keep") or ())]))
        return replace(self, keep=keep, **given).ignoring(settings.get("ignore") or ())


class LinkTable(NamedTuple):
    table: Any
    reading: LinkReading


def link_tables(links: Any, earlier: Mapping[str, LinkReading]) -> dict[str, LinkTable]:
    """Check the user's `links`, sorted by name. Settings that are not given are the `earlier` ones."""
    if links is None:
        return {}
    if not isinstance(links, Mapping) or not all(isinstance(name, str) and name.strip() for name in links):
        raise InputError(
            f"{option('links')} names each kind of link with its table: {{'device': 'devices.csv'}}."
        )
    findings, found = Findings(), {}
    for name in sorted(links):
        section = links[name] if isinstance(links[name], Mapping) else {"table": links[name]}
        settings = read_settings(section, _KEYS, f"The link {name!r}", findings)
        found[name] = LinkTable(settings["table"], earlier.get(name, LinkReading()).with_settings(settings))
        if found[name].reading.max_age is not None and not found[name].reading.time:
            findings.refuse(f"The link {name!r} has 'max_age', which needs the column of times in 'time'.")
    findings.stop_if_refused()
    return found
