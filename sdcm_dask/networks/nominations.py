"""Wide nomination tables: a row for each node, and a column for each node that it names."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdcm_dask.errors import InputError
from sdcm_dask.files.column_names import match
from sdcm_dask.files.parse import cells
from sdcm_dask.files.partitions import Fragment, Partition, write_fragment
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.networks import header_words
from sdcm_dask.networks.pairs import PAIR_ENDS, staged_pairs
from sdcm_dask.networks.sample import MISSING_CODE, ColumnSample, id_text
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.wording import counted, listed, option


def find_nominations(
    title: str, samples: Mapping[str, ColumnSample], ego: str | None, options: TableOptions, has_header: bool
) -> tuple[str, list[str]] | None:
    """Return the nominator's column and those of the nominees, or None for a table of another shape."""
    names = list(samples)
    found = []
    for family in header_words.numbered_families(names) if has_header else [names[1:]]:
        if family == names and family[3:]:  # Such as V1 to V5, of which the first names the others.
            family = family[1:]
        family = [name for name in family if name != ego]
        family = [name for name in family if _may_nominate(samples[name])]
        others = [name for name in names if name not in family and samples[name].holds_nodes]
        if not others and family[2:] and header_words.names_nominee(family[0]):
            others = [name for name in names[:1] if name not in family]  # Its ids are reported as unknown.
        if len(family) < 2 or not others or (has_header and not ego and _starts_with_ends(others, names)):
            continue
        own = ego or match(options.id or "", others)
        nominator, *rivals = [own] if own else _nominators(samples, others)
        if _are_nominees(samples, nominator, family, has_header):
            if rivals:
                raise InputError(
                    f"{title} has nominations in {listed(family, 3)}, which {nominator!r} or {rivals[0]!r} could "
                    f"have made. Name the column in {option('src')}."
                )
            found.append((nominator, family))
    found = [one for one in found if header_words.names_nominee(one[1][0])] or found
    if len(found) > 1:
        raise InputError(
            f"{title} has nominations in {listed(found[0][1], 3)} and in {listed(found[1][1], 3)}. List the "
            f"columns to use in {option('dst')}, such as {','.join(found[0][1])}."
        )
    return found[0] if found else None


def _may_nominate(sample: ColumnSample) -> bool:
    """Whether a column holds nodes and blanks. Late columns are mostly padding, which may be any one code."""
    strays = sample.values.filter(~sample.known & ~sample.blank)
    return sample.holds_nodes or len(strays.unique()) <= max(sample.distinct_nodes, 1)


def _nominators(samples: Mapping[str, ColumnSample], names: list[str]) -> list[str]:
    """Return the columns that could say who nominates: those with the most distinct nodes."""
    for unlikely in (header_words.names_measure, header_words.names_row_key):
        names = [name for name in names if not unlikely(name)] or names
    best = max(names, key=lambda name: samples[name].distinct_nodes)
    others = [name for name in names if not samples[name].values.equals(samples[best].values)]
    return [
        best,
        *(name for name in others if samples[name].distinct_nodes >= 0.9 * samples[best].distinct_nodes),
    ]


def _starts_with_ends(candidates: Sequence[str], names: Sequence[str]) -> bool:
    twins = header_words.twin_pairs([name for name in candidates if name in names[:2]])
    return bool(header_words.role_pairs(candidates) or twins)


def _are_nominees(
    samples: Mapping[str, ColumnSample], nominator: str, family: list[str], has_header: bool
) -> bool:
    """Tell nominations from the two ends of an edge, and from counts that happen to be ids."""
    ego, reach = samples[nominator], [samples[name].distinct_nodes for name in family]
    numbered = all(map(header_words.is_numbered, family[1:]))
    worded = has_header and header_words.names_nominee(family[0]) and (numbered or ego.unique)
    thins_out = samples[family[-1]].blank.sum() > samples[family[0]].blank.sum()
    if not samples[family[0]].distinct_nodes:
        return False
    numbers_rows = header_words.names_row_key(nominator) and (
        nominator.lower() != "id" or ego.node_share < 0.9
    )
    if len(family) == 2:
        return (worded and not numbers_rows) or (
            has_header and thins_out and ego.unique and ego.node_share > 0.9
        )
    if worded:
        return True
    wide = reach if not has_header and not thins_out else reach[:2]
    return (
        (ego.unique or thins_out) and len(ego.values) >= 8 and min(wide) >= max(0.3 * ego.distinct_nodes, 6)
    )


