"""Decide which columns of an edge table hold the ends and the weight."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from sdcm_dask.errors import InputError
from sdcm_dask.files import headers
from sdcm_dask.files.column_names import is_unnamed, match
from sdcm_dask.files.partitions import Partition
from sdcm_dask.files.sources import Source
from sdcm_dask.findings import Findings
from sdcm_dask.networks import header_words
from sdcm_dask.networks.dyads import report_dyads
from sdcm_dask.networks.ends import NAME_THE_ENDS, EndChooser
from sdcm_dask.networks.matching import EdgeRules
from sdcm_dask.networks.matrix import refuse_odd_matrix
from sdcm_dask.networks.nominations import find_nominations
from sdcm_dask.networks.sample import ColumnSample, sample_columns
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.tables.infer.baseline import Spelling
from sdcm_dask.tables.infer.decimal_mark import ProfiledTable
from sdcm_dask.tables.infer.feature_types import FeatureRule
from sdcm_dask.tables.infer.profiles import profile_columns
from sdcm_dask.tables.node_index import NodeIndex
from sdcm_dask.wording import listed, option

_SAMPLED_COLUMNS = 60
_PERIOD_NAME = re.compile(
    r"(?i)wave|period|(^|[ _.-])(round|sweep|phase|year|semester|quarter|month|week|snapshot|time ?point)([ _.-]|$)"
    r"|^(t|time)$"
)


class EdgeColumns(NamedTuple):
    """The headers of the ends, the weight and the kind. A nomination table has several far ends."""

    src: str
    dst: list[str]
    weight: str | None
    kind: str | None


def detect_missing_header(
    source: Source, options: TableOptions, index: NodeIndex, tasks: Tasks, findings: Findings
) -> Source:
    """Return the source with its first row read as an edge, if that row holds a node's id."""
    first = source.layouts[0] if source.layouts else None
    header = getattr(first, "header", None)
    if header is None:
        return source
    named = [name for name in (options.src, options.dst, options.weight, options.kind) if name]
    if len(header) < 2 or headers.count_expected(header, named) or headers.has_end_names(header):
        return source
    if header[0] == "":  # A blank first header stands above row numbers.
        return source
    known = tasks.run_one("look-up-header", index.lookup, pa.array(header[:2])) >= 0
    if known.sum() == 1:
        findings.notice(
            f"{source.title} starts with {listed(header[:2])}, which was {headers.READ_AS_EDGE}, not as a header."
        )
    return source.without_header() if known.any() else source


def has_header(source: Source) -> bool:
    """Whether the columns' names come from the table, and not from their positions."""
    return not source.layouts or getattr(source.layouts[0], "header", True) is not None


def find_named_columns(
    source: Source, options: TableOptions, findings: Findings
) -> tuple[str | None, list[str], str | None, str | None] | None:
    """Return the headers of `src`, `dst`, `weight` and `kind`; or None, with an error, if an end is absent."""
    src = source.named(options.src, option("src"), findings)
    dst = [source.named(name, option("dst"), findings) for name in _far_ends(source, options)]
    weight = source.named(options.weight, option("weight"), findings)
    kind = source.named(options.kind, option("kind"), findings)
    if (options.src and not src) or None in dst:
        return None
    named = [name for name in (src, *dst, weight) if name]
    if len(set(named)) < len(named):
        raise InputError(
            f"{option('src')}, {option('dst')} and {option('weight')} must name different columns."
        )
    if kind in named:
        raise InputError(
            f"{option('kind')} names {kind!r}, which is an end or the weight. Name another column."
        )
    return src, list(filter(None, dst)), weight, kind


def choose_columns(
    source: Source,
    partitions: Sequence[Partition],
    options: TableOptions,
    index: NodeIndex,
    tasks: Tasks,
    findings: Findings,
) -> EdgeColumns | None:
    """Find the columns that the user named, and choose the ends that they did not.

    Returns None, with the error recorded in `findings`, if a named end does not exist. Raises `InputError`
    if the ends cannot be chosen safely.
    """
    if not (named := find_named_columns(source, options, findings)):
        return None
    src, dst, weight, kind = named
    free = [
        name
        for name in source.visible_columns
        if name not in (src, *dst, weight, kind, period_column(source, options))
    ]
    needed = (not src) + (not dst)
    if sum(not is_unnamed(name) for name in free) >= needed:
        free = [name for name in free if not is_unnamed(name)]
    if len(free) < needed:
        raise InputError(
            f"{source.title} needs a column for each end of an edge, but has only "
            f"{listed(source.visible_columns)}. Cells may be separated by commas, semicolons, tabs, bars or "
            "spaces."
        )
    rows = sum(partition.rows for partition in partitions)
    samples: dict[str, ColumnSample] = {}
    if rows and len(free) > needed:
        samples = sample_columns(tasks, partitions, _worth_sampling(free, [src, *dst]), index)
        if needed:
            refuse_odd_matrix(source.title, samples, has_header(source))
            row_per_node = abs(rows - index.nodes) <= 1
            src, dst = _judge_ends(source, samples, src, dst, options, row_per_node, findings)
    src = src or free[0]
    dst = dst or [next(name for name in free if name != src)]
    if options.directed and needed == 2 and len(dst) == 1:
        src, dst[0] = _in_direction(source, src, dst[0], options, findings)
    if not options.weight and (unused := match("weight", [name for name in free if name not in (src, *dst)])):
        findings.notice(
            f"{source.title} has a column {unused!r} that is not used. For weighted edges, name it in "
            f"{option('weight')}."
        )
    if samples and not options.weight and len(dst) == 1:
        report_dyads(source.title, samples, [src, *dst], rows, findings)
    _report_unused_nominees(source, samples, src, dst, findings)
    _report_pooled_periods(
        source, partitions, [name for name in free if name not in (src, *dst)], options, tasks, findings
    )
    return EdgeColumns(src, dst, weight, kind)


