"""What was known of each account's label at a moment, where an account may have several rows."""

from typing import NamedTuple

import numpy as np

_NEARLY_ALL = 0.95


class LabelRows(NamedTuple):
    """Rows with a label: the hash of the account's id, the label's sign, and when the account and the label came."""

    key: np.ndarray
    sign: np.ndarray
    created: np.ndarray
    arrived: np.ndarray


class Verdicts(NamedTuple):
    """By sorted key: the sign of each account's label at the moment, or 0, and whether a positive one came later."""

    key: np.ndarray
    sign: np.ndarray
    later_fraud: np.ndarray
    mature_age: float
    """The age in days from which an account's label trains a model."""

    def of(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.searchsorted(self.key, keys)
        found = places < np.searchsorted(self.key, keys, "right")
        places[~found] = len(self.key)
        return np.append(self.sign, 0)[places], np.append(self.later_fraud, False)[places]


def decide_labels(parts: list[LabelRows], moment: float, good_after: float | None) -> Verdicts:
    """The label that arrived last holds. One without a time is the oldest, and a positive one wins a tie."""
    rows = LabelRows(*map(np.concatenate, zip(*parts, strict=True)))
    known = ~(rows.arrived > moment)
    keys, account = np.unique(rows.key, return_inverse=True)
    order = np.lexsort((rows.sign, np.nan_to_num(rows.arrived, nan=-np.inf), account))
    order = order[known[order]]
    last = order[np.diff(account[order], append=-1) != 0]
    sign = np.zeros(len(keys), np.int8)
    sign[account[last]] = rows.sign[last]
    later_fraud = np.bincount(account, ~known & (rows.sign > 0), len(keys)) > 0
    decided = LabelRows(*(values[last] for values in rows))
    age = _usual_delay(decided, moment) if good_after is None else good_after
    return Verdicts(keys, sign, later_fraud & (sign <= 0), age)


def _usual_delay(labels: LabelRows, moment: float) -> float:
    """The time within which nearly all labels of each class came. It leaves at least half of each class mature."""
    delays, ages = [0.0], [np.inf]
    for sign in (-1, 1):
        dated = (labels.sign == sign) & (labels.created <= moment) & ~np.isnan(labels.arrived)
        if dated.any():
            delays.append(float(np.quantile((labels.arrived - labels.created)[dated], _NEARLY_ALL)))
            ages.append(moment - float(np.median(labels.created[dated])))
    return min(max(delays), min(ages))