def stack_nominations(
    source: Source,
    partitions: Sequence[Partition],
    columns: Sequence[str],
    options: TableOptions,
    index: NodeIndex,
    prefix: str,
    tasks: Tasks,
    findings: Findings,
) -> Source:
    """Write a pair for each nomination. `columns` are the nominator's, then the nominees'."""
    if options.kind:
        raise InputError(
            f"{source.title} has nominations in {listed(columns[1:], 3)}, which have no kind each. Give a row for "
            f"each edge, with its kind, or leave out {option('kind')}."
        )
    if options.weight:
        raise InputError(
            f"{source.title} has nominations in {listed(columns[1:], 3)}, which have no weight each, but the edges "
            f"are to be weighted by {options.weight!r}. Give a row for each edge, with its weight, or name one "
            f"column in {option('dst')}."
        )
    prefixes = [f"{prefix}-{i}" for i in range(len(partitions))]
    shared = {"columns": tuple(columns), "missing": tuple(options.na_values), "index": index}
    shared["period"] = source.find(options.period) if options.period else None
    results = tasks.run_reading("stack-nominations", _stack, partitions, prefixes, **shared)
    codes = sum((codes for _, codes, _ in results), Counter[str]())
    if codes:
        findings.notice(
            f"{source.title} has {counted(codes.total(), 'cell')} with a code that is no node "
            f"({listed(codes)}) in {listed(columns[1:], 3)}. They were read as no nomination."
        )
    if padding := sorted({code for *_, repeated in results for code in repeated}):
        findings.notice(
            f"{source.title} names {listed(padding)} several times in one row, which was read as a node. If it "
            "stands for no nomination, leave those cells blank."
        )
    return staged_pairs(source.title, [fragment for fragments, *_ in results for fragment in fragments])


def _stack(
    partition: Partition,
    prefix: str,
    columns: Sequence[str],
    missing: Sequence[str],
    index: NodeIndex,
    period: str | None,
) -> tuple[list[Fragment], Counter[str], set[str]]:
    """Return the files of pairs, the codes that were skipped, and the ids that look like codes."""
    fragments: list[Fragment] = []
    skipped: Counter[str] = Counter()
    padding: set[str] = set()
    for table in partition.read([*columns, *filter(None, [period])]):
        ego, *others = (_end_text(table[name]) for name in columns)
        rows, alters = np.tile(np.arange(len(table)), len(others)), pa.concat_arrays(others)
        keep = cells.mask(alters.is_valid()) & ~cells.mask(pc.is_in(alters, pa.array(missing, pa.string())))
        coded = np.flatnonzero(keep & cells.mask(cells.matches(alters, MISSING_CODE)))
        known = index.lookup(alters.take(coded)) >= 0
        keep[coded[~known]] = False
        skipped.update(alters.take(coded[~known]).to_pylist())
        uses = Counter(zip(rows[coded[known]], alters.take(coded[known]).to_pylist(), strict=True))
        padding |= {code for (_, code), count in uses.items() if count > 1}
        pairs = pa.table([ego.take(rows[keep]), alters.filter(keep)], names=PAIR_ENDS)
        if period:
            pairs = pairs.append_column(period, table[period].take(rows[keep]))
        if len(pairs):
            fragments.append(write_fragment(pairs, f"{prefix}-{len(fragments)}.parquet"))
    return fragments, skipped, padding


def _end_text(values: pa.ChunkedArray) -> pa.Array:
    """Spell ends as text. A float that is no exact id keeps its digits, so that it is reported."""
    text = id_text(values)
    return pc.coalesce(text, cells.as_text(cells.flat(values))) if pa.types.is_floating(values.type) else text
