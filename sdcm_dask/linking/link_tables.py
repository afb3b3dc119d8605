"""The link tables that a user names, and how their values are read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.rules import FLAG, LIST, TEXT
from sdcm_dask.tables.audit import Findings
from sdcm_dask.tables.options import MissingWords, option
from sdcm_dask.tables.parse import cells
from sdcm_dask.tables.parse.ids import id_keys
from sdcm_dask.tables.settings import TABLE, read_settings

_KEYS = {"table": TABLE.as_required(), "id": TEXT, "value": TEXT, "ignore": LIST, "fold": FLAG}


@dataclass(frozen=True)
class LinkReading:
    """How a link table is read: its columns, the values that link nobody, and whether case and spaces are folded."""

    id: str | None = None
    value: str | None = None
    ignore: tuple[str, ...] = ()
    fold: bool = False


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
        table, given = (
            settings.pop("table"),
            {key: value for key, value in settings.items() if value is not None},
        )
        reading = earlier.get(name, LinkReading())
        given["ignore"] = tuple(dict.fromkeys([*reading.ignore, *map(str, given.get("ignore", ()))]))
        found[name] = LinkTable(table, replace(reading, **given))
    findings.stop_if_refused()
    return found


def cleaned_values(text: pa.Array, reading: LinkReading) -> tuple[pa.Array, pa.Array]:
    """The values with null for those that link nobody, and their forms without case and spaces."""
    value = cells.to_nfc(cells.present_text(text, MissingWords(reading.ignore)))
    folded = folded_text(value)
    if reading.fold and reading.ignore:
        value = cells.blank_out(value, pc.is_in(folded, folded_text(pa.array(reading.ignore))))
    return value, folded


def value_keys(kind: str, values: pa.Array, fold: bool) -> np.ndarray:
    """A 64-bit hash of each cleaned value together with its kind."""
    return id_keys(pc.binary_join_element_wise(kind, folded_text(values) if fold else values, "\x1f")).high


def folded_text(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(text), r"[\s\p{Z}]+", "")
