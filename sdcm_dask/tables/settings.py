"""Check a table of settings against the keys that it may hold."""

import difflib
import os
from collections.abc import Mapping
from typing import Any

from sdcm_dask.files.in_memory import as_frame
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.rules import Rule


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and bool(os.fspath(value))


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_path, value))
    return is_path(value) or isinstance(value, Source) or as_frame(value) is not None


PATH = Rule(is_path, "a path")
TABLE = Rule(_is_table, "a path, a list of paths or a DataFrame")
SECTION = Rule(lambda value: isinstance(value, Mapping), "a section of settings")


def read_settings(
    given: Mapping[str, Any],
    keys: Mapping[str, Rule],
    where: str,
    findings: Findings,
    locations: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Check `given` against the rules in `keys`, and return a value or a default for every key.

    Errors are recorded in `findings`, and call the section `where`. `locations` maps keys of other sections
    to a phrase that says where they belong.
    """
    suggested = set()
    for name in given:
        if name in keys:
            continue
        close = difflib.get_close_matches(str(name).lower(), list(keys))
        close.sort(key=lambda key: key in given)  # With `table` set, "lable" means `label`.
        if locations and name in locations:
            advice = f"It belongs {locations[name]}."
        elif close:
            advice = f"Did you mean {close[0]!r}?"
            suggested.add(close[0])
        else:
            advice = f"Its keys are {', '.join(keys)}."
        findings.refuse(f"{where} has the unknown key {name!r}. {advice}")
    settings = {name: key.default for name, key in keys.items()}
    for name, key in keys.items():
        value = given.get(name)
        if value is None:
            if key.required and name not in suggested:
                findings.refuse(f"{where} lacks the key {name!r}. Set it to {key.wanted}.")
        elif key.accepts(value):
            settings[name] = value
        else:
            findings.refuse(f"{where} has {name} = {value!r:.60}, which must be {key.wanted}.")
    return settings
