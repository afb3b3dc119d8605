"""Where the public data sets are, and how each is read."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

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
