"""Time zones that text gives by name, such as CET or America/New_York."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_HOURS_AHEAD = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{
        "WEST": 1,
        "BST": 1,
        "CET": 1,
        "MEZ": 1,
        "WAT": 1,
        "CEST": 2,
        "MESZ": 2,
        "EET": 2,
        "SAST": 2,
        "CAT": 2,
    },
    **{"EEST": 3, "MSK": 3, "EAT": 3, "PKT": 5, "IST": 5.5, "ICT": 7, "WIB": 7, "HKT": 8, "SGT": 8, "PHT": 8},
    **{
        "AWST": 8,
        "JST": 9,
        "KST": 9,
        "ACST": 9.5,
        "AEST": 10,
        "ACDT": 10.5,
        "AEDT": 11,
        "NZST": 12,
        "NZDT": 13,
    },
    **{"NDT": -2.5, "BRT": -3, "ART": -3, "ADT": -3, "NST": -3.5, "AST": -4, "EDT": -4, "EST": -5, "CDT": -5},
    **{"CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10},
}
AMBIGUOUS_ZONES = {"CST": "US Central", "IST": "India", "AST": "Atlantic"}
"""Abbreviations that several widely used zones share, and how each is read."""


def seconds_ahead(names: pa.Array, local: np.ndarray) -> np.ndarray:
    """How far each named zone is ahead of UTC at its `local` seconds since 1970; NaN for an unknown name."""
    ahead, coded = np.zeros(len(local)), pc.dictionary_encode(names.fill_null(""))
    for code, name in enumerate(coded.dictionary.to_pylist()):
        if name:
            rows = coded.indices.to_numpy() == code
            hours = _HOURS_AHEAD.get(name.upper())
            ahead[rows] = _ahead_in_region(name, local[rows]) if hours is None else 3600 * hours
    return ahead


def _ahead_in_region(name: str, local: np.ndarray) -> np.ndarray | float:
    """A time that occurs twice when the clocks go back is the first of the two."""
    seconds = np.nan_to_num(local).astype(np.int64)
    try:
        found = pc.assume_timezone(
            pa.array(seconds, pa.timestamp("s")), name, ambiguous="earliest", nonexistent="latest"
        )
    except pa.ArrowInvalid:
        return np.nan
    return seconds - found.cast(pa.int64()).to_numpy()