def _in_direction(
    source: Source, first: str, second: str, options: TableOptions, findings: Findings
) -> tuple[str, str]:
    """The end that names, and the one that is named. Their headers say more than their order."""
    if roles := header_words.role_pairs([first, second]) or header_words.twin_pairs([first, second]):
        return roles[0]
    if own := match(options.id or "", [first, second]):
        return own, second if own == first else first
    findings.notice(
        f"{source.title} was read as if each {first!r} names its {second!r}. To be sure, name the {NAME_THE_ENDS}."
    )
    return first, second


def _far_ends(source: Source, options: TableOptions) -> list[str]:
    """Split `dst` at its commas, unless it is the name of one column."""
    if not options.dst:
        return []
    return [options.dst] if source.find(options.dst) else [name.strip() for name in options.dst.split(",")]


def _worth_sampling(free: Sequence[str], named: Sequence[str | None]) -> list[str]:
    """Return the named ends, the first columns, and a bounded number of later ones that could be nominations."""
    later = [name for family in header_words.numbered_families(free) for name in family]
    wanted = {*free[:_SAMPLED_COLUMNS], *filter(header_words.names_nominee, later), *later[:_SAMPLED_COLUMNS]}
    return [*filter(None, named), *(name for name in free if name in wanted)]


def _judge_ends(
    source: Source,
    samples: dict[str, ColumnSample],
    src: str | None,
    dst: list[str],
    options: TableOptions,
    row_per_node: bool,
    findings: Findings,
) -> tuple[str, list[str]]:
    headed = has_header(source)
    if not dst and (wide := find_nominations(source.title, samples, src, options, headed)):
        findings.notice(
            f"{source.title} was read as nominations: each row links {wide[0]!r} to {listed(wide[1], 10)}. To "
            f"choose other columns, name the {NAME_THE_ENDS}."
        )
        return wide
    free = {name: sample for name, sample in samples.items() if name not in (src, *dst)}
    chooser = EndChooser(source.title, free, headed, options.unknown == "add", row_per_node, findings)
    if src:
        return src, [chooser.other_end(src)]
    if dst:
        own_id = match(options.id or "", list(free)) if len(dst) > 1 else None
        return own_id or chooser.other_end(dst[0]), dst
    first, second = chooser.both_ends()
    return first, [second]


def _report_unused_nominees(
    source: Source, samples: dict[str, ColumnSample], src: str, dst: list[str], findings: Findings
) -> None:
    others = [name for name in samples if name != src]
    if has_header(source):
        numbered = [name for name in others if name in dst or header_words.is_numbered(name)]
        families = header_words.numbered_families(numbered)
    else:  # Three columns are an ordinary list with weights.
        least = samples[dst[0]].distinct_nodes / 2 if others[2:] else float("inf")
        families = [[name for name in others if samples[name].distinct_nodes >= least]]
    for family in families:
        unused = [name for name in family if name not in dst and samples[name].holds_nodes]
        if dst[0] in family and unused:
            findings.notice(
                f"{source.title} has ids of nodes in {listed(unused)} too, which were not read. To read them, list "
                f"the columns in {option('dst')}: {','.join([*dst, *unused])}."
            )


def _report_pooled_periods(
    source: Source,
    partitions: Sequence[Partition],
    unused: list[str],
    options: TableOptions,
    tasks: Tasks,
    findings: Findings,
) -> None:
    """Edges of several waves make one network, in which later ties explain earlier choices."""
    names = [name for name in unused if _PERIOD_NAME.search(name)]
    profiles = profile_columns(tasks, partitions, names, options.missing_words) if names else {}
    for name, profile in profiles.items():
        if profile.distinct > 1 or profile.least < profile.most:
            findings.notice(
                f"{source.title} has several values in {name!r}, and its edges were pooled over them into one network. "
                f"To use one period's network, keep only its rows; to weigh each period apart, name the column in "
                f"{option('kind')}."
            )


def edge_rules(
    source: Source,
    partitions: Sequence[Partition],
    options: TableOptions,
    earlier: str | None,
    tasks: Tasks,
    findings: Findings,
) -> EdgeRules:
    """Check the weight column, if there is one, and return the rules for reading the edges.

    `earlier` is the decimal mark that the weights had in training.
    """
    assert options.src is not None and options.dst is not None
    weight = None
    if options.weight and partitions:
        profiles = profile_columns(tasks, partitions, [options.weight], options.missing_words)
        table = ProfiledTable(
            source, partitions, profiles, [options.src, options.dst], options, tasks, findings
        )
        with findings.collecting():
            decimal = table.weight_decimal(
                options.weight, sum(partition.rows for partition in partitions), earlier
            )
            weight = FeatureRule(options.weight, "weight", Spelling("number", decimal))
    return EdgeRules(
        options.src, options.dst, weight, options.kind, period_column(source, options), options.directed
    )


def period_column(source: Source, options: TableOptions) -> str | None:
    """The edges have periods if their table has the column that the node table's periods are in."""
    return source.find(options.period) if options.period else None
