"""Wide tables of choices, with a row for each situation and columns such as `cost.bus` or `BUS_COST`.

They are rewritten as long tables before they are checked. A stem is what is left of such a header: `cost`.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import caseless, match
from sdcm_dask.files.parse import cells
from sdcm_dask.files.partitions import Fragment, Partition, group_fragments, write_fragment
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.outcomes.choice.alternatives import find_alternatives
from sdcm_dask.outcomes.choice.coding import UNNAMED
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.labels import LabelRule, label_key
from sdcm_dask.tables.infer.profiles import profile_columns
from sdcm_dask.wording import listed, option

_ROW = "situation"
_SEPARATOR = r"[._ :-]"
_AVAILABILITY = ("av", "avail", "available", "availability")

Stems = dict[str, dict[str, str]]
"""For each stem, the header of each alternative that has it."""


class _Reshaping(NamedTuple):
    names: list[str]
    stems: Stems
    kept: list[str]
    chosen: LabelRule | None
    available: str | None
    numbered: bool
    """Whether the rows' numbers tell the situations apart."""


def find_stems(headers: Sequence[str], names: Sequence[str]) -> Stems:
    """The longest name that fits a header is its alternative. A number may follow its stem directly, as in `price1`."""
    stems: Stems = defaultdict(dict)
    spellings: dict[str, str] = {}
    for header in headers:
        for name in sorted(names, key=len, reverse=True):
            own, direct = re.escape(name), r"|(?<=[^\W\d_])" if name.isdigit() else ""
            pattern = rf"{own}{_SEPARATOR}(.+)|(.+?)(?:{_SEPARATOR}{direct}){own}"
            if found := re.fullmatch(pattern, header, re.IGNORECASE):
                stem = found[1] or found[2]
                stems[spellings.setdefault(caseless(stem), stem)][name] = header
                break
    return dict(stems)


def wide_notice(title: str, features: Sequence[str], names: Sequence[str], label: str) -> str | None:
    """For a table whose features look like the attributes of a wide table, by the alternatives' names or as a grid."""
    found = [
        header for own in find_stems(features, names).values() if len(own) > 1 for header in own.values()
    ]
    remedy = "--wide all (wide=True)"
    if not found:
        halves = [re.split(_SEPARATOR, header, maxsplit=1) for header in features]
        for side in (0, 1):
            common = [
                half
                for half, count in Counter(one[side] for one in halves if len(one) > 1).items()
                if count > 1
            ]
            grid = [
                header
                for own in find_stems(features, common).values()
                if len(own) == len(names)
                for header in own.values()
            ]
            found = grid if len(common) == len(names) and len(grid) >= 2 * len(names) else found
        remedy = "--wide NAME=CODE,... (wide={name: code})"
    if not found:
        return None
    return (
        f"{title} has {listed(found, 6)}, which look like attributes of the alternatives. They were read as traits of "
        f"the chooser, each with a coefficient for every alternative. For one coefficient of each attribute, give the "
        f"table as {option('choices')}, with {option('chosen', label)} and {remedy}."
    )


