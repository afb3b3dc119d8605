"""Read a `chosen` column that holds neither 0 and 1 nor counts, by how its values fall within the situations."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from sdcm_dask.errors import InputError
from sdcm_dask.files.parse import cells
from sdcm_dask.files.parse.truths import NO, YES
from sdcm_dask.outcomes.choice.coding import ALTERNATIVE, AVAILABLE, COUNT, MAX_ALTERNATIVES
from sdcm_dask.outcomes.choice.columns import ChosenValues, RowRules, check_amounts
from sdcm_dask.outcomes.choice.situations import in_situations, scatter_choosers
from sdcm_dask.runtime import files
from sdcm_dask.runtime.shuffle import Bucket
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.labels import LabelRule, label_key
from sdcm_dask.tables.infer.profiles import profile_columns
from sdcm_dask.wording import listed

_MARK_ONE = "Write 1 for the alternative that was chosen, and 0 for the others."
_PLACES = MAX_ALTERNATIVES + 1  # The last is that of a row without an alternative.


def with_chosen_rule(rules: RowRules, table: ProfiledTable, folder: str) -> RowRules:
    """The rules, with one for `chosen` if it names the alternative, or marks it with a word or a code of its own."""
    column, findings = rules.amounts[COUNT][0], table.findings
    values = _distinct_values(rules, table, column)
    if values and (counts := _meaning(rules, table, column, values, folder)) is not None:
        amounts = {name: one for name, one in rules.amounts.items() if name != COUNT}
        return replace(rules, amounts=amounts, chosen=ChosenValues(_numbering(rules, column, values), counts))
    profile = table.profiles[column]
    check_amounts(profile, table.where(column), True, findings)
    findings.stop_if_refused()
    if profile.least >= 1 and profile.most > 1:
        findings.notice(
            f"{table.where(column)} is never 0, and was read as counts of choices, from {profile.least:g} to "
            f"{profile.most:g}. If these are ratings, ranks or codes, that is wrong. {_MARK_ONE}"
        )
    return rules


def _distinct_values(rules: RowRules, table: ProfiledTable, column: str) -> list[Any]:
    """The column's values, or none if they are plainly yes and no, or too many to be anything but counts."""
    profile, alternatives = table.profiles[column], rules.alternatives.values if rules.alternatives else ()
    named_so = bool(alternatives) and set(map(label_key, alternatives)) <= YES | NO
    only_yes_or_no = (
        profile.least >= 0 and profile.most <= 1 and profile.counts["word"] <= profile.counts["yes_no"]
    )
    if profile.counts["other"] or (only_yes_or_no and not named_so):
        return []
    missing = table.options.missing_words
    found = profile_columns(table.tasks, table.partitions, [], missing, label=column)[column].values
    blank = set(map(label_key, missing.added))
    key = rules.alternatives.rule.key if rules.alternatives else label_key
    values = {
        key(one): one for one in found if not cells.means_missing(str(one)) and label_key(one) not in blank
    }
    return list(values.values()) if len(values) <= _PLACES else []


def _numbering(rules: RowRules, column: str, values: list[Any]) -> LabelRule:
    key = rules.alternatives.rule.key if rules.alternatives else label_key
    return LabelRule(column, None, None, {key(value): code for code, value in enumerate(values, 1)}, key)


def _meaning(
    rules: RowRules, table: ProfiledTable, column: str, values: list[Any], folder: str
) -> np.ndarray | None:
    """The count for each value and alternative, or None if the values are the counts themselves."""
    where = table.where(column)
    keys = list(map(label_key, values))
    shown = listed(values, 6)
    named = rules.alternatives.rule if rules.alternatives else None
    places = np.array([-1, *(named.signs.get(named.key(value), 0) - 1 if named else -1 for value in values)])
    seen = _patterns(rules, table, _numbering(rules, column, values), places, folder)
    if not (situations := seen["situations"]):
        return None

    def counts(chosen: np.ndarray) -> np.ndarray:
        return np.vstack([np.full(_PLACES, np.nan), np.broadcast_to(chosen, (len(values), _PLACES))])

    unnamed = [key for key, place in zip(keys, places[1:], strict=True) if place < 0]
    repeated = seen["same"] == situations
    if (repeated and not unnamed) or (unnamed == ["0"] and len(values) > 2 and not seen["elsewhere"]):
        table.findings.notice(f"{where} holds {shown}, which were read as the alternative that was chosen.")
        return counts(places[1:, None] == np.arange(_PLACES))
    if set(keys) <= YES | NO or ("0" in keys and len(keys) == 2 and _is_positive(max(keys, key="0".__ne__))):
        return None
    if repeated:
        raise InputError(
            f"{where} has the same value ({shown}) in every row of a situation, and it is not always one of the "
            f"alternatives. {_MARK_ONE}"
        )
    if len(values) == 2:
        marks = [code for code in (0, 1) if seen[code + 1] == situations]
        marks = [keys.index("1")] if set(keys) == {"-1", "1"} else marks
        if len(marks) == 1:
            table.findings.notice(f"{where} holds {shown}, of which {values[marks[0]]!r} was read as chosen.")
            return counts(np.arange(2)[:, None] == marks[0])
    steps = [{str(rank) for rank in range(first, first + len(keys))} for first in (0, 1)]
    if seen["distinct"] == situations and set(keys) in steps:
        raise InputError(
            f"{where} holds {shown}, each once in a situation, as ranks or codes do and counts do not. {_MARK_ONE}"
        )
    return None


def _is_positive(key: str) -> bool:
    return key.replace(".", "", 1).isdigit()


def _patterns(
    rules: RowRules, table: ProfiledTable, rule: LabelRule, places: np.ndarray, folder: str
) -> Counter:
    codes = np.append(np.nan, np.arange(1, len(places)))[:, None].repeat(_PLACES, axis=1)
    amounts = {name: one for name, one in rules.amounts.items() if name != COUNT}
    coded = replace(rules, amounts=amounts, chosen=ChosenValues(rule, codes))
    buckets = scatter_choosers(table.tasks, table.partitions, coded, f"{folder}/chosen")
    found = table.tasks.run("check-chosen", _count_patterns, buckets, places=places)
    files.remove(f"{folder}/chosen")
    return sum(found, Counter())


def _count_patterns(bucket: Bucket, places: np.ndarray) -> Counter:
    """Count the `situations` with several answers, and those whose values are all the `same` or all `distinct`.

    Under each value's number are those that have it exactly once. `elsewhere` counts the rows whose value names
    another alternative than their own.
    """
    rows, first = in_situations(bucket)
    if not len(rows):
        return Counter()
    known = ~np.isnan(rows[COUNT].to_numpy())
    if AVAILABLE in rows.column_names:
        known &= rows[AVAILABLE].to_numpy() != 0
    situation, code = np.cumsum(first)[known], rows[COUNT].to_numpy()[known].astype(np.int64)
    tallies = np.zeros((first.sum() + 1, len(places)), np.int16)
    np.add.at(tallies, (situation, code), 1)
    tallies = tallies[tallies.sum(1) > 1]
    elsewhere = (places[code] >= 0) & (places[code] != rows[ALTERNATIVE].to_numpy()[known])
    found = {
        "situations": len(tallies),
        "same": ((tallies > 0).sum(1) == 1).sum(),
        "distinct": (tallies.max(1) == 1).sum(),
        "elsewhere": elsewhere.sum(),
    }
    return Counter(
        {name: int(count) for name, count in (found | dict(enumerate((tallies == 1).sum(0)))).items()}
    )
