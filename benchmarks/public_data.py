"""Where the public data sets are, and how each is read."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import sdcm_dask as sdcm

OPTIONS: dict[str, dict[str, Any]] = {
    "tolokers": {"id": "id", "label": "banned"},
    "us_counties": {
        "id": "fips",
        "label": "winner_2016",
        "positive": "dem",
        "features": ["median_income", "bachelor_rate", "unemployment_rate", "population"],
    },
    "twitch_de": {"id": "new_id", "label": "mature", "features": ["days", "views", "partner"]},
    "yelpchi": {"id": "id", "label": "label"},
    "sichuan_telecom": {"id": "id", "label": "label"},
    "reddit": {"id": "id", "label": "label"},
    "glasgow_1995": {"id": "pupil", "label": "smokes"},
    "glasgow_1997": {"id": "pupil", "label": "smokes"},
}


class EventSet(NamedTuple):
    """A model is fitted as of the `cut`, and judged on the labelled events from there to the `end`."""

    link_columns: list[Any]
    features: list[str]
    label_delay: str | int
    cut: Any
    end: Any
    label_time: str | None = None

    @property
    def options(self) -> dict[str, Any]:
        named = {
            name: getattr(self, name) for name in ("link_columns", "features", "label_delay", "label_time")
        }
        return {"id": "id", "label": "label", "time": "time"} | named


_at = pd.Timestamp
EVENT_SETS = {
    "wiki_vandals": EventSet(
        ["user", "page"],
        ["namespace", "own_page"],
        "3d",
        _at("2014-03-11 03:33:53"),
        _at("2014-07-28 23:57:39"),
        "label_time",
    ),
    "handbook": EventSet(
        ["customer", "terminal"], ["amount"], "7d", _at("2018-08-07 05:11:40"), _at("2018-09-23 23:59:09")
    ),
    "bitcoin_otc": EventSet(
        [("src", "dst")], [], "1s", _at("2013-07-19 11:24:21"), _at("2016-01-24 23:53:53")
    ),
    "sffsd": EventSet(["source", "target", "location", "type"], ["amount"], 2000, 54_425, 75_875),
}


def find(name: str) -> Path | None:
    """The data set's folder. If it is absent, say so and give None."""
    folder = Path(os.environ.get("SDCM_DATA", "../shared/data")) / name
    if folder.is_dir():
        return folder
    print(f"Skipped: {folder} is absent. Set SDCM_DATA to the folder of the public data.", file=sys.stderr)
    return None


def prepare(folder: Path, **options: Any) -> sdcm.Graph:
    """Without the warnings about these tables' known flaws, such as collinear columns."""
    with warnings.catch_warnings(action="ignore", category=sdcm.InputWarning):
        tables = next(folder.glob("nodes.*")), next(folder.glob("edges.*"), None)
        return sdcm.prepare(*tables, **OPTIONS[folder.name] | {"links": links(folder)} | options)


def links(folder: Path) -> dict[str, Any]:
    return {name: folder / f"{name}.parquet" for name in ("user", "product") if folder.name == "yelpchi"}