def as_long_table(
    tasks: Tasks, source: Source, options: TableOptions, scoring: bool, folder: str, findings: Findings
) -> tuple[Source, TableOptions]:
    """The long table, and the options that read it. Their `wide` lists each alternative with its code."""
    if not scoring and options.alternative:
        raise InputError(f"A wide table has no column of alternatives, so leave out {option('alternative')}.")
    if not scoring and not options.chosen:
        raise InputError(
            f"{source.title} needs {option('chosen')}: name one of {listed(source.visible_columns, 20)}."
        )
    partitions = source.partitions(f"{folder}/staging", tasks, findings)
    codes, chosen = _alternatives(tasks, source, partitions, options)
    roles = [source.find(name) for name in (options.id, options.chosen, options.situation) if name]
    all_stems = find_stems([name for name in source.visible_columns if name not in roles], list(codes))
    named = " ".join([*(options.attributes or ()), options.utility or "", options.available or ""])
    words = set(re.findall(r"\w+", caseless(named)))
    stems = {stem: own for stem, own in all_stems.items() if len(own) > 1 or caseless(stem) in words}
    if lacking := [name for name in codes if not any(name in own for own in stems.values())][
        len(stems) > 0 :
    ]:
        raise InputError(
            f"{source.title} has no column for the alternatives {listed(lacking)}, such as 'cost.{lacking[0]}'. If "
            f"{option('chosen')} has codes, give the name that each has in the headers, as in --wide TRAIN=1,CAR=2 "
            "(wide={'TRAIN': 1, 'CAR': 2})."
        )
    available = _availability(source, stems, options, findings)
    used = {header for own in stems.values() for header in own.values()}
    kept = [name for name in source.columns if name not in used]
    numbered = source.find(options.situation or "") is None and options.situation in (None, _ROW)
    columns = [*kept, *stems, UNNAMED, *([_ROW] if numbered else [])]
    if twice := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(
            f"{source.title} has the column {twice[0]!r}, a name that its long form needs. Rename it."
        )
    reshaping = _Reshaping(list(codes), stems, kept, chosen, available, numbered)
    starts = np.cumsum([1, *(one.rows for one in partitions)])[:-1].tolist()
    written = tasks.run_reading("reshape-wide", partial(_reshape, reshaping, folder), partitions, starts)
    staged = group_fragments((fragment for own in written for fragment in own), len(columns))
    attributes = options.attributes
    if attributes is None and not options.utility:
        attributes = [stem for stem in stems if stem != available]
        if not scoring:
            findings.notice(f"{source.title} is wide, and has the attributes {listed(attributes, 20)}.")
    options = replace(
        options, alternative=UNNAMED, available=available, attributes=attributes, unlabeled=None
    )
    return replace(source, columns=columns, staged=staged), replace(
        options,
        situation=_ROW if numbered else options.situation,
        wide=[f"{name}={code}" for name, code in codes.items()],
    )


def _alternatives(
    tasks: Tasks, source: Source, partitions: Sequence[Partition], options: TableOptions
) -> tuple[dict[str, str], LabelRule | None]:
    """Each alternative's code by its name, and the rule that gives a chosen cell its alternative's place plus 1."""
    pairs = (one.partition("=") for one in options.wide if one != "all")
    codes = {name.strip(): (code or name).strip() for name, _, code in pairs}
    if not options.chosen:
        return codes, None
    column = source.require(options.chosen, option("chosen"))
    profile = profile_columns(tasks, partitions, [], options.missing_words, label=column)[column]
    where = f"{source.title}, column {column!r},"
    found = find_alternatives(
        column, profile, replace(options, alternatives=()), where, source.is_untyped(column), None
    )
    codes = codes or {str(value): str(value) for value in found.values}
    places = {label_key(code): place for place, code in enumerate(codes.values(), 1)}
    if unknown := [value for value in found.values if label_key(value) not in places]:
        raise InputError(
            f"{where} has {listed(unknown)}, and {option('wide')} lists {listed(codes.values(), 20)}. List that too "
            f"or, if it means no choice, name it in {option('unlabeled')}."
        )
    return codes, LabelRule(column, None, None, places)


def _availability(source: Source, stems: Stems, options: TableOptions, findings: Findings) -> str | None:
    if options.available is None:
        if found := next((stem for stem in stems if caseless(stem) in _AVAILABILITY), None):
            findings.notice(
                f"{source.title} has {listed(stems[found].values())}, which were read as availability."
            )
        return found
    if (found := match(options.available, list(stems))) is None:
        raise InputError(
            f"{option('available')} is {options.available!r}. In a wide table, name what the headers share beside the "
            f"alternative: one of {listed(stems, 20)}."
        )
    return found


def _reshape(reshaping: _Reshaping, folder: str, partition: Partition, start: int) -> list[Fragment]:
    """An alternative without a column of availability is always on offer."""
    names, stems, kept, chosen, available, numbered = reshaping
    fragments = []
    for table in partition.read([*kept, *(header for own in stems.values() for header in own.values())]):
        places = chosen.apply(cells.flat(table[chosen.name])) if chosen else None
        for place, name in enumerate(names, 1):
            columns = {one: table[one] for one in kept} | {UNNAMED: pa.repeat(name, len(table))}
            columns |= {_ROW: np.arange(start, start + len(table))} if numbered else {}
            for stem, headers in stems.items():
                absent = (
                    np.ones(len(table), np.int8) if stem == available else pa.nulls(len(table), pa.float64())
                )
                columns[stem] = table[headers[name]] if name in headers else absent
            if chosen and places is not None:
                columns[chosen.name] = pa.array((places == place).astype(np.int8), mask=places == 0)
            fragments.append(write_fragment(pa.table(columns), f"{folder}/long-{start}-{place}.parquet"))
        start += len(table)
    return fragments
